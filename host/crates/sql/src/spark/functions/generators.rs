//! Functions that give rows. Each is planned as an array of structs, which is then unnested.

use airlock_contract::list_of;
use arrow::datatypes::DataType;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::expr::Unnest;
use datafusion::logical_expr::{Expr, lit};

use crate::spark::definition::{Computed, Definition, plan, row};
use crate::spark::json::{Json, Kind};
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, exactly, literal_integer, literal_text, not_literal};
use crate::spark::types::{self, entry_of, fields_of, item_of, struct_of};
use crate::spark::value::Value;

const MOST_STACKED_ROWS: i64 = 10_000;

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("explode explode_outer(any)", |context, value| {
        explode(context, value, false)
    }),
    plan("posexplode posexplode_outer(any)", |context, value| {
        explode(context, value, true)
    }),
    row("_explode(any, boolean)", exploded),
    plan("inline inline_outer(array<any>)", |context, rows| {
        let found = context.type_of(&rows[0])?;
        match item_of(&found).and_then(fields_of) {
            Some(_) => context.cast(rows[0].clone(), &found),
            None => plan_err!("`inline` takes an array of structs"),
        }
    }),
    plan("stack(int, any, any...)", stack),
    plan(
        "json_tuple(string, string, string...)",
        |context, arguments| {
            let columns =
                (0..arguments.len() - 1).map(|number| (format!("c{number}"), DataType::Utf8));
            context.kernel("_json_tuple", arguments, list_of(struct_of(columns)))
        },
    ),
    row("_json_tuple(string...)", json_tuple).seeing_nulls(),
    plan("_generated(any, string)", |_, arguments| {
        generated(arguments, false)
    }),
    plan("_generated_or_null(any, string)", |_, arguments| {
        generated(arguments, true)
    }),
];

pub(in crate::spark) fn is_generator(name: &str) -> bool {
    let name = name.strip_suffix("_outer").unwrap_or(name);
    ["explode", "posexplode", "inline", "stack", "json_tuple"].contains(&name)
}

/// One column of a generator's rows.
fn generated(arguments: Vec<Expr>, outer: bool) -> Result<Expr> {
    let [rows, name] = exactly(arguments)?;
    let expr = Box::new(rows);
    Ok(get_field(
        Expr::Unnest(Unnest { expr, outer }),
        literal_text(&name).unwrap_or_default(),
    ))
}

fn explode(context: &Context<'_>, mut arguments: Vec<Expr>, has_places: bool) -> Result<Expr> {
    let found = context.type_of(&arguments[0])?;
    let mut columns = Vec::from_iter(has_places.then_some(("pos", DataType::Int32)));
    match (item_of(&found), entry_of(&found)) {
        (Some(item), _) => columns.push(("col", item.clone())),
        (_, Some((key, value))) => columns.extend([("key", key.clone()), ("value", value.clone())]),
        _ => {
            return plan_err!(
                "`explode` takes an array or a map, not {}",
                types::name(&found)
            );
        }
    }
    arguments.push(lit(has_places));
    context.kernel("_explode", arguments, list_of(struct_of(columns)))
}

fn exploded<'a>(row: &Row<'a>) -> Computed<'a> {
    let items = row.items(0).iter().map(|item| vec![item.clone()]);
    let entries = row
        .entries(0)
        .iter()
        .map(|(key, value)| vec![key.clone(), value.clone()]);
    let rows = items.chain(entries).enumerate().map(|(place, mut fields)| {
        if row.value(1).is_true() {
            fields.insert(0, place.into());
        }
        Value::Struct(fields)
    });
    Ok(rows.collect())
}

/// `stack(2, a, b, c, d)` gives the rows `a, b` and `c, d`.
fn stack(context: &Context<'_>, mut values: Vec<Expr>) -> Result<Expr> {
    let count =
        literal_integer(&values.remove(0)).ok_or_else(|| not_literal("the number of rows"))?;
    if !(1..=MOST_STACKED_ROWS).contains(&count) {
        return plan_err!("`stack` gives from 1 to {MOST_STACKED_ROWS} rows");
    }
    let width = values.len().div_ceil(count as usize);
    values.resize(width * count as usize, lit(ScalarValue::Null));
    let mut rows = Vec::new();
    for cells in values.chunks(width) {
        let fields = cells
            .iter()
            .enumerate()
            .flat_map(|(place, cell)| [lit(format!("col{place}")), cell.clone()]);
        rows.push(context.apply("named_struct", fields.collect())?);
    }
    context.apply("_array", rows)
}

fn json_tuple<'a>(row: &Row<'a>) -> Computed<'a> {
    let members = match Json::parse(row.text(0)).map(|json| json.kind) {
        Some(Kind::Object(members)) => members,
        _ => Vec::new(),
    };
    let fields = row.all().skip(1).map(|wanted| {
        let mut named = members
            .iter()
            .rev()
            .filter(|(key, _)| !wanted.is_null() && key == wanted.text());
        named.find_map(|(_, value)| value.unquoted()).into()
    });
    Ok(Value::List(vec![Value::Struct(fields.collect())]))
}
