//! SQLite's values have types, and its columns only wishes. Its driver takes the types from the
//! first rows.

use adbc_driver_manager::ManagedConnection;
use airlock_contract::{parse_type, timestamp};
use airlock_dataflow::Result;
use arrow::datatypes::{DataType, Field, Schema, TimeUnit};

use super::{column, text_pairs};
use crate::{Column, Dialect, Loss, Relation, TableName};

/// The type that a column is seen as, and that in which it is sent.
fn types_of(declared: &str) -> Option<(DataType, DataType)> {
    let declared = declared.to_lowercase();
    if let Some(seen) = type_sent_as_text(&declared) {
        return Some((seen, DataType::Utf8));
    }
    // As SQLite finds a column's affinity.
    let stored = match declared.as_str() {
        "" => return None,
        name if name.contains("int") => DataType::Int64,
        name if ["real", "floa", "doub"]
            .iter()
            .any(|word| name.contains(word)) =>
        {
            DataType::Float64
        }
        name if name.contains("blob") => DataType::Binary,
        _ => DataType::Utf8,
    };
    Some((stored.clone(), stored))
}

/// The type that a `declared` name in lower case means, if SQLite has no such values of its own.
fn type_sent_as_text(declared: &str) -> Option<DataType> {
    let is_decimal = declared.contains("decimal") || declared.contains("numeric");
    if let Some(size) = declared.find('(').filter(|_| is_decimal) {
        let decimal = parse_type(&format!("decimal{}", &declared[size..]));
        return Some(decimal.unwrap_or(DataType::Utf8));
    }
    match declared {
        name if name.contains("bool") => Some(DataType::Boolean),
        name if name.contains("timestamp") => Some(timestamp()),
        name if name.contains("datetime") => Some(DataType::Timestamp(TimeUnit::Microsecond, None)),
        "date" => Some(DataType::Date32),
        "time" => Some(DataType::Time64(TimeUnit::Microsecond)),
        _ => None,
    }
}

/// Whether a column of this type turns text into a number where it can. These words in its name
/// prevent that.
fn has_numeric_affinity(declared: &str) -> bool {
    let declared = declared.to_lowercase();
    !["char", "clob", "text", "blob"]
        .iter()
        .any(|word| declared.contains(word))
}

/// SQL for a `value` as text. A cast alone would keep 15 digits of a REAL.
fn as_text(value: &str, seen: &DataType) -> String {
    let cast = format!("CAST({value} AS TEXT)");
    // Past a decimal's scale, more digits are only the noise of binary sums.
    let matters = match seen {
        DataType::Decimal128(_, scale) => format!("abs({value}) >= 1e{}", 15 - i32::from(*scale)),
        _ => "1".into(),
    };
    format!(
        "CASE WHEN typeof({value}) <> 'real' THEN {cast} \
         WHEN {matters} AND CAST(printf('%!.15g', {value}) AS REAL) <> {value} THEN printf('%!.17g', {value}) \
         ELSE printf('%!.15g', {value}) END"
    )
}

/// Each column's name and declared type.
fn declarations(
    connection: &mut ManagedConnection,
    table: &TableName,
) -> Result<Vec<(String, String)>> {
    let within = table
        .schema()
        .map(|schema| format!("{}.", Dialect::Sqlite.table(&schema)));
    let within = within.unwrap_or_default();
    let own = Dialect::Sqlite.quote(&Dialect::Sqlite.parts(table).pop().unwrap_or_default());
    text_pairs(
        connection,
        &format!("PRAGMA {within}table_xinfo({own})"),
        ["name", "type"],
    )
}

/// SQLite's name for the type of a column's first value that is not null, and its text unless it is
/// a blob.
fn first_value(
    connection: &mut ManagedConnection,
    relation: &Relation,
    name: &str,
) -> Result<Option<(String, String)>> {
    let from = relation.sql(Dialect::Sqlite);
    let sql = format!(
        "SELECT typeof({name}) AS kind, iif(typeof({name}) = 'text', substr({name}, 1, 40), '') AS text \
         FROM {from} WHERE {name} IS NOT NULL LIMIT 1"
    );
    Ok(text_pairs(connection, &sql, ["kind", "text"])?.pop())
}

/// The columns, by what a table declares; failing that, by the schema of the `first` rows.
pub(super) fn columns(
    connection: &mut ManagedConnection,
    relation: &Relation,
    first: &Schema,
) -> Result<Vec<Column>> {
    let declared = match relation {
        Relation::Table(table) => declarations(connection, table)?,
        Relation::Query(_) => Vec::new(),
    };
    let mut columns = Vec::new();
    for field in first.fields() {
        let mut found = column(field, Dialect::Sqlite);
        let kind = declared.iter().find(|(name, _)| name == field.name());
        let kind = kind.map_or("", |(_, kind)| kind);
        let types = match types_of(kind) {
            // The driver takes a column of nulls for one of integers.
            None if found.sent == DataType::Int64 => {
                first_value(connection, relation, &found.select)?
                    .and_then(|(kind, _)| types_of(&kind))
            }
            known => known,
        };
        if let Some((seen, sent)) = types {
            if matches!(seen, DataType::Timestamp(..)) {
                found.example =
                    first_value(connection, relation, &found.select)?.map(|(_, text)| text);
            }
            if sent == DataType::Utf8 {
                found.select = as_text(&found.select, &seen);
            }
            found.field = Field::new(field.name(), seen, true);
            found.sent = sent;
            found.loss =
                (!kind.is_empty() && has_numeric_affinity(kind)).then_some(Loss::NumericAffinity);
        }
        columns.push(found);
    }
    Ok(columns)
}

/// `sql` after one more row, which shows the driver the types. It would take a column that starts
/// with nulls for integers.
pub(super) fn with_types(sql: &str, sent: &Schema) -> String {
    let examples = sent.fields().iter().map(|field| match field.data_type() {
        DataType::Utf8 => "''",
        DataType::Float64 => "0.0",
        DataType::Binary => "x''",
        _ => "0",
    });
    let examples = Vec::from_iter(examples).join(", ");
    format!("SELECT {examples} UNION ALL {sql}")
}
