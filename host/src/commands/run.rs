use std::sync::Arc;

use airlock_engine::{CancellationToken, Engine, Job, Refusal, RunStatus};
use airlock_text::counted;
use anyhow::anyhow;
use chrono::NaiveDate;

use crate::arguments::Run;
use crate::isolation::Process;
use crate::reports::ReportFiles;
use crate::{Exit, reports, terminal};

pub(super) async fn validate(engine: &Engine, job: &Job) -> Result<(), Exit> {
    let count = engine.validate(job).await?;
    tracing::info!(
        "{} is valid: {}",
        job.file.display(),
        counted(count, "component")
    );
    Ok(())
}

pub(super) async fn run(
    engine: &Engine,
    process: &Process,
    arguments: &Run,
    files: &ReportFiles,
) -> Result<(), Exit> {
    let mut job = arguments.job();
    if arguments.tell_killed {
        let report = serde_json::from_reader(std::io::stdin().lock())?;
        return Ok(engine.tell_killed(&job, report).await?);
    }
    if let Some((from, to)) = arguments
        .from
        .zip(arguments.to)
        .filter(|(from, to)| from > to)
    {
        return Err(anyhow!("`--from {from}` is after `--to {to}`").into());
    }
    let dates: Vec<NaiveDate> = arguments.dates().into_iter().flatten().collect();
    for name in &arguments.report {
        reports::check_name(name)?;
    }
    if arguments.dry_run && arguments.from.is_none() {
        return validate(engine, &job).await;
    } else if arguments.dry_run {
        return validate_days(engine, job, &dates).await;
    }
    stop_on_signal(&job.stop, process.is_supervised())?;
    if terminal::is_live() {
        job.watcher = Some(Arc::new(|report| {
            terminal::show_live(&reports::progress(report))
        }));
    }
    if arguments.from.is_some() {
        return backfill(engine, process, job, &dates, files).await;
    }
    match run_once(engine, process, &job, files).await? {
        true => Ok(()),
        false => Err(Exit::Failed(None)),
    }
}

/// Tells whether the run succeeded, and its report was written.
async fn run_once(
    engine: &Engine,
    process: &Process,
    job: &Job,
    files: &ReportFiles,
) -> Result<bool, Refusal> {
    let outcome = engine.run_with_report(job).await;
    terminal::show_live("");
    outcome.iter().for_each(reports::tell);
    let report = outcome
        .as_ref()
        .map_or_else(|refused| refused.report.as_deref(), Some);
    let written = process.end_run(report, files);
    let written = written.inspect_err(|error| tracing::error!("{error}"));
    let report = outcome.map_err(|refused| refused.faults)?;
    Ok(report.status == RunStatus::Success && written.is_ok())
}

async fn backfill(
    engine: &Engine,
    process: &Process,
    mut job: Job,
    dates: &[NaiveDate],
    files: &ReportFiles,
) -> Result<(), Exit> {
    let mut tried = 0;
    let mut refusals: Vec<String> = Vec::new();
    for &date in dates {
        job.date = Some(date);
        tried += 1;
        job.later_dates = dates[tried..].to_vec();
        let outcome = run_once(engine, process, &job, files).await;
        if !matches!(outcome, Ok(true)) {
            job.failed_dates.push(date);
        }
        if let Err(refusal) = outcome {
            tracing::error!("{date}: {refusal}");
            refusals.push(refusal.to_string());
        }
        // The same refusal of the first two days is not about the day, and would be that of all.
        let is_hopeless = tried == 2 && matches!(&refusals[..], [first, second] if first == second);
        if job.stop.is_cancelled()
            || is_hopeless
            || !(job.keep_going || job.failed_dates.is_empty())
        {
            break;
        }
    }

    let mut summary = format!(
        "{} of {} succeeded",
        tried - job.failed_dates.len(),
        counted(dates.len(), "day")
    );
    if !job.failed_dates.is_empty() {
        summary += &format!("; failed: {}", ranges(&job.failed_dates));
    }
    if tried < dates.len() {
        summary += &format!("; not run: {}", ranges(&dates[tried..]));
    }
    if job.failed_dates.is_empty() && tried == dates.len() {
        tracing::info!("{summary}");
        return Ok(());
    }
    summary += "\n  run it again with `--resume` to do only what is left";
    // Once a day has moved rows, the whole is no refusal.
    Err(if refusals.len() == tried {
        Exit::Refused(summary)
    } else {
        Exit::Failed(Some(summary))
    })
}

async fn validate_days(engine: &Engine, mut job: Job, dates: &[NaiveDate]) -> Result<(), Exit> {
    let mut invalid = Vec::new();
    let mut last_refusal = String::new();
    for &date in dates {
        job.date = Some(date);
        let Err(refusal) = engine.validate(&job).await else {
            continue;
        };
        invalid.push(date);
        if last_refusal != refusal.to_string() {
            last_refusal = refusal.to_string();
            tracing::error!("{date}: {last_refusal}");
        }
    }
    let file = job.file.display();
    if !invalid.is_empty() {
        return Err(Exit::Refused(format!(
            "{file} is not valid for {}",
            ranges(&invalid)
        )));
    }
    tracing::info!("{file} is valid for {}", ranges(dates));
    Ok(())
}

/// `dates`, which are in order, with those in a row as `first to last`.
fn ranges(dates: &[NaiveDate]) -> String {
    let runs = dates.chunk_by(|day, next| day.succ_opt() == Some(*next));
    let texts = runs.map(|run| match run {
        [first, .., last] => format!("{first} to {last}"),
        _ => run[0].to_string(),
    });
    texts.collect::<Vec<_>>().join(", ")
}

/// The first signal stops the run cleanly; a second one does not wait.
fn stop_on_signal(stop: &CancellationToken, is_supervised: bool) -> std::io::Result<()> {
    #[cfg(unix)]
    let mut next = {
        use tokio::signal::unix::{SignalKind, signal};
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        async move || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    };
    #[cfg(not(unix))]
    let next = async || drop(tokio::signal::ctrl_c().await);
    let stop = stop.clone();
    tokio::spawn(async move {
        next().await;
        stop.cancel();
        // A worker gets a terminal's signal twice, once from its supervisor, which so does the
        // counting.
        if !is_supervised {
            next().await;
            std::process::exit(1);
        }
    });
    Ok(())
}
