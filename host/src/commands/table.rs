use airlock_connectors::delta::{self, At, Commit};
use airlock_engine::{Engine, Job, Rows, Warehouse};
use airlock_pipeline::Access;
use serde_json::{Value as Json, json};

use crate::arguments::{Table, TableName, Tables};
use crate::{Exit, printing};

pub(super) fn warehouse(tables: &Tables) -> Result<Warehouse, Exit> {
    let Some(file) = &tables.pipeline else {
        return Ok(Warehouse::at(&tables.warehouse, tables.memory)?);
    };
    let mut job = Job::new(file);
    (job.overrides.environment, job.memory) = (tables.env.clone(), tables.memory);
    job.overrides.settings = tables.set.clone();
    Ok(Engine::new()?.warehouse_of(&job)?)
}

async fn open(name: &TableName, access: Access, at: At) -> Result<(delta::Table, Warehouse), Exit> {
    let warehouse = warehouse(&name.tables)?;
    Ok((
        delta::Table::open(&warehouse.locate(&name.table, access)?, at).await?,
        warehouse,
    ))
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

pub(super) async fn execute(command: Table) -> Result<(), Exit> {
    match command {
        Table::History {
            name,
            limit,
            format,
        } => {
            let limit = limit.unwrap_or(u64::MAX).max(1);
            let commits = match warehouse(&name.tables)?
                .iceberg_history(&name.table)
                .await?
            {
                Some(snapshots) => snapshots.into_iter().take(limit as usize).collect(),
                None => {
                    let (table, _) = open(&name, Access::Read, At::Latest).await?;
                    table
                        .history(|commit| table.version() - commit.version < limit)
                        .await
                        .map_err(Exit::failed)?
                }
            };
            let batch = airlock_formats::batch_from_rows(
                &commits.iter().map(history_row).collect::<Vec<_>>(),
                &Default::default(),
                Default::default(),
            )?;
            printing::rows(Rows::of(&batch.schema(), vec![batch]), format).await?;
        }
        Table::Optimize { name, zorder_by } => {
            let (table, warehouse) = open(&name, Access::Write, At::Latest).await?;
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
            let files = open(&name, Access::Write, At::Latest)
                .await?
                .0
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
            let (earlier, _) = open(
                &name,
                Access::Read,
                version
                    .map(At::Version)
                    .or(timestamp.map(At::Time))
                    .unwrap_or(At::Latest),
            )
            .await?;
            let restored = open(&name, Access::Write, At::Latest)
                .await?
                .0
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
