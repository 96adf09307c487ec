//! What only SQL Server needs.

/// A name as a string, for the functions that look one up.
fn literal(name: &str) -> String {
    format!("N'{}'", name.replace('\'', "''"))
}

/// What must come before an INSERT in its batch, if one of `keys` is the identity column.
pub(crate) fn allow_identity<'a>(table: &str, keys: impl Iterator<Item = &'a str>) -> String {
    let keys: Vec<String> = keys.map(literal).collect();
    format!(
        "IF EXISTS (SELECT 1 FROM sys.identity_columns WHERE object_id = OBJECT_ID({}) AND name IN ({})) \
         SET IDENTITY_INSERT {table} ON; ",
        literal(table),
        keys.join(", ")
    )
}
