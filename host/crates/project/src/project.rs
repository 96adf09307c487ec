use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use airlock_connectors::Storage;
use airlock_dataflow::{Parallelism, Workspace};
use airlock_hocon::{Fault, Faults, format_size};
use airlock_pipeline::{Component, Pipeline, Policy, Secrets, SqlDialect};
use chrono::{NaiveDate, Utc};
use parking_lot::Mutex;
use serde_json::{Value as Json, json};

use crate::{
    ComponentId, Facilities, Graph, InMemory, MentionedDatasets, MentionedViews, Modules,
    Supervisor, Tables,
};

/// The keys of a component that do not change what it computes.
const INCIDENTAL_KEYS: [&str; 6] = [
    "retry",
    "circuit_breaker",
    "limits",
    "description",
    "tags",
    "layer",
];

/// What a project is made with, beside its pipeline.
pub struct ProjectOptions {
    /// What the process offers.
    pub facilities: Facilities,
    /// The operator's policy.
    pub policy: Option<Arc<Policy>>,
    /// Bytes for queries and Wasm instances; by default, half of the machine's.
    pub memory: Option<u64>,
    /// By default, one a core.
    pub threads: Option<usize>,
    /// Whether tags of `oci://` modules are looked up again.
    pub update_lock: bool,
    /// Whether it is to run on a cluster.
    pub is_on_cluster: bool,
    /// The rows that its caller gives and takes.
    pub in_memory: InMemory,
    /// Finds the views that a component's config names.
    pub mentioned_views: MentionedViews,
    /// Finds the tables and files that it names.
    pub mentioned_datasets: MentionedDatasets,
}

/// A pipeline file as read and linked, with what it may reach. Nothing that it names has been
/// opened.
pub struct Project {
    /// The typed file.
    pub pipeline: Pipeline,
    /// Which component depends on which.
    pub graph: Graph,
    /// The operator's policy.
    pub policy: Option<Arc<Policy>>,
    /// If the process is confined.
    pub supervisor: Option<Arc<dyn Supervisor>>,
    /// The secrets that it may read.
    pub secrets: Secrets,
    /// The files and tables that it may reach.
    pub tables: Arc<Tables>,
    /// The Wasm that it may load.
    pub modules: Modules,
    /// Bytes for queries and Wasm instances.
    pub memory: u64,
    /// How much of its work goes on at once.
    pub threads: usize,
    /// Whether it is to run on a cluster.
    pub is_on_cluster: bool,
    /// The rows that its caller gives and takes.
    pub in_memory: InMemory,
    /// What components keep from one micro-batch to the next.
    pub lasting: Mutex<HashMap<ComponentId, Arc<dyn Any + Send + Sync>>>,
    /// Those found so far.
    pub faults: Faults,
}

/// What all components and hooks of one run, or of one micro-batch, are planned with.
#[derive(Clone)]
pub struct RunSettings {
    /// The pipeline.
    pub project: Arc<Project>,
    /// Its memory, threads and time.
    pub workspace: Workspace,
    /// The run's date.
    pub date: NaiveDate,
    /// Whether the user named the date.
    pub dated: bool,
    /// Whether secrets are needed, and not just their references checked.
    pub reads_secrets: bool,
}

impl Project {
    /// Links `pipeline`. What is wrong with it joins `faults`.
    pub fn new(pipeline: Pipeline, options: ProjectOptions, faults: Faults) -> Self {
        for notice in &pipeline.notices {
            tracing::warn!("{notice}");
        }
        let policy = options.policy;
        let supervisor = options.facilities.supervisor.clone();
        let secret_files = supervisor.clone().map(|supervisor| supervisor as _);
        let secrets = Secrets::new(pipeline.folder(), policy.clone()).read_by(secret_files);
        let store_options = storage_options(&pipeline, policy.as_deref(), &secrets, &faults);
        let storage = Storage::new(pipeline.folder(), policy.clone(), store_options);
        let tables = Tables::new(storage, pipeline.catalog.clone(), &secrets, policy.clone());
        let memory = memory_within(options.memory, policy.as_deref(), &faults);
        let graph = Graph::link(
            &pipeline,
            &tables,
            options.mentioned_views,
            options.mentioned_datasets,
            &faults,
        );
        let modules = Modules::new(
            options.facilities,
            &pipeline,
            policy.clone(),
            options.update_lock,
            &faults,
        );
        Self {
            pipeline,
            graph,
            policy,
            supervisor,
            secrets,
            tables,
            modules,
            memory,
            threads: options.threads.unwrap_or(Parallelism::default().threads()),
            is_on_cluster: options.is_on_cluster,
            in_memory: options.in_memory,
            lasting: Mutex::default(),
            faults,
        }
    }

    /// Takes all the faults that have been found.
    pub fn refusal(&self) -> Faults {
        let refusal = Faults::default();
        for fault in self.faults.take() {
            refusal.push(fault);
        }
        refusal
    }

    /// In the pipeline's zone.
    pub fn today(&self) -> NaiveDate {
        Utc::now()
            .with_timezone(&self.pipeline.timezone)
            .date_naive()
    }

    /// All its components, in the file's order.
    pub fn ids(&self) -> impl Iterator<Item = ComponentId> + Clone + use<> {
        ComponentId::all(&self.pipeline)
    }

    /// A component as the file states it.
    pub fn component(&self, id: ComponentId) -> &Component {
        &self.pipeline.components[id.index()]
    }

    /// A component's name.
    pub fn name(&self, id: ComponentId) -> &str {
        &self.component(id).name.value
    }

    /// The name of a component's layer.
    pub fn layer(&self, id: ComponentId) -> Option<&str> {
        Some(&self.component(id).layer.as_ref()?.value)
    }

    /// The component that the user calls `name`, or whose view has that name.
    pub fn find(&self, name: &str) -> Result<ComponentId, Fault> {
        let by_name = self.ids().find(|id| self.name(*id) == name);
        let by_view = self
            .ids()
            .find(|id| self.component(*id).output_view.value == name);
        by_name.or(by_view).ok_or_else(|| {
            let help = airlock_text::did_you_mean(name, self.ids().map(|id| self.name(id)));
            Fault::new(format!("there is no component `{name}`")).help(help)
        })
    }

    /// Whether a component, or one that it depends on, is disabled.
    pub fn is_off(&self, id: ComponentId) -> bool {
        let upstream = self.graph.upstream([id], true);
        upstream.iter().any(|other| !self.component(*other).enabled)
    }

    /// The components that run under `--select` and `--layer`.
    pub fn chosen(&self, select: &[String], layers: &[String]) -> BTreeSet<ComponentId> {
        let known: BTreeSet<&str> = self.ids().filter_map(|id| self.layer(id)).collect();
        for unknown in layers.iter().filter(|name| !known.contains(name.as_str())) {
            let fault = Fault::new(format!("no component is in the layer `{unknown}`"));
            let help = airlock_text::did_you_mean(unknown, known.clone());
            self.faults.push(fault.help(help));
        }
        let mut chosen: BTreeSet<ComponentId> = self.ids().collect();
        if !select.is_empty() {
            let named = select
                .iter()
                .filter_map(|name| self.faults.keep(self.find(name)));
            chosen = self.graph.upstream(named, true);
        }
        if !layers.is_empty() {
            chosen.retain(|id| layers.iter().any(|name| self.layer(*id) == Some(name)));
            chosen = self.graph.upstream(chosen, false);
        }
        chosen.retain(|id| !self.is_off(*id));
        chosen
    }

    /// What changes when what the component would do does. How it is retried, limited or described
    /// does not count. It is stored, so it must stay the same from one release to the next.
    pub fn fingerprint(&self, id: ComponentId) -> String {
        let upstream = self.graph.upstream([id], false).into_iter();
        let components: BTreeMap<&str, Json> = upstream
            .map(|id| (self.name(id), self.essence(id)))
            .collect();
        let catalog = &self.pipeline.catalog;
        let zone = self.pipeline.timezone.name();
        let mut all = json!([components, catalog.warehouse, catalog.routes, zone]).to_string();
        // These count only where they are used, so that pipelines without them keep theirs.
        if self.pipeline.sql_dialect != SqlDialect::default() {
            all += self.pipeline.sql_dialect.name();
        }
        let mentions = all.to_lowercase();
        for function in &self.pipeline.functions {
            if mentions.contains(&function.name.value) {
                let code = self.modules.fingerprint(&function.module.value);
                all += &json!([function.name.value, essential(&function.definition), code])
                    .to_string();
            }
        }
        airlock_sandbox::digest_of(all.as_bytes())
    }

    fn essence(&self, id: ComponentId) -> Json {
        let component = self.component(id);
        let definition = essential(&component.definition);
        let file = component.config.get("sql_file");
        let query = file.and_then(|file| self.tables.read_text(&file.string().ok()?).ok());
        let code = self.modules.fingerprint(&component.module.value);
        json!([definition, query, code])
    }
}

fn essential(definition: &Json) -> Json {
    let mut definition = definition.clone();
    if let Some(keys) = definition.as_object_mut() {
        keys.retain(|key, _| !INCIDENTAL_KEYS.contains(&key.as_str()));
    }
    definition.sort_all_objects();
    definition
}

fn storage_options(
    pipeline: &Pipeline,
    policy: Option<&Policy>,
    secrets: &Secrets,
    faults: &Faults,
) -> Vec<(String, String)> {
    let mut options = Vec::new();
    for (key, setting) in &pipeline.catalog.storage_options {
        let value = match policy {
            // An endpoint of the tenant's choosing would be sent the operator's credentials.
            Some(policy) => Err(policy
                .refusal("`storage_options`; stores are set up by the operator's environment")),
            None => Storage::check_option(key).and_then(|()| secrets.resolve(&setting.value)),
        };
        match value {
            Ok(value) => options.push((key.clone(), value)),
            Err(reason) => faults.push(setting.fault(reason)),
        }
    }
    options
}

/// The `stated` memory or the default, within the policy's ceiling.
pub fn memory_within(stated: Option<u64>, policy: Option<&Policy>, faults: &Faults) -> u64 {
    let ceiling = policy
        .and_then(|policy| policy.run_memory)
        .unwrap_or(u64::MAX);
    let Some(stated) = stated else {
        return Workspace::default_memory().min(ceiling);
    };
    if let Some(policy) = policy.filter(|_| stated > ceiling) {
        let refusal = policy.refusal(format_args!("`--memory` above {}", format_size(ceiling)));
        faults.push(Fault::new(refusal));
    }
    stated
}
