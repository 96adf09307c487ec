//! A component that is called like a function: some columns in, one column out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use airlock_contract::{Enforcer, Tz, canonical, convert, value_text};
use airlock_dataflow::{Failure, FailureKind, Result, Workspace};
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Function, Secrets, fill_dates};
use airlock_project::{Provenance, RunPool, RunSettings, grants, guest_failure, limits};
use airlock_sandbox::{Emitted, Grants, Instance, Kind, Limits, Module, Plan, Run, Setup, Shape};
use arrow::array::{ArrayRef, RecordBatch, StructArray};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// One of a pipeline's `functions`, loaded and verified.
pub(crate) struct Loaded {
    pub(crate) function: Function,
    pub(crate) provenance: Provenance,
    module: Module,
    limits: Limits,
    grants: Grants,
    secrets: Secrets,
    workspace: Workspace,
    /// When a pipeline is only checked, no call is made, not even with constants.
    may_run: bool,
    /// For each list of argument types that it has been called with.
    overloads: Mutex<HashMap<Vec<DataType>, Arc<Overload>>>,
}

/// The function as it is planned for some types of arguments.
pub(crate) struct Overload {
    plan: Arc<Plan>,
    arguments: SchemaRef,
    pub(crate) result: DataType,
    /// Each caller takes one or starts one, so there are as many as call at once.
    idle: Mutex<Vec<Instance>>,
    started: AtomicU64,
}

impl Loaded {
    /// Under the policy and the signatures that hold for any component.
    pub(crate) async fn load(
        function: &Function,
        run: &RunSettings,
        faults: &Faults,
    ) -> Option<Self> {
        let project = &run.project;
        let stated = function.limits.as_ref().map(|stated| &stated.value);
        let limits = limits(stated, project.policy.as_deref(), faults);
        let (module, provenance) = faults.keep(
            project
                .modules
                .load(&function.module, &limits, &run.workspace)
                .await,
        )?;
        let kind = module.expect_kind(Kind::Transformation);
        faults.keep(kind.map_err(|error| {
            Fault::at(
                &function.module.origin,
                format!("{}: {error}", function.module.value),
            )
        }))?;
        let grants = grants(
            function.grants.as_ref().map(|stated| &stated.value),
            project,
            faults,
        )?;

        let mut function = function.clone();
        fill_dates(&mut function.config, run.date);
        // An executor resolves its own.
        project.secrets.check(
            &function.config,
            run.reads_secrets && !project.is_on_cluster,
            faults,
        );
        Some(Self {
            function,
            provenance,
            module,
            limits,
            grants,
            secrets: project.secrets.clone(),
            workspace: run.workspace.clone(),
            may_run: run.reads_secrets,
            overloads: Mutex::default(),
        })
    }

    /// Whether the same arguments may give another value.
    pub(crate) fn is_volatile(&self) -> bool {
        self.grants.clock || self.grants.random
    }

    pub(crate) fn known_overload(&self, types: &[DataType]) -> Option<Arc<Overload>> {
        self.overloads.lock().get(types).cloned()
    }

    /// Asks the component for its plan on arguments of these `types`.
    pub(crate) async fn plan(&self, types: &[DataType]) -> Result<Arc<Overload>> {
        let names = &self.function.arguments;
        if types.len() != names.len() {
            return Err(Failure::new(format!(
                "it takes ({}), and is given {} arguments",
                names.join(", "),
                types.len()
            )));
        }
        let fields = names.iter().zip(types).map(|(name, found)| match found {
            DataType::Null => Field::new(name, DataType::Utf8, true),
            _ => Field::new(name, canonical(found), true),
        });
        let arguments = Arc::new(Schema::new(Vec::from_iter(fields)));
        let setup = Setup {
            label: self.function.name.value.clone(),
            config: self.function.config.clone(),
            inputs: vec![Arc::clone(&arguments)],
            first_file: None,
            limits: self.limits,
            grants: self.grants.clone(),
            zone: self.workspace.zone(),
        };
        let pool = RunPool::new(&self.workspace);
        let plan = self.module.plan_within(setup, pool).await;
        let plan = plan.map_err(Failure::new)?;
        if plan.shape() != Shape::Columns
            || plan.run() != Run::Stateless
            || !plan.order().is_empty()
        {
            return Err(Failure::new(
                "only a stateless transformation of the shape `columns` can be a function",
            ));
        }

        let result = match &plan.makes()[..] {
            [] => return Err(Failure::new("it makes no column")),
            [only] => only.data_type().clone(),
            _ => canonical(&DataType::Struct(plan.makes().clone())),
        };
        let overload = Arc::new(Overload {
            plan,
            arguments,
            result,
            idle: Mutex::default(),
            started: AtomicU64::new(0),
        });
        self.overloads
            .lock()
            .insert(types.to_vec(), Arc::clone(&overload));
        Ok(overload)
    }

    /// Its value for each row of `arguments`.
    pub(crate) async fn call(
        &self,
        overload: &Overload,
        arguments: Vec<ArrayRef>,
    ) -> Result<ArrayRef> {
        if !self.may_run {
            return Err(Failure::new(
                "it is not called while a pipeline is only checked",
            ));
        }
        let rows = RecordBatch::try_from_iter(self.function.arguments.iter().zip(arguments))?;
        let rows =
            Enforcer::new(Arc::clone(&overload.arguments), self.workspace.zone()).apply(&rows, 0);
        let rows = rows.map_err(|violation| Failure::of_violation("its arguments", violation))?;

        let (sender, mut receiver) = mpsc::channel(1);
        let emitted = async {
            let mut all = Vec::new();
            while let Some(emitted) = receiver.recv().await {
                all.push(emitted);
            }
            all
        };
        let (processed, emitted) = tokio::join!(self.process(overload, &rows, sender), emitted);
        processed?;
        overload.result_of(emitted, rows.num_rows(), self.workspace.zone())
    }

    /// An instance that fails is not used again.
    async fn process(
        &self,
        overload: &Overload,
        rows: &RecordBatch,
        out: mpsc::Sender<Emitted>,
    ) -> Result<()> {
        let idle = overload.idle.lock().pop();
        let mut instance = match idle {
            Some(instance) => instance,
            None => {
                let config = self
                    .secrets
                    .filled(overload.plan.config())
                    .map_err(Failure::new)?;
                let memory = RunPool::new(&self.workspace);
                let opened = Instance::open(
                    &overload.plan,
                    &config,
                    overload.started.fetch_add(1, Ordering::Relaxed),
                    memory,
                    &out,
                )
                .await;
                opened.map_err(guest_failure)?
            }
        };
        instance
            .process(0, rows, 0, &out)
            .await
            .map_err(guest_failure)?;
        overload.idle.lock().push(instance);
        Ok(())
    }
}

impl Overload {
    fn result_of(&self, emitted: Vec<Emitted>, rows: usize, zone: Tz) -> Result<ArrayRef> {
        let mut batches = Vec::new();
        for emitted in emitted {
            match emitted {
                Emitted::Rows(batch) => batches.push(batch),
                Emitted::Rejected { rows, reasons } => return Err(rejection(&rows, &reasons)),
                Emitted::Bytes(_) => {}
            }
        }
        let output = self
            .plan
            .output()
            .apply(&concat_batches(self.plan.emitted_schema(), &batches)?, 0);
        let output = output.map_err(|violation| {
            Failure::of_violation("its output breaks its own contract", violation)
        })?;
        if output.num_rows() != rows {
            let message = format!("it gave {} values for {rows} rows", output.num_rows());
            return Err(Failure::new(message).of_kind(FailureKind::Guest));
        }

        let places = self
            .plan
            .makes()
            .iter()
            .map(|made| output.schema_ref().index_of(made.name()));
        let made = output.project(&places.collect::<Result<Vec<_>, _>>()?)?;
        let made = match made.columns() {
            [only] => Arc::clone(only),
            _ => Arc::new(StructArray::from(made)),
        };
        convert(&made, &self.result, zone).map_err(|error| Failure::new(error.reason))
    }
}

/// A function has no way to leave a row out.
fn rejection(rows: &RecordBatch, reasons: &[(u64, String)]) -> Failure {
    let values = Vec::from_iter(rows.columns().iter().map(|column| value_text(column, 0)));
    let reason = reasons.first().map_or("", |(_, reason)| reason);
    let message = format!(
        "it rejected ({}): {reason}; to go on without such rows, make it a component with `on_reject`",
        values.join(", ")
    );
    Failure::new(message).of_kind(FailureKind::Guest)
}
