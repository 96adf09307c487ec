//! Which of a stage's components run on the executors, and the stage's account of those.

use std::sync::Arc;

use airlock_dataflow::{Failure, Pushdown, Result, Spool};

use super::Flow;
use super::flow::Port;
use crate::cluster::{Dispatcher, Parts, Spread, holds_secret};
use crate::step::Action;

impl Flow {
    pub(crate) fn spread(&self, number: usize) -> Spread<'_> {
        let client = |reason: &str| Spread::Client(reason.into());
        match &self.run.plan.node_at(number).action {
            _ if self.load.increments.contains_key(&number) => {
                client("an incremental read is not split")
            }
            _ if holds_secret(&self.run.plan.component(number).definition) => {
                client("a secret's value is in its settings; write secret://…")
            }
            Some(Action::Step(step)) => step.spread(),
            Some(Action::Sink(sink)) => sink.why_not_shared().map_or(Spread::Rows, client),
            None => client("it is not run"),
        }
    }

    /// The cluster, if that is where a member runs.
    pub(super) fn cluster_for(&self, number: usize) -> Option<&Dispatcher> {
        let is_spread = |_: &&Dispatcher| {
            self.members.contains(&number) && !matches!(self.spread(number), Spread::Client(_))
        };
        self.run.cluster.as_ref().filter(is_spread)
    }

    pub(crate) fn is_remote(&self, number: usize) -> bool {
        self.cluster_for(number).is_some()
    }

    pub(super) fn note_places(&self) {
        for number in self
            .members
            .iter()
            .copied()
            .filter(|_| self.run.cluster.is_some())
        {
            let why_local = if let Spread::Client(reason) = self.spread(number) {
                Some(reason)
            } else {
                None
            };
            let ran_on = if why_local.is_some() {
                "local"
            } else {
                "cluster"
            };
            self.run.journal.update(number, |report| {
                (report.ran_on, report.why_local) = (ran_on.into(), why_local)
            });
        }
    }

    pub(super) async fn made_elsewhere(
        self: &Arc<Self>,
        number: usize,
        pushdown: Pushdown,
    ) -> Result<Parts> {
        self.cluster_for(number)
            .ok_or_else(|| Failure::new("it runs on the client"))?
            .output(self, number, pushdown)
            .await
    }

    fn is_sink(&self, number: usize) -> bool {
        matches!(self.run.plan.node_at(number).action, Some(Action::Sink(_)))
    }

    /// Its contracts and checks will see all rows there.
    pub(crate) async fn started_elsewhere(&self, number: usize) {
        [Port::Input(number), Port::Output(number)]
            .into_iter()
            .for_each(|port| self.note_opened(port));
        if self.is_sink(number) {
            self.run.journal.start(number)
        } else {
            self.started(number).await
        }
    }

    /// A sink ends with its commit.
    pub(crate) async fn ended_elsewhere(&self, number: usize) {
        if !self.is_sink(number) {
            self.ended(number).await;
        }
    }

    /// On an executor, what a component leaves to the client: the rows that it set aside, and those that its checks kept.
    pub(crate) async fn leavings(
        &self,
        number: usize,
    ) -> Result<(Option<Spool>, Vec<(usize, Spool)>)> {
        let set_aside = self
            .set_aside
            .lock()
            .await
            .remove(&number)
            .map(|rows| rows.finish())
            .transpose()?;
        let mut unjudged = self.unjudged.lock();
        Ok((
            set_aside,
            unjudged
                .extract_if(.., |(own, ..)| *own == number)
                .map(|(_, check, kept)| (check, kept))
                .collect(),
        ))
    }
}
