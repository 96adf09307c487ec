//! From a pipeline file to a checked graph. No row moves here, and all faults are found, not just the first.

mod graph;
mod project;
mod request;
mod tables;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use airlock_contract::{Contract, Enforcer};
use airlock_dataflow::{BatchSource, Workspace};
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Component, ComponentType, Located, ModuleName, fill_dates};
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use chrono::NaiveDate;

pub(crate) use self::project::Project;
pub(crate) use self::request::{Input, Request};
pub(crate) use self::tables::Tables;
use crate::checks::Checks;
use crate::cluster::Assignment;
use crate::hooks::Hooks;
use crate::run::Quarantine;
use crate::step::{Action, Given};
use crate::wasm::Provenance;
use crate::{Job, Refusal, builtins, incremental, wasm};

/// What a plan is made for.
#[derive(Clone)]
pub(crate) enum Purpose {
    Validate,
    /// With the folder to spill into.
    Run(std::path::PathBuf),
    /// Rows move, but no sink is opened. These rows stand in for the components with these numbers.
    Trial(HashMap<usize, RecordBatch>),
    /// Part of a run, on an executor.
    Task(Box<Assignment>),
}

/// A component that is ready to run.
pub(crate) struct Node {
    /// None for a sink in a trial.
    pub(crate) action: Option<Action>,
    /// The components whose rows it takes, the main one first.
    pub(crate) inputs: Vec<usize>,
    /// The pipeline's contract on the main input.
    pub(crate) input: Option<Enforcer>,
    /// Of its output; for a sink, of what it writes.
    pub(crate) schema: SchemaRef,
    pub(crate) checks: Checks,
    pub(crate) quarantine: Option<Quarantine>,
    /// The sinks whose output it reads from storage.
    pub(crate) reads_after: Vec<usize>,
    pub(crate) provenance: Provenance,
    pub(crate) dataset: Option<String>,
}

pub(crate) struct Plan {
    pub(crate) project: Arc<Project>,
    pub(crate) workspace: Workspace,
    pub(crate) date: NaiveDate,
    /// Whether the user named the date.
    pub(crate) dated: bool,
    pub(crate) purpose: Purpose,
    /// By component number; none for those that do not run.
    pub(crate) nodes: Vec<Option<Node>>,
    pub(crate) increments: HashMap<usize, incremental::Design>,
    pub(crate) hooks: Hooks,
}

impl Plan {
    /// Plans the `chosen` components. `date` overrides today where the job names none.
    pub(crate) async fn make(
        project: &Arc<Project>,
        chosen: &BTreeSet<usize>,
        purpose: Purpose,
        job: &Job,
        date: Option<NaiveDate>,
    ) -> Result<Self, Refusal> {
        let temporary = std::env::temp_dir();
        let (spill, now): (&Path, _) = match &purpose {
            Purpose::Run(folder) => (folder, None),
            Purpose::Task(task) => (&task.spill, Some(task.now)),
            _ => (&temporary, None),
        };
        let workspace =
            Workspace::new(project.memory, spill, project.pipeline.timezone).map_err(Fault::new)?;
        let workspace = now.into_iter().fold(workspace, Workspace::at);
        let date = job.date.or(date).unwrap_or_else(|| project.today());
        let nodes = project.pipeline.components.iter().map(|_| None).collect();
        let ((increments, hooks), project) = (Default::default(), Arc::clone(project));
        let mut plan = Self {
            project,
            workspace,
            date,
            dated: job.date.is_some(),
            purpose,
            nodes,
            increments,
            hooks,
        };
        for number in plan
            .project
            .graph
            .order
            .clone()
            .into_iter()
            .filter(|number| chosen.contains(number))
        {
            let faults = Faults::default();
            plan.nodes[number] = plan.node(number, &faults).await;
            let name = &plan.component(number).name.value;
            for fault in faults.take() {
                plan.project.faults.push(Fault {
                    message: format!("component `{name}`: {}", fault.message),
                    ..fault
                });
            }
        }
        if matches!(plan.purpose, Purpose::Validate | Purpose::Run(_)) {
            plan.increments = incremental::designs(&plan);
            plan.hooks = Hooks::read(&plan).await;
            crate::trial::check_tests(&plan.project);
        }
        if plan.project.faults.count() > 0 {
            Err(plan.project.refusal())
        } else {
            Ok(plan)
        }
    }

    pub(crate) fn component(&self, number: usize) -> &Component {
        &self.project.pipeline.components[number]
    }

    /// The planned components, each after those that it depends on.
    pub(crate) fn planned(&self) -> impl DoubleEndedIterator<Item = (usize, &Node)> {
        self.project
            .graph
            .order
            .iter()
            .filter_map(|number| Some((*number, self.nodes[*number].as_ref()?)))
    }

    pub(crate) fn node_at(&self, number: usize) -> &Node {
        self.nodes[number]
            .as_ref()
            .expect("only planned components are referred to")
    }

    pub(crate) fn assignment(&self) -> Option<&Assignment> {
        if let Purpose::Task(task) = &self.purpose {
            Some(task)
        } else {
            None
        }
    }

    /// Whether secrets are needed, and not just their references checked.
    pub(crate) fn reads_secrets(&self) -> bool {
        !matches!(self.purpose, Purpose::Validate)
    }

    fn bind(
        &self,
        contract: &Located<Contract>,
        schema: &SchemaRef,
        what: &str,
        faults: &Faults,
    ) -> Option<Enforcer> {
        let bound = contract.value.bind(schema, self.workspace.zone());
        faults.keep(bound.map_err(|mismatch| contract.fault(format!("{what}\n{mismatch}"))))
    }

    /// The inputs as the component will see them. None if the schema of one is not known, because of a fault.
    fn inputs(&self, number: usize, faults: &Faults) -> Option<(Vec<Input>, Option<Enforcer>)> {
        let input = |from: &usize| {
            let component = self.component(*from);
            let names = [
                component.output_view.value.clone(),
                component.name.value.clone(),
            ];
            Some(Input {
                names,
                schema: Arc::clone(&self.nodes[*from].as_ref()?.schema),
            })
        };
        let links = &self.project.graph.links[number];
        let mut inputs = links
            .inputs
            .iter()
            .map(input)
            .collect::<Option<Vec<_>>>()
            .filter(|_| !links.broken)?;
        let (Some(contract), Some(main)) =
            (&self.component(number).input_schema, inputs.first_mut())
        else {
            return Some((inputs, None));
        };
        let enforcer = self.bind(
            contract,
            &main.schema,
            &format!(
                "its input, from `{}`, does not fit its `input_schema`",
                main.names[1]
            ),
            faults,
        )?;
        main.schema = Arc::clone(enforcer.schema());
        Some((inputs, Some(enforcer)))
    }

    async fn node(&self, number: usize, faults: &Faults) -> Option<Node> {
        let component = self.component(number);
        let trial = if let Purpose::Trial(given) = &self.purpose {
            Some(given)
        } else {
            None
        };
        let tried = trial
            .and_then(|given| given.get(&number))
            .map(|rows| Arc::new(rows.clone()) as Arc<dyn BatchSource>);
        let given = tried.or_else(|| self.assignment()?.given.get(&component.name.value).cloned());
        let known = if given.is_some() {
            Some((Vec::new(), None))
        } else {
            self.inputs(number, faults)
        };
        let mut config = component.config.clone();
        fill_dates(&mut config, self.date);
        let (inputs, input) = known.map_or((None, None), |(inputs, input)| (Some(inputs), input));
        let request = Request::new(self, number, config, inputs, faults);
        let is_sink = component.component_type == ComponentType::Sink;
        let action = match &component.module.value {
            _ if trial.is_some() && is_sink => None,
            _ if let Some(rows) = &given => Some(Action::Step(Arc::new(Given(Arc::clone(rows))))),
            ModuleName::Builtin(name) => Some(builtins::plan(name, &request).await?),
            _ => Some(wasm::plan(&request).await?),
        };
        let mut schema = match &action {
            Some(Action::Step(step)) => step.schema(),
            _ => Arc::clone(&request.inputs()?.first()?.schema),
        };
        if let Some(contract) = component.output_schema.as_ref().filter(|_| !is_sink) {
            schema = Arc::clone(
                self.bind(
                    contract,
                    &schema,
                    "its output does not fit its `output_schema`",
                    faults,
                )?
                .schema(),
            );
        }
        let checks = Checks::read(&request, &schema);
        let set_aside = match &action {
            Some(Action::Step(step)) => step.quarantines(),
            Some(Action::Sink(sink)) => sink.quarantines(),
            None => None,
        };
        let set_aside: Vec<SchemaRef> = checks
            .quarantines()
            .then(|| Arc::clone(&schema))
            .into_iter()
            .chain(set_aside)
            .collect();
        let quarantine = if set_aside.is_empty() || trial.is_some() {
            None
        } else {
            Quarantine::plan(&request, &set_aside).await
        };
        let inputs = if given.is_some() {
            Vec::new()
        } else {
            self.project.graph.links[number].inputs.clone()
        };
        let (reads_after, provenance, dataset) = request.into_findings();
        Some(Node {
            action,
            inputs,
            input,
            schema,
            checks,
            quarantine,
            reads_after,
            provenance,
            dataset,
        })
    }
}
