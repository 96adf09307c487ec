//! Starts each stage once those that it waits for have ended and there is room.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use airlock_project::ComponentId;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tracing::Instrument;

use super::attempt::{Attempts, Outcome, Runner};
use super::breaker::Breakers;
use super::checkpoint::Checkpoint;
use super::layers::Layers;
use super::state::State;
use crate::job::Job;
use crate::stage::{KeptColumns, Materialized, Round, Stage};

/// Stages that may run at once on any number of threads: many mostly wait for a server.
const LEAST_WORKERS: usize = 4;

/// Runs all stages of `round`. Tells whether a source has kept rows back for another.
pub(super) async fn run(
    round: &Arc<Round>,
    job: &Job,
    state: &State,
    checkpoint: &Checkpoint<'_>,
) -> bool {
    let stages = round.stages();
    let runner = Runner {
        round,
        kept_columns: Arc::new(KeptColumns::of(round, &stages).await),
        full_refresh: job.full_refresh,
        breakers: Breakers::read(state),
        checkpoint,
        leaves_more: AtomicBool::new(false),
    };
    let mut schedule = Schedule {
        round,
        waiting: stages,
        active: Vec::new(),
        succeeded: BTreeMap::new(),
        outputs: HashMap::new(),
    };
    let mut layers = Layers::new(round);
    let mut running = FuturesUnordered::new();
    loop {
        let starting = Vec::from_iter(std::iter::from_fn(|| schedule.next_to_start()));
        // Hooks hear of events in the order in which these are first polled, which is this one.
        for ending in layers.take_ended(schedule.waiting.iter().chain(&schedule.active)) {
            running.push(ending.map(|()| None).left_future());
        }
        for stage in &starting {
            let root = stage.root;
            let span = tracing::info_span!("stage", stage = round.plan.name(root));
            let attempts = Attempts {
                runner: &runner,
                earlier: schedule.outputs_for(stage),
                is_read_later: schedule.is_read_later(root),
                stage: stage.clone(),
            };
            let run = layers
                .enter(root)
                .then(|()| attempts.run())
                .instrument(span);
            running.push(run.map(move |outcome| Some((root, outcome))).right_future());
        }
        schedule.drop_unread_outputs();
        let (root, outcome) = match running.next().await {
            Some(Some(ended)) => ended,
            Some(None) => continue,
            None => break,
        };
        if matches!(outcome, Outcome::Failed) && !job.keep_going {
            round.halt.cancel();
        }
        schedule.end(root, outcome);
    }
    drop(running);
    // A run that has committed nothing can still have been planned wrongly.
    let _unless_halted = round.confirm_samples().await;
    runner.leaves_more.into_inner()
}

struct Schedule<'a> {
    round: &'a Round,
    /// Each after those that it waits for.
    waiting: Vec<Stage>,
    active: Vec<Stage>,
    /// Of the roots of the stages that have ended.
    succeeded: BTreeMap<ComponentId, bool>,
    /// Those that a waiting stage reads.
    outputs: HashMap<ComponentId, Materialized>,
}

impl Schedule<'_> {
    /// Takes the first stage that can start now. Those before it that never will are skipped.
    fn next_to_start(&mut self) -> Option<Stage> {
        let mut index = 0;
        while let Some(stage) = self.waiting.get(index) {
            if let Some(reason) = self.why_skipped(stage) {
                self.round.journal.note(stage.root, &reason);
                self.succeeded.insert(stage.root, false);
                self.waiting.remove(index);
            } else if self.is_ready(stage) && self.has_room_for(stage) {
                self.active.push(stage.clone());
                return Some(self.waiting.remove(index));
            } else {
                index += 1;
            }
        }
        None
    }

    fn why_skipped(&self, stage: &Stage) -> Option<String> {
        let mut needs = stage.needs.iter();
        match needs.find(|need| self.succeeded.get(need) == Some(&false)) {
            Some(failed) => Some(format!(
                "`{}` did not succeed",
                self.round.plan.name(*failed)
            )),
            None => self
                .round
                .halt
                .is_cancelled()
                .then(|| "the run had failed".into()),
        }
    }

    fn is_ready(&self, stage: &Stage) -> bool {
        let mut awaited = stage.needs.iter().chain(&stage.follows);
        awaited.all(|other| self.succeeded.contains_key(other))
    }

    fn has_room_for(&self, stage: &Stage) -> bool {
        let project = self.round.plan.project();
        let most = project
            .pipeline
            .max_workers
            .unwrap_or(project.threads.max(LEAST_WORKERS));
        let layer = project.layer(stage.root);
        let settings = project
            .pipeline
            .layers
            .iter()
            .find(|own| Some(own.name.as_str()) == layer);
        let most_in_layer = settings
            .and_then(|own| own.max_workers)
            .unwrap_or(usize::MAX);
        let in_layer = self
            .active
            .iter()
            .filter(|other| project.layer(other.root) == layer);
        // Stages of several incremental targets may share components, whose counts must not mix.
        let mut shared = self
            .active
            .iter()
            .flat_map(|other| other.members.intersection(&stage.members));
        self.active.len() < most
            && in_layer.count() < most_in_layer
            && shared.all(|id| self.round.is_rescanned(*id))
    }

    fn outputs_for(&self, stage: &Stage) -> HashMap<ComponentId, Materialized> {
        let mut outputs = self.outputs.clone();
        outputs.retain(|root, _| stage.reads.contains(root));
        outputs
    }

    fn is_read_later(&self, root: ComponentId) -> bool {
        self.waiting.iter().any(|stage| stage.reads.contains(&root))
    }

    fn drop_unread_outputs(&mut self) {
        let mut outputs = std::mem::take(&mut self.outputs);
        outputs.retain(|root, _| self.is_read_later(*root));
        self.outputs = outputs;
    }

    fn end(&mut self, root: ComponentId, outcome: Outcome) {
        self.active.retain(|stage| stage.root != root);
        self.succeeded
            .insert(root, matches!(outcome, Outcome::Succeeded(_)));
        if let Outcome::Succeeded(Some(output)) = outcome {
            self.outputs.insert(root, output);
        }
    }
}
