//! Whether a dimension's value has changed, whatever its column's collation takes for equal.

use arrow::datatypes::DataType;

use crate::Dialect;
use crate::pairing::Pairing;
use crate::sqlite_moments::{is_moment, normal_form};

/// SQL that is true if `old` and `new` are the same. Nulls are the same as one another, and so are
/// the values of types with no `=` that are spelled alike.
pub(crate) fn same(old: &str, new: &str, pairing: &Pairing, dialect: Dialect) -> String {
    let native = pairing.native.as_deref().unwrap_or_default();
    let is_native = |names: &[&str]| names.iter().any(|name| native.contains(name));
    let is_text = *pairing.field.data_type() == DataType::Utf8;
    match dialect {
        Dialect::Postgres
            if is_native(&["json", "xml", "text", "varchar"]) && !is_native(&["jsonb"]) =>
        {
            format!("CAST({old} AS text) COLLATE \"C\" IS NOT DISTINCT FROM CAST({new} AS text)")
        }
        Dialect::DuckDb if native == "VARCHAR" => {
            format!("(encode({old}) IS NOT DISTINCT FROM encode({new}))")
        }
        Dialect::BigQuery
            if is_text
                || pairing.is_nested
                || new.starts_with("ST_")
                || new.starts_with("PARSE_") =>
        {
            format!("TO_JSON_STRING({old}) = TO_JSON_STRING({new})")
        }
        Dialect::Sqlite if is_moment(pairing.field.data_type()) => {
            format!("{} IS {}", normal_form(old), normal_form(new))
        }
        Dialect::Sqlite => format!("{old} IS {new} COLLATE BINARY"),
        Dialect::SqlServer if is_text => {
            // IIF gives the new value the column's own type, such as that of a GUID.
            let [old, new] = [old.to_owned(), format!("IIF(1 = 1, {new}, {old})")].map(|value| {
                format!("CAST({value} AS NVARCHAR(MAX)) COLLATE Latin1_General_100_BIN2")
            });
            format!("EXISTS (SELECT {old} INTERSECT SELECT {new})")
        }
        Dialect::SqlServer => format!("EXISTS (SELECT {old} INTERSECT SELECT {new})"),
        _ => format!("({old} IS NOT DISTINCT FROM {new})"),
    }
}
