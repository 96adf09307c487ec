//! `host graph`.

use crate::plan::Project;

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

struct Shape {
    number: usize,
    name: String,
    module: String,
    layer: String,
    /// Whom it depends on, and whether rows come from there.
    edges: Vec<(usize, bool)>,
}

/// A pipeline's graph.
pub struct Drawing(Vec<Shape>);

impl Drawing {
    pub(crate) fn of(project: &Project) -> Self {
        let shape = |number: &usize| {
            let (component, links) = (
                &project.pipeline.components[*number],
                &project.graph.links[*number],
            );
            Shape {
                number: *number,
                name: component.name.value.clone(),
                module: format!(
                    "{}{}",
                    component.module.value,
                    if project.is_off(*number) {
                        " (off)"
                    } else {
                        ""
                    }
                ),
                layer: component
                    .layer
                    .as_ref()
                    .map(|layer| layer.value.clone())
                    .unwrap_or_default(),
                edges: links
                    .needed(true)
                    .map(|other| (other, links.inputs.contains(&other)))
                    .collect(),
            }
        };
        Self(project.graph.order.iter().map(shape).collect())
    }

    fn edges(&self) -> impl Iterator<Item = (usize, usize, bool)> {
        self.0.iter().flat_map(|shape| {
            shape
                .edges
                .iter()
                .map(|(from, rows)| (*from, shape.number, *rows))
        })
    }

    /// The graph as text in `format`. A dashed edge carries no rows.
    pub fn render(&self, format: GraphFormat) -> String {
        let lines: Vec<String> = match format {
            GraphFormat::Text => return self.table() + "\n",
            GraphFormat::Mermaid => {
                let escape = |text: &str| {
                    text.chars()
                        .map(|c| {
                            if c.is_alphanumeric() || " _-.:/".contains(c) {
                                c.into()
                            } else {
                                format!("#{};", c as u32)
                            }
                        })
                        .collect::<String>()
                };
                let nodes = self.0.iter().map(|shape| {
                    format!(
                        "  n{}[\"{}<br/>{}\"]",
                        shape.number,
                        escape(&shape.name),
                        escape(&shape.module)
                    )
                });
                let edges = self.edges().map(|(from, to, rows)| {
                    format!("  n{from} {} n{to}", if rows { "-->" } else { "-.->" })
                });
                ["flowchart LR".into()]
                    .into_iter()
                    .chain(nodes)
                    .chain(edges)
                    .collect()
            }
            GraphFormat::Dot => {
                let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
                let nodes = self.0.iter().map(|shape| {
                    format!(
                        "  n{} [label=\"{}\\n{}\"];",
                        shape.number,
                        escape(&shape.name),
                        escape(&shape.module)
                    )
                });
                let edges = self.edges().map(|(from, to, rows)| {
                    format!(
                        "  n{from} -> n{to}{};",
                        if rows { "" } else { " [style=dashed]" }
                    )
                });
                ["digraph {\n  rankdir=LR;\n  node [shape=box];".into()]
                    .into_iter()
                    .chain(nodes)
                    .chain(edges)
                    .chain(["}".into()])
                    .collect()
            }
        };
        lines.join("\n") + "\n"
    }

    fn table(&self) -> String {
        let name = |(number, rows): &(usize, bool)| {
            let name = self
                .0
                .iter()
                .find(|shape| shape.number == *number)
                .map_or("", |shape| &shape.name);
            if *rows {
                name.to_owned()
            } else {
                format!("(after {name})")
            }
        };
        let row = |shape: &Shape| {
            let from = shape.edges.iter().map(name).collect::<Vec<_>>().join(", ");
            [
                shape.name.clone(),
                shape.module.clone(),
                if from.is_empty() {
                    from
                } else {
                    format!("← {from}")
                },
                shape.layer.clone(),
            ]
        };
        let layers = if self.0.iter().any(|shape| !shape.layer.is_empty()) {
            "layer"
        } else {
            ""
        };
        airlock_contract::text_table(
            ["component", "module", "inputs", layers],
            self.0.iter().map(row),
        )
    }
}
