//! The components of one stage, streaming into one another.
//!
//! Each runs as a task behind a short channel. One that has a contract, a check or code that may fail reads to its end
//! even when its consumer has had enough, or never asked: that is what makes it a barrier to the optimizer.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Cause, Failure, Pushdown, Result, Rows, Spool, SpoolWriter, Task, Workspace,
};
use airlock_pipeline::ComponentType;
use arrow::datatypes::SchemaRef;
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, mpsc};

use super::{Run, Site};
use crate::ComponentStatus;
use crate::cluster::Parts;
use crate::hooks::Event;
use crate::incremental::Load;
use crate::plan::Node;
use crate::step::Action;

/// Where rows pass a contract: out of a component, or into it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Port {
    Output(usize),
    Input(usize),
}

#[derive(Default)]
struct Progress {
    opened: HashSet<Port>,
    tasks: Vec<Task<()>>,
    ended: bool,
}

/// An output that can be read again.
#[derive(Clone)]
pub(crate) enum Kept {
    Spool(Spool),
    Parts(Parts),
}

impl Kept {
    fn feed(&self) -> &dyn BatchSource {
        match self {
            Self::Spool(spool) => spool,
            Self::Parts(parts) => parts,
        }
    }
}

pub(crate) struct Flow {
    pub(crate) run: Arc<Run>,
    pub(crate) workspace: Workspace,
    pub(crate) load: Load,
    pub(super) members: BTreeSet<usize>,
    /// Outputs that are read more than once: those of earlier stages, and of members once somebody asks.
    spools: HashMap<usize, OnceCell<Result<Kept>>>,
    /// On an executor, what each check on a whole table has kept for the client to judge, by component and check.
    pub(crate) unjudged: Mutex<Vec<(usize, usize, Spool)>>,
    pub(super) set_aside: tokio::sync::Mutex<HashMap<usize, SpoolWriter>>,
    progress: Mutex<Progress>,
}

/// Stops a flow's tasks when dropped. They hold the flow, so it would never be dropped itself.
pub(crate) struct FlowGuard(Arc<Flow>);

impl Drop for FlowGuard {
    fn drop(&mut self) {
        let tasks = std::mem::replace(
            &mut *self.0.progress.lock(),
            Progress {
                ended: true,
                ..Progress::default()
            },
        );
        drop(tasks);
    }
}

impl Flow {
    pub(crate) fn new(
        run: &Arc<Run>,
        members: &BTreeSet<usize>,
        kept: HashMap<usize, Kept>,
        load: Load,
        workspace: &Workspace,
    ) -> Arc<Self> {
        let mut openings: HashMap<usize, usize> = HashMap::new();
        for (number, node) in members
            .iter()
            .map(|number| (*number, run.plan.node_at(*number)))
        {
            for (index, input) in node.inputs.iter().enumerate() {
                *openings.entry(*input).or_default() +=
                    if let Some(Action::Step(step)) = &node.action {
                        step.openings(index).max(1)
                    } else {
                        1
                    };
            }
            run.plan.project.graph.links[number]
                .references
                .iter()
                .for_each(|other| *openings.entry(*other).or_default() += 1);
        }
        let shared = openings
            .into_iter()
            .filter(|(_, count)| *count > 1)
            .map(|(number, _)| (number, OnceCell::new()));
        let spools = shared
            .chain(
                kept.into_iter()
                    .map(|(number, spool)| (number, OnceCell::from(Ok(spool)))),
            )
            .collect();
        let (run, workspace, members) = (Arc::clone(run), workspace.clone(), members.clone());
        Arc::new(Self {
            run,
            workspace,
            load,
            members,
            spools,
            set_aside: Default::default(),
            unjudged: Mutex::default(),
            progress: Mutex::default(),
        })
    }

    pub(crate) fn guard(self: &Arc<Self>) -> FlowGuard {
        FlowGuard(Arc::clone(self))
    }

    pub(crate) fn site(self: &Arc<Self>, number: usize) -> Site {
        Site {
            flow: Arc::clone(self),
            number,
        }
    }

    fn node(&self, number: usize) -> &Node {
        self.run.plan.node_at(number)
    }

    fn must_finish(&self, port: Port) -> bool {
        match port {
            Port::Input(number) => self.node(number).input.is_some(),
            Port::Output(number) => match &self.node(number).action {
                Some(Action::Step(step)) => {
                    step.judges_rows()
                        || self.run.plan.component(number).output_schema.is_some()
                        || !self.node(number).checks.is_empty()
                }
                _ => false,
            },
        }
    }

    /// Runs `rows` as a task, which a failure of theirs ends.
    fn pump(self: &Arc<Self>, port: Port, mut rows: Rows) -> Rows {
        let (sender, mut receiver) = mpsc::channel(2);
        let (flow, schema, batches) = (Arc::clone(self), Arc::clone(rows.schema()), sender.clone());
        let work = async move {
            while let Some(batch) = rows.try_next().await? {
                if batch.num_rows() > 0
                    && batches.send(Ok(Some(batch))).await.is_err()
                    && !flow.must_finish(port)
                {
                    break;
                }
            }
            drop(rows);
            if let Port::Output(number) = port
                && !flow.is_remote(number)
            {
                flow.ended(number).await;
            }
            Ok(())
        };
        let (Port::Output(number) | Port::Input(number)) = port;
        let name = self.run.plan.component(number).name.value.clone();
        let mut progress = self.progress.lock();
        let again = !progress.opened.insert(port) && matches!(port, Port::Output(_));
        if !progress.ended && !again {
            progress.tasks.push(Task::spawn(async move {
                let outcome = Task::spawn(work)
                    .await
                    .map_err(|failure| failure.blame(&name));
                // If nobody listens, `settle` finds the outcome.
                let _ = sender.send(outcome.clone().map(|()| None)).await;
                outcome
            }));
        }
        // Only the task's own word ends the rows: a closed channel is no proof that all have come.
        let cut_off = || Err(Failure::new("its input was cut off").caused_by(Cause::Stopped));
        Rows::new(
            &schema,
            futures::stream::poll_fn(move |context| {
                receiver
                    .poll_recv(context)
                    .map(|sent| sent.unwrap_or_else(cut_off).transpose())
            }),
        )
    }

    pub(super) fn note_opened(&self, port: Port) {
        self.progress.lock().opened.insert(port);
    }

    pub(super) async fn started(&self, number: usize) {
        let is_source = self.run.plan.component(number).component_type == ComponentType::Source;
        self.run.journal.start(number);
        self.run
            .announce(
                if is_source {
                    Event::PreRead
                } else {
                    Event::PreTransform
                },
                Some(number),
            )
            .await;
    }

    pub(super) async fn ended(&self, number: usize) {
        let (journal, component) = (&self.run.journal, self.run.plan.component(number));
        journal.end(number, ComponentStatus::Success);
        let (rows, took) = journal.update(number, |report| {
            (
                report.rows_out,
                std::time::Duration::from_millis(report.duration_ms),
            )
        });
        tracing::info!(target: "airlock::progress", "{}: {} in {}", component.name.value, airlock_text::counted(rows, "row"), airlock_hocon::format_duration(took));
        self.run
            .announce(
                if component.component_type == ComponentType::Source {
                    Event::PostRead
                } else {
                    Event::PostTransform
                },
                Some(number),
            )
            .await;
    }

    /// A member's output, past its contract and its checks.
    pub(crate) fn open(self: &Arc<Self>, number: usize, mut pushdown: Pushdown) -> Rows {
        let (node, component) = (self.node(number), self.run.plan.component(number));
        let Some(Action::Step(step)) = node.action.clone() else {
            return self.sink_input(number);
        };
        if self.is_remote(number) {
            let (flow, schema) = (Arc::clone(self), pushdown.project(&node.schema));
            let rows = async move {
                Ok(flow
                    .made_elsewhere(number, pushdown)
                    .await?
                    .open(&Pushdown::default()))
            };
            return self.pump(Port::Output(number), Rows::deferred(&schema, rows));
        }
        if self.must_finish(Port::Output(number)) {
            let declared = component.output_schema.iter().flat_map(|contract| {
                contract
                    .value
                    .fields
                    .iter()
                    .map(|field| field.name().clone())
            });
            let columns = pushdown
                .columns
                .zip(node.checks.columns())
                .map(|(wanted, checked)| {
                    wanted.into_iter().chain(checked).chain(declared).collect()
                });
            pushdown = Pushdown {
                columns,
                filters: Vec::new(),
            };
        }
        let (site, schema) = (self.site(number), pushdown.project(&node.schema));
        let enforcer = Enforcer::new(Arc::clone(&schema), self.workspace.zone());
        let rows = Rows::deferred(&schema, async move {
            let flow = Arc::clone(&site.flow);
            flow.started(number).await;
            let inputs = (0..flow.node(number).inputs.len())
                .map(|index| {
                    Arc::new(Edge {
                        site: site.clone(),
                        index,
                    }) as _
                })
                .collect();
            let rows = step
                .open(inputs, pushdown, site.clone())
                .enforce(enforcer, |violation| {
                    Failure::new(format!("its output breaks its contract: {violation}"))
                });
            let rows = if flow.node(number).inputs.is_empty() {
                site.counting(rows, |report| &mut report.rows_in)
            } else {
                rows
            };
            Ok(
                site.counting(flow.node(number).checks.apply(rows, &site), |report| {
                    &mut report.rows_out
                }),
            )
        });
        self.pump(Port::Output(number), rows)
    }

    /// What a sink is to write, past its contract and its checks.
    pub(crate) fn sink_input(self: &Arc<Self>, number: usize) -> Rows {
        let site = self.site(number);
        self.run.journal.start(number);
        let rows = self.load.within_keys(
            Edge {
                site: site.clone(),
                index: 0,
            }
            .open(&Pushdown::default()),
            &self.workspace,
        );
        site.counting(self.node(number).checks.apply(rows, &site), |report| {
            &mut report.rows_out
        })
    }

    /// Whether its output is read more than once, or by a later stage.
    pub(crate) fn is_shared(&self, number: usize) -> bool {
        self.spools.contains_key(&number)
    }

    /// A member's whole output.
    pub(super) async fn keep(self: &Arc<Self>, number: usize) -> Result<Kept> {
        match self.is_remote(number) {
            true => self
                .made_elsewhere(number, Pushdown::default())
                .await
                .map(Kept::Parts),
            false => Spool::of(self.open(number, Pushdown::default()), &self.workspace)
                .await
                .map(Kept::Spool),
        }
    }

    /// A shared output, once it is whole.
    pub(crate) fn kept(
        self: &Arc<Self>,
        number: usize,
    ) -> Option<Shared<BoxFuture<'static, Result<Kept>>>> {
        let flow = self.is_shared(number).then(|| Arc::clone(self))?;
        // In a task of its own: the consumer that asked first may go away before it is whole.
        let kept = async move {
            flow.spools[&number]
                .get_or_init(|| flow.keep(number))
                .await
                .clone()
        }
        .boxed()
        .shared();
        let mut progress = self.progress.lock();
        if !progress.ended {
            progress
                .tasks
                .push(Task::spawn(kept.clone().map(|kept| kept.map(drop))));
        }
        Some(kept)
    }

    /// The output of a member or of an earlier stage.
    pub(super) fn output(self: &Arc<Self>, number: usize, pushdown: &Pushdown) -> Rows {
        match self.kept(number) {
            Some(kept) => Rows::deferred(
                &self.node(number).schema,
                kept.map(|kept| Ok(kept?.feed().open(&Pushdown::default()))),
            ),
            None => self.open(number, pushdown.clone()),
        }
    }

    fn size(&self, number: usize) -> Option<u64> {
        let own = if let Some(Action::Step(step)) = &self.node(number).action {
            step.size()
        } else {
            None
        };
        let spooled = self
            .spools
            .get(&number)
            .and_then(OnceCell::get)
            .and_then(|spool| spool.as_ref().ok()?.feed().size());
        spooled.or_else(|| {
            self.node(number)
                .inputs
                .iter()
                .map(|input| self.size(*input))
                .chain([own])
                .max()?
        })
    }

    /// Waits until every contract and check of the stage has seen all its rows.
    pub(crate) async fn settle(self: &Arc<Self>) -> Result<()> {
        let nothing = Pushdown {
            columns: Some(Vec::new()),
            filters: Vec::new(),
        };
        let members = self
            .run
            .plan
            .planned()
            .rev()
            .map(|(number, _)| number)
            .filter(|number| self.members.contains(number));
        let mut ports = members
            .flat_map(|number| [Port::Output(number), Port::Input(number)])
            .collect::<Vec<_>>()
            .into_iter();
        loop {
            let tasks = std::mem::take(&mut self.progress.lock().tasks);
            if !tasks.is_empty() {
                futures::future::try_join_all(tasks).await?;
                continue;
            }
            match ports
                .find(|port| self.must_finish(*port) && !self.progress.lock().opened.contains(port))
            {
                Some(Port::Output(number)) => drop(self.output(number, &nothing)),
                Some(Port::Input(number)) => drop(
                    Edge {
                        site: self.site(number),
                        index: 0,
                    }
                    .open(&nothing),
                ),
                None => break,
            }
        }
        // An input that was read twice, or in part, counts as what its maker made.
        for number in self
            .members
            .iter()
            .copied()
            .filter(|number| !self.node(*number).inputs.is_empty())
        {
            let made = self
                .node(number)
                .inputs
                .iter()
                .map(|input| self.run.journal.update(*input, |report| report.rows_out))
                .sum();
            self.run
                .journal
                .update(number, |report| report.rows_in = made);
        }
        Ok(())
    }
}

/// One input of a component.
struct Edge {
    site: Site,
    index: usize,
}

impl Edge {
    fn from(&self) -> usize {
        self.site.flow.node(self.site.number).inputs[self.index]
    }

    fn contract(&self) -> Option<&Enforcer> {
        self.site
            .flow
            .node(self.site.number)
            .input
            .as_ref()
            .filter(|_| self.index == 0)
    }
}

impl BatchSource for Edge {
    fn schema(&self) -> SchemaRef {
        Arc::clone(
            self.contract()
                .map_or(&self.site.flow.node(self.from()).schema, Enforcer::schema),
        )
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        let (Site { flow, number }, count) = (&self.site, |rows| {
            self.site.counting(rows, |report| &mut report.rows_in)
        });
        let Some(contract) = self.contract() else {
            return count(flow.output(self.from(), pushdown));
        };
        let rows = count(flow.output(self.from(), &Pushdown::default()));
        flow.pump(
            Port::Input(*number),
            rows.enforce(contract.clone(), |violation| {
                Failure::new(format!("its input breaks its contract: {violation}"))
            }),
        )
    }

    fn size(&self) -> Option<u64> {
        self.site.flow.size(self.from())
    }
}
