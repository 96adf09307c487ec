//! Wasm components as a pipeline's sources, transformations and sinks.
//!
//! [`plan`] loads a component, asks it for its plan, and gives its action. When that runs, rows are
//! dealt to a pool of instances, whose output is put back in order. [`Functions`] are the
//! components that a pipeline's SQL calls.

mod deal;
mod function;
mod pool;
mod sink;
mod source;
mod sql_function;
mod transformation;

use std::sync::Arc;

use airlock_dataflow::{Failure, Result};
use airlock_hocon::{Fault, Value};
use airlock_pipeline::{Access, ComponentType, Located, OnReject, Secrets};
use airlock_project::{grants, limits};
use airlock_sandbox::{Error, InputFile, Kind, Module, Setup};
use airlock_step::{Action, Crossing, Description, Request};
use arrow::datatypes::{Fields, SchemaRef};

pub use self::sql_function::{Callable, Functions};

/// A planned component.
#[derive(Clone)]
pub struct Wasm {
    plan: Arc<airlock_sandbox::Plan>,
    secrets: Secrets,
    on_reject: OnReject,
    has_folders: bool,
    /// The schemas of its inputs, the main one first.
    inputs: Vec<SchemaRef>,
}

/// Plans the component of `request`, whose module is Wasm.
pub async fn plan(request: &Request<'_>) -> Option<Action> {
    let component = request.component;
    let project = &request.run.project;
    let limits = limits(
        component.limits.as_ref().map(|stated| &stated.value),
        project.policy.as_deref(),
        request.faults,
    );
    let loaded = project
        .modules
        .load(&component.module, &limits, request.workspace());
    let (module, provenance) = request.faults.keep(loaded.await)?;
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
    if kind != Kind::Source {
        check_column_grant(request);
    }
    // An executor resolves its own.
    let is_needed =
        request.run.reads_secrets && (!project.is_on_cluster || kind != Kind::Transformation);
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
                Wasm::new(request, &module, request.config.clone(), inputs, None).await?,
                target,
            )
        }
        _ if inputs.is_empty() => request.refuse(
            component
                .name
                .fault("it is a transformation with no input; name one in `depends_on`"),
        ),
        _ => {
            let wasm = Wasm::new(request, &module, request.config.clone(), inputs, None).await?;
            let description = wasm.describe_transformation();
            Some(Action::step(Arc::new(wasm), description))
        }
    }
}

/// `require.column_grants`.
fn check_column_grant(request: &Request<'_>) {
    let policy = request.run.project.policy.as_ref();
    let Some(policy) = policy.filter(|policy| policy.require.column_grants) else {
        return;
    };
    let component = request.component;
    let grants = component.grants.as_ref();
    if grants.is_none_or(|grants| grants.value.columns.is_none()) {
        let what = format!(
            "`{}` to see every column; see its `require.column_grants`",
            component.name.value
        );
        let help = "list the columns that it needs in `grants.columns`";
        let fault = component.name.fault(policy.refusal(what));
        request.faults.push(fault.help(help));
    }
}

impl Wasm {
    /// Asks `module` for its plan, under the limits and grants of the component of `request`.
    pub async fn new(
        request: &Request<'_>,
        module: &Module,
        config: Value,
        inputs: Vec<SchemaRef>,
        first_file: Option<Arc<dyn InputFile>>,
    ) -> Option<Self> {
        let component = request.component;
        let project = &request.run.project;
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
        let origin = config.origin.clone();
        let setup = Setup {
            label: component.name.value.clone(),
            config,
            inputs: inputs.clone(),
            first_file,
            limits,
            grants,
            zone: request.workspace().zone(),
        };
        let pool = airlock_project::RunPool::new(request.workspace());
        let plan = module
            .plan_within(setup, pool)
            .await
            .map_err(|error| match error {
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
            inputs,
        })
    }

    fn config(&self) -> Result<serde_json::Value> {
        self.secrets
            .filled(self.plan.config())
            .map_err(Failure::new)
    }

    fn quarantine_schema(&self) -> Option<SchemaRef> {
        let rejected = self.inputs.first().unwrap_or(self.plan.emitted_schema());
        (self.on_reject == OnReject::Quarantine).then(|| Arc::clone(rejected))
    }

    /// What goes into and out of its sandbox.
    pub fn crossing(&self) -> Crossing {
        let inputs = 0..self.inputs.len();
        Crossing {
            guest: self.plan.module().manifest().name.clone(),
            reads: inputs
                .map(|input| names(self.plan.reads(input).fields()))
                .collect(),
            makes: names(self.plan.makes()),
        }
    }

    /// What holds of a source and a transformation alike.
    fn describe(&self) -> Description {
        Description {
            judges_rows: true,
            quarantine_schema: self.quarantine_schema(),
            crossings: vec![self.crossing()],
            ..Description::default()
        }
    }
}

fn names(fields: &Fields) -> Vec<String> {
    fields.iter().map(|field| field.name().clone()).collect()
}
