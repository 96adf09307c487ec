//! Airlock's access to PostgreSQL and, through ADBC, to warehouses.
//!
//! A [`Database`] is reached by [`Postgres`] settings or an [`Adbc`] driver. Its [`DatabaseSource`]
//! reads a table or a query. A load into a [`Target`] fills a staging table first; committing then
//! runs the [`Dialect`]'s own SQL in one transaction. Names are quoted, rows travel as data, and
//! the only values in SQL are numbers and dates of ours.

mod adbc;
mod conform;
mod dialect;
mod loading;
mod losses;
mod pairing;
mod postgres;
mod query_text;
mod sameness;
mod script;
mod source;
mod sql_server;
mod sqlite_moments;
mod target;

use std::fmt;
use std::sync::Arc;

use airlock_connectors::Staged;
use airlock_dataflow::{Parallelism, Result, Rows};
use arrow::datatypes::{DataType, Field, SchemaRef};

pub use self::adbc::{Adbc, driver_files};
pub use self::dialect::{Dialect, TableName};
use self::pairing::Loss;
pub use self::postgres::Postgres;
use self::script::Script;
pub use self::source::{DatabaseSource, Relation, is_whole};
pub use self::target::Target;

/// A column of a table or a query.
#[derive(Clone, Debug)]
struct Column {
    /// As the pipeline sees it.
    field: Field,
    /// The type in which the server sends it, and the SQL that asks for that.
    sent: DataType,
    select: String,
    /// The server's own type, where a value has to be cast to it.
    native: Option<String>,
    /// Whether the server does not settle its type, so that `output_schema` may.
    is_loose: bool,
    /// What the server would do in silence to some values that are stored in it.
    loss: Option<Loss>,
    /// How one of its timestamps is spelled, in SQLite.
    example: Option<String>,
}

impl Column {
    /// One that is sent as it is seen, and takes any value of its type.
    fn plain(field: Field, select: String) -> Self {
        Self {
            sent: field.data_type().clone(),
            field,
            select,
            native: None,
            is_loose: false,
            loss: None,
            example: None,
        }
    }
}

/// It prints as its address, without credentials.
#[async_trait::async_trait]
trait Server: fmt::Display + Send + Sync {
    fn dialect(&self) -> Dialect;

    /// None if it is a table that does not exist.
    async fn columns(&self, relation: &Relation) -> Result<Option<Vec<Column>>>;

    /// The table that the user means by `name`.
    async fn resolve(&self, name: &TableName) -> Result<TableName> {
        Ok(name.clone())
    }

    /// OpenLineage's namespace for it, and its name for `table` or else for the whole database.
    async fn lineage_name(&self, table: Option<&TableName>) -> Result<(String, String)>;

    /// A number that changes when `table` is truncated, rewritten or made anew.
    async fn storage_id(&self, _table: &TableName) -> Result<Option<i64>> {
        Ok(None)
    }

    /// Fails if a load into `target` would reach any other table.
    async fn check_target(&self, _target: &Target) -> Result<()> {
        Ok(())
    }

    /// Runs a query whose columns are about those of `sent`.
    fn read(self: Arc<Self>, query: String, sent: &SchemaRef, parallelism: Parallelism) -> Rows;

    /// Fills the script's staging table with `rows`. Committing runs the script.
    async fn stage(
        self: Arc<Self>,
        script: Script,
        rows: Rows,
        parallelism: Parallelism,
    ) -> Result<Box<dyn Staged>>;
}

/// A database to read or write. Nothing is connected until it is used.
#[derive(Clone)]
pub struct Database(Arc<dyn Server>);

impl Database {
    /// OpenLineage's namespace for it, and its name for `table` or else for the whole database.
    pub async fn lineage_name(&self, table: Option<&TableName>) -> Result<(String, String)> {
        let table = match table {
            Some(table) => Some(self.0.resolve(table).await?),
            None => None,
        };
        self.0.lineage_name(table.as_ref()).await
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
