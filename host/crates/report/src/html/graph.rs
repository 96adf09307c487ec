//! Where the boxes and arrows of the pipeline's graph go.

use std::collections::HashSet;

use airlock_text::counted;

use super::numbers::{Count, Duration};
use crate::ComponentReport;

pub(super) const BOX_WIDTH: usize = 158;
pub(super) const BOX_HEIGHT: usize = 60;
/// Between two columns of boxes. Arrows bend there.
const COLUMN_GAP: usize = 36;
const ROW_GAP: usize = 18;
const MARGIN: usize = 2;

/// All lengths are in pixels.
pub(super) struct Graph<'a> {
    pub(super) width: usize,
    pub(super) height: usize,
    pub(super) nodes: Vec<Node<'a>>,
    pub(super) edges: Vec<Edge>,
}

pub(super) struct Node<'a> {
    pub(super) component: &'a ComponentReport,
    /// The upper left one.
    pub(super) corner: Point,
}

#[derive(Clone, Copy)]
pub(super) struct Point {
    pub(super) x: usize,
    pub(super) y: usize,
}

pub(super) struct Edge {
    /// In SVG's path syntax.
    pub(super) path: String,
    /// Whether it starts at a sink, which gives no rows.
    pub(super) only_waits: bool,
}

impl<'a> Graph<'a> {
    pub(super) fn of(components: &'a [ComponentReport]) -> Self {
        let inputs = inputs_of(components);
        let columns = columns_of(&inputs);
        let rows = rows_of(&inputs, &columns);
        let mut nodes = Vec::new();
        for (index, component) in components.iter().enumerate() {
            let corner = Point {
                x: MARGIN + columns[index] * (BOX_WIDTH + COLUMN_GAP),
                y: MARGIN + rows[index] * (BOX_HEIGHT + ROW_GAP),
            };
            nodes.push(Node { component, corner });
        }
        let mut edges = Vec::new();
        for (node, inputs) in nodes.iter().zip(&inputs) {
            edges.extend(inputs.iter().map(|input| Edge::new(&nodes[*input], node)));
        }
        let last_x = nodes.iter().map(|node| node.corner.x).max();
        let last_y = nodes.iter().map(|node| node.corner.y).max();
        Self {
            width: last_x.unwrap_or(0) + BOX_WIDTH + MARGIN,
            height: last_y.unwrap_or(0) + BOX_HEIGHT + MARGIN,
            nodes,
            edges,
        }
    }
}

impl Node<'_> {
    /// The last line in its box.
    pub(super) fn outcome(&self) -> String {
        let component = self.component;
        if component.attempts == 0 {
            return component.status.to_string();
        }
        let rows = counted(Count(component.rows_out), "row");
        format!("{rows} · {}", Duration(component.duration_ms))
    }
}

impl Edge {
    /// It goes straight to the last gap, bends there, and ends in an arrowhead.
    fn new(from: &Node<'_>, to: &Node<'_>) -> Self {
        let start_x = from.corner.x + BOX_WIDTH;
        let start_y = from.corner.y + BOX_HEIGHT / 2;
        let end_x = to.corner.x;
        let end_y = to.corner.y + BOX_HEIGHT / 2;
        let gap_x = end_x.saturating_sub(COLUMN_GAP);
        let bend_x = gap_x + COLUMN_GAP / 2;
        let line = format!("M{start_x} {start_y}H{gap_x}");
        let curve = format!("C{bend_x} {start_y} {bend_x} {end_y} {end_x} {end_y}");
        Self {
            path: format!("{line}{curve}m-6 -4l6 4l-6 4"),
            only_waits: from.component.component_type == "sink",
        }
    }
}

/// For each component, the indexes of those that it depends on.
fn inputs_of(components: &[ComponentReport]) -> Vec<Vec<usize>> {
    let mut inputs = Vec::new();
    for component in components {
        let names = component.depends_on.iter();
        let indexes = names.filter_map(|name| components.iter().position(|c| c.name == *name));
        inputs.push(indexes.collect());
    }
    inputs
}

/// Each component goes one column past its last input.
fn columns_of(inputs: &[Vec<usize>]) -> Vec<usize> {
    let mut columns = vec![0; inputs.len()];
    // No path is longer than there are components. A refused pipeline may have a cycle, so this
    // does not wait for the columns to settle.
    for _ in 0..inputs.len() {
        for (index, own) in inputs.iter().enumerate() {
            let past_inputs = own.iter().map(|input| columns[*input] + 1).max();
            columns[index] = past_inputs.unwrap_or(0);
        }
    }
    columns
}

/// Each component goes into the first free row from that of its highest input.
fn rows_of(inputs: &[Vec<usize>], columns: &[usize]) -> Vec<usize> {
    let mut left_to_right = Vec::from_iter(0..inputs.len());
    left_to_right.sort_by_key(|index| columns[*index]);
    let mut rows = vec![0; inputs.len()];
    let mut taken = HashSet::new();
    for index in left_to_right {
        // An edge that skips columns keeps its row free in them, so that it passes behind no box.
        let consumers = (0..inputs.len()).filter(|other| inputs[*other].contains(&index));
        let farthest = consumers.map(|other| columns[other]).max().unwrap_or(0);
        let span = columns[index]..farthest.max(columns[index] + 1);

        let input_rows = inputs[index].iter().map(|input| rows[*input]);
        let mut row = input_rows.min().unwrap_or(0);
        while span.clone().any(|column| taken.contains(&(column, row))) {
            row += 1;
        }
        rows[index] = row;
        taken.extend(span.map(|column| (column, row)));
    }
    rows
}
