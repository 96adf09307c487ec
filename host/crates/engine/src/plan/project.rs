use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use airlock_connectors::Storage;
use airlock_dataflow::Workspace;
use airlock_hocon::{Fault, Faults, format_size};
use airlock_pipeline::{Pipeline, Policy, Secrets};
use chrono::{NaiveDate, Utc};
use parking_lot::Mutex;

use super::Tables;
use super::graph::Graph;
use crate::step::Step;
use crate::wasm::Modules;
use crate::{Engine, Job, Refusal};

/// A pipeline file as read and linked, with what it may reach. Nothing that it names has been opened.
pub(crate) struct Project {
    pub(crate) pipeline: Pipeline,
    pub(crate) graph: Graph,
    pub(crate) policy: Option<Arc<Policy>>,
    pub(crate) secrets: Secrets,
    pub(crate) tables: Arc<Tables>,
    pub(crate) modules: Modules,
    pub(crate) memory: u64,
    /// The scheduler of the cluster that it is to run on.
    pub(crate) cluster: Option<crate::Address>,
    /// The steps that are planned once, however many micro-batches there are.
    #[cfg_attr(not(feature = "kafka"), expect(dead_code))]
    pub(crate) lasting: Mutex<HashMap<usize, Arc<dyn Step>>>,
    /// Those found so far.
    pub(crate) faults: Faults,
}

impl Project {
    pub(crate) fn read(engine: &Engine, job: &Job) -> Result<Arc<Self>, Refusal> {
        let policy = job
            .policy
            .as_deref()
            .map(Policy::read)
            .transpose()?
            .map(Arc::new);
        let faults = Faults::default();
        let Some(pipeline) = Pipeline::read(&job.file, &job.overrides, policy.as_deref(), &faults)
        else {
            return Err(faults);
        };
        Ok(Arc::new(Self::of(engine, pipeline, policy, job, faults)))
    }

    /// All the faults that have been found.
    pub(crate) fn refusal(&self) -> Refusal {
        let refusal = Faults::default();
        self.faults
            .take()
            .into_iter()
            .for_each(|fault| refusal.push(fault));
        refusal
    }

    pub(crate) fn of(
        engine: &Engine,
        pipeline: Pipeline,
        policy: Option<Arc<Policy>>,
        job: &Job,
        faults: Faults,
    ) -> Self {
        pipeline
            .notices
            .iter()
            .for_each(|notice| tracing::warn!("{notice}"));
        let secrets = Secrets::new(pipeline.folder(), policy.clone());
        let mut options = Vec::new();
        for (key, setting) in &pipeline.catalog.storage_options {
            // An endpoint of the tenant's choosing would be sent the operator's credentials.
            let allowed = policy.as_ref().map_or(Ok(()), |policy| {
                Err(policy
                    .refusal("`storage_options`; stores are set up by the operator's environment"))
            });
            let value = allowed
                .and_then(|()| Storage::check_option(key))
                .and_then(|()| secrets.resolve(&setting.value));
            options.extend(
                faults
                    .keep(value.map_err(|reason| setting.fault(reason)))
                    .map(|value| (key.clone(), value)),
            );
        }
        let storage = Storage::new(pipeline.folder(), policy.clone(), options);
        let tables = Tables::new(storage, pipeline.catalog.clone(), &secrets, policy.clone());
        let ceiling = policy
            .as_ref()
            .and_then(|policy| Some((policy, policy.run_memory?)));
        if let Some((policy, ceiling)) =
            ceiling.filter(|(_, ceiling)| job.memory.is_some_and(|stated| stated > *ceiling))
        {
            faults.push(Fault::new(
                policy.refusal(format_args!("`--memory` above {}", format_size(ceiling))),
            ));
        }
        let memory = job.memory.unwrap_or_else(|| {
            Workspace::default_memory().min(ceiling.map_or(u64::MAX, |(_, ceiling)| ceiling))
        });
        let graph = Graph::link(&pipeline, &tables, &faults);
        let modules = Modules::new(engine, &pipeline, policy.clone(), job.update_lock, &faults);
        Self {
            pipeline,
            graph,
            policy,
            secrets,
            tables,
            modules,
            memory,
            cluster: job.cluster.clone(),
            lasting: Mutex::default(),
            faults,
        }
    }

    pub(crate) fn today(&self) -> NaiveDate {
        Utc::now()
            .with_timezone(&self.pipeline.timezone)
            .date_naive()
    }

    /// The number of the component that the user calls `name`.
    pub(crate) fn number_of(&self, name: &str) -> Result<usize, Fault> {
        let components = &self.pipeline.components;
        let by_name = components
            .iter()
            .position(|component| component.name.value == name);
        by_name
            .or_else(|| {
                components
                    .iter()
                    .position(|component| component.output_view.value == name)
            })
            .ok_or_else(|| {
                let help = airlock_text::did_you_mean(
                    name,
                    components
                        .iter()
                        .map(|component| component.name.value.as_str()),
                );
                Fault::new(format!("there is no component `{name}`")).help(help)
            })
    }

    /// Whether a component, or one that it depends on, is disabled.
    pub(crate) fn is_off(&self, number: usize) -> bool {
        self.graph
            .upstream([number], true)
            .iter()
            .any(|other| !self.pipeline.components[*other].enabled)
    }

    /// The components that `job` runs.
    pub(crate) fn chosen(&self, job: &Job) -> BTreeSet<usize> {
        let components = &self.pipeline.components;
        let layer_of = |number: usize| {
            components[number]
                .layer
                .as_ref()
                .map(|layer| layer.value.as_str())
        };
        let layers: BTreeSet<&str> = (0..components.len()).filter_map(layer_of).collect();
        for unknown in job
            .layers
            .iter()
            .filter(|name| !layers.contains(name.as_str()))
        {
            self.faults.push(
                Fault::new(format!("no component is in the layer `{unknown}`"))
                    .help(airlock_text::did_you_mean(unknown, layers.clone())),
            );
        }
        let mut chosen: BTreeSet<usize> = (0..components.len()).collect();
        if !job.select.is_empty() {
            chosen = self.graph.upstream(
                job.select
                    .iter()
                    .filter_map(|name| self.faults.keep(self.number_of(name))),
                true,
            );
        }
        if !job.layers.is_empty() {
            chosen.retain(|number| {
                job.layers
                    .iter()
                    .any(|name| layer_of(*number) == Some(name))
            });
            chosen = self.graph.upstream(chosen, false);
        }
        chosen.retain(|number| !self.is_off(*number));
        chosen
    }
}
