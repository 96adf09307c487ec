use std::sync::Arc;

use airlock_engine::{CancellationToken, ComponentStatus, Engine, Job, RunStatus};
use anyhow::anyhow;

use crate::arguments::Run;
use crate::isolation::Process;
use crate::{Exit, reports, terminal};

pub(super) async fn validate(engine: &Engine, job: &Job) -> Result<(), Exit> {
    let count = engine.validate(job).await?;
    tracing::info!(
        "{} is valid: {}",
        job.file.display(),
        airlock_text::counted(count, "component")
    );
    Ok(())
}

pub(super) async fn run(engine: &Engine, process: &Process, arguments: &Run) -> Result<(), Exit> {
    let mut job = arguments.job();
    if let Some((from, to)) = arguments
        .from
        .zip(arguments.to)
        .filter(|(from, to)| from > to)
    {
        return Err(anyhow!("`--from {from}` is after `--to {to}`").into());
    }
    let dates = arguments.dates();
    for name in &arguments.report {
        reports::check_name(name)?;
    }
    if arguments.dry_run {
        job.date = dates[0];
        return validate(engine, &job).await;
    }
    stop_on_signal(&job.stop, process.is_supervised())?;
    if terminal::is_live() {
        job.watcher = Some(Arc::new(|report| {
            terminal::show_live(&reports::summary(report, |component| {
                component.status == ComponentStatus::Running
            }))
        }));
    }
    let mut failed = false;
    for (index, date) in dates.iter().copied().enumerate() {
        job.date = date;
        let outcome = engine.run_with_report(&job).await;
        terminal::show_live("");
        outcome.iter().for_each(reports::tell);
        let report = outcome
            .as_ref()
            .map_or_else(|refused| refused.report.as_deref(), Some);
        if let Err(error) = process.end_run(report, &arguments.report) {
            tracing::error!("{error}");
            failed = true;
        }
        match outcome.map_err(|refused| refused.faults) {
            Ok(report) => failed |= report.status != RunStatus::Success,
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
fn stop_on_signal(stop: &CancellationToken, is_supervised: bool) -> std::io::Result<()> {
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
        // A worker gets a terminal's signal twice, once from its supervisor, which so does the counting.
        if !is_supervised {
            next().await;
            std::process::exit(1);
        }
    });
    Ok(())
}
