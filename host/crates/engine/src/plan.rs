//! From a pipeline file to a checked graph. No row moves here, and all faults are found, not just
//! the first.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use airlock_contract::{Contract, Enforcer};
use airlock_dataflow::{BatchSource, PhysicalPlan, Pushdown, Result, Workspace};
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Component, ComponentType, Located, ModuleName};
use airlock_project::{ComponentId, PerComponent, Project, RunSettings};
use airlock_step::{
    Action, Description, Findings, Input, Promise, Request, SinkDescription, StandIns, Step,
    StepContext, TaskScope, Views,
};
use airlock_wasm::Functions;
use arrow::datatypes::{Fields, SchemaRef};
use chrono::{DateTime, NaiveDate, Utc};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::checks::{Checks, Referenced};
use crate::expectations::{Misfit, expectations, misfits};
use crate::job::Job;
use crate::quarantine::Quarantine;
use crate::samples::{Inference, Samples};

/// What a plan is made for.
pub(crate) enum Purpose {
    Validate,
    /// With the folder to spill into.
    Run(PathBuf, Inference),
    /// Rows move, but no sink is opened.
    DryRun(Substitutes),
    /// Part of a run, on an executor.
    Task(Box<Assignment>),
}

/// The rows that stand in for components and tables in a dry run.
#[derive(Clone, Default)]
pub(crate) struct Substitutes {
    pub(crate) components: HashMap<ComponentId, Arc<dyn BatchSource>>,
    pub(crate) stand_ins: StandIns,
    /// Whether a `retry` waits for a file or a server, as in a run.
    pub(crate) may_wait: bool,
}

/// What an executor plans a task with, beside the pipeline.
pub(crate) struct Assignment {
    /// Rows that stand in for components, by name.
    pub(crate) given: HashMap<String, Arc<dyn BatchSource>>,
    pub(crate) scope: TaskScope,
    /// The columns of each component's quarantine table.
    pub(crate) quarantines: HashMap<String, SchemaRef>,
    pub(crate) now: DateTime<Utc>,
    pub(crate) spill: PathBuf,
}

/// A component that is ready to run.
pub(crate) struct Node {
    /// None for a sink in a dry run.
    pub(crate) action: Option<Action>,
    /// The components whose rows it takes, the main one first.
    pub(crate) inputs: Vec<ComponentId>,
    /// The pipeline's contract on the main input.
    pub(crate) input_contract: Option<Enforcer>,
    /// Of its output; for a sink, of what it writes.
    pub(crate) schema: SchemaRef,
    pub(crate) checks: Checks,
    pub(crate) quarantine: Option<Arc<Quarantine>>,
    pub(crate) findings: Findings,
}

impl Node {
    pub(crate) fn step(&self) -> Option<&Description> {
        match &self.action {
            Some(Action::Step(_, description)) => Some(description),
            _ => None,
        }
    }

    pub(crate) fn sink(&self) -> Option<&SinkDescription> {
        match &self.action {
            Some(Action::Sink(_, description)) => Some(description),
            _ => None,
        }
    }
}

/// A component's inputs, as it will see them.
#[derive(Default)]
struct BoundInputs {
    inputs: Vec<Input>,
    contract: Option<Enforcer>,
}

pub(crate) struct Plan {
    pub(crate) run: RunSettings,
    purpose: Purpose,
    functions: Functions,
    /// None for the components that do not run.
    nodes: PerComponent<Option<Node>>,
    misfits: Mutex<Vec<Misfit>>,
    /// What each source is told of its columns, after misfits.
    expected: PerComponent<Fields>,
    /// What the nodes' schemas rest on, beside all that is certain.
    pub(crate) samples: Samples,
}

impl Plan {
    /// Plans the `chosen` components, or finds all that is wrong with them. `date` overrides today
    /// where the job names none.
    pub(crate) async fn make(
        project: &Arc<Project>,
        chosen: &BTreeSet<ComponentId>,
        purpose: Purpose,
        job: &Job,
        date: Option<NaiveDate>,
    ) -> Result<Self, Faults> {
        let plan = Self::draft(project, chosen, purpose, job, date).await?;
        project.refusal().into_result(Some(plan))
    }

    /// Like [`Self::make`], but leaves the components' faults with the project, for more to join.
    pub(crate) async fn draft(
        project: &Arc<Project>,
        chosen: &BTreeSet<ComponentId>,
        purpose: Purpose,
        job: &Job,
        date: Option<NaiveDate>,
    ) -> Result<Self, Fault> {
        let run = RunSettings {
            project: Arc::clone(project),
            workspace: workspace(project, &purpose).map_err(Fault::new)?,
            date: job.date.or(date).unwrap_or_else(|| project.today()),
            dated: job.date.is_some(),
            reads_secrets: !matches!(purpose, Purpose::Validate),
        };
        let nodes = PerComponent::new(&project.pipeline, |_| None);
        let mut plan = Self {
            functions: Functions::load(&run).await,
            run,
            purpose,
            nodes,
            misfits: Mutex::default(),
            expected: PerComponent::new(&project.pipeline, |_| Fields::empty()),
            samples: Samples::default(),
        };
        plan.plan_components(chosen).await;
        Ok(plan)
    }

    /// Leaves their faults with the project.
    async fn plan_components(&mut self, chosen: &BTreeSet<ComponentId>) {
        let project = Arc::clone(self.project());
        let mut faults = self.make_nodes(chosen).await;
        // A fault may be the sample's own, and an incremental load is designed by the schemas.
        let follows = |node: &Node| node.step().is_some_and(|step| step.follows.is_some());
        let is_plain = faults.is_empty() && !self.planned().any(|(_, node)| follows(node));
        if !is_plain && !self.samples.hold().await {
            self.stop_sampling();
            faults = self.make_nodes(chosen).await;
        }
        let misfits = std::mem::take(self.misfits.get_mut());
        let schemas = self.planned().map(|(id, node)| (id, node.schema.as_ref()));
        if let Some(expected) = expectations(&project, &misfits, schemas) {
            self.expected = expected;
            self.stop_sampling();
            faults = self.make_nodes(chosen).await;
        }
        for fault in faults {
            project.faults.push(fault);
        }
    }

    /// Makes sure now that it is the plan which all records give.
    pub(crate) async fn confirm(&mut self, chosen: &BTreeSet<ComponentId>) {
        if !self.samples.hold().await {
            self.stop_sampling();
            self.plan_components(chosen).await;
        }
    }

    fn stop_sampling(&mut self) {
        if let Purpose::Run(_, inference) = &mut self.purpose {
            *inference = Inference::AllRecords;
        }
    }

    /// Plans the `chosen` components anew, and gives their faults.
    async fn make_nodes(&mut self, chosen: &BTreeSet<ComponentId>) -> Vec<Fault> {
        let project = Arc::clone(self.project());
        self.nodes = PerComponent::new(&project.pipeline, |_| None);
        self.misfits.get_mut().clear();
        let sampled = Mutex::default();
        let mut all = Vec::new();
        for &id in project.graph.order.iter().filter(|id| chosen.contains(id)) {
            let faults = Faults::default();
            self.nodes[id] = self.make_node(id, &faults, &sampled).await;
            for fault in faults.take() {
                let message = format!("component `{}`: {}", project.name(id), fault.message);
                all.push(Fault { message, ..fault });
            }
        }
        self.samples = sampled.into_inner();
        all
    }

    pub(crate) fn project(&self) -> &Arc<Project> {
        &self.run.project
    }

    pub(crate) fn component(&self, id: ComponentId) -> &Component {
        self.project().component(id)
    }

    pub(crate) fn name(&self, id: ComponentId) -> &str {
        self.project().name(id)
    }

    /// The planned components, each after those that it depends on.
    pub(crate) fn planned(&self) -> impl DoubleEndedIterator<Item = (ComponentId, &Node)> {
        let order = self.project().graph.order.iter();
        order.filter_map(|id| Some((*id, self.find_node(*id)?)))
    }

    pub(crate) fn find_node(&self, id: ComponentId) -> Option<&Node> {
        self.nodes[id].as_ref()
    }

    pub(crate) fn node(&self, id: ComponentId) -> &Node {
        self.find_node(id)
            .expect("only planned components are referred to")
    }

    /// The columns of a component's input, as it sees them.
    pub(crate) fn input_schema(&self, id: ComponentId, place: usize) -> &SchemaRef {
        let node = self.node(id);
        match &node.input_contract {
            Some(contract) if place == 0 => contract.schema(),
            _ => &self.node(node.inputs[place]).schema,
        }
    }

    pub(crate) fn assignment(&self) -> Option<&Assignment> {
        match &self.purpose {
            Purpose::Task(task) => Some(task),
            _ => None,
        }
    }

    /// Whether a contract, a check or a guest has to see every row of a step's output.
    pub(crate) fn is_judged(&self, id: ComponentId) -> bool {
        let node = self.node(id);
        let has_contract = self.component(id).output_schema.is_some();
        node.step()
            .is_some_and(|step| step.judges_rows || has_contract || !node.checks.is_empty())
    }

    /// The rows that stand in for a component.
    fn given(&self, id: ComponentId) -> Option<Arc<dyn BatchSource>> {
        match &self.purpose {
            Purpose::DryRun(given) => given.components.get(&id).cloned(),
            Purpose::Task(task) => task.given.get(self.name(id)).cloned(),
            Purpose::Validate | Purpose::Run(..) => None,
        }
    }

    fn bind(
        &self,
        contract: &Located<Contract>,
        schema: &SchemaRef,
        what: &str,
        faults: &Faults,
    ) -> Option<Enforcer> {
        let bound = contract.value.bind(schema, self.run.workspace.zone());
        faults.keep(bound.map_err(|mismatch| contract.fault(format!("{what}\n{mismatch}"))))
    }

    /// None if the schema of an input is not known, because of a fault.
    fn bind_inputs(&self, id: ComponentId, faults: &Faults) -> Option<BoundInputs> {
        let links = &self.project().graph.links[id];
        if links.broken {
            return None;
        }
        let mut bound = BoundInputs::default();
        for &from in &links.inputs {
            bound.inputs.push(Input {
                names: self.names(from),
                schema: Arc::clone(&self.find_node(from)?.schema),
            });
        }
        if let Some((contract, main)) = self
            .component(id)
            .input_schema
            .as_ref()
            .zip(bound.inputs.first_mut())
        {
            let what = format!(
                "its input, from `{}`, does not fit its `input_schema`",
                main.names[1]
            );
            let Some(enforcer) = self.bind(contract, &main.schema, &what, faults) else {
                self.misfits
                    .lock()
                    .extend(misfits(id, &main.schema, &contract.value.fields));
                return None;
            };
            main.schema = Arc::clone(enforcer.schema());
            bound.contract = Some(enforcer);
        }
        Some(bound)
    }

    /// Its view's name and its own.
    fn names(&self, id: ComponentId) -> [String; 2] {
        let component = self.component(id);
        [
            component.output_view.value.clone(),
            component.name.value.clone(),
        ]
    }

    fn earlier_sinks(&self, id: ComponentId) -> Vec<(ComponentId, &Promise)> {
        let before = self.project().graph.before(id);
        let earlier = self.planned().filter(|(other, _)| before.contains(other));
        earlier
            .filter_map(|(other, node)| Some((other, node.sink()?.promise.as_ref()?)))
            .collect()
    }

    fn referenced(&self, id: ComponentId) -> Vec<Referenced> {
        let references = self.project().graph.links[id].references.iter();
        let referenced = references.map(|&other| Referenced {
            id: other,
            names: self.names(other),
            schema: self.find_node(other).map(|node| Arc::clone(&node.schema)),
        });
        referenced.collect()
    }

    /// A sample that its schema rests on joins `samples`, even if it has faults.
    async fn make_node(
        &self,
        id: ComponentId,
        faults: &Faults,
        samples: &Mutex<Samples>,
    ) -> Option<Node> {
        let component = self.component(id);
        let given = self.given(id);
        let (inputs, bound) = match given {
            Some(_) => (Vec::new(), Some(BoundInputs::default())),
            None => (
                self.project().graph.links[id].inputs.clone(),
                self.bind_inputs(id, faults),
            ),
        };
        let input_contract = bound.as_ref().and_then(|bound| bound.contract.clone());
        let mut request = Request::new(&self.run, id, bound.map(|bound| bound.inputs), faults);
        request.task = self.assignment().map(|task| &task.scope);
        request.earlier_sinks = self.earlier_sinks(id);
        request.may_wait = matches!(self.purpose, Purpose::Run(..) | Purpose::Task(_));
        if let Purpose::DryRun(substitutes) = &self.purpose {
            request.stand_ins = Some(&substitutes.stand_ins);
            request.may_wait = substitutes.may_wait;
        }
        let note_sample = |sample| samples.lock().add(sample);
        if matches!(self.purpose, Purpose::Run(_, Inference::Samples)) {
            request.note_sample = Some(&note_sample);
        }
        request.expected = self.expected[id].clone();
        let functions = self.functions.callable();
        request.sql.functions = functions.for_sql();

        let is_sink = component.component_type == ComponentType::Sink;
        let action = match (given, &component.module.value) {
            _ if is_sink && matches!(self.purpose, Purpose::DryRun(_)) => None,
            (Some(rows), _) => Some(Action::step(Arc::new(Given(rows)), Description::default())),
            (None, ModuleName::Builtin(name)) => {
                let Some(action) = airlock_builtins::plan(name, &request).await else {
                    let arrived = Arc::clone(&request.inputs()?.first()?.schema);
                    let unmet = request.into_findings().unmet;
                    self.misfits.lock().extend(misfits(id, &arrived, &unmet));
                    return None;
                };
                Some(action)
            }
            (None, _) => Some(airlock_wasm::plan(&request).await?),
        };
        let mut schema = match &action {
            Some(Action::Step(step, _)) => step.schema(),
            _ => Arc::clone(&request.inputs()?.first()?.schema),
        };
        if let Some(contract) = component.output_schema.as_ref().filter(|_| !is_sink) {
            let what = "its output does not fit its `output_schema`";
            schema = Arc::clone(self.bind(contract, &schema, what, faults)?.schema());
        }

        if is_sink {
            faults.keep(check_column_names(component, &schema))?;
        }

        let checks = Checks::read(&request, &schema, &self.referenced(id));
        let by_checks = checks.quarantines().then(|| Arc::clone(&schema));
        let by_action = action.as_ref().and_then(|action| match action {
            Action::Step(_, step) => step.quarantine_schema.clone(),
            Action::Sink(_, sink) => sink.quarantine_schema.clone(),
        });
        let set_aside = Vec::from_iter(by_checks.into_iter().chain(by_action));
        let quarantine = self.quarantine(&request, &set_aside).await.map(Arc::new);
        let mut findings = request.into_findings();
        findings.functions = functions.called();
        Some(Node {
            action,
            inputs,
            input_contract,
            schema,
            checks,
            quarantine,
            findings,
        })
    }

    /// The table for rows of these `schemas`, if there is to be one.
    async fn quarantine(&self, request: &Request<'_>, schemas: &[SchemaRef]) -> Option<Quarantine> {
        match &self.purpose {
            _ if schemas.is_empty() => None,
            Purpose::DryRun(_) => None,
            Purpose::Task(task) => task
                .quarantines
                .get(self.name(request.id))
                .map(Quarantine::of_client),
            Purpose::Validate | Purpose::Run(..) => Quarantine::plan(request, schemas).await,
        }
    }
}

/// SQL names a column after its expression, so a salt in a query would end up in the file's header.
fn check_column_names(sink: &Component, schema: &SchemaRef) -> Result<(), Fault> {
    /// A shorter secret could well be part of a name by chance.
    const TELLING_LENGTH: usize = 8;
    let mut names = schema.fields().iter().map(|field| field.name());
    let leaking = names.find(|name| name.contains('(') && airlock_text::redact(name) != **name);
    match leaking.filter(|_| airlock_text::longest_secret() >= TELLING_LENGTH) {
        Some(name) => {
            let message = format!("it would store a secret in the name of the column `{name}`");
            Err(sink.name.fault(message).help("name the column with `AS`"))
        }
        None => Ok(()),
    }
}

fn workspace(project: &Project, purpose: &Purpose) -> Result<Workspace> {
    let spill = match purpose {
        Purpose::Run(folder, _) => folder.clone(),
        Purpose::Task(task) => task.spill.clone(),
        Purpose::Validate | Purpose::DryRun(_) => std::env::temp_dir(),
    };
    let workspace = Workspace::new(project.memory, &spill, project.pipeline.timezone)?;
    let workspace = workspace.with_threads(project.threads);
    Ok(match purpose {
        Purpose::Task(task) => workspace.at(task.now),
        _ => workspace,
    })
}

/// Rows that stand in for a component.
struct Given(Arc<dyn BatchSource>);

impl Step for Given {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move { context.scan(Arc::clone(&self.0), pushdown) })
    }
}
