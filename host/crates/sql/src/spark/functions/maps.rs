//! Functions on maps.

use std::collections::BTreeSet;

use airlock_contract::list_of;
use arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::arrays::kept;
use crate::spark::definition::{Computed, Definition, plan, row, template};
use crate::spark::kernel::Row;
use crate::spark::planner::Context;
use crate::spark::types::{entry_of, fields_of, item_of, struct_of};
use crate::spark::value::Value;

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("map(any, any, any...)", map),
    row("map_from_arrays(array<K>, array<V>) -> map<K, V>", |row| {
        if row.items(0).len() != row.items(1).len() {
            return Err("there are not as many keys as values".into());
        }
        new_map(
            row.items(0)
                .iter()
                .cloned()
                .zip(row.items(1).iter().cloned()),
        )
    }),
    plan("map_from_entries(array<any>)", from_entries),
    row("_map_of_entries(array<any>)", |row| match row.items(0) {
        entries if entries.iter().any(Value::is_null) => Ok(Value::Null),
        entries => new_map(
            entries
                .iter()
                .map(|entry| (entry.items()[0].clone(), entry.items()[1].clone())),
        ),
    }),
    row("map_concat(map<K, V>, map<K, V>...) -> map<K, V>", |row| {
        new_map(row.all().flat_map(Value::entries).cloned())
    }),
    row("size cardinality(map<any, any>) -> int", |row| {
        Ok(row.entries(0).len().into())
    }),
    row(
        "element_at try_element_at _lookup(map<K, V>, K) -> V",
        |row| Ok(find(row).cloned().into()),
    ),
    row("map_contains_key(map<K, V>, K) -> boolean", |row| {
        Ok(find(row).is_some().into())
    }),
    row("map_keys(map<K, V>) -> array<K>", |row| {
        Ok(row.entries(0).iter().map(|(key, _)| key.clone()).collect())
    }),
    row("map_values(map<K, V>) -> array<V>", |row| {
        Ok(row
            .entries(0)
            .iter()
            .map(|(_, value)| value.clone())
            .collect())
    }),
    plan("map_entries(map<any, any>)", entries),
    row("_entries(map<any, any>)", |row| {
        Ok(row
            .entries(0)
            .iter()
            .cloned()
            .map(|(key, value)| Value::Struct(vec![key, value]))
            .collect())
    }),
    template(
        "map_filter(any, any)",
        "_keep_entries($1, _each(map_entries($1), $2))",
    ),
    row(
        "_keep_entries(map<K, V>, array<boolean>) -> map<K, V>",
        |row| Ok(Value::Map(kept(row.entries(0), row.items(1)).collect())),
    ),
    template(
        "transform_keys(any, any)",
        "map_from_arrays(_each(map_entries($1), $2), map_values($1))",
    ),
    template(
        "transform_values(any, any)",
        "map_from_arrays(map_keys($1), _each(map_entries($1), $2))",
    ),
];

/// A key may not be null, nor come twice.
pub(super) fn new_map<'a>(entries: impl Iterator<Item = (Value<'a>, Value<'a>)>) -> Computed<'a> {
    let entries = Vec::from_iter(entries);
    let keys = BTreeSet::from_iter(entries.iter().map(|(key, _)| key));
    if keys.contains(&Value::Null) {
        return Err("a key is null".into());
    }
    if keys.len() < entries.len() {
        return Err("a key comes twice".into());
    }
    Ok(Value::Map(entries))
}

fn find<'a>(row: &Row<'a>) -> Option<&'a Value<'a>> {
    let mut entries = row.entries(0).iter();
    entries
        .find(|(key, _)| key == row.value(1))
        .map(|(_, value)| value)
}

fn map(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    if !arguments.len().is_multiple_of(2) {
        return plan_err!("`map` takes a value for each key");
    }
    let every_other = |first: usize| {
        context.apply(
            "array",
            arguments.iter().skip(first).step_by(2).cloned().collect(),
        )
    };
    context.apply("map_from_arrays", vec![every_other(0)?, every_other(1)?])
}

fn from_entries(context: &Context<'_>, entries: Vec<Expr>) -> Result<Expr> {
    let found = context.type_of(&entries[0])?;
    let Some([key, value]) = item_of(&found)
        .and_then(fields_of)
        .map(|fields| &fields[..])
    else {
        return plan_err!("`map_from_entries` takes an array of structs of two fields");
    };
    let result = airlock_contract::map_of(key.data_type().clone(), value.data_type().clone());
    context.kernel("_map_of_entries", entries, result)
}

fn entries(context: &Context<'_>, map: Vec<Expr>) -> Result<Expr> {
    let found = context.type_of(&map[0])?;
    let (key, value) = entry_of(&found).unwrap_or((&DataType::Null, &DataType::Null));
    context.kernel(
        "_entries",
        map,
        list_of(struct_of([("key", key.clone()), ("value", value.clone())])),
    )
}
