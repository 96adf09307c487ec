//! Filling the staging table by the driver's bulk load, and running the script.

use std::sync::Arc;

use adbc_core::options::OptionStatement;
use adbc_core::{Connection, Optionable, Statement};
use adbc_driver_manager::ManagedConnection;
use airlock_connectors::Staged;
use airlock_connectors::load::LoadType;
use airlock_dataflow::{Cause, Context, Failure, Result, Rows, blocking};
use arrow::array::{RecordBatch, RecordBatchIterator};
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use tokio::sync::mpsc::Receiver;

use super::{Adbc, bigquery, execute, failure};
use crate::{Dialect, Script};

/// A staging table. It goes when this is dropped.
struct Pending {
    server: Arc<Adbc>,
    connection: ManagedConnection,
    script: Script,
    count: u64,
}

pub(super) async fn stage(
    server: Arc<Adbc>,
    script: Script,
    mut rows: Rows,
) -> Result<Box<dyn Staged>> {
    let (sender, receiver) = tokio::sync::mpsc::channel(2);
    let schema = Arc::clone(rows.schema());
    let ingest = blocking(move || {
        let mut pending = Pending {
            connection: server.connect()?,
            server,
            script,
            count: 0,
        };
        pending.fill(schema, receiver).map(|()| pending)
    });
    let feed = async move {
        let mut count = 0;
        while let Some(batch) = rows.try_next().await? {
            count += batch.num_rows() as u64;
            if sender.send(batch).await.is_err() {
                return Ok(None);
            }
        }
        Ok::<_, Failure>(Some(count))
    };
    // A driver is not told of our failure: it ends as if the rows had, and its staging table is
    // dropped.
    let (fed, ingested) = futures::join!(feed, ingest);
    let count = fed?;
    let mut pending = ingested?;
    pending.count =
        count.ok_or_else(|| Failure::new("the driver stopped before it had taken all rows"))?;
    Ok(Box::new(pending))
}

impl Pending {
    fn fill(&mut self, schema: SchemaRef, mut receiver: Receiver<RecordBatch>) -> Result<()> {
        let dialect = self.server.dialect;
        let staging = &self.script.staging;
        let batches = std::iter::from_fn(move || receiver.blocking_recv());
        let mut statement = self.connection.new_statement().map_err(failure)?;
        let keys = [
            OptionStatement::TargetTable,
            OptionStatement::TargetDbSchema,
            OptionStatement::TargetCatalog,
        ];
        let temporary =
            Script::stages_apart(dialect).then(|| (OptionStatement::Temporary, "true".to_owned()));
        let mut options = keys
            .into_iter()
            .zip(dialect.parts(staging).into_iter().rev())
            .chain(temporary);
        match options.try_for_each(|(key, value)| statement.set_option(key, value.into())) {
            Err(_) if dialect == Dialect::BigQuery => {
                bigquery::fill(&mut self.connection, staging, &schema, batches)
            }
            Err(error) => {
                Err(failure(error)).at("writing needs a driver that has ADBC's bulk ingestion")
            }
            Ok(()) => {
                statement
                    .bind_stream(Box::new(RecordBatchIterator::new(batches.map(Ok), schema)))
                    .map_err(failure)?;
                statement.execute_update().map(drop).map_err(failure)
            }
        }
    }

    fn run(&mut self) -> Result<String> {
        let Self {
            server,
            connection,
            script,
            count,
        } = self;
        let begin = ["BEGIN TRANSACTION".to_owned()];
        let commit = ["COMMIT TRANSACTION".to_owned()];
        let statements = match server.dialect {
            // Its transactions live within one script, and cannot make tables.
            Dialect::BigQuery => [
                &script.definitions[..],
                &[[&script.declarations[..], &begin, &script.changes, &commit]
                    .concat()
                    .join(";\n")],
            ]
            .concat(),
            // Making a table would commit.
            Dialect::Snowflake => [
                &script.definitions[..],
                &begin,
                &script.changes,
                &["COMMIT".into()],
            ]
            .concat(),
            Dialect::Sqlite => {
                let keys = script
                    .inputs
                    .iter()
                    .enumerate()
                    .filter(|(_, name)| script.target.merge_keys.contains(name));
                let keys = keys
                    .map(|(index, _)| format!("c{index}"))
                    .collect::<Vec<_>>()
                    .join(", ");
                // It has no hash join, and would read the whole staging table for each row of the
                // target.
                let index = format!(
                    "CREATE INDEX temp.airlock_keys ON {} ({keys})",
                    Dialect::Sqlite.table(&script.staging)
                );
                let first: Vec<String> = (!keys.is_empty())
                    .then_some(index)
                    .into_iter()
                    .chain(["BEGIN IMMEDIATE".into()])
                    .collect();
                [&first, &script.definitions[..], &script.changes, &commit].concat()
            }
            _ => [&begin, &script.definitions[..], &script.changes, &commit].concat(),
        };
        for (index, sql) in statements.iter().enumerate() {
            let Err(failure) = execute(connection, server.dialect, sql) else {
                continue;
            };
            // There may be no transaction left to undo.
            let _ = execute(connection, server.dialect, "ROLLBACK");
            let may_repeat =
                index + 1 == statements.len() && script.target.load_type == LoadType::Append;
            if may_repeat && failure.cause == Cause::Transient && server.file().is_none() {
                return Err(Failure::new(format!(
                    "it is not known whether the rows were committed: {failure}"
                ))
                .caused_by(Cause::CommitUnknown));
            }
            return Err(failure);
        }
        Ok(script.summary(*count))
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let dialect = self.server.dialect;
        let staging = &self.script.staging;
        if !Script::stages_apart(dialect)
            && let Err(failure) = execute(
                &mut self.connection,
                dialect,
                &format!("DROP TABLE IF EXISTS {}", dialect.table(staging)),
            )
        {
            tracing::warn!("the staging table {staging} is left behind: {failure}");
        }
    }
}

#[async_trait::async_trait]
impl Staged for Pending {
    async fn commit(mut self: Box<Self>) -> Result<String> {
        blocking(move || self.run().at(&self.server)).await
    }
}
