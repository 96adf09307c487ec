//! Where the marks of the timeline and of the quality trend go. All lengths are in pixels.

use super::numbers::Duration;
use crate::{ComponentReport, PastRun, Report};

pub(super) const WIDTH: usize = 1_100;
/// What is kept free on the right, for the last label.
const RIGHT_MARGIN: usize = 40;

/// Of the components' names, left of the timeline.
const NAME_WIDTH: usize = 170;
const BAR_ROW_HEIGHT: usize = 21;
/// So that the shortest work still shows.
const LEAST_BAR_WIDTH: usize = 2;
const TIME_INTERVALS: u64 = 4;

/// Of the percentages, left of the trend.
pub(super) const AXIS_WIDTH: usize = 50;
/// Where a score of 0 lies. Each point of the score is one pixel higher.
pub(super) const ZERO_Y: usize = 110;
/// Fewer runs than this do not fill the width.
const LEAST_RUNS: usize = 12;

pub(super) struct Timeline<'a> {
    pub(super) bars: Vec<Bar<'a>>,
    pub(super) ticks: Vec<Tick>,
    /// Where the bars end and the times begin.
    pub(super) bottom: usize,
}

pub(super) struct Bar<'a> {
    pub(super) component: &'a ComponentReport,
    pub(super) x: usize,
    pub(super) y: usize,
    pub(super) width: usize,
}

pub(super) struct Tick {
    pub(super) x: usize,
    pub(super) time: Duration,
}

impl<'a> Timeline<'a> {
    pub(super) fn of(report: &'a Report) -> Self {
        let total = report.total_duration_ms;
        let mut ran = Vec::from_iter(&report.components);
        ran.retain(|component| component.started_ms + component.duration_ms > 0);
        ran.sort_by_key(|component| component.started_ms);
        let bars = ran.into_iter().enumerate().map(|(row, component)| Bar {
            component,
            x: NAME_WIDTH + width_of(component.started_ms, total),
            y: row * BAR_ROW_HEIGHT + 3,
            width: width_of(component.duration_ms, total).max(LEAST_BAR_WIDTH),
        });
        let bars = Vec::from_iter(bars);
        let times = (0..=TIME_INTERVALS).map(|part| total * part / TIME_INTERVALS);
        let ticks = times.map(|time| Tick {
            x: NAME_WIDTH + width_of(time, total),
            time: Duration(time),
        });
        Self {
            bottom: bars.len() * BAR_ROW_HEIGHT,
            bars,
            ticks: ticks.collect(),
        }
    }
}

fn width_of(milliseconds: u64, total_ms: u64) -> usize {
    milliseconds as usize * (WIDTH - NAME_WIDTH - RIGHT_MARGIN) / total_ms.max(1) as usize
}

pub(super) struct Trend<'a> {
    pub(super) points: Vec<TrendPoint<'a>>,
}

pub(super) struct TrendPoint<'a> {
    pub(super) run: &'a PastRun,
    pub(super) score: f64,
    pub(super) x: usize,
    pub(super) y: f64,
}

impl<'a> Trend<'a> {
    /// Of the runs that have a quality score.
    pub(super) fn of(history: &'a [PastRun]) -> Self {
        let runs = history.iter();
        let scored = Vec::from_iter(runs.filter_map(|run| Some((run, run.quality_score?))));
        let step = (WIDTH - AXIS_WIDTH - RIGHT_MARGIN) / scored.len().max(LEAST_RUNS);
        let mut points = Vec::new();
        for (index, (run, score)) in scored.into_iter().enumerate() {
            points.push(TrendPoint {
                run,
                score,
                x: AXIS_WIDTH + RIGHT_MARGIN / 2 + index * step,
                y: ZERO_Y as f64 - score,
            });
        }
        Self { points }
    }
}
