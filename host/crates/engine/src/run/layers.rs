//! Tells the hooks when each layer of a round starts and ends.

use std::time::{Duration, Instant};

use airlock_hooks::{Event, Subject};
use airlock_project::ComponentId;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

use crate::stage::{Round, Stage};

struct OpenLayer<'a> {
    name: &'a str,
    started: Instant,
    /// Ends once the hooks have heard of its start.
    announced: Shared<BoxFuture<'a, ()>>,
}

pub(super) struct Layers<'a> {
    round: &'a Round,
    open: Vec<OpenLayer<'a>>,
}

impl<'a> Layers<'a> {
    pub(super) fn new(round: &'a Round) -> Self {
        Self {
            round,
            open: Vec::new(),
        }
    }

    /// What the stage of `root` waits for before it starts.
    pub(super) fn enter(&mut self, root: ComponentId) -> BoxFuture<'a, ()> {
        let Some(name) = self.round.plan.project().layer(root) else {
            return std::future::ready(()).boxed();
        };
        if let Some(open) = self.open.iter().find(|open| open.name == name) {
            return open.announced.clone().boxed();
        }
        let subject = Subject::Layer(name.into(), Duration::ZERO);
        let announced = self
            .round
            .announce(Event::LayerStart, subject)
            .boxed()
            .shared();
        self.open.push(OpenLayer {
            name,
            started: Instant::now(),
            announced: announced.clone(),
        });
        announced.boxed()
    }

    /// The telling of the end of each open layer that has none of the stages that are `left`.
    pub(super) fn take_ended<'s>(
        &mut self,
        left: impl Iterator<Item = &'s Stage>,
    ) -> Vec<BoxFuture<'a, ()>> {
        let round = self.round;
        let busy = Vec::from_iter(left.filter_map(|stage| round.plan.project().layer(stage.root)));
        let ended = self.open.extract_if(.., |open| !busy.contains(&open.name));
        let subjects = ended.map(|open| Subject::Layer(open.name.into(), open.started.elapsed()));
        subjects
            .map(|subject| round.announce(Event::LayerEnd, subject).boxed())
            .collect()
    }
}
