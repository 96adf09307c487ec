//! `host graph`.

use airlock_pipeline::Access;
use airlock_project::{ComponentId, Dataset, DatasetKind, Project};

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
    /// The tables that it reads or writes.
    tables: Vec<Dataset>,
}

struct Dependency {
    index: usize,
    name: String,
    carries_rows: bool,
}

struct TableEdge {
    table: usize,
    component: usize,
    is_written: bool,
}

impl TableEdge {
    /// The names of the nodes that it leads from and to.
    fn ends(&self) -> (String, String) {
        let table = format!("t{}", self.table);
        let component = format!("n{}", self.component);
        if self.is_written {
            (component, table)
        } else {
            (table, component)
        }
    }
}

impl Vertex {
    fn new(project: &Project, id: ComponentId) -> Self {
        let links = &project.graph.links[id];
        let dependencies = links.needed(true).map(|other| Dependency {
            index: other.index(),
            name: project.name(other).into(),
            carries_rows: links.inputs.contains(&other),
        });
        let datasets = project.graph.datasets[id].iter();
        let tables = datasets
            .filter(|dataset| dataset.kind != DatasetKind::Files && !dataset.name.is_empty());
        let state = if project.is_off(id) { " (off)" } else { "" };
        Self {
            index: id.index(),
            name: project.name(id).into(),
            module: format!("{}{state}", project.component(id).module.value),
            layer: project.layer(id).unwrap_or_default().into(),
            dependencies: dependencies.collect(),
            tables: tables.cloned().collect(),
        }
    }

    fn table_row(&self) -> [String; 5] {
        let names = self
            .dependencies
            .iter()
            .map(|other| match other.carries_rows {
                true => other.name.clone(),
                false => format!("(after {})", other.name),
            });
        let tables = |access| {
            let own = self
                .tables
                .iter()
                .filter(move |table| table.access == access);
            own.map(|table| format!("[{}]", table.name))
        };
        let mut inputs = Vec::from_iter(names.chain(tables(Access::Read))).join(", ");
        if !inputs.is_empty() {
            inputs.insert_str(0, "← ");
        }
        [
            self.name.clone(),
            self.module.clone(),
            inputs,
            String::from_iter(tables(Access::Write).map(|table| format!("→ {table}"))),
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

    /// The name of each table, once, and the edges between those and the components.
    fn table_edges(&self) -> (Vec<&str>, Vec<TableEdge>) {
        let mut tables: Vec<&Dataset> = Vec::new();
        let mut edges = Vec::new();
        for vertex in &self.0 {
            for dataset in &vertex.tables {
                let known = tables
                    .iter()
                    .position(|table| table.address == dataset.address);
                edges.push(TableEdge {
                    table: known.unwrap_or(tables.len()),
                    component: vertex.index,
                    is_written: dataset.access == Access::Write,
                });
                tables.extend(known.is_none().then_some(dataset));
            }
        }
        (
            tables.iter().map(|table| table.name.as_str()).collect(),
            edges,
        )
    }

    fn table(&self) -> String {
        let has_layers = self.0.iter().any(|vertex| !vertex.layer.is_empty());
        let has_targets = self.table_edges().1.iter().any(|edge| edge.is_written);
        let headings = [
            "component",
            "module",
            "inputs",
            if has_targets { "writes" } else { "" },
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
        let (tables, edges) = self.table_edges();
        for (index, name) in tables.into_iter().enumerate() {
            text += &format!("  t{index}[(\"{}\")]\n", escape_mermaid(name));
        }
        for (from, to) in edges.iter().map(TableEdge::ends) {
            text += &format!("  {from} --> {to}\n");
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
        let (tables, edges) = self.table_edges();
        for (index, name) in tables.into_iter().enumerate() {
            text += &format!(
                "  t{index} [label=\"{}\", shape=cylinder];\n",
                escape_dot(name)
            );
        }
        for (from, to) in edges.iter().map(TableEdge::ends) {
            text += &format!("  {from} -> {to};\n");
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
