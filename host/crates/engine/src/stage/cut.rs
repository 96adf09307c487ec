//! Where a pipeline is cut into stages.

use std::collections::{BTreeMap, BTreeSet};

use airlock_project::{ComponentId, Links};

/// Components that run at once, streaming into the last of them. It is tried again, and commits, as
/// one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stage {
    /// A sink, or a component whose output is kept for several consumers.
    pub(crate) root: ComponentId,
    pub(crate) members: BTreeSet<ComponentId>,
    /// The roots whose kept output it reads.
    pub(crate) reads: BTreeSet<ComponentId>,
    /// The roots that must have succeeded.
    pub(crate) needs: BTreeSet<ComponentId>,
    /// The roots that must have ended.
    pub(crate) follows: BTreeSet<ComponentId>,
}

impl Stage {
    /// A stage that waits for no other.
    pub(crate) fn alone(root: ComponentId, members: BTreeSet<ComponentId>) -> Self {
        Self {
            root,
            members,
            reads: BTreeSet::new(),
            needs: BTreeSet::new(),
            follows: BTreeSet::new(),
        }
    }
}

/// What cutting has to know of a component.
pub(super) struct Vertex<'a> {
    pub(super) id: ComponentId,
    /// Its `after` has the sinks whose output it reads from storage too.
    pub(super) links: Links,
    pub(super) layer: Option<&'a str>,
    /// Whether it lies between an incremental source and its target.
    pub(super) is_incremental: bool,
    /// Whether each of its consumers may scan it anew.
    pub(super) is_rescanned: bool,
}

/// The stages of `vertices`, which are in an order in which they can run. So are the stages.
pub(super) fn cut(vertices: &[Vertex<'_>]) -> Vec<Stage> {
    let mut cutter = Cutter {
        vertices: BTreeMap::new(),
        consumers: BTreeMap::new(),
    };
    for vertex in vertices {
        cutter.vertices.insert(vertex.id, vertex);
        for input in vertex.links.needed(false) {
            cutter.consumers.entry(input).or_default().insert(vertex.id);
        }
    }
    let roots = vertices.iter().filter(|vertex| cutter.is_root(vertex.id));
    roots.map(|root| cutter.stage(root.id)).collect()
}

struct Cutter<'a> {
    vertices: BTreeMap<ComponentId, &'a Vertex<'a>>,
    consumers: BTreeMap<ComponentId, BTreeSet<ComponentId>>,
}

impl Cutter<'_> {
    /// False of a component that does not run.
    fn is_root(&self, id: ComponentId) -> bool {
        let Some(vertex) = self.vertices.get(&id) else {
            return false;
        };
        let Some(consumers) = self.consumers.get(&id) else {
            return true;
        };
        // Each target has its own watermark, so what follows an incremental source runs for each.
        if vertex.is_incremental {
            return false;
        }
        let mut consumers = consumers.iter().map(|consumer| self.vertices[consumer]);
        if vertex.is_rescanned {
            return consumers.any(|consumer| consumer.layer != vertex.layer);
        }
        match (consumers.next(), consumers.next()) {
            (Some(only), None) => {
                let runs_for_each_target =
                    only.is_incremental && self.consumers.contains_key(&only.id);
                only.layer != vertex.layer || runs_for_each_target
            }
            _ => true,
        }
    }

    fn stage(&self, root: ComponentId) -> Stage {
        let mut stage = Stage::alone(root, BTreeSet::new());
        let mut pending = vec![root];
        while let Some(id) = pending.pop() {
            if id != root && self.is_root(id) {
                stage.reads.insert(id);
            } else if stage.members.insert(id) {
                let links = &self.vertices[&id].links;
                pending.extend(links.needed(false));
                stage
                    .needs
                    .extend(links.after.iter().filter(|other| self.is_root(**other)));
                stage
                    .follows
                    .extend(links.behind.iter().filter(|other| self.is_root(**other)));
            }
        }
        stage.needs.extend(&stage.reads);
        stage
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Components from 0, each with these inputs.
    fn graph(inputs: &[&[usize]]) -> Vec<Vertex<'static>> {
        let vertices = inputs.iter().enumerate().map(|(index, inputs)| Vertex {
            id: ComponentId::at(index),
            links: Links {
                inputs: inputs.iter().copied().map(ComponentId::at).collect(),
                ..Links::default()
            },
            layer: None,
            is_incremental: false,
            is_rescanned: false,
        });
        vertices.collect()
    }

    fn digits(ids: &BTreeSet<ComponentId>) -> String {
        ids.iter().map(|id| id.index().to_string()).collect()
    }

    /// Each stage as its members, and after `<` the roots that it needs.
    fn stages(vertices: &[Vertex<'_>]) -> Vec<String> {
        let shown = cut(vertices)
            .into_iter()
            .map(|stage| match digits(&stage.needs).as_str() {
                "" => digits(&stage.members),
                needs => format!("{}<{needs}", digits(&stage.members)),
            });
        shown.collect()
    }

    #[test]
    fn all_that_streams_into_one_sink_is_one_stage() {
        assert_eq!(stages(&graph(&[&[], &[], &[0, 1], &[2]])), ["0123"]);
    }

    #[test]
    fn an_output_with_two_consumers_ends_a_stage() {
        let fan_out = graph(&[&[], &[0], &[1], &[1]]);
        assert_eq!(stages(&fan_out), ["01", "2<1", "3<1"]);
        let diamond = graph(&[&[], &[0], &[0], &[1, 2], &[3]]);
        assert_eq!(stages(&diamond), ["0", "1234<0"]);
    }

    #[test]
    fn a_cheap_source_is_in_the_stage_of_each_consumer() {
        let mut vertices = graph(&[&[], &[0], &[0]]);
        vertices[0].is_rescanned = true;
        assert_eq!(stages(&vertices), ["01", "02"]);
        vertices[2].layer = Some("gold");
        assert_eq!(stages(&vertices), ["0", "1<0", "2<0"]);
    }

    #[test]
    fn what_follows_an_incremental_source_runs_for_each_target() {
        // 1 is read whole, and joined with the changes of 0.
        let mut vertices = graph(&[&[], &[], &[0, 1], &[2], &[2]]);
        for index in [0, 2, 3, 4] {
            vertices[index].is_incremental = true;
        }
        assert_eq!(stages(&vertices), ["1", "023<1", "024<1"]);
    }

    #[test]
    fn a_stage_waits_only_for_sinks_and_layers_that_run() {
        let mut vertices = graph(&[&[], &[0], &[], &[2]]);
        vertices[2].links.after = vec![ComponentId::at(1), ComponentId::at(9)];
        vertices[3].links.behind = vec![ComponentId::at(0), ComponentId::at(1)];
        assert_eq!(stages(&vertices), ["01", "23<1"]);
        assert_eq!(digits(&cut(&vertices)[1].follows), "1");
    }
}
