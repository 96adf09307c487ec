//! One report for all the days of a backfill.

use chrono::NaiveDate;

use crate::{ComponentReport, ComponentStatus, Report, RunStatus};

impl Report {
    /// That of a backfill over `dates`, of which `days` have run. Its counts are their sums, and
    /// its run and date are the last one's. None if no day has run.
    pub fn of_backfill(days: &[Report], dates: &[NaiveDate]) -> Option<Self> {
        let mut whole = days.last()?.clone();
        whole.components.clear();
        let mut errors = Vec::new();
        for day in days {
            errors.extend(
                day.error
                    .iter()
                    .map(|error| format!("{}: {error}", day.date)),
            );
            for component in &day.components {
                add_day(&mut whole.components, component, day.date);
            }
        }
        whole.error = (!errors.is_empty()).then(|| errors.join("\n"));
        whole.status = match days[0].status {
            first if days.iter().all(|day| day.status == first) => first,
            _ => RunStatus::PartialSuccess,
        };
        whole.started_at = days[0].started_at;
        whole.total_duration_ms = days.iter().map(|day| day.total_duration_ms).sum();
        whole.quality_score = whole.score();
        whole.days = days.to_vec();
        whole.days_not_run = dates
            .iter()
            .copied()
            .filter(|date| *date > whole.date)
            .collect();
        Some(whole)
    }
}

/// A component that failed on any day has failed.
fn add_day(sums: &mut Vec<ComponentReport>, component: &ComponentReport, date: NaiveDate) {
    let mut component = component.clone();
    component.error = component.error.map(|error| format!("{date}: {error}"));
    let Some(sum) = sums.iter_mut().find(|sum| sum.name == component.name) else {
        return sums.push(component);
    };
    // The days so far may have been refused, and know neither checks nor columns.
    if sum.checks.is_empty() && sum.attempts == 0 {
        sum.checks = std::mem::take(&mut component.checks);
        sum.schema = component.schema.clone();
    }
    if sum.status != ComponentStatus::Failed && component.status != ComponentStatus::Skipped {
        sum.status = component.status;
        sum.note = component.note.take();
    }
    let errors: Vec<String> = sum
        .error
        .take()
        .into_iter()
        .chain(component.error.take())
        .collect();
    sum.error = (!errors.is_empty()).then(|| errors.join("\n"));
    sum.error_kind = sum.error_kind.take().or(component.error_kind.take());
    sum.attempts = sum.attempts.max(component.attempts);
    sum.add(component);
}
