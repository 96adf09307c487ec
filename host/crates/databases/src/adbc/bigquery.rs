//! Filling a staging table with a BigQuery driver that has no bulk ingestion, such as Apache's.
//!
//! Each INSERT is a job of its own, so rows go thousands at a time, as JSON in one bound parameter.

use std::sync::Arc;

use adbc_core::Statement;
use adbc_driver_manager::ManagedConnection;
use airlock_dataflow::{Context, Result};
use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, StructArray};
use arrow::datatypes::{DataType, Schema};
use arrow::util::display::array_value_to_string;
use serde_json::Value;

use super::{execute, failure, finish, statement};
use crate::Dialect::BigQuery;
use crate::TableName;

/// A request may have 10 MB, and escaping can double a parameter.
const PARAMETER_BYTES: usize = 4_000_000;

/// Lists and structs are arrays, and all else is text, so that no digit is lost.
fn encoded(array: &dyn Array, row: usize) -> Result<Value> {
    Ok(match array.data_type() {
        _ if array.is_null(row) => Value::Null,
        DataType::List(_) => {
            let items = array.as_list::<i32>().value(row);
            (0..items.len())
                .map(|index| encoded(&items, index))
                .collect::<Result<_>>()?
        }
        DataType::Struct(_) => array
            .as_struct()
            .columns()
            .iter()
            .map(|part| encoded(part, row))
            .collect::<Result<_>>()?,
        _ => array_value_to_string(array, row)?.into(),
    })
}

/// SQL for the value that [`encoded`] put at `path` in `json`.
fn decoded(json: &str, path: &str, data_type: &DataType) -> Result<String> {
    let text = format!("JSON_VALUE({json}, '{path}')");
    let unless_null =
        |value| format!("IF(JSON_QUERY_ARRAY({json}, '{path}') IS NULL, NULL, {value})");
    Ok(match data_type {
        DataType::List(item) => {
            let items = format!(
                "UNNEST(JSON_QUERY_ARRAY({json}, '{path}')) AS {json}i WITH OFFSET AS {json}n"
            );
            let item = decoded(&format!("{json}i"), "$", item.data_type())?;
            format!("ARRAY(SELECT {item} FROM {items} ORDER BY {json}n)")
        }
        DataType::Struct(fields) => {
            let members = fields.iter().enumerate().map(|(index, field)| {
                let value = decoded(json, &format!("{path}[{index}]"), field.data_type())?;
                Ok(format!("{value} AS {}", BigQuery.quote(field.name())))
            });
            unless_null(format!(
                "STRUCT({})",
                members.collect::<Result<Vec<_>>>()?.join(", ")
            ))
        }
        DataType::Binary => format!("FROM_HEX({text})"),
        other => format!("CAST({text} AS {})", BigQuery.column_type(other)?),
    })
}

pub(super) fn fill(
    connection: &mut ManagedConnection,
    staging: &TableName,
    schema: &Schema,
    batches: impl Iterator<Item = RecordBatch>,
) -> Result<()> {
    let table = BigQuery.table(staging);
    let mut columns = Vec::new();
    let mut values = Vec::new();
    for (index, field) in schema.fields().iter().enumerate() {
        columns.push(format!(
            "{} {}",
            field.name(),
            BigQuery.column_type(field.data_type())?
        ));
        values.push(decoded("r", &format!("$[{index}]"), field.data_type())?);
    }
    execute(
        connection,
        BigQuery,
        &format!("CREATE TABLE {table} ({})", columns.join(", ")),
    )?;
    let insert = format!(
        "INSERT INTO {table} SELECT {} FROM UNNEST(JSON_QUERY_ARRAY(?)) AS r",
        values.join(", ")
    );
    // Each row in it has a comma in front.
    let mut waiting = String::new();
    for batch in batches.map(StructArray::from) {
        for row in 0..batch.len() {
            let row = format!(",{}", encoded(&batch, row)?);
            if !waiting.is_empty() && waiting.len() + row.len() > PARAMETER_BYTES {
                insert_rows(connection, &insert, &std::mem::take(&mut waiting)[1..])?;
            }
            waiting += &row;
        }
    }
    if waiting.is_empty() {
        Ok(())
    } else {
        insert_rows(connection, &insert, &waiting[1..])
    }
}

/// Runs `insert` on `rows`, which are JSON values with commas between them.
fn insert_rows(connection: &mut ManagedConnection, insert: &str, rows: &str) -> Result<()> {
    let parameter: ArrayRef = Arc::new(StringArray::from(vec![format!("[{rows}]")]));
    let parameters = RecordBatch::try_from_iter([("rows", parameter)])?;
    let mut statement = statement(connection, insert)?;
    statement.bind(parameters).map_err(failure)?;
    finish(statement, BigQuery).at("filling the staging table")
}

#[cfg(test)]
mod tests {
    use arrow::array::ListArray;
    use arrow::datatypes::Int64Type;

    use super::*;

    #[test]
    fn numbers_travel_as_text_and_lists_keep_their_order() {
        let lists = ListArray::from_iter_primitive::<Int64Type, _, _>([
            Some([Some(i64::MAX), Some(1)]),
            None,
        ]);
        assert_eq!(
            encoded(&lists, 0).unwrap().to_string(),
            r#"["9223372036854775807","1"]"#
        );
        assert_eq!(encoded(&lists, 1).unwrap(), Value::Null);
        assert_eq!(
            decoded("r", "$[0]", lists.data_type()).unwrap(),
            "ARRAY(SELECT CAST(JSON_VALUE(ri, '$') AS INT64) \
             FROM UNNEST(JSON_QUERY_ARRAY(r, '$[0]')) AS ri WITH OFFSET AS rn ORDER BY rn)"
        );
    }
}
