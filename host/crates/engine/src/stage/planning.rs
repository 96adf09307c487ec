//! A stage's one plan. For a component that has them all, it is, from the top:
//!
//! ```text
//! DrainExec ◄─ ComponentExec ◄─ ChecksExec ◄─ ContractExec ◄─ the step's own operators
//!                                                             ◄─ DrainExec ◄─ ContractExec ◄─ its input
//! ```

use std::sync::Arc;

use airlock_contract::{Contract, Enforcer};
use airlock_dataflow::{
    BatchSource, Failure, Operator, PhysicalPlan, Pushdown, Result, Task, View, empty_source, scan,
};
use airlock_project::ComponentId;
use airlock_step::Action;
use arrow::datatypes::SchemaRef;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::StageExecution;
use super::carrying::Shortcut;
use super::drain::Port;

/// What the node above the scan of a kept output is called. Its details are the name of its maker.
pub(crate) const MATERIALIZED_OPERATOR: &str = "MaterializedExec";

fn declared_columns(contract: &Contract) -> impl Iterator<Item = &String> {
    contract.fields.iter().map(|field| field.name())
}

/// A column that is missing further up would be filled with nulls, so that must not go unnoticed.
fn check_has_columns(plan: &PhysicalPlan, wanted: &SchemaRef) -> Result<()> {
    let found = plan.schema();
    for field in wanted.fields() {
        found.index_of(field.name())?;
    }
    Ok(())
}

impl StageExecution {
    /// The output of a member or of an earlier stage, for one of its readers.
    async fn plan_output(
        self: &Arc<Self>,
        id: ComponentId,
        pushdown: &Pushdown,
    ) -> Result<PhysicalPlan> {
        if !self.is_materialized(id) {
            return self.plan_member(id, pushdown).await;
        }
        let wanted = pushdown.project(&self.plan().node(id).schema);
        let source = match &self.asked {
            Some(asked) => {
                asked.lock().add(id, &wanted);
                empty_source(&wanted)
            }
            // Waiting for it here lets the joins above be ordered by its true size.
            None => self.materialized(id).await?.into_source(),
        };
        let plan = self.scan(source, &wanted)?;
        let operator = Operator::new(MATERIALIZED_OPERATOR, self.plan().name(id), &plan.schema());
        Ok(operator.on_partitions(plan, |rows, _| rows))
    }

    fn scan(&self, source: Arc<dyn BatchSource>, wanted: &SchemaRef) -> Result<PhysicalPlan> {
        let plan = scan(
            source,
            &Pushdown::of_schema(wanted),
            self.workspace.parallelism(),
        )?;
        check_has_columns(&plan, wanted)?;
        Ok(plan)
    }

    /// What makes a member's output, past its contract and its checks.
    pub(super) fn plan_member(
        self: &Arc<Self>,
        id: ComponentId,
        pushdown: &Pushdown,
    ) -> BoxFuture<'static, Result<PhysicalPlan>> {
        let stage = Arc::clone(self);
        let pushdown = pushdown.clone();
        let planned = async move {
            let planned = match stage.executors_for(id) {
                Some(executors) => {
                    let wanted = pushdown.project(&stage.plan().node(id).schema);
                    let parts = executors.output(&stage, id, pushdown.columns).await;
                    parts.and_then(|parts| stage.scan(Arc::new(parts), &wanted))
                }
                None => stage.plan_step(id, pushdown).await,
            };
            planned.map_err(|failure| failure.blame(stage.plan().name(id)))
        };
        // As a task of its own, so that a long pipeline does not need a deep stack.
        async { Task::spawn(planned).await }.boxed()
    }

    async fn plan_step(
        self: &Arc<Self>,
        id: ComponentId,
        mut pushdown: Pushdown,
    ) -> Result<PhysicalPlan> {
        let node = self.plan().node(id);
        let Some(Action::Step(step, _)) = &node.action else {
            return Err(Failure::new("a sink has no output"));
        };
        let contract = self.plan().component(id).output_schema.as_ref();
        let is_judged = self.is_judged(Port::Output(id));
        if is_judged {
            let declared = contract
                .into_iter()
                .flat_map(|own| declared_columns(&own.value));
            pushdown = pushdown.without_filters().with_columns(declared);
            pushdown = node.checks.with_their_columns(pushdown, &node.schema);
        }
        let schema = pushdown.project(&node.schema);
        pushdown.columns = Pushdown::of_schema(&schema).columns;

        let places = 0..node.inputs.len();
        let inputs: Vec<_> = places.map(|place| self.input(id, place)).collect();
        let mut plan = Arc::clone(step)
            .plan(&inputs, &pushdown, &self.step_context(id))
            .await?;
        check_has_columns(&plan, &schema)?;
        // The checks are compiled for the planned types, which what an earlier sink wrote may lack.
        if contract.is_some() || (!node.checks.is_empty() && plan.schema() != schema) {
            plan = self.contract_node(plan, &schema, "its output breaks its contract");
        }
        plan = self.checks_node(id, plan).await?;
        let counts_in = node.inputs.is_empty() && node.checks.is_empty();
        plan = self.meters[&id].node(plan, &schema, counts_in);
        Ok(if is_judged {
            self.drain_node(Port::Output(id), plan)
        } else {
            plan
        })
    }

    /// What a sink is to write, past its contract and its checks.
    pub(super) async fn plan_sink_input(
        self: &Arc<Self>,
        id: ComponentId,
        shortcut: Option<&Shortcut>,
    ) -> Result<PhysicalPlan> {
        let node = self.plan().node(id);
        let own = match shortcut {
            Some(shortcut) => shortcut.pushdown(&node.schema),
            None => Pushdown {
                columns: node.sink().and_then(|sink| sink.columns.clone()),
                filters: Vec::new(),
            },
        };
        let needed = node.checks.with_their_columns(own, &node.schema);
        let schema = needed.project(&node.schema);
        let input = self
            .input(id, 0)
            .plan(&Pushdown::of_schema(&schema))
            .await?;
        let plan = airlock_dataflow::select(input, &schema)?;
        self.checks_node(id, self.load.within_keys(plan, &self.workspace))
            .await
    }

    /// A plan that shows all rows to whatever judges them at `port`, for want of any other reader.
    pub(super) async fn plan_drain(self: &Arc<Self>, port: Port) -> Result<PhysicalPlan> {
        let nothing = Pushdown::of_columns(Vec::<String>::new());
        match port {
            Port::Output(id) => self.plan_output(id, &nothing).await,
            Port::Input(id) => self.input(id, 0).plan(&nothing).await,
        }
    }

    fn input(self: &Arc<Self>, id: ComponentId, place: usize) -> Arc<dyn View> {
        Arc::new(Input {
            stage: Arc::clone(self),
            of: id,
            place,
        })
    }

    /// Holds the rows of `input` to `schema`. `what` starts the message of a violation.
    fn contract_node(
        &self,
        input: PhysicalPlan,
        schema: &SchemaRef,
        what: &'static str,
    ) -> PhysicalPlan {
        let enforcer = Enforcer::new(Arc::clone(schema), self.workspace.zone());
        let parallelism = self.workspace.parallelism();
        Operator::new("ContractExec", "", schema).on_stream(input, move |rows| {
            let schema = enforcer.schema();
            let enforcer = enforcer.clone();
            Ok(
                rows.par_map_batches(parallelism, schema, move |batch, rows_before| {
                    let held = enforcer.apply(&batch, rows_before);
                    held.map_err(|violation| Failure::of_violation(what, violation))
                }),
            )
        })
    }

    async fn checks_node(
        self: &Arc<Self>,
        id: ComponentId,
        input: PhysicalPlan,
    ) -> Result<PhysicalPlan> {
        let node = self.plan().node(id);
        if node.checks.is_empty() {
            return Ok(input);
        }
        // An executor sees only some rows, so it leaves judging the whole table to the client.
        let is_partial = self.plan().assignment().is_some();
        let mut lookups = Vec::new();
        for lookup in node.checks.lookups().into_iter().filter(|_| !is_partial) {
            let column = Pushdown::of_columns([&lookup.column]);
            let plan = self.plan_output(lookup.component, &column).await?;
            let wanted = column.project(&plan.schema());
            lookups.push(airlock_dataflow::select(plan, &wanted)?);
        }
        let checks = node.checks.clone();
        let account = Arc::clone(self.account(id));
        let counts_in = node.inputs.is_empty();
        let operator = Operator::new("ChecksExec", checks.names().join(", "), &input.schema());
        Ok(
            operator.on_streams(input, lookups, move |mut rows, lookups| {
                if counts_in {
                    rows = account.counting(rows, |report| &mut report.rows_in);
                }
                Ok(checks.apply(rows, (!is_partial).then_some(lookups), &account))
            }),
        )
    }

    fn drain_node(&self, port: Port, input: PhysicalPlan) -> PhysicalPlan {
        if self.asked.is_some() {
            // In an outline, to be planned is as good as to be run.
            self.drains.open(port);
        }
        let (Port::Output(id) | Port::Input(id)) = port;
        let name = self.plan().name(id).to_owned();
        let drains = Arc::clone(&self.drains);
        let operator = Operator::new("DrainExec", "", &input.schema());
        operator.on_stream(input, move |rows| Ok(drains.start(port, &name, rows)))
    }
}

/// One input of a component.
struct Input {
    stage: Arc<StageExecution>,
    of: ComponentId,
    place: usize,
}

impl View for Input {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.stage.plan().input_schema(self.of, self.place))
    }

    fn plan<'a>(&'a self, pushdown: &'a Pushdown) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let stage = &self.stage;
            let from = stage.plan().node(self.of).inputs[self.place];
            let stated = stage.plan().component(self.of).input_schema.as_ref();
            let Some(stated) = stated.filter(|_| self.place == 0) else {
                return stage.plan_output(from, pushdown).await;
            };
            let needed = pushdown
                .without_filters()
                .with_columns(declared_columns(&stated.value));
            let schema = needed.project(&self.schema());
            let input = stage
                .plan_output(from, &Pushdown::of_schema(&schema))
                .await?;
            let held = stage.contract_node(input, &schema, "its input breaks its contract");
            Ok(stage.drain_node(Port::Input(self.of), held))
        })
    }
}
