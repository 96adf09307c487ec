use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use airlock_dataflow::cores;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::attempt::Attempts;
use super::breaker::Breakers;
use super::checkpoint::Checkpoint;
use super::stages::{Stage, cut};
use super::state::State;
use super::{Kept, Run};
use crate::Job;

/// Starts each stage once those that it waits for have ended and there is room, until none is left.
pub(super) async fn run(run: &Arc<Run>, job: &Job, state: &State, checkpoint: &Checkpoint<'_>) {
    let pipeline = &run.plan.project.pipeline;
    let layer_of = |stage: &Stage| {
        pipeline.layers.iter().find(|layer| {
            run.plan
                .component(stage.root)
                .layer
                .as_ref()
                .is_some_and(|own| own.value == layer.name)
        })
    };
    let most = pipeline.max_workers.unwrap_or(cores().max(4));
    let breakers = Breakers::read(state);
    let (mut waiting, mut active, mut running) =
        (cut(&run.plan), Vec::<Stage>::new(), FuturesUnordered::new());
    // Whether each stage that has ended succeeded, and the outputs that are still needed.
    let (mut ended, mut kept) = (
        BTreeMap::<usize, bool>::new(),
        HashMap::<usize, Kept>::new(),
    );
    loop {
        let mut index = 0;
        while let Some(stage) = waiting.get(index) {
            let failed = stage
                .needs
                .iter()
                .find(|need| ended.get(need) == Some(&false));
            let ready = stage
                .needs
                .iter()
                .chain(&stage.follows)
                .all(|other| ended.contains_key(other));
            let in_layer = active
                .iter()
                .filter(|other| {
                    layer_of(other).map(|layer| &layer.name)
                        == layer_of(stage).map(|layer| &layer.name)
                })
                .count();
            // Stages of several incremental targets may share components, whose counts must not mix.
            let shares = active
                .iter()
                .any(|other| !other.members.is_disjoint(&stage.members));
            let room = active.len() < most
                && layer_of(stage)
                    .and_then(|layer| layer.max_workers)
                    .is_none_or(|most| in_layer < most)
                && !shares;
            if failed.is_some() || run.halt.is_cancelled() {
                let because = failed.map(|need| {
                    format!("`{}` did not succeed", run.plan.component(*need).name.value)
                });
                run.journal.note(
                    stage.root,
                    because.as_deref().unwrap_or("the run had failed"),
                );
                ended.insert(waiting.remove(index).root, false);
            } else if ready && room {
                let stage = waiting.remove(index);
                let inputs = stage
                    .reads
                    .iter()
                    .filter_map(|root| Some((*root, kept.get(root)?.clone())))
                    .collect();
                let keep = waiting
                    .iter()
                    .any(|other| other.reads.contains(&stage.root));
                active.push(stage.clone());
                let attempts = Attempts {
                    run,
                    stage,
                    inputs,
                    keep,
                    full_refresh: job.full_refresh,
                    breakers: &breakers,
                    checkpoint,
                };
                running.push(async move { (attempts.stage.root, attempts.run().await) });
            } else {
                index += 1;
            }
        }
        kept.retain(|root, _| waiting.iter().any(|stage| stage.reads.contains(root)));
        let Some((root, outcome)) = running.next().await else {
            return;
        };
        active.retain(|stage| stage.root != root);
        ended.insert(root, outcome.is_ok());
        match outcome {
            Ok(output) => kept.extend(output.map(|spool| (root, spool))),
            Err(()) if !job.keep_going => run.halt.cancel(),
            Err(()) => {}
        }
    }
}
