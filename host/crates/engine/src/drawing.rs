//! `host graph`.

use airlock_project::{ComponentId, Project};

/// How a graph is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GraphFormat {
    /// A table, in the order in which components run.
    Text,
    /// A Mermaid flowchart.
    Mermaid,
    /// Graphviz.
    Dot,
}

/// One component.
struct Vertex {
    /// Its place in the file.
    index: usize,
    name: String,
    module: String,
    layer: String,
    dependencies: Vec<Dependency>,
}

struct Dependency {
    index: usize,
    name: String,
    carries_rows: bool,
}

impl Vertex {
    fn new(project: &Project, id: ComponentId) -> Self {
        let links = &project.graph.links[id];
        let dependencies = links.needed(true).map(|other| Dependency {
            index: other.index(),
            name: project.name(other).into(),
            carries_rows: links.inputs.contains(&other),
        });
        let state = if project.is_off(id) { " (off)" } else { "" };
        Self {
            index: id.index(),
            name: project.name(id).into(),
            module: format!("{}{state}", project.component(id).module.value),
            layer: project.layer(id).unwrap_or_default().into(),
            dependencies: dependencies.collect(),
        }
    }

    fn table_row(&self) -> [String; 4] {
        let names = self
            .dependencies
            .iter()
            .map(|other| match other.carries_rows {
                true => other.name.clone(),
                false => format!("(after {})", other.name),
            });
        let mut inputs = Vec::from_iter(names).join(", ");
        if !inputs.is_empty() {
            inputs.insert_str(0, "← ");
        }
        [
            self.name.clone(),
            self.module.clone(),
            inputs,
            self.layer.clone(),
        ]
    }
}

/// A pipeline's graph.
pub struct Drawing(Vec<Vertex>);

impl Drawing {
    pub(crate) fn of(project: &Project) -> Self {
        let order = project.graph.order.iter();
        Self(order.map(|id| Vertex::new(project, *id)).collect())
    }

    /// The graph as text in `format`. A dashed edge carries no rows.
    pub fn render(&self, format: GraphFormat) -> String {
        match format {
            GraphFormat::Text => self.table() + "\n",
            GraphFormat::Mermaid => self.mermaid(),
            GraphFormat::Dot => self.dot(),
        }
    }

    /// Each with the index of the component that it leads to.
    fn edges(&self) -> impl Iterator<Item = (&Dependency, usize)> {
        self.0
            .iter()
            .flat_map(|to| to.dependencies.iter().map(|from| (from, to.index)))
    }

    fn table(&self) -> String {
        let has_layers = self.0.iter().any(|vertex| !vertex.layer.is_empty());
        let headings = [
            "component",
            "module",
            "inputs",
            if has_layers { "layer" } else { "" },
        ];
        airlock_contract::text_table(headings, self.0.iter().map(Vertex::table_row))
    }

    fn mermaid(&self) -> String {
        let mut text = String::from("flowchart LR\n");
        for vertex in &self.0 {
            let label = [&vertex.name, &vertex.module]
                .map(|line| escape_mermaid(line))
                .join("<br/>");
            text += &format!("  n{}[\"{label}\"]\n", vertex.index);
        }
        for (from, to) in self.edges() {
            let arrow = if from.carries_rows { "-->" } else { "-.->" };
            text += &format!("  n{} {arrow} n{to}\n", from.index);
        }
        text
    }

    fn dot(&self) -> String {
        let mut text = String::from("digraph {\n  rankdir=LR;\n  node [shape=box];\n");
        for vertex in &self.0 {
            let label = [&vertex.name, &vertex.module]
                .map(|line| escape_dot(line))
                .join("\\n");
            text += &format!("  n{} [label=\"{label}\"];\n", vertex.index);
        }
        for (from, to) in self.edges() {
            let style = if from.carries_rows {
                ""
            } else {
                " [style=dashed]"
            };
            text += &format!("  n{} -> n{to}{style};\n", from.index);
        }
        text + "}\n"
    }
}

fn escape_mermaid(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if character.is_alphanumeric() || " _-.:/".contains(character) {
            escaped.push(character);
        } else {
            escaped += &format!("#{};", u32::from(character));
        }
    }
    escaped
}

fn escape_dot(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"")
}
