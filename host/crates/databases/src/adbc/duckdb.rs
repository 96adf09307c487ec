//! DuckDB's types that its driver sends garbled. They travel as text or as a decimal.

use adbc_driver_manager::ManagedConnection;
use airlock_dataflow::Result;
use arrow::datatypes::{DataType, Field, Schema};

use super::{column, query, text_pairs};
use crate::{Column, Dialect};

const WIDEST_DECIMAL: &str = "DECIMAL(38,0)";
/// Each with the type that it is asked for in. A cast to the decimal fails for a 39th digit.
const GARBLED: [(&str, &str); 6] = [
    ("TIME WITH TIME ZONE", "VARCHAR"),
    ("BIT", "VARCHAR"),
    ("BIGNUM", "VARCHAR"),
    ("VARINT", "VARCHAR"),
    ("UHUGEINT", WIDEST_DECIMAL),
    ("HUGEINT", WIDEST_DECIMAL),
];

/// The type `declared`, with no garbled one at any depth.
fn sendable(declared: &str) -> String {
    let mut sent = String::new();
    let mut rest = declared;
    let mut quote = None;
    while let Some(next) = rest.chars().next() {
        let may_start = quote.is_none() && (sent.is_empty() || sent.ends_with([' ', '(']));
        // A field's name is followed by a space, and a type is not.
        let found = GARBLED
            .iter()
            .filter(|_| may_start)
            .find_map(|(garbled, other)| {
                let after = rest.strip_prefix(garbled)?;
                (after.is_empty() || after.starts_with([',', ')', '['])).then_some((*other, after))
            });
        if let Some((other, after)) = found {
            sent.push_str(other);
            rest = after;
            continue;
        }
        quote = match (quote, next) {
            (None, '"' | '\'') => Some(next),
            (Some(open), _) if open == next => None,
            _ => quote,
        };
        sent.push(next);
        rest = &rest[next.len_utf8()..];
    }
    sent
}

/// The columns of the query `all`, of which the driver gives `schema`.
pub(super) fn columns(
    connection: &mut ManagedConnection,
    all: &str,
    schema: &Schema,
) -> Result<Vec<Column>> {
    let declared = text_pairs(
        connection,
        &format!("DESCRIBE {all}"),
        ["column_name", "column_type"],
    )?;
    let mut columns = Vec::new();
    for (field, (_, declared)) in schema.fields().iter().zip(declared) {
        let mut found = column(field, Dialect::DuckDb);
        let sent = sendable(&declared);
        if declared == "VARCHAR" {
            found.native = Some(declared);
        } else if declared == "UHUGEINT" {
            // As text, a value that is too long is refused by name, or read by `output_schema`.
            found.select = format!("CAST({} AS VARCHAR)", found.select);
            found.sent = DataType::Utf8;
            found.is_loose = true;
        } else if sent != declared {
            let typed = query(
                connection,
                &format!("SELECT CAST(NULL AS {sent})"),
                |answer| Ok(answer.schema()),
            )?;
            let field = Field::new(field.name(), typed.field(0).data_type().clone(), true);
            found = Column {
                select: format!("CAST({} AS {sent})", found.select),
                native: Some(declared),
                ..column(&field, Dialect::DuckDb)
            };
        }
        columns.push(found);
    }
    Ok(columns)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_types_are_replaced() {
        assert_eq!(
            sendable("STRUCT(UHUGEINT BIT[], \"a BIT,\" ENUM('x BIT)'), m MAP(BIT, UHUGEINT))"),
            "STRUCT(UHUGEINT VARCHAR[], \"a BIT,\" ENUM('x BIT)'), m MAP(VARCHAR, DECIMAL(38,0)))"
        );
    }
}
