use airlock_connectors::delta::{self, At, Commit};
use airlock_engine::{Engine, Rows, Warehouse};
use airlock_pipeline::Access;
use serde_json::{Value as Json, json};

use crate::arguments::{RowFormat, Table, TableName, Tables};
use crate::isolation::Process;
use crate::{Exit, printing};

const HISTORY_HEADINGS: [&str; 6] = [
    "version",
    "time (UTC)",
    "operation",
    "rows",
    "pipeline",
    "run_id",
];

/// Spark's, delta-rs's and Iceberg's names for counts of rows.
const ROW_METRICS: [(&str, &str); 10] = [
    ("numOutputRows", "written"),
    ("numTargetRowsInserted", "inserted"),
    ("numTargetRowsUpdated", "updated"),
    ("numTargetRowsDeleted", "deleted"),
    ("num_added_rows", "written"),
    ("num_target_rows_inserted", "inserted"),
    ("num_target_rows_updated", "updated"),
    ("num_target_rows_deleted", "deleted"),
    ("added-records", "written"),
    ("deleted-records", "deleted"),
];

pub(super) fn warehouse(process: &Process, tables: &Tables) -> Result<Warehouse, Exit> {
    let job = tables.job();
    if tables.pipeline.is_none() && job.policy.is_none() {
        return Ok(Warehouse::at(&tables.warehouse, job.memory)?);
    }
    let engine = Engine::with(process.facilities(job.memory)?);
    Ok(match tables.pipeline {
        Some(_) => engine.warehouse_of(&job)?,
        None => engine.warehouse_at(&tables.warehouse, &job)?,
    })
}

async fn open(
    warehouse: &Warehouse,
    name: &TableName,
    access: Access,
    at: At,
) -> Result<delta::Table, Exit> {
    Ok(delta::Table::open(&warehouse.locate(&name.table, access)?, at).await?)
}

fn history_row(commit: &Commit) -> String {
    let text = |value: Option<&Json>| value.map(Json::to_string);
    let row = json!({
        "version": commit.version,
        "timestamp": commit.time,
        "operation": commit.operation,
        "pipeline": commit.stamped("pipeline"),
        "run_id": commit.stamped("run_id"),
        "metrics": text(commit.details.get("operationMetrics")),
        "digests": text(commit.stamped("digests")),
    });
    row.to_string()
}

/// What a commit did to rows, such as `3 inserted, 1 updated`.
fn changes_of(commit: &Commit) -> String {
    let metrics = commit
        .details
        .get("operationMetrics")
        .and_then(Json::as_object);
    let counts = metrics.into_iter().flatten().filter_map(|(name, count)| {
        let (_, what) = ROW_METRICS.iter().find(|(known, _)| known == name)?;
        let count = count.as_u64().or_else(|| count.as_str()?.parse().ok())?;
        (count > 0).then(|| format!("{count} {what}"))
    });
    counts.collect::<Vec<_>>().join(", ")
}

/// The history in lines of at most `width` characters. Columns are left out from the right.
fn fitted_history(commits: &[Commit], width: usize) -> String {
    const LEAST_COLUMNS: usize = 3;
    let mut table = String::new();
    for columns in (LEAST_COLUMNS..=HISTORY_HEADINGS.len()).rev() {
        table = history_table(commits, columns);
        if table.lines().all(|line| line.chars().count() <= width) {
            break;
        }
    }
    let mut fitted = String::new();
    for line in table.lines() {
        fitted.extend(line.chars().take(width));
        fitted.push('\n');
    }
    fitted
}

/// With the first `columns` of [`HISTORY_HEADINGS`].
fn history_table(commits: &[Commit], columns: usize) -> String {
    let mut headings = HISTORY_HEADINGS;
    headings[columns..].fill("");
    let rows = commits.iter().map(|commit| {
        let mut cells = history_cells(commit);
        cells[columns..].fill(String::new());
        cells
    });
    airlock_contract::text_table(headings, rows)
}

fn history_cells(commit: &Commit) -> [String; 6] {
    let time = commit.time.map(|time| time.format("%F %T").to_string());
    [
        commit.version.to_string(),
        time.unwrap_or_default(),
        commit.operation.clone(),
        changes_of(commit),
        stamped_text(commit, "pipeline"),
        stamped_text(commit, "run_id"),
    ]
}

fn stamped_text(commit: &Commit, key: &str) -> String {
    let text = commit.stamped(key).and_then(Json::as_str);
    text.unwrap_or_default().to_owned()
}

pub(super) async fn execute(process: &Process, command: Table) -> Result<(), Exit> {
    let warehouse = warehouse(process, &command.name().tables)?;
    match command {
        Table::History {
            name,
            limit,
            format,
        } => {
            let limit = limit.unwrap_or(u64::MAX).max(1);
            let commits = match warehouse.iceberg_history(&name.table).await? {
                Some(snapshots) => snapshots.into_iter().take(limit as usize).collect(),
                None => {
                    let table = open(&warehouse, &name, Access::Read, At::Latest).await?;
                    table
                        .history(|commit| table.version() - commit.version < limit)
                        .await
                        .map_err(Exit::failed)?
                }
            };
            if let (RowFormat::Table, Some(width)) = (format, printing::window_width()) {
                return printing::text(&fitted_history(&commits, width));
            }
            let batch = airlock_formats::batch_from_rows(
                &commits.iter().map(history_row).collect::<Vec<_>>(),
                &Default::default(),
                Default::default(),
            )?;
            printing::rows(Rows::of(&batch.schema(), vec![batch]), format).await?;
        }
        Table::Optimize { name, zorder_by } => {
            let table = open(&warehouse, &name, Access::Write, At::Latest).await?;
            let (removed, added) = table
                .optimize(&zorder_by, warehouse.workspace())
                .await
                .map_err(Exit::failed)?;
            tracing::info!("{}: {removed} files became {added}", name.table);
        }
        Table::Vacuum {
            name,
            retain,
            force,
            dry_run,
        } => {
            let files = open(&warehouse, &name, Access::Write, At::Latest)
                .await?
                .vacuum(retain, force, dry_run)
                .await?
                .files;
            printing::text(
                &files
                    .iter()
                    .map(|file| format!("{file}\n"))
                    .collect::<String>(),
            )?;
            tracing::info!(
                "{}: {} files {}",
                name.table,
                files.len(),
                if dry_run {
                    "would be deleted"
                } else {
                    "deleted"
                }
            );
        }
        Table::Restore {
            name,
            version,
            timestamp,
        } => {
            let earlier = open(
                &warehouse,
                &name,
                Access::Read,
                version
                    .map(At::Version)
                    .or(timestamp.map(At::Time))
                    .unwrap_or(At::Latest),
            )
            .await?;
            let restored = open(&warehouse, &name, Access::Write, At::Latest)
                .await?
                .restore(earlier.version())
                .await
                .map_err(Exit::failed)?;
            tracing::info!(
                "{}: version {restored} has the rows of version {}",
                name.table,
                earlier.version()
            );
        }
    }
    Ok(())
}
