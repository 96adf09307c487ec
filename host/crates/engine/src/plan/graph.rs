//! Which component depends on which.

use std::collections::BTreeSet;

use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Component, ComponentType, Located, Pipeline};

use super::Tables;
use crate::{builtins, checks};

#[derive(Default)]
pub(crate) struct Links {
    /// Whose rows it takes, the main one first.
    pub(crate) inputs: Vec<usize>,
    /// Whose rows its quality checks look up.
    pub(crate) references: Vec<usize>,
    /// The sinks that it waits for.
    pub(crate) after: Vec<usize>,
    /// The components of earlier layers: it waits for them, but does not need them.
    pub(crate) behind: Vec<usize>,
    /// Whether an input could not be found.
    pub(crate) broken: bool,
}

impl Links {
    fn all(&self) -> impl Iterator<Item = usize> {
        self.needed(true).chain(self.behind.iter().copied())
    }

    pub(crate) fn needed(&self, with_sinks: bool) -> impl Iterator<Item = usize> {
        self.inputs
            .iter()
            .chain(&self.references)
            .chain(self.after.iter().filter(move |_| with_sinks))
            .copied()
    }
}

pub(crate) struct Graph {
    pub(crate) links: Vec<Links>,
    /// Each component after those that it depends on. Those in or behind a cycle are left out.
    pub(crate) order: Vec<usize>,
}

struct Linker<'a> {
    pipeline: &'a Pipeline,
    faults: &'a Faults,
}

impl Linker<'_> {
    /// In `depends_on`, names count before views; elsewhere, views do.
    fn find(&self, name: &str, views_first: bool) -> Option<usize> {
        let components = &self.pipeline.components;
        let by_name = components
            .iter()
            .position(|component| component.name.value == name);
        let by_view = components
            .iter()
            .position(|c| c.output_view.value == name && c.component_type != ComponentType::Sink);
        if views_first {
            by_view.or(by_name)
        } else {
            by_name.or(by_view)
        }
    }

    fn resolve(&self, name: &Located<String>, views_first: bool) -> Option<usize> {
        let found = self.find(&name.value, views_first);
        if found.is_none() && !self.pipeline.unreadable.contains(&name.value) {
            let known = self.pipeline.components.iter().map(|c| {
                if views_first {
                    &c.output_view.value
                } else {
                    &c.name.value
                }
            });
            let help = airlock_text::did_you_mean(&name.value, known.map(String::as_str));
            self.faults.push(
                name.fault(format!("there is no component `{}`", name.value))
                    .help(help),
            );
        }
        found
    }

    fn is_sink(&self, number: usize) -> bool {
        self.pipeline.components[number].component_type == ComponentType::Sink
    }

    /// A view that SQL names without quotes also matches in another case.
    fn mentioned(&self, name: &str) -> Option<usize> {
        let views = self
            .pipeline
            .components
            .iter()
            .enumerate()
            .filter(|(number, _)| !self.is_sink(*number));
        let mut alike = views.filter(|(_, component)| {
            component.output_view.value.to_lowercase() == name.to_lowercase()
        });
        let exact = self
            .find(name, true)
            .filter(|number| !self.is_sink(*number));
        exact.or_else(|| {
            alike
                .next()
                .filter(|_| alike.next().is_none())
                .map(|(number, _)| number)
        })
    }

    fn links(&self, number: usize, tables: &Tables) -> Links {
        let component = &self.pipeline.components[number];
        let main = component
            .input_view
            .iter()
            .map(|name| (name, self.resolve(name, true)));
        let stated: Vec<_> = main
            .chain(
                component
                    .depends_on
                    .iter()
                    .map(|name| (name, self.resolve(name, false))),
            )
            .collect();
        let mut links = Links {
            broken: stated.iter().any(|(_, found)| found.is_none()),
            ..Links::default()
        };
        let mentioned = builtins::mentioned_views(component, tables)
            .into_iter()
            .filter_map(|name| self.mentioned(&name))
            .filter(|other| *other != number);
        for other in stated
            .iter()
            .filter_map(|(_, found)| *found)
            .chain(mentioned)
        {
            let list = if self.is_sink(other) {
                &mut links.after
            } else {
                &mut links.inputs
            };
            if !list.contains(&other) {
                list.push(other);
            }
        }
        let referenced = checks::referenced_views(component)
            .into_iter()
            .filter_map(|name| self.resolve(&name, true));
        links.references = referenced
            .filter(|other| *other != number && !self.is_sink(*other))
            .collect();
        // An input that only a check looks up is no input of the component itself.
        if links.inputs.len() > 1 && component.component_type == ComponentType::Sink
            || component.component_type == ComponentType::Source
        {
            let main = links
                .inputs
                .first()
                .copied()
                .filter(|_| component.component_type == ComponentType::Sink);
            links
                .inputs
                .retain(|input| Some(*input) == main || !links.references.contains(input));
        }
        let rank = |component: &Component| {
            self.pipeline.layers.iter().position(|layer| {
                component
                    .layer
                    .as_ref()
                    .is_some_and(|own| own.value == layer.name)
            })
        };
        let earlier = |other: &usize| {
            rank(&self.pipeline.components[*other])
                .zip(rank(component))
                .is_some_and(|(other, own)| other < own)
        };
        links.behind = (0..self.pipeline.components.len())
            .filter(earlier)
            .collect();
        self.check_shape(component, &mut links);
        links
    }

    fn check_shape(&self, component: &Component, links: &mut Links) {
        let name = |number: &usize| format!("`{}`", self.pipeline.components[*number].name.value);
        let inputs = links
            .inputs
            .iter()
            .map(name)
            .collect::<Vec<_>>()
            .join(" and ");
        let fault = match (component.component_type, links.inputs.len()) {
            _ if links.broken => return,
            (ComponentType::Source, 1..) => {
                format!(
                    "is a source, so it cannot take rows from {inputs}; it may only wait for sinks"
                )
            }
            (ComponentType::Sink, 0) => "is a sink with no input; name one in `depends_on`".into(),
            (ComponentType::Sink, 2..) if component.input_view.is_none() => {
                format!(
                    "is a sink, which takes one input, not {inputs}; join them with SQL, or pick one with `input_view`"
                )
            }
            (ComponentType::Sink, _) if component.output_schema.is_some() => {
                "is a sink, which has no output; use `input_schema`".into()
            }
            (_, 0) if component.input_schema.is_some() => {
                "has an `input_schema`, but no input".into()
            }
            (ComponentType::Sink, _) => {
                let others = links.inputs.split_off(1);
                return links.after.extend(others);
            }
            _ => return,
        };
        links.broken = true;
        self.faults.push(
            component
                .name
                .fault(format!("component `{}` {fault}", component.name.value)),
        );
    }

    fn check_names(&self) {
        let components = &self.pipeline.components;
        for (number, component) in components.iter().enumerate() {
            let Component {
                name, output_view, ..
            } = component;
            if let Some(first) = components[..number]
                .iter()
                .find(|other| other.name.value == name.value)
            {
                self.faults.push(
                    name.fault(format!("two components are called `{}`", name.value))
                        .help(format!("the first is at {}", first.name.origin)),
                );
            } else if !self.is_sink(number) && self.find(&output_view.value, true) != Some(number) {
                self.faults.push(output_view.fault(format!(
                    "two components call their output `{}`",
                    output_view.value
                )));
            }
        }
    }
}

impl Graph {
    pub(crate) fn link(pipeline: &Pipeline, tables: &Tables, faults: &Faults) -> Self {
        let linker = Linker { pipeline, faults };
        linker.check_names();
        let links: Vec<Links> = (0..pipeline.components.len())
            .map(|number| linker.links(number, tables))
            .collect();
        let (mut order, mut placed) = (Vec::new(), vec![false; links.len()]);
        while let Some(next) = (0..links.len())
            .find(|number| !placed[*number] && links[*number].all().all(|other| placed[other]))
        {
            placed[next] = true;
            order.push(next);
        }
        if let Some(start) = placed.iter().position(|placed| !placed) {
            faults.push(cycle(pipeline, &links, &placed, start));
        }
        Self { links, order }
    }

    /// `starts` and all that they need; with `with_sinks`, the sinks that they wait for too.
    pub(crate) fn upstream(
        &self,
        starts: impl IntoIterator<Item = usize>,
        with_sinks: bool,
    ) -> BTreeSet<usize> {
        reach(starts, |number| {
            self.links[number].needed(with_sinks).collect()
        })
    }

    /// All that will have ended before `number` starts, or streams into it.
    pub(crate) fn before(&self, number: usize) -> BTreeSet<usize> {
        reach(self.links[number].all(), |other| {
            self.links[other].all().collect()
        })
    }
}

fn reach(
    starts: impl IntoIterator<Item = usize>,
    next: impl Fn(usize) -> Vec<usize>,
) -> BTreeSet<usize> {
    let (mut found, mut pending) = (BTreeSet::new(), Vec::from_iter(starts));
    while let Some(number) = pending.pop() {
        if found.insert(number) {
            pending.extend(next(number));
        }
    }
    found
}

/// Each component that was not placed waits for another such, so following them ends in a cycle.
fn cycle(pipeline: &Pipeline, links: &[Links], placed: &[bool], start: usize) -> Fault {
    let mut path = vec![start];
    while let Some(next) = links[path[path.len() - 1]]
        .all()
        .find(|other| !placed[*other])
    {
        let seen = path.iter().position(|number| *number == next);
        path.push(next);
        if let Some(first) = seen {
            path.drain(..first);
            break;
        }
    }
    let by_layer = path
        .windows(2)
        .any(|pair| links[pair[0]].needed(true).all(|other| other != pair[1]));
    let names: Vec<String> = path
        .iter()
        .map(|number| format!("`{}`", pipeline.components[*number].name.value))
        .collect();
    let help = if by_layer {
        "a component cannot depend on one of a later layer"
    } else {
        "remove one of these dependencies"
    };
    pipeline.components[path[0]]
        .name
        .fault(format!(
            "components wait for one another in a cycle: {}",
            names.join(" → ")
        ))
        .help(help)
}
