//! An identity column's sequence after a merge that brought its own keys.

use tokio_postgres::{Client, Error};

use super::DIALECT;
use crate::Script;

/// The rising sequences of table $1's identity columns that this login may move.
const SEQUENCES: &str = "
    SELECT attname::text, seqrelid FROM pg_attribute
    JOIN pg_sequence ON seqrelid = CASE WHEN attidentity <> '' THEN pg_get_serial_sequence($1, attname)::regclass END
    WHERE attrelid = to_regclass($1) AND NOT attisdropped AND seqincrement > 0
      AND has_sequence_privilege(seqrelid, 'UPDATE') AND has_sequence_privilege(seqrelid, 'SELECT, USAGE')";

/// Moves each past the table's keys, so that the next row which the server numbers is not refused.
pub(super) async fn advance_sequences(client: &Client, script: &Script) -> Result<(), Error> {
    let table = DIALECT.table(&script.target.table);
    for row in client.query(SEQUENCES, &[&table]).await? {
        let name: String = row.try_get(0)?;
        let sequence: u32 = row.try_get(1)?;
        if script
            .existing
            .iter()
            .all(|column| column.target_name != name)
        {
            continue;
        }
        let advance = format!(
            "SELECT setval(seqrelid, greatest_key) FROM pg_sequence, (SELECT max({}) AS greatest_key FROM {table}) keys
             WHERE seqrelid = {sequence} AND greatest_key <= seqmax
               AND greatest_key >= coalesce(pg_sequence_last_value(seqrelid), seqstart)",
            DIALECT.quote(&name)
        );
        client.execute(&advance, &[]).await?;
    }
    Ok(())
}
