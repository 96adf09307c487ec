//! Making structs, and reaching into any nested value.

use std::collections::HashSet;

use airlock_contract::list_of;
use arrow::datatypes::{DataType, Fields};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, lit};

use crate::spark::definition::{Definition, plan, row};
use crate::spark::planner::{Context, exactly, literal_text, not_literal};
use crate::spark::types::{self, fields_of, struct_of};
use crate::spark::value::Value;

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("named_struct(string, any, any...)", named_struct),
    // That is `struct(*)`.
    plan("struct()", all_columns),
    row("_struct(any...)", |row| {
        Ok(Value::Struct(
            row.all().skip(1).step_by(2).cloned().collect(),
        ))
    })
    .seeing_nulls(),
    plan("_item(any, any)", item),
    row("_field(any, bigint)", |row| {
        Ok(field(row.value(0), row.integer(1)))
    }),
    row("_fields(array<any>, bigint)", |row| {
        Ok(row
            .items(0)
            .iter()
            .map(|item| field(item, row.integer(1)))
            .collect())
    }),
];

fn field<'a>(fields: &Value<'a>, place: i64) -> Value<'a> {
    fields
        .items()
        .get(place as usize)
        .cloned()
        .unwrap_or_default()
}

fn named_struct(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let mut fields = Vec::new();
    for pair in arguments.chunks(2) {
        let [name, value] = pair else {
            return plan_err!("`named_struct` takes a value for each name");
        };
        let name = literal_text(name).ok_or_else(|| not_literal("the name of a field"))?;
        fields.push((name.to_owned(), context.type_of(value)?));
    }
    context.kernel("_struct", arguments, struct_of(fields))
}

fn all_columns(context: &Context<'_>, _: Vec<Expr>) -> Result<Expr> {
    let columns = context.columns();
    let mut names = HashSet::new();
    if columns.is_empty() || !columns.iter().all(|column| names.insert(&column.name)) {
        return plan_err!("`struct(*)` needs columns that all have different names; list them");
    }
    let fields = columns
        .iter()
        .flat_map(|column| [lit(&column.name), column.clone().into()]);
    named_struct(context, fields.collect())
}

/// `base[key]` and `base.key`.
fn item(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let [base, key] = exactly(arguments)?;
    match (&context.type_of(&base)?, literal_text(&key)) {
        (DataType::Struct(fields), Some(name)) => {
            let (place, found) = find(fields, name)?;
            context.kernel("_field", vec![base, place], found)
        }
        (DataType::List(item), Some(name)) if let Some(fields) = fields_of(item.data_type()) => {
            let (place, found) = find(fields, name)?;
            context.kernel("_fields", vec![base, place], list_of(found))
        }
        (DataType::List(_), _) => context.apply("_index", vec![base, key]),
        (found, _) if let Some((key_type, _)) = types::entry_of(found) => {
            context.apply("_lookup", vec![base, context.cast(key, key_type)?])
        }
        (other, _) => plan_err!("{} has no such part", types::name(other)),
    }
}

/// The place of the field with this `name` in any case, and its type.
fn find(fields: &Fields, name: &str) -> Result<(Expr, DataType)> {
    let mut found = fields
        .iter()
        .zip(0_i64..)
        .filter(|(field, _)| field.name().eq_ignore_ascii_case(name));
    let only = found.next().filter(|_| found.next().is_none());
    let (field, place) = only.ok_or_else(|| {
        let help =
            airlock_text::did_you_mean(name, fields.iter().map(|field| field.name().as_str()));
        plan_datafusion_err!("the struct does not have one field `{name}`; {help}")
    })?;
    Ok((lit(place), field.data_type().clone()))
}
