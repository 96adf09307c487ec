//! A run's report, on the terminal and in files.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use airlock_contract::text_table;
use airlock_engine::{ComponentReport, ComponentStatus, Report};
use airlock_hocon::{Origin, Value, format_duration};
use anyhow::Context;
use chrono::NaiveDate;

use crate::arguments::Command;
use crate::terminal;

pub(crate) fn check_name(name: &str) -> anyhow::Result<()> {
    let path = Path::new(name);
    anyhow::ensure!(
        path.extension()
            .is_some_and(|end| end == "json" || end == "html"),
        "`--report {name}` must end in .json or .html"
    );
    anyhow::ensure!(
        !path.is_dir() && !path.ancestors().skip(1).any(Path::is_file),
        "`--report {name}` cannot be a file"
    );
    Ok(())
}

fn path_of(name: &str, date: NaiveDate) -> PathBuf {
    let mut name = Value::from_json(&name.into(), &Origin::named("--report"));
    airlock_pipeline::fill_dates(&mut name, date);
    name.string().unwrap_or_default().into()
}

fn write(report: &Report, name: &str) -> anyhow::Result<()> {
    let path = path_of(name, report.date);
    let text = if path.extension().is_some_and(|end| end == "html") {
        report.to_html()
    } else {
        serde_json::to_string_pretty(report)? + "\n"
    };
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let written = std::fs::create_dir_all(folder).and_then(|()| {
        let mut file =
            tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
        file.write_all(text.as_bytes())?;
        Ok(file.persist(&path)?)
    });
    written
        .map(drop)
        .with_context(|| format!("cannot write the report {}", path.display()))
}

/// The files of `--report`.
pub(crate) struct ReportFiles {
    names: Vec<String>,
    /// Those of a backfill.
    dates: Vec<NaiveDate>,
    /// Its days so far.
    days: Mutex<Vec<Report>>,
}

impl ReportFiles {
    pub(crate) fn of(command: &Command) -> Self {
        let (names, dates) = match command {
            Command::Run(run) if run.from.is_some() => (run.report.clone(), run.dates()),
            Command::Run(run) => (run.report.clone(), Vec::new()),
            _ => (Vec::new(), Vec::new()),
        };
        Self {
            names,
            dates: dates.into_iter().flatten().collect(),
            days: Mutex::default(),
        }
    }

    fn is_for_all_days(&self, name: &str) -> bool {
        let has_no_date = path_of(name, NaiveDate::MIN) == Path::new(name);
        !self.dates.is_empty() && has_no_date
    }

    /// Writes the report of one run. In a backfill, a name without the date in it gets all days so
    /// far. The error has a line for each file that failed.
    pub(crate) fn write(&self, report: &Report) -> Result<(), String> {
        let mut days = self.days.lock().unwrap_or_else(PoisonError::into_inner);
        if self.names.iter().any(|name| self.is_for_all_days(name)) {
            days.push(report.clone());
        }
        let whole = Report::of_backfill(&days, &self.dates);
        let mut errors = Vec::new();
        for name in &self.names {
            let report = whole
                .as_ref()
                .filter(|_| self.is_for_all_days(name))
                .unwrap_or(report);
            errors.extend(write(report, name).err().map(|error| format!("{error:#}")));
        }
        if errors.is_empty() {
            Ok(())
        } else {
            Err(errors.join("\n"))
        }
    }
}

/// Shows how a run went.
pub(crate) fn tell(report: &Report) {
    terminal::say(&format!("\n{}\n", summary(report, |_| true)));
    report
        .errors()
        .iter()
        .for_each(|error| tracing::error!("{error}"));
    tracing::info!(
        "{} for {}: {} in {}",
        report.pipeline,
        report.date,
        report.status,
        format_duration(Duration::from_millis(report.total_duration_ms))
    );
}

/// The components that are at work. With none, there is no header either.
pub(crate) fn progress(report: &Report) -> String {
    let is_running = |component: &ComponentReport| component.status == ComponentStatus::Running;
    if !report.components.iter().any(is_running) {
        return String::new();
    }
    summary(report, is_running)
}

/// How far a source has got, and how long the rest would take at the same pace.
fn share(component: &ComponentReport) -> Option<String> {
    let is_known =
        |rows: &u64| component.status == ComponentStatus::Running && component.rows_in < *rows;
    let expected = component.rows_expected.filter(is_known)?;
    let done = component.rows_in as f64 / expected as f64;
    let percent = (done * 100.0).floor();
    if percent < 1.0 {
        return Some("0%".into());
    }
    let left = component.duration_ms as f64 / 1e3 * (1.0 - done) / done;
    Some(format!(
        "{percent}%, {} left",
        format_duration(Duration::from_secs(left.ceil() as u64))
    ))
}

fn summary(report: &Report, is_shown: fn(&ComponentReport) -> bool) -> String {
    let header = [
        "component",
        "status",
        "  rows in",
        " rows out",
        "     time",
        "",
    ];
    let shown = report
        .components
        .iter()
        .filter(|component| is_shown(component));
    text_table(header, shown.map(summary_row))
}

fn summary_row(component: &ComponentReport) -> [String; 6] {
    let time = format_duration(Duration::from_millis(component.duration_ms));
    let figures = [
        component.rows_in.to_string(),
        component.rows_out.to_string(),
        time,
    ];
    let [rows_in, rows_out, time] = match component.attempts {
        0 => Default::default(),
        _ => figures.map(|figure| format!("{figure:>9}")),
    };
    let status = component.status.to_string();
    [
        component.name.clone(),
        status,
        rows_in,
        rows_out,
        time,
        remarks(component),
    ]
}

fn remarks(component: &ComponentReport) -> String {
    let counts = [
        (component.rows_dropped, "dropped"),
        (component.rows_quarantined, "quarantined"),
        (component.attempts.saturating_sub(1) as u64, "retried"),
    ];
    let mut remarks = Vec::new();
    for (count, what) in counts {
        if count > 0 {
            remarks.push(format!("{count} {what}"));
        }
    }
    remarks.extend(share(component));
    remarks.extend(component.place());
    // Other notes repeat what the counts say.
    if component.status == ComponentStatus::Skipped || component.rows_out == 0 {
        remarks.extend(component.note.clone());
    }
    remarks.join(", ")
}
