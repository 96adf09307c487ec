//! Which component depends on which.

use std::collections::BTreeSet;

use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{Access, Component, ComponentType, Located, Pipeline};

use crate::{ComponentId, Dataset, MentionedDatasets, PerComponent, Tables};

/// Gives the names in a component's config that may be other components' views.
pub type MentionedViews = fn(&Component, &Tables) -> Vec<String>;

/// What one component depends on.
#[derive(Clone, Debug, Default)]
pub struct Links {
    /// Whose rows it takes, the main one first.
    pub inputs: Vec<ComponentId>,
    /// Whose rows its quality checks look up.
    pub references: Vec<ComponentId>,
    /// The sinks that it waits for.
    pub after: Vec<ComponentId>,
    /// The components of earlier layers: it waits for them, but does not need them.
    pub behind: Vec<ComponentId>,
    /// The sinks that write what it reads. It waits for those that run, but does not make them run.
    pub writers: Vec<ComponentId>,
    /// Whether an input could not be found.
    pub broken: bool,
}

impl Links {
    fn all(&self) -> impl Iterator<Item = ComponentId> {
        self.needed(true)
            .chain(self.behind.iter().chain(&self.writers).copied())
    }

    /// Those whose rows it reads; `with_sinks`, those that it waits for too.
    pub fn needed(&self, with_sinks: bool) -> impl Iterator<Item = ComponentId> {
        let sinks = if with_sinks { &self.after[..] } else { &[] };
        self.inputs
            .iter()
            .chain(&self.references)
            .chain(sinks)
            .copied()
    }
}

/// The links between a pipeline's components.
pub struct Graph {
    /// What each depends on.
    pub links: PerComponent<Links>,
    /// Each component after those that it depends on. Those in or behind a cycle are left out.
    pub order: Vec<ComponentId>,
    /// What each reads and writes outside the pipeline.
    pub datasets: PerComponent<Vec<Dataset>>,
}

struct Linker<'a> {
    pipeline: &'a Pipeline,
    faults: &'a Faults,
}

impl Linker<'_> {
    fn ids(&self) -> impl Iterator<Item = ComponentId> + use<> {
        ComponentId::all(self.pipeline)
    }

    fn component(&self, id: ComponentId) -> &Component {
        &self.pipeline.components[id.index()]
    }

    fn is_sink(&self, id: ComponentId) -> bool {
        self.component(id).component_type == ComponentType::Sink
    }

    fn view(&self, id: ComponentId) -> Option<&str> {
        (!self.is_sink(id)).then_some(&self.component(id).output_view.value)
    }

    /// In `depends_on`, names count before views; elsewhere, views do.
    fn find(&self, name: &str, views_first: bool) -> Option<ComponentId> {
        let by_name = self.ids().find(|id| self.component(*id).name.value == name);
        let by_view = self.ids().find(|id| self.view(*id) == Some(name));
        if views_first {
            by_view.or(by_name)
        } else {
            by_name.or(by_view)
        }
    }

    fn resolve(&self, name: &Located<String>, views_first: bool) -> Option<ComponentId> {
        let found = self.find(&name.value, views_first);
        if found.is_none() && !self.pipeline.unreadable.contains(&name.value) {
            let known = self.pipeline.components.iter().map(|component| {
                let name = if views_first {
                    &component.output_view
                } else {
                    &component.name
                };
                name.value.as_str()
            });
            let help = airlock_text::did_you_mean(&name.value, known);
            let fault = name.fault(format!("there is no component `{}`", name.value));
            self.faults.push(fault.help(help));
        }
        found
    }

    /// A view that SQL names without quotes also matches in another case.
    fn mentioned(&self, name: &str) -> Option<ComponentId> {
        if let Some(exact) = self.find(name, true).filter(|id| !self.is_sink(*id)) {
            return Some(exact);
        }
        let lower = name.to_lowercase();
        let alike = self.ids().filter(|id| {
            self.view(*id)
                .is_some_and(|view| view.to_lowercase() == lower)
        });
        match alike.collect::<Vec<_>>()[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    /// The place of a component's layer among the layers.
    fn rank(&self, id: ComponentId) -> Option<usize> {
        let own = &self.component(id).layer.as_ref()?.value;
        self.pipeline
            .layers
            .iter()
            .position(|layer| layer.name == *own)
    }

    fn links(&self, id: ComponentId, mentioned_views: &[String]) -> Links {
        let component = self.component(id);
        let main = component
            .input_view
            .iter()
            .map(|name| self.resolve(name, true));
        let others = component
            .depends_on
            .iter()
            .map(|name| self.resolve(name, false));
        let stated: Vec<Option<ComponentId>> = main.chain(others).collect();
        let mut links = Links {
            broken: stated.contains(&None),
            ..Links::default()
        };
        let mentioned = mentioned_views
            .iter()
            .filter_map(|name| self.mentioned(name));
        for other in stated
            .into_iter()
            .flatten()
            .chain(mentioned.filter(|other| *other != id))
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

        let looked_up = component
            .quality_checks
            .iter()
            .filter_map(|check| Located::string(check.get("to")?).ok());
        let referenced = looked_up.filter_map(|name| self.resolve(&name, true));
        links.references = referenced
            .filter(|other| *other != id && !self.is_sink(*other))
            .collect();
        // An input that only a check looks up is no input of the component itself.
        if component.component_type != ComponentType::Transformation {
            let main = links.inputs.first().copied().filter(|_| self.is_sink(id));
            links
                .inputs
                .retain(|input| Some(*input) == main || !links.references.contains(input));
        }

        if let Some(own) = self.rank(id) {
            let earlier = self
                .ids()
                .filter(|other| self.rank(*other).is_some_and(|rank| rank < own));
            links.behind = earlier.collect();
        }
        self.check_shape(component, &mut links);
        links
    }

    fn check_shape(&self, component: &Component, links: &mut Links) {
        let names = links
            .inputs
            .iter()
            .map(|id| format!("`{}`", self.component(*id).name.value));
        let inputs = names.collect::<Vec<_>>().join(" and ");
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

    /// A reader that a writer itself waits for keeps the old rows. That is meant if it depends on
    /// it.
    fn put_readers_after_writers(
        &self,
        links: &mut PerComponent<Links>,
        datasets: &PerComponent<Vec<Dataset>>,
    ) {
        let sinks = Vec::from_iter(
            self.ids()
                .filter(|id| self.is_sink(*id) && self.component(*id).enabled),
        );
        for reader in self.ids() {
            for &writer in &sinks {
                let mut written = datasets[writer].iter();
                let Some(dataset) = written.find(|written| {
                    datasets[reader]
                        .iter()
                        .any(|read| read.is_read_from(written))
                }) else {
                    continue;
                };
                if !reach([writer], |id| links[id].all().collect()).contains(&reader) {
                    links[reader].writers.push(writer);
                } else if !reach([writer], |id| links[id].needed(true).collect()).contains(&reader)
                {
                    let [reader, writer] =
                        [reader, writer].map(|id| &self.component(id).name.value);
                    tracing::warn!(
                        "`{reader}` reads {} as the last run left it, because `{writer}` writes it only later; \
                         put `{reader}` in a later layer, or let `{writer}` depend on what follows it if that is meant",
                        dataset.name
                    );
                }
            }
        }
    }

    fn check_names(&self) {
        for id in self.ids() {
            let Component {
                name, output_view, ..
            } = self.component(id);
            let mut earlier = self.pipeline.components[..id.index()].iter();
            if let Some(first) = earlier.find(|other| other.name.value == name.value) {
                let fault = name.fault(format!("two components are called `{}`", name.value));
                self.faults
                    .push(fault.help(format!("the first is at {}", first.name.origin)));
            } else if !self.is_sink(id) && self.find(&output_view.value, true) != Some(id) {
                let message = format!("two components call their output `{}`", output_view.value);
                self.faults.push(output_view.fault(message));
            }
        }
    }

    /// Each component that was not placed waits for another such, so following them ends in a
    /// cycle.
    fn cycle(
        &self,
        links: &PerComponent<Links>,
        placed: &PerComponent<bool>,
        start: ComponentId,
    ) -> Fault {
        let mut path = vec![start];
        while let Some(next) = links[path[path.len() - 1]]
            .all()
            .find(|other| !placed[*other])
        {
            let seen = path.iter().position(|id| *id == next);
            path.push(next);
            if let Some(first) = seen {
                path.drain(..first);
                break;
            }
        }
        let by_layer = path
            .windows(2)
            .any(|pair| links[pair[0]].needed(true).all(|other| other != pair[1]));
        let help = if by_layer {
            "a component cannot depend on one of a later layer"
        } else {
            "remove one of these dependencies"
        };
        let names = path
            .iter()
            .map(|id| format!("`{}`", self.component(*id).name.value));
        let names = names.collect::<Vec<_>>().join(" → ");
        let message = format!("components wait for one another in a cycle: {names}");
        self.component(path[0]).name.fault(message).help(help)
    }
}

impl Graph {
    pub(crate) fn link(
        pipeline: &Pipeline,
        tables: &Tables,
        mentioned_views: MentionedViews,
        mentioned_datasets: MentionedDatasets,
        faults: &Faults,
    ) -> Self {
        let linker = Linker { pipeline, faults };
        linker.check_names();
        let mut links = PerComponent::new(pipeline, |id| {
            linker.links(id, &mentioned_views(linker.component(id), tables))
        });
        let datasets = PerComponent::new(pipeline, |id| {
            mentioned_datasets(linker.component(id), tables)
        });
        linker.put_readers_after_writers(&mut links, &datasets);
        let mut order = Vec::new();
        let mut placed = PerComponent::new(pipeline, |_| false);
        while let Some(next) = linker
            .ids()
            .find(|id| !placed[*id] && links[*id].all().all(|other| placed[other]))
        {
            placed[next] = true;
            order.push(next);
        }
        if let Some(start) = linker.ids().find(|id| !placed[*id]) {
            faults.push(linker.cycle(&links, &placed, start));
        }
        Self {
            links,
            order,
            datasets,
        }
    }

    /// `starts` and all that they need; with `with_sinks`, the sinks that they wait for too.
    pub fn upstream(
        &self,
        starts: impl IntoIterator<Item = ComponentId>,
        with_sinks: bool,
    ) -> BTreeSet<ComponentId> {
        reach(starts, |id| self.links[id].needed(with_sinks).collect())
    }

    /// The tables that the rows of a component end up in, each with its sink.
    pub fn target_tables(&self, id: ComponentId) -> impl Iterator<Item = (ComponentId, &Dataset)> {
        let all = self
            .order
            .iter()
            .flat_map(|sink| self.datasets[*sink].iter().map(|dataset| (*sink, dataset)));
        all.filter(move |(sink, dataset)| {
            dataset.access == Access::Write
                && dataset.is_table()
                && self.upstream([*sink], false).contains(&id)
        })
    }

    /// All that will have ended before a component starts, or streams into it.
    pub fn before(&self, id: ComponentId) -> BTreeSet<ComponentId> {
        reach(self.links[id].all(), |other| {
            self.links[other].all().collect()
        })
    }
}

fn reach(
    starts: impl IntoIterator<Item = ComponentId>,
    next: impl Fn(ComponentId) -> Vec<ComponentId>,
) -> BTreeSet<ComponentId> {
    let mut found = BTreeSet::new();
    let mut pending = Vec::from_iter(starts);
    while let Some(id) = pending.pop() {
        if found.insert(id) {
            pending.extend(next(id));
        }
    }
    found
}
