//! Any system with an ADBC driver. Its calls block, so they are made on threads that may.

mod bigquery;
mod driver;
mod duckdb;
mod libraries;
mod lineage;
mod load;
mod place;
mod sqlite;

use std::sync::Arc;

use adbc_core::error::{Error, Status};
use adbc_core::{Connection, Statement};
use adbc_driver_manager::{ManagedConnection, ManagedStatement};
use airlock_connectors::Staged;
use airlock_dataflow::{Cause, Failure, Parallelism, Result, Rows, blocking, on_thread};
use arrow::array::RecordBatchReader;
use arrow::datatypes::{Field, SchemaRef};
use arrow::util::display::array_value_to_string;

pub use self::driver::Adbc;
pub use self::libraries::driver_files;
use crate::conform::plain;
use crate::{Column, Dialect, Loss, Relation, Script, Server, TableName};

fn failure(error: Error) -> Failure {
    let text = error.message.trim();
    let is_busy = [
        "database is locked",
        "Could not set lock",
        "connection refused",
        "connection reset",
        "deadlock",
    ];
    let passes =
        error.status == Status::Timeout || is_busy.iter().any(|words| text.contains(words));
    Failure::new(text).caused_by(if passes {
        Cause::Transient
    } else {
        Cause::Permanent
    })
}

fn statement(connection: &mut ManagedConnection, sql: &str) -> Result<ManagedStatement> {
    tracing::debug!("{sql}");
    let mut statement = connection.new_statement().map_err(failure)?;
    statement
        .set_sql_query(sql)
        .map(|()| statement)
        .map_err(failure)
}

fn finish(mut statement: ManagedStatement, dialect: Dialect) -> Result<()> {
    // BigQuery runs a statement as a job. Only asking for its answer is sure to wait for the job,
    // and to see it fail.
    if dialect == Dialect::BigQuery {
        return statement
            .execute()
            .map_err(failure)?
            .try_for_each(|batch| Ok(batch.map(drop)?));
    }
    statement.execute_update().map(drop).map_err(failure)
}

fn execute(connection: &mut ManagedConnection, dialect: Dialect, sql: &str) -> Result<()> {
    finish(statement(connection, sql)?, dialect)
}

/// Hands the answer to `read` while its statement lives.
fn query<T>(
    connection: &mut ManagedConnection,
    sql: &str,
    read: impl FnOnce(&mut dyn RecordBatchReader) -> Result<T>,
) -> Result<T> {
    let mut statement = statement(connection, sql)?;
    let mut answer = statement.execute().map_err(failure)?;
    read(&mut answer)
}

/// Two columns of text from the answer to `sql`.
fn text_pairs(
    connection: &mut ManagedConnection,
    sql: &str,
    names: [&str; 2],
) -> Result<Vec<(String, String)>> {
    query(connection, sql, |answer| {
        let mut pairs = Vec::new();
        for batch in answer {
            let batch = batch?;
            let [first, second] = names.map(|name| batch.column_by_name(name));
            let (Some(first), Some(second)) = (first, second) else {
                continue;
            };
            for row in 0..batch.num_rows() {
                pairs.push((
                    array_value_to_string(first, row)?,
                    array_value_to_string(second, row)?,
                ));
            }
        }
        Ok(pairs)
    })
}

fn column(field: &Field, dialect: Dialect) -> Column {
    let extension = field.extension_type_name().unwrap_or_default();
    let native = ["geography", "json"]
        .into_iter()
        .find(|name| dialect == Dialect::BigQuery && extension.ends_with(name));
    let seen = Field::new(field.name(), plain(field.data_type()), true);
    Column {
        native: native.map(str::to_uppercase),
        is_loose: dialect == Dialect::Sqlite,
        loss: Loss::of_type(field.data_type()),
        ..Column::plain(seen, dialect.quote(field.name()))
    }
}

#[async_trait::async_trait]
impl Server for Adbc {
    fn dialect(&self) -> Dialect {
        self.dialect
    }

    async fn columns(&self, relation: &Relation) -> Result<Option<Vec<Column>>> {
        let server = self.clone();
        let relation = relation.clone();
        blocking(move || describe(&server, &relation)).await
    }

    async fn lineage_name(&self, table: Option<&TableName>) -> Result<(String, String)> {
        Ok(lineage::name_of(self, table))
    }

    fn read(self: Arc<Self>, sql: String, sent: &SchemaRef, _: Parallelism) -> Rows {
        // SQLite's driver takes the types from the first row, so one is made up, and dropped again.
        let is_sqlite = self.dialect == Dialect::Sqlite;
        let sql = if is_sqlite {
            sqlite::with_types(&sql, sent)
        } else {
            sql
        };
        let mut made_up_rows = usize::from(is_sqlite);
        let batches = on_thread(2, move |send| {
            query(&mut self.connect()?, &sql, |answer| {
                for batch in answer {
                    let batch = batch?;
                    let skipped = std::mem::take(&mut made_up_rows).min(batch.num_rows());
                    if !send(batch.slice(skipped, batch.num_rows() - skipped)) {
                        break;
                    }
                }
                Ok(())
            })
        });
        Rows::new(sent, batches)
    }

    async fn stage(
        self: Arc<Self>,
        script: Script,
        rows: Rows,
        _: Parallelism,
    ) -> Result<Box<dyn Staged>> {
        load::stage(self, script, rows).await
    }
}

/// The columns of `relation`. None if it is a table that does not exist.
fn describe(server: &Adbc, relation: &Relation) -> Result<Option<Vec<Column>>> {
    // Connecting would make the file.
    if server.file().is_some_and(|file| !file.exists()) {
        return server.driver().map(|_| None);
    }
    let dialect = server.dialect;
    let mut connection = server.connect()?;
    let from = relation.select("*", dialect);
    let sql = match dialect {
        Dialect::Sqlite => format!("{from} LIMIT 1000"),
        // Apache's driver names no columns for an answer without rows, so this has one, of nulls.
        Dialect::BigQuery => {
            format!("SELECT r.* FROM (SELECT 1) o LEFT JOIN ({from} WHERE 1 = 0) r ON TRUE")
        }
        _ => format!("{from} WHERE 1 = 0"),
    };
    let is_table = matches!(relation, Relation::Table(_));
    let schema = match query(&mut connection, &sql, |answer| Ok(answer.schema())) {
        Err(failure) if is_table && tells_of_missing_table(&failure) => return Ok(None),
        answer => answer?,
    };
    Ok(Some(match dialect {
        Dialect::Sqlite => sqlite::columns(&mut connection, relation, &schema)?,
        Dialect::DuckDb => duckdb::columns(&mut connection, &from, &schema)?,
        _ => schema
            .fields()
            .iter()
            .map(|field| column(field, dialect))
            .collect(),
    }))
}

/// Drivers do not agree on a status for a table that is not there.
fn tells_of_missing_table(failure: &Failure) -> bool {
    const PHRASES: [&str; 4] = [
        "does not exist",
        "no such table",
        "not found",
        "invalid object name",
    ];
    let text = failure.message.to_lowercase();
    PHRASES.iter().any(|phrase| text.contains(phrase))
}
