//! PostgreSQL, by binary COPY.

mod connect;
mod decode;
mod encode;
mod environment;
mod guards;
mod identity;
mod tls;
mod types;

use std::sync::Arc;
use std::time::Duration;

use airlock_connectors::Staged;
use airlock_connectors::load::LoadType;
use airlock_dataflow::{Cause, Failure, Parallelism, Result, Rows};
use arrow::datatypes::SchemaRef;
use futures::{SinkExt, TryStreamExt};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

pub use self::connect::Postgres;
pub(crate) use self::types::kept_type;
use crate::{Column, Dialect, Relation, Script, Server, TableName, Target};

const DIALECT: Dialect = Dialect::Postgres;

fn failure(error: tokio_postgres::Error) -> Failure {
    let Some(refusal) = error.as_db_error() else {
        let failure = Failure::with_sources(&error);
        let lasting = [
            "certificate",
            "support TLS",
            "configuration",
            "authentication",
        ];
        let lasts = lasting.iter().any(|word| failure.message.contains(word));
        return failure.caused_by(if lasts {
            Cause::Permanent
        } else {
            Cause::Transient
        });
    };
    let lines = [
        Some(refusal.message()),
        refusal.detail(),
        refusal.hint(),
        refusal.where_(),
    ];
    // A lost connection, a deadlock, a lack of resources, a lock's time-out, and a server that
    // stops or starts.
    let passes = ["08", "40", "53", "55P03", "57P"]
        .iter()
        .any(|class| refusal.code().code().starts_with(class));
    Failure::new(lines.into_iter().flatten().collect::<Vec<_>>().join("; ")).caused_by(if passes {
        Cause::Transient
    } else {
        Cause::Permanent
    })
}

/// Whether `finder`, a function such as `to_regclass`, knows `name`.
async fn exists(client: &Client, finder: &str, name: &TableName) -> Result<bool> {
    let query = format!("SELECT {finder}($1) IS NOT NULL");
    let row = client.query_one(&query, &[&DIALECT.table(name)]).await;
    row.and_then(|row| row.try_get(0)).map_err(failure)
}

#[async_trait::async_trait]
impl Server for Postgres {
    fn dialect(&self) -> Dialect {
        DIALECT
    }

    async fn columns(&self, relation: &Relation) -> Result<Option<Vec<Column>>> {
        let client = self.connect().await?;
        if let Relation::Query(query) = relation {
            // What is a statement on its own cannot reach out of the brackets that it is put in.
            client.prepare(query).await.map_err(failure)?;
        }
        match client
            .prepare(&format!("SELECT * FROM {}", relation.sql(DIALECT)))
            .await
        {
            Ok(statement) => Ok(Some(
                statement.columns().iter().map(types::column).collect(),
            )),
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }

    /// A name is taken as it is written. But where only its lower case exists, that is meant, as
    /// it would be in SQL.
    async fn resolve(&self, name: &TableName) -> Result<TableName> {
        if name.lowered(usize::MAX) == *name {
            return Ok(name.clone());
        }
        let client = self.connect().await?;
        let mut name = name.clone();
        if let Some(schema) = name.schema().filter(|schema| schema.0.len() == 1)
            && !exists(&client, "to_regnamespace", &schema).await?
            && exists(&client, "to_regnamespace", &schema.lowered(1)).await?
        {
            name = name.lowered(1);
        }
        let mut lower = name.clone();
        lower.0.pop();
        lower.0.extend(name.lowered(usize::MAX).0.pop());
        if !exists(&client, "to_regclass", &name).await?
            && exists(&client, "to_regclass", &lower).await?
        {
            return Ok(lower);
        }
        Ok(name)
    }

    async fn lineage_name(&self, table: Option<&TableName>) -> Result<(String, String)> {
        const PLACE: &str = "SELECT current_database()::text, coalesce(
            (SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE pg_class.oid = to_regclass($1)),
            current_schema(), '')::text";
        let (host, port) = self.servers().into_iter().next().unwrap_or_default();
        let quoted = table.map(|table| DIALECT.table(table));
        let row = self
            .connect()
            .await?
            .query_one(PLACE, &[&quoted])
            .await
            .map_err(failure)?;
        let database: String = row.try_get(0).map_err(failure)?;
        let schema: String = row.try_get(1).map_err(failure)?;
        let name = match table {
            Some(table) => DIALECT.qualified(table, [Some(&database), Some(&schema)]),
            None => database,
        };
        Ok((format!("postgres://{host}:{port}"), name))
    }

    async fn storage_id(&self, table: &TableName) -> Result<Option<i64>> {
        let query = "SELECT pg_relation_filenode(to_regclass($1))::bigint";
        let row = self
            .connect()
            .await?
            .query_one(query, &[&DIALECT.table(table)])
            .await;
        row.and_then(|row| row.try_get(0)).map_err(failure)
    }

    async fn check_target(&self, target: &Target) -> Result<()> {
        guards::check_name(target)?;
        guards::check_followers(self, target).await
    }

    fn read(self: Arc<Self>, query: String, sent: &SchemaRef, parallelism: Parallelism) -> Rows {
        let schema = Arc::clone(sent);
        Rows::deferred(sent, async move {
            let client = self.connect().await?;
            client
                .batch_execute("BEGIN READ ONLY; SET LOCAL extra_float_digits = 3")
                .await
                .map_err(failure)?;
            let copy = client
                .copy_out(&format!("COPY ({query}) TO STDOUT (FORMAT binary)"))
                .await
                .map_err(failure)?;
            Ok(decode::rows(client, copy, &schema, parallelism))
        })
    }

    async fn stage(
        self: Arc<Self>,
        script: Script,
        rows: Rows,
        parallelism: Parallelism,
    ) -> Result<Box<dyn Staged>> {
        let client = self.connect().await?;
        let staging = DIALECT.table(&script.staging);
        let mut columns = Vec::new();
        for field in rows.schema().fields() {
            let column_type = DIALECT.column_type(field.data_type())?;
            columns.push(format!("{} {column_type}", field.name()));
        }
        let columns = columns.join(", ");
        let begin = format!("BEGIN; CREATE TEMPORARY TABLE {staging} ({columns}) ON COMMIT DROP");
        client.batch_execute(&begin).await.map_err(failure)?;
        let copy = client
            .copy_in(&format!("COPY {staging} FROM STDIN (FORMAT binary)"))
            .await
            .map_err(failure)?;
        let mut copy = std::pin::pin!(copy);
        let names = script.inputs.clone();
        let encoded = parallelism.map(rows.numbered(), move |(batch, before)| {
            encode::rows(&batch, &names, before)
        });
        let mut encoded = std::pin::pin!(encoded);
        copy.send(encode::HEADER).await.map_err(failure)?;
        while let Some(bytes) = encoded.try_next().await? {
            copy.send(bytes).await.map_err(failure)?;
        }
        copy.send(encode::TRAILER).await.map_err(failure)?;
        let count = copy.finish().await.map_err(failure)?;
        // Undoing it gives up its lock on the target, which other loads would wait for until the
        // commit.
        client
            .batch_execute("SAVEPOINT staged")
            .await
            .map_err(failure)?;
        guards::check_values(&client, &script).await?;
        client
            .batch_execute("ROLLBACK TO staged; RELEASE staged")
            .await
            .map_err(failure)?;
        Ok(Box::new(Pending {
            server: self,
            client,
            script,
            count,
        }))
    }
}

/// An open transaction. Dropping it closes the connection, which undoes it.
struct Pending {
    server: Arc<Postgres>,
    client: Client,
    script: Script,
    count: u64,
}

impl Pending {
    /// Does all but commit, and gives the transaction's number.
    async fn apply(&self) -> Result<i64, tokio_postgres::Error> {
        let Script {
            target,
            exists,
            staging,
            definitions,
            changes,
            ..
        } = &self.script;
        let mut first = vec![format!("ANALYZE {}", DIALECT.table(staging))];
        if *exists && target.load_type != LoadType::Append {
            // Readers go on; another load waits, and then sees this one's rows.
            first.push(format!(
                "LOCK TABLE {} IN SHARE ROW EXCLUSIVE MODE",
                DIALECT.table(&target.table)
            ));
        }
        if let Some(schema) = target.table.schema().filter(|_| !exists) {
            self.make_schema(&schema).await?;
        }
        for statement in first.iter().chain(definitions).chain(changes) {
            self.client.execute(statement, &[]).await?;
        }
        if *exists && target.load_type == LoadType::Merge {
            identity::advance_sequences(&self.client, &self.script).await?;
        }
        self.client
            .query_one("SELECT txid_current()", &[])
            .await?
            .try_get(0)
    }

    /// Even asking for a schema that is there takes the right to make one.
    async fn make_schema(&self, schema: &TableName) -> Result<(), tokio_postgres::Error> {
        const FIND: &str = "SELECT FROM pg_namespace WHERE nspname = $1";
        let name = DIALECT.parts(schema).pop().unwrap_or_default();
        if self.client.query_opt(FIND, &[&name]).await?.is_some() {
            return Ok(());
        }
        // Held until the commit: another load waits here, and then finds the schema.
        let lock = "SELECT pg_advisory_xact_lock(hashtext('airlock schema'), hashtext($1))";
        self.client.execute(lock, &[&name]).await?;
        if self.client.query_opt(FIND, &[&name]).await?.is_none() {
            let create = format!("CREATE SCHEMA {}", DIALECT.quote(&name));
            self.client.execute(&create, &[]).await?;
        }
        Ok(())
    }

    /// Whether a transaction whose answer was lost has committed, if the server can tell.
    async fn fate(&self, number: i64) -> Option<bool> {
        for _ in 0..30 {
            let asked = async {
                self.server
                    .connect()
                    .await
                    .ok()?
                    .query_one("SELECT txid_status($1)", &[&number])
                    .await
                    .ok()
            };
            match asked
                .await
                .and_then(|row| row.try_get::<_, String>(0).ok())
                .as_deref()
            {
                Some("committed") => return Some(true),
                Some("aborted") => return Some(false),
                _ => tokio::time::sleep(Duration::from_millis(500)).await,
            }
        }
        None
    }
}

#[async_trait::async_trait]
impl Staged for Pending {
    async fn commit(self: Box<Self>) -> Result<String> {
        let located = |error| airlock_dataflow::Context::at(Err(failure(error)), &self.server);
        let number = match self.apply().await {
            Ok(number) => number,
            Err(error) => return located(error),
        };
        if let Err(error) = self.client.batch_execute("COMMIT").await {
            match self.fate(number).await {
                Some(true) => {}
                Some(false) => return located(error),
                None => {
                    let server = &self.server;
                    let advice = format!("SELECT txid_status({number})");
                    let message = format!(
                        "{server} was lost during the commit; `{advice}` tells whether it happened"
                    );
                    return Err(Failure::new(message).caused_by(Cause::CommitUnknown));
                }
            }
        }
        Ok(self.script.summary(self.count))
    }
}
