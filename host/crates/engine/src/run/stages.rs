use std::collections::{BTreeMap, BTreeSet};

use crate::plan::Plan;

/// Components that run at once, streaming into the last of them. It is tried again, and commits, as one.
#[derive(Clone)]
pub(super) struct Stage {
    /// A sink, or a component whose output is kept for several consumers.
    pub(super) root: usize,
    pub(super) members: BTreeSet<usize>,
    /// The roots whose kept output it reads.
    pub(super) reads: BTreeSet<usize>,
    /// The roots that must have succeeded.
    pub(super) needs: BTreeSet<usize>,
    /// The roots that must have ended.
    pub(super) follows: BTreeSet<usize>,
}

/// In an order in which they can run.
pub(super) fn cut(plan: &Plan) -> Vec<Stage> {
    let links = &plan.project.graph.links;
    let mut consumers: BTreeMap<usize, BTreeSet<usize>> = BTreeMap::new();
    for (number, _) in plan.planned() {
        links[number]
            .needed(false)
            .for_each(|input| _ = consumers.entry(input).or_default().insert(number));
    }
    let layer = |number: usize| {
        plan.component(number)
            .layer
            .as_ref()
            .map(|layer| &layer.value)
    };
    // Each target has its own watermark, so what follows an incremental source is run for each.
    let incremental = |number: usize| {
        plan.increments
            .values()
            .any(|design| design.tracked.contains(&number))
    };
    let is_root = |number: usize| match consumers
        .get(&number)
        .map(|all| Vec::from_iter(all.iter().copied()))
        .as_deref()
    {
        None => true,
        _ if incremental(number) => false,
        Some([only]) => {
            layer(*only) != layer(number) || incremental(*only) && consumers.contains_key(only)
        }
        Some(_) => true,
    };
    let stage = |root: usize| {
        let mut stage = Stage {
            root,
            members: BTreeSet::new(),
            reads: BTreeSet::new(),
            needs: BTreeSet::new(),
            follows: BTreeSet::new(),
        };
        let mut pending = vec![root];
        while let Some(number) = pending.pop() {
            if number != root && is_root(number) {
                stage.reads.insert(number);
            } else if stage.members.insert(number) {
                pending.extend(links[number].needed(false));
                let planned_root =
                    |other: &&usize| plan.nodes[**other].is_some() && is_root(**other);
                stage.needs.extend(
                    links[number]
                        .after
                        .iter()
                        .chain(&plan.node_at(number).reads_after)
                        .filter(planned_root),
                );
                stage
                    .follows
                    .extend(links[number].behind.iter().filter(planned_root));
            }
        }
        stage.needs.extend(&stage.reads);
        stage
    };
    plan.planned()
        .map(|(number, _)| number)
        .filter(|number| is_root(*number))
        .map(stage)
        .collect()
}
