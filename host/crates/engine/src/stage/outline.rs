//! Stages that are planned but not run: to find which columns of kept outputs are read, and for
//! `host explain`.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use airlock_dataflow::{PhysicalPlan, Pushdown, Result};
use airlock_project::ComponentId;
use arrow::datatypes::Schema;
use parking_lot::Mutex;

use super::drain::Port;
use super::{Round, Stage, StageExecution, StageInputs};

/// The columns that are read of each materialized output. Of one that is not listed, all are.
#[derive(Clone, Default)]
pub(crate) struct KeptColumns(HashMap<ComponentId, BTreeSet<String>>);

impl KeptColumns {
    /// Those of `stages`. If any cannot be planned, all columns are kept, and its own attempt tells
    /// why.
    pub(crate) async fn of(round: &Arc<Round>, stages: &[Stage]) -> Self {
        let keeps_any = stages.iter().any(|stage| {
            !stage.reads.is_empty()
                || !super::execution::read_twice(round, &stage.members).is_empty()
        });
        // Executors start as soon as they are planned for.
        if !keeps_any || round.executors.is_some() {
            return Self::default();
        }
        let outlined = outline(round, stages).await;
        outlined.map(|(_, kept)| kept).unwrap_or_default()
    }

    pub(super) fn add(&mut self, id: ComponentId, columns: &Schema) {
        let names = columns.fields().iter().map(|field| field.name().clone());
        self.0.entry(id).or_default().extend(names);
    }

    pub(super) fn pushdown(&self, id: ComponentId) -> Pushdown {
        self.0
            .get(&id)
            .map(Pushdown::of_columns)
            .unwrap_or_default()
    }
}

/// How one stage would run.
pub(crate) struct Outline {
    /// Not yet optimized, each with the component that it ends in. The first is the root's. Any
    /// other is of a member that is materialized, or that is judged and has no reader.
    pub(crate) plans: Vec<(ComponentId, PhysicalPlan)>,
    /// The columns that its sink takes from a source's files.
    pub(crate) carried: Vec<String>,
}

/// An outline for each of `stages`, and the columns that they read of one another.
pub(crate) async fn outline(
    round: &Arc<Round>,
    stages: &[Stage],
) -> Result<(Vec<Outline>, KeptColumns)> {
    let mut kept = KeptColumns::default();
    let mut outlines = Vec::new();
    // Readers come first, so that all they ask of an output is known when that is planned.
    for stage in stages.iter().rev() {
        for earlier in &stage.reads {
            kept.add(*earlier, &Schema::empty());
        }
        let mut execution = StageExecution::of(
            round,
            stage,
            StageInputs::default(),
            &round.plan.run.workspace,
        )?;
        execution.asked = Some(Mutex::new(kept));
        let execution = Arc::new(execution);
        outlines.push(execution.outline(stage.root).await?);
        kept = execution.asked_so_far();
    }
    outlines.reverse();
    Ok((outlines, kept))
}

impl StageExecution {
    fn asked_so_far(&self) -> KeptColumns {
        self.asked
            .as_ref()
            .map(|asked| asked.lock().clone())
            .unwrap_or_default()
    }

    async fn outline(self: &Arc<Self>, root: ComponentId) -> Result<Outline> {
        let mut plans = Vec::new();
        let shortcut = self.shortcut(root);
        for id in self.members().into_iter().rev() {
            let output = Port::Output(id);
            if self.plan().node(id).step().is_none() {
                plans.push((id, self.plan_sink_input(id, shortcut.as_ref()).await?));
            } else if id == root || self.is_materialized(id) {
                if let Some(asked) = self.asked.as_ref().filter(|_| id != root) {
                    asked.lock().add(id, &Schema::empty());
                }
                let pushdown = self.asked_so_far().pushdown(id);
                plans.push((id, self.plan_member(id, &pushdown).await?));
            } else if self.is_judged(output) && !self.drains.is_open(output) {
                plans.push((id, self.plan_drain(output).await?));
            }
            let input = Port::Input(id);
            if self.is_judged(input) && !self.drains.is_open(input) {
                plans.push((id, self.plan_drain(input).await?));
            }
        }
        let carried = shortcut.iter().flat_map(|own| own.carried.names());
        let carried = carried.cloned().collect();
        Ok(Outline { plans, carried })
    }
}
