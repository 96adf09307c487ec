//! The page's pictures, in SVG.

use super::{count, duration, each, escape};
use crate::{ComponentReport, PastRun, Report};

const WIDTH: usize = 1_100;

fn svg(width: usize, height: usize, label: &str, body: &str) -> String {
    format!(
        "<div class=scroll><svg role=img aria-label=\"{label}\" viewBox=\"0 0 {width} {height}\" width={width} style=\"min-width:{}px\">{body}</svg></div>",
        width * 2 / 3
    )
}

fn clipped(text: &str, characters: usize) -> String {
    escape(&if text.chars().count() > characters {
        text.chars().take(characters - 1).chain(['…']).collect()
    } else {
        text.to_owned()
    })
}

/// Columns from left to right, each component one past its last input; within a column, near its inputs.
pub(super) fn graph(report: &Report) -> String {
    const BOX: (usize, usize) = (158, 60);
    const STEP: (usize, usize) = (194, 78);
    let components = &report.components;
    let inputs: Vec<Vec<usize>> = components
        .iter()
        .map(|c| {
            c.depends_on
                .iter()
                .filter_map(|name| components.iter().position(|other| other.name == *name))
                .collect()
        })
        .collect();
    let mut columns = vec![0; components.len()];
    for (number, inputs) in components.iter().flat_map(|_| inputs.iter().enumerate()) {
        columns[number] = inputs
            .iter()
            .map(|input| columns[*input] + 1)
            .max()
            .unwrap_or(0);
    }
    let mut order: Vec<usize> = (0..components.len()).collect();
    order.sort_by_key(|number| columns[*number]);
    // An edge that skips columns keeps its row free in them, so that it passes behind no box.
    let (mut rows, mut taken) = (vec![0; components.len()], std::collections::HashSet::new());
    for number in order {
        let reach = (0..components.len())
            .filter(|other| inputs[*other].contains(&number))
            .map(|other| columns[other])
            .max()
            .unwrap_or(0);
        let span = columns[number]..reach.max(columns[number] + 1);
        let wanted = inputs[number]
            .iter()
            .map(|input| rows[*input])
            .min()
            .unwrap_or(0);
        rows[number] = (wanted..)
            .find(|row| span.clone().all(|column| !taken.contains(&(column, *row))))
            .unwrap_or(wanted);
        taken.extend(span.map(|column| (column, rows[number])));
    }
    let corner = |number: usize| (columns[number] * STEP.0 + 2, rows[number] * STEP.1 + 2);
    let edges = each(
        inputs
            .iter()
            .enumerate()
            .flat_map(|(to, inputs)| inputs.iter().map(move |from| (*from, to))),
        |(from, to)| {
            let ((x, y), (end, end_y)) = (corner(from), corner(to));
            let (y, end_y, turn, bend) = (
                y + BOX.1 / 2,
                end_y + BOX.1 / 2,
                end + BOX.0 - STEP.0,
                end - (STEP.0 - BOX.0) / 2,
            );
            let class = if components[from].component_type == "sink" {
                "edge waits"
            } else {
                "edge"
            };
            format!(
                "<path class=\"{class}\" d=\"M{} {y}H{turn}C{bend} {y} {bend} {end_y} {end} {end_y}m-6 -4l6 4l-6 4\"/>",
                x + BOX.0
            )
        },
    );
    let boxes = each(
        components.iter().enumerate(),
        |(number, c): (usize, &ComponentReport)| {
            let (x, y) = corner(number);
            let outcome = if c.attempts == 0 {
                c.status.to_string()
            } else {
                format!(
                    "{} · {}",
                    airlock_text::counted(count(c.rows_out), "row"),
                    duration(c.duration_ms)
                )
            };
            format!(
                "<g class={} transform=\"translate({x} {y})\"><title>{}</title><rect width={} height={} rx=\"7\"/><text class=name x=10 y=19>{}</text>\
             <text class=note x=10 y=35>{}</text><text x=10 y=51>{outcome}</text></g>",
                c.status,
                escape(&c.name),
                BOX.0,
                BOX.1,
                clipped(&c.name, 19),
                clipped(&c.module, 24)
            )
        },
    );
    let size = |places: &[usize], step: usize, own: usize| {
        places.iter().max().unwrap_or(&0) * step + own + 4
    };
    svg(
        size(&columns, STEP.0, BOX.0),
        size(&rows, STEP.1, BOX.1),
        "the pipeline's graph",
        &(edges + &boxes),
    )
}

pub(super) fn timeline(report: &Report) -> String {
    const LABELS: usize = 170;
    const ROW: usize = 21;
    let mut ran: Vec<&ComponentReport> = report
        .components
        .iter()
        .filter(|component| component.started_ms + component.duration_ms > 0)
        .collect();
    ran.sort_by_key(|component| component.started_ms);
    let scale = |milliseconds: u64| {
        milliseconds as usize * (WIDTH - LABELS - 40) / report.total_duration_ms.max(1) as usize
    };
    let bottom = ran.len() * ROW;
    let ticks = each(
        (0..=4).map(|part| report.total_duration_ms * part / 4),
        |time| {
            format!(
                "<path class=grid d=\"M{0} 0V{bottom}\"/><text class=note x={0} y={1} text-anchor=middle>{2}</text>",
                LABELS + scale(time),
                bottom + 14,
                duration(time)
            )
        },
    );
    let bars = each(ran.iter().enumerate(), |(row, c)| {
        let (x, y, width) = (
            LABELS + scale(c.started_ms),
            row * ROW + 3,
            scale(c.duration_ms).max(2),
        );
        format!(
            "<g class={}><text y={}>{}</text><rect class=bar x={x} y={y} width={width} height=14 rx=\"3\"/></g>",
            c.status,
            y + 11,
            clipped(&c.name, 24)
        )
    });
    if ran.is_empty() {
        String::new()
    } else {
        svg(
            WIDTH,
            bottom + 20,
            "when each component ran",
            &(ticks + &bars),
        )
    }
}

pub(super) fn trend(history: &[PastRun]) -> String {
    const LEFT: usize = 50;
    let scored: Vec<(&PastRun, f64)> = history
        .iter()
        .filter_map(|run| Some((run, run.quality_score?)))
        .collect();
    let place = |index: usize, score: f64| {
        (
            LEFT + 20 + index * ((WIDTH - LEFT - 40) / scored.len().max(12)),
            110.0 - score,
        )
    };
    let grid = each([0, 50, 100], |score| {
        format!(
            "<path class=grid d=\"M{LEFT} {0}H{WIDTH}\"/><text class=note y={1}>{score}%</text>",
            110 - score,
            114 - score
        )
    });
    let points = scored
        .iter()
        .enumerate()
        .map(|(index, (_, score))| place(index, *score));
    let line = format!(
        "<polyline class=edge points=\"{}\"/>",
        each(points.clone(), |(x, y)| format!("{x},{y:.1} "))
    );
    let dots = each(points.zip(&scored), |((x, y), (run, score))| {
        format!(
            "<g class={}><title>{}: {score:.0}%</title><circle class=bar cx={x} cy={y:.1} r=\"5\"/></g>",
            run.status,
            run.started_at.format("%F %T")
        )
    });
    if scored.is_empty() {
        String::new()
    } else {
        svg(
            WIDTH,
            120,
            "the share of checks that passed, run by run",
            &[grid, line, dots].concat(),
        )
    }
}
