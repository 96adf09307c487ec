//! What PostgreSQL would do to a load in silence.

use airlock_connectors::load::LoadType;
use airlock_dataflow::{Failure, Result};
use tokio_postgres::Client;

use super::{DIALECT, failure};
use crate::Target;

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
pub(super) async fn check_followers(client: &Client, target: &Target) -> Result<()> {
    if !matches!(
        target.load_type,
        LoadType::Overwrite | LoadType::PartitionOverwrite
    ) {
        return Ok(());
    }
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
