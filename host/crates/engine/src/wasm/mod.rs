//! Wasm components as steps and sinks.

mod crew;
mod modules;
mod operator;
mod settings;
mod sink;
mod source;

use std::sync::Arc;

use airlock_dataflow::{BatchSource, Cause, Failure, Pushdown, Result, Rows};
use airlock_hocon::{Fault, Value};
use airlock_pipeline::{Access, ComponentType, Located, OnReject, Secrets};
use airlock_sandbox::{Error, InputFile, Kind, Module, Run, Setup, Shape};
use arrow::datatypes::SchemaRef;

pub(crate) use self::crew::RunPool;
pub(crate) use self::modules::{Modules, Provenance};
pub(crate) use self::settings::{grants, limits};
use crate::cluster::Spread;
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Lineage, Step};

/// A planned component.
pub(crate) struct Wasm {
    plan: Arc<airlock_sandbox::Plan>,
    secrets: Secrets,
    on_reject: OnReject,
    has_folders: bool,
    /// Of the main input.
    input: Option<SchemaRef>,
}

pub(crate) fn failure(error: Error) -> Failure {
    match error {
        Error::Io(error) => error.into(),
        Error::Failed {
            retryable: true, ..
        } => Failure::new(error).caused_by(Cause::Transient),
        Error::Stopped => Failure::new(error).caused_by(Cause::Stopped),
        _ => Failure::new(error),
    }
}

pub(crate) async fn plan(request: &Request<'_>) -> Option<Action> {
    let (component, project) = (request.component, &request.plan.project);
    let limits = limits(
        component.limits.as_ref().map(|stated| &stated.value),
        project.policy.as_deref(),
        request.faults,
    );
    let (module, provenance) = request
        .faults
        .keep(project.modules.load(&component.module, &limits).await)?;
    request.note_provenance(provenance);
    let kind = match component.component_type {
        ComponentType::Source => Kind::Source,
        ComponentType::Transformation => Kind::Transformation,
        ComponentType::Sink => Kind::Sink,
    };
    request.keep(
        module
            .expect_kind(kind)
            .map_err(|error| format!("{}: {error}", component.module.value)),
        &component.module.origin,
    )?;
    // An executor resolves its own.
    let is_needed =
        request.plan.reads_secrets() && (project.cluster.is_none() || kind != Kind::Transformation);
    project
        .secrets
        .check(&request.config, is_needed, request.faults);
    let path = match request
        .config
        .get("path")
        .filter(|_| kind != Kind::Transformation)
    {
        Some(path) => Some(request.faults.keep(Located::string(path))?),
        None => None,
    };
    let inputs: Vec<SchemaRef> = request
        .inputs()?
        .iter()
        .map(|input| Arc::clone(&input.schema))
        .collect();
    match kind {
        Kind::Source => source::plan(request, &module, path).await,
        Kind::Sink => {
            let target = if let Some(path) = &path {
                Some(request.locate(path, Access::Write)?)
            } else {
                None
            };
            sink::plan(
                request,
                Wasm::plan(request, &module, request.config.clone(), inputs, None).await?,
                target,
            )
        }
        _ if inputs.is_empty() => request.refuse(
            component
                .name
                .fault("it is a transformation with no input; name one in `depends_on`"),
        ),
        _ => Some(Action::Step(Arc::new(
            Wasm::plan(request, &module, request.config.clone(), inputs, None).await?,
        ))),
    }
}

impl Wasm {
    pub(crate) async fn plan(
        request: &Request<'_>,
        module: &Module,
        config: Value,
        inputs: Vec<SchemaRef>,
        first_file: Option<Arc<dyn InputFile>>,
    ) -> Option<Self> {
        let (component, project) = (request.component, &request.plan.project);
        // Their faults were told when the module was loaded.
        let limits = limits(
            component.limits.as_ref().map(|stated| &stated.value),
            project.policy.as_deref(),
            &Default::default(),
        );
        let grants = grants(
            component.grants.as_ref().map(|stated| &stated.value),
            project,
            request.faults,
        )?;
        let granted = component
            .grants
            .iter()
            .flat_map(|stated| stated.value.columns.iter().flatten());
        for column in granted.filter(|column| {
            inputs
                .iter()
                .all(|input| input.fields().find(&column.value).is_none())
        }) {
            inputs.first().and_then(|main| request.column(main, column));
        }
        let has_folders = !(grants.read.is_empty() && grants.write.is_empty());
        let (origin, input) = (config.origin.clone(), inputs.first().cloned());
        let setup = Setup {
            label: component.name.value.clone(),
            config,
            inputs,
            first_file,
            limits,
            grants,
            zone: request.workspace().zone(),
        };
        let plan = module.plan(setup).await.map_err(|error| match error {
            Error::Config(faults) => faults
                .take()
                .into_iter()
                .for_each(|fault| request.faults.push(fault)),
            error => request.faults.push(Fault::at(&origin, error)),
        });
        let on_reject = component
            .on_reject
            .as_ref()
            .map(|stated| stated.value)
            .unwrap_or_default();
        Some(Self {
            plan: plan.ok()?,
            secrets: project.secrets.clone(),
            on_reject,
            has_folders,
            input,
        })
    }

    fn config(&self) -> Result<serde_json::Value> {
        self.secrets
            .filled(self.plan.config())
            .map_err(Failure::new)
    }

    fn set_aside_schema(&self) -> Option<SchemaRef> {
        (self.on_reject == OnReject::Quarantine).then(|| {
            self.input
                .clone()
                .unwrap_or_else(|| Arc::clone(self.plan.emitted_schema()))
        })
    }

    /// Holds the rows that the component emitted to its own contract.
    fn checked(&self, emitted: Rows) -> Rows {
        emitted.enforce(self.plan.output().clone(), |violation| {
            Failure::new(format!("its output breaks its own contract: {violation}"))
        })
    }

    /// Whether `column` is the main input's, untouched.
    fn carries(&self, column: &str) -> bool {
        self.plan.shape() != Shape::Table && self.plan.makes().find(column).is_none()
    }
}

impl Step for Wasm {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.plan.output().schema())
    }

    fn open(self: Arc<Self>, inputs: Vec<Arc<dyn BatchSource>>, _: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            Ok(self.checked(operator::run(&self, inputs, &site).await?))
        })
    }

    fn spread(&self) -> Spread<'_> {
        match self.plan.run() {
            _ if self.has_folders => Spread::Client("it is granted folders of this machine".into()),
            Run::Stateless => Spread::Rows,
            Run::Keyed => Spread::Keys(self.plan.keys().to_vec()),
            _ => Spread::Client("it runs as a single instance".into()),
        }
    }

    fn judges_rows(&self) -> bool {
        true
    }

    fn quarantines(&self) -> Option<SchemaRef> {
        self.set_aside_schema()
    }

    fn lineage(&self, column: &str, tracked: &[bool]) -> Lineage {
        let by_key =
            self.plan.run() == Run::Stateless || self.plan.keys().iter().any(|key| key == column);
        match () {
            () if tracked[1..].contains(&true) => {
                Err("any row may depend on its side input".into())
            }
            () if !by_key => Err("it keeps state across keys".into()),
            () if !self.carries(column) => Err("the column is computed".into()),
            () => Ok(vec![(0, column.into())]),
        }
    }

    fn only_adds(&self, tracked: &[bool]) -> bool {
        self.plan.run() == Run::Stateless
            && self.plan.shape() != Shape::Table
            && !tracked[1..].contains(&true)
    }
}
