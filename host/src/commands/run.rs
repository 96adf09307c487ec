use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use airlock_contract::text_table;
use airlock_engine::{
    CancellationToken, ComponentReport, ComponentStatus, Engine, Job, Report, RunStatus,
};
use airlock_hocon::{Origin, Value, format_duration};
use anyhow::{Context, anyhow};
use chrono::NaiveDate;

use crate::arguments::Run;
use crate::{Exit, terminal};

pub(super) async fn validate(job: &Job) -> Result<(), Exit> {
    let count = Engine::new()?.validate(job).await?;
    tracing::info!(
        "{} is valid: {}",
        job.file.display(),
        airlock_text::counted(count, "component")
    );
    Ok(())
}

pub(super) async fn run(arguments: &Run) -> Result<(), Exit> {
    let mut job = arguments.job();
    let dates: Vec<Option<NaiveDate>> = match arguments.from.zip(arguments.to) {
        Some((from, to)) if from > to => {
            return Err(anyhow!("`--from {from}` is after `--to {to}`").into());
        }
        Some((from, to)) => from
            .iter_days()
            .take_while(|day| *day <= to)
            .map(Some)
            .collect(),
        None => vec![job.date],
    };
    arguments
        .report
        .iter()
        .try_for_each(|name| check_report_name(name))?;
    if arguments.dry_run {
        job.date = dates[0];
        return validate(&job).await;
    }
    stop_on_signal(&job.stop)?;
    if terminal::is_live() {
        job.watcher = Some(Arc::new(|report| {
            terminal::show_live(&summary(report, |component| {
                component.status == ComponentStatus::Running
            }))
        }));
    }
    let (engine, mut failed) = (Engine::new()?, false);
    for (index, date) in dates.iter().copied().enumerate() {
        job.date = date;
        let outcome = engine.run(&job).await;
        terminal::show_live("");
        match outcome {
            Ok(report) => failed |= !tell(&report, &arguments.report),
            Err(refusal) if index == 0 => return Err(refusal.into()),
            // Earlier days have moved rows, so the whole is no refusal.
            Err(refusal) => {
                tracing::error!("{}: {refusal}", date.unwrap_or_default());
                failed = true;
            }
        }
        if (job.stop.is_cancelled() && index + 1 < dates.len()) || (failed && !job.keep_going) {
            return Err(Exit::Failed(None));
        }
    }
    if failed {
        Err(Exit::Failed(None))
    } else {
        Ok(())
    }
}

/// The first signal stops the run cleanly; a second one does not wait.
fn stop_on_signal(stop: &CancellationToken) -> std::io::Result<()> {
    #[cfg(unix)]
    let mut next = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        );
        async move || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    };
    #[cfg(not(unix))]
    let next = async || drop(tokio::signal::ctrl_c().await);
    let stop = stop.clone();
    tokio::spawn(async move {
        next().await;
        stop.cancel();
        next().await;
        std::process::exit(1);
    });
    Ok(())
}

fn check_report_name(name: &str) -> anyhow::Result<()> {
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

fn write_report(report: &Report, name: &str) -> anyhow::Result<()> {
    let mut name = Value::from_json(&name.into(), &Origin::named("--report"));
    airlock_pipeline::fill_dates(&mut name, report.date);
    let path = PathBuf::from(name.string()?);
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

/// Tells whether all went well.
fn tell(report: &Report, report_names: &[String]) -> bool {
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
    let unwritten = report_names
        .iter()
        .filter_map(|name| write_report(report, name).err())
        .inspect(|error| tracing::error!("{error:#}"));
    unwritten.count() == 0 && report.status == RunStatus::Success
}

fn summary(report: &Report, shown: fn(&ComponentReport) -> bool) -> String {
    let row = |component: &ComponentReport| {
        let ran = |text: String| {
            if component.attempts > 0 {
                format!("{text:>9}")
            } else {
                String::new()
            }
        };
        let counts = [
            (component.rows_dropped, "dropped"),
            (component.rows_quarantined, "quarantined"),
            (component.attempts.saturating_sub(1) as u64, "retried"),
        ];
        let remarks = counts
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{count} {what}"));
        let remarks: Vec<String> = remarks
            .chain(component.place())
            .chain(component.note.clone().filter(|_| {
                component.status == ComponentStatus::Skipped || component.rows_out == 0
            }))
            .collect();
        let time = format_duration(Duration::from_millis(component.duration_ms));
        [
            component.name.clone(),
            component.status.to_string(),
            ran(component.rows_in.to_string()),
            ran(component.rows_out.to_string()),
            ran(time),
            remarks.join(", "),
        ]
    };
    text_table(
        [
            "component",
            "status",
            "  rows in",
            " rows out",
            "     time",
            "",
        ],
        report
            .components
            .iter()
            .filter(|component| shown(component))
            .map(row),
    )
}
