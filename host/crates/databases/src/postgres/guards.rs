//! What PostgreSQL would do to a load in silence.

use airlock_connectors::load::LoadType;
use airlock_dataflow::{Failure, Result};
use tokio_postgres::types::{Kind, Type};
use tokio_postgres::{Client, Column};

use super::{DIALECT, Postgres, failure};
use crate::{Script, Target};

/// Bytes of a name. The server cuts a longer one.
const NAME_BYTES: usize = 63;
/// The other tables whose rows change when those of table $1, or of its partitions, are deleted.
const FOLLOWERS: &str = "
    WITH own AS (SELECT to_regclass($1) AS id UNION SELECT relid FROM pg_partition_tree(to_regclass($1)))
    SELECT conrelid::regclass::text, conname::text FROM pg_constraint
    WHERE contype = 'f' AND confdeltype IN ('c', 'n', 'd')
      AND confrelid IN (SELECT id FROM own) AND conrelid NOT IN (SELECT id FROM own)
    ORDER BY 1, 2 LIMIT 1";

pub(super) fn check_name(target: &Target) -> Result<()> {
    let parts = DIALECT.parts(&target.table);
    match parts.iter().find(|part| part.len() > NAME_BYTES) {
        Some(part) => Err(Failure::new(format!(
            "PostgreSQL would cut the name {} to {NAME_BYTES} bytes, which another table may share; choose a shorter one",
            airlock_text::quoted(part)
        ))),
        None => Ok(()),
    }
}

/// An overwrite deletes rows, which a foreign key may pass on to its own table.
pub(super) async fn check_followers(server: &Postgres, target: &Target) -> Result<()> {
    if !matches!(
        target.load_type,
        LoadType::Overwrite | LoadType::PartitionOverwrite
    ) {
        return Ok(());
    }
    let client = server.connect().await?;
    let table = DIALECT.table(&target.table);
    let Some(row) = client
        .query_opt(FOLLOWERS, &[&table])
        .await
        .map_err(failure)?
    else {
        return Ok(());
    };
    let follower: String = row.try_get(0).map_err(failure)?;
    let key: String = row.try_get(1).map_err(failure)?;
    Err(Failure::new(format!(
        "`{}` of {} would delete or change rows of {follower}, by the ON DELETE action of its foreign key {key}; set `load_type: merge`",
        target.load_type.name(),
        target.table
    )))
}

/// The types that round a value to the size that a column gives them.
const ROUNDING: [Type; 6] = [
    Type::INTERVAL,
    Type::NUMERIC,
    Type::TIME,
    Type::TIMESTAMP,
    Type::TIMESTAMPTZ,
    Type::TIMETZ,
];

/// SQL that is true if `column` would round the value `staged`. None if it never does.
async fn rounding_condition(
    client: &Client,
    column: &Column,
    staged: &str,
) -> Result<Option<String>> {
    let own = column.type_();
    if *own == Type::MONEY {
        // Text with a currency's sign has no other reading to compare with.
        return Ok(Some(format!(
            "CASE WHEN {staged} ~ '^[-+]?[0-9]*[.]?[0-9]+(e[-+]?[0-9]+)?$'
             THEN {staged}::numeric::money::numeric <> {staged}::numeric END"
        )));
    }
    let item = match own.kind() {
        Kind::Array(item) => item,
        _ => own,
    };
    if column.type_modifier() < 0 || !ROUNDING.contains(item) {
        return Ok(None);
    }
    let sized = sized_type(client, column).await?;
    let whole = format!("{staged}::pg_catalog.{}", DIALECT.quote(own.name()));
    Ok(Some(format!("{whole}::{sized} <> {whole}")))
}

async fn sized_type(client: &Client, column: &Column) -> Result<String> {
    let id = column.type_().oid();
    let size = column.type_modifier();
    let row = client
        .query_one("SELECT format_type($1, $2)", &[&id, &size])
        .await;
    row.and_then(|row| row.try_get(0)).map_err(failure)
}

/// Fails if a column of the target would round a value of the staging table. A merge would then
/// not find its own key again.
pub(super) async fn check_values(client: &Client, script: &Script) -> Result<()> {
    if !script.exists {
        return Ok(());
    }
    let table = DIALECT.table(&script.target.table);
    let staging = DIALECT.table(&script.staging);
    let described = client
        .prepare(&format!("SELECT * FROM {table}"))
        .await
        .map_err(failure)?;
    for column in described.columns() {
        let mut existing = script.existing.iter();
        let Some(staged) = existing.find(|staged| staged.target_name == column.name()) else {
            continue;
        };
        let staged = &staged.staged_name;
        let Some(condition) = rounding_condition(client, column, staged).await? else {
            continue;
        };
        let query = format!("SELECT {staged}::text FROM {staging} WHERE {condition} LIMIT 1");
        if let Some(row) = client.query_opt(&query, &[]).await.map_err(failure)? {
            let value: String = row.try_get(0).map_err(failure)?;
            return Err(Failure::new(format!(
                "column `{}` is {}, and would round {}; round it first, or give the column more digits",
                column.name(),
                sized_type(client, column).await?,
                airlock_text::quoted(&value)
            )));
        }
    }
    Ok(())
}
