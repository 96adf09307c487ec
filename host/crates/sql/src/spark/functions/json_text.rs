//! Functions on JSON in texts.

use airlock_contract::Tz;
use arrow::datatypes::DataType;
use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::Expr;

use crate::spark::definition::{Computed, Definition, plan, row};
use crate::spark::json::{Json, Kind, quoted};
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, literal_text, not_literal};
use crate::spark::time::{self, Zone};
use crate::spark::value::Value;
use crate::spark::{cast, types};

pub(super) const DEFINITIONS: &[Definition] = &[
    row("get_json_object(string, string) -> string", |row| {
        Ok(get(row.text(0), row.text(1)).into())
    }),
    row(
        "json_array_length(string) -> int",
        |row| match Json::parse(row.text(0)).map(|json| json.kind) {
            Some(Kind::Array(items)) => Ok(items.len().into()),
            _ => Ok(Value::Null),
        },
    ),
    row(
        "json_object_keys(string) -> array<string>",
        |row| match Json::parse(row.text(0)).map(|json| json.kind) {
            Some(Kind::Object(members)) => Ok(members.into_iter().map(|(key, _)| key).collect()),
            _ => Ok(Value::Null),
        },
    ),
    plan("from_json(string, string)", from_json),
    row("_from_json(string, string)", read),
    plan("to_json(any)", |context, value| {
        match context.type_of(&value[0])? {
            found if found.is_nested() && !types::contains(&found, is_unwritable) => {
                context.apply("_to_json", value)
            }
            _ => plan_err!(
                "`to_json` takes a struct, an array or a map, with no intervals, and with strings or numbers as keys"
            ),
        }
    }),
    row("_to_json(any) -> string", |row| {
        Ok(write(row.value(0), row.type_of(0), row.zone())?.into())
    }),
];

enum Step<'a> {
    Key(&'a str),
    Index(usize),
    All,
}

/// `$.a['b'][0][*]`.
fn steps(path: &str) -> Option<Vec<Step<'_>>> {
    let mut rest = path.strip_prefix('$')?;
    let mut steps = Vec::new();
    while !rest.is_empty() {
        if let Some(after) = rest.strip_prefix('.') {
            let name;
            (name, rest) = after.split_at(after.find(['.', '[']).unwrap_or(after.len()));
            steps.push(Step::Key(
                Some(name).filter(|name| !["", "*"].contains(name))?,
            ));
        } else if let Some(after) = rest.strip_prefix("['") {
            let name;
            (name, rest) = after.split_once("']")?;
            steps.push(Step::Key(name));
        } else {
            let index;
            (index, rest) = rest.strip_prefix('[')?.split_once(']')?;
            steps.push(if index == "*" {
                Step::All
            } else {
                Step::Index(index.parse().ok()?)
            });
        }
    }
    Some(steps)
}

/// Where in the result a value is written.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Alone,
    InArray,
    /// The items of an array go there one by one.
    Flattened,
}

fn get(text: &str, path: &str) -> Option<String> {
    let mut found = Vec::new();
    let is_found = follow(&Json::parse(text)?, &steps(path)?, Place::Alone, &mut found);
    is_found.then(|| found.join(","))
}

/// Adds what `path` leads to from `json`, and tells whether there was any.
fn follow(json: &Json<'_>, path: &[Step<'_>], place: Place, found: &mut Vec<String>) -> bool {
    let follow_all =
        |items: &[Json<'_>], path: &[Step<'_>], place: Place, found: &mut Vec<String>| {
            items
                .iter()
                .filter(|item| follow(item, path, place, found))
                .count()
        };
    match (&json.kind, path) {
        (Kind::Text(text), []) if place == Place::Alone => found.push(text.clone()),
        (Kind::Array(items), []) if place == Place::Flattened => {
            return follow_all(items, path, place, found) > 0;
        }
        (_, []) => found.push(json.compact()),
        (Kind::Object(members), [Step::Key(wanted), rest @ ..]) => {
            let mut values = members
                .iter()
                .filter(|(key, value)| key == wanted && !matches!(value.kind, Kind::Null));
            return values.any(|(_, value)| follow(value, rest, place, found));
        }
        (Kind::Array(items), [Step::Index(index), rest @ ..]) => {
            let place = if matches!(rest, [Step::All, ..]) {
                Place::InArray
            } else {
                place
            };
            return items
                .get(*index)
                .is_some_and(|item| follow(item, rest, place, found));
        }
        (Kind::Array(items), [Step::All, rest @ ..]) => {
            let (rest, inner_place, keeps_brackets) = match (rest, place) {
                ([Step::All, rest @ ..], _) => (rest, Place::Flattened, true),
                (_, Place::Alone) => (rest, Place::InArray, false),
                _ => (rest, place, place == Place::InArray),
            };
            let mut inner = Vec::new();
            let count = follow_all(items, rest, inner_place, &mut inner);
            // Otherwise, a single match stands for itself.
            if keeps_brackets || count > 1 {
                found.push(format!("[{}]", inner.join(",")));
            } else {
                found.extend(inner);
            }
            return count > 0;
        }
        _ => return false,
    }
    true
}

fn from_json(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let schema = literal_text(&arguments[1]).ok_or_else(|| not_literal("the schema"))?;
    let result = types::parse(schema).map_err(DataFusionError::Plan)?;
    let has_other_keys =
        |found: &DataType| types::entry_of(found).is_some_and(|(key, _)| *key != DataType::Utf8);
    if !result.is_nested() || types::contains(&result, has_other_keys) {
        return plan_err!("the schema must be a struct, an array, or a map whose keys are strings");
    }
    context.kernel("_from_json", arguments, result)
}

/// As in Spark's default mode, what does not fit its type is null.
fn read<'a>(row: &Row<'a>) -> Computed<'a> {
    let to = row.result_type();
    if row.text(0).trim().is_empty() {
        return Ok(Value::Null);
    }
    let json = Json::parse(row.text(0));
    let value = json.and_then(|json| match (&json.kind, types::item_of(to)) {
        (Kind::Object(_), Some(item @ DataType::Struct(_))) => {
            Some(Value::List(vec![value_of(&json, item, row.zone())?]))
        }
        (Kind::Null, _) => None,
        _ => value_of(&json, to, row.zone()),
    });
    Ok(value
        .or(types::fields_of(to).map(|fields| Value::Struct(vec![Value::Null; fields.len()])))
        .into())
}

/// None if it does not fit. In a struct, that makes only its own field null.
fn value_of(json: &Json<'_>, to: &DataType, zone: Tz) -> Option<Value<'static>> {
    let value = match (&json.kind, to) {
        (Kind::Null, _) => Value::Null,
        (Kind::Text(text), DataType::Utf8) => text.clone().into(),
        (_, DataType::Utf8) => json.compact().into(),
        (Kind::Boolean(flag), DataType::Boolean) => (*flag).into(),
        (Kind::Number, _) if to.is_numeric() => cast::from_text(json.source, to, zone)?,
        (Kind::Number, DataType::Timestamp(_, Some(_))) => {
            Value::Instant(json.source.parse::<i64>().ok()?.checked_mul(time::SECOND)?)
        }
        (Kind::Text(text), DataType::Binary) => BASE64_STANDARD.decode(text).ok()?.into(),
        (Kind::Text(text), _) if to.is_floating() => {
            cast::from_text(text, to, zone).filter(|number| !number.double().is_finite())?
        }
        (Kind::Text(text), _) if to.is_decimal() => {
            cast::from_text(&text.replace(',', ""), to, zone)?
        }
        (Kind::Text(text), _) if types::is_datetime(to) => cast::from_text(text, to, zone)?,
        (Kind::Array(items), DataType::List(item)) => items
            .iter()
            .map(|json| value_of(json, item.data_type(), zone))
            .collect::<Option<_>>()?,
        (Kind::Object(members), DataType::Struct(fields)) => {
            let values = fields.iter().map(|field| {
                let mut named = members.iter().rev().filter(|(key, _)| key == field.name());
                named
                    .find_map(|(_, json)| value_of(json, field.data_type(), zone))
                    .unwrap_or_default()
            });
            Value::Struct(values.collect())
        }
        (Kind::Object(members), _) => {
            let (_, value_type) = types::entry_of(to)?;
            let entries = members
                .iter()
                .map(|(key, json)| Some((key.clone().into(), value_of(json, value_type, zone)?)));
            Value::Map(entries.collect::<Option<_>>()?)
        }
        _ => return None,
    };
    value.within(to).ok()
}

/// Spark writes other keys as it has them inside.
fn is_unwritable(data_type: &DataType) -> bool {
    let key = types::entry_of(data_type).map(|(key, _)| key);
    types::is_interval(data_type)
        || key.is_some_and(|key| *key != DataType::Utf8 && !key.is_numeric())
}

/// A struct's null fields are left out.
fn write(value: &Value<'_>, data_type: &DataType, zone: Tz) -> Result<String, String> {
    let mut parts = Vec::new();
    Ok(match (value, data_type) {
        (Value::List(items), DataType::List(item)) => {
            for value in items {
                parts.push(write(value, item.data_type(), zone)?);
            }
            format!("[{}]", parts.join(","))
        }
        (Value::Struct(values), DataType::Struct(fields)) => {
            for (value, field) in values
                .iter()
                .zip(fields)
                .filter(|(value, _)| !value.is_null())
            {
                parts.push(format!(
                    "{}:{}",
                    quoted(field.name()),
                    write(value, field.data_type(), zone)?
                ));
            }
            format!("{{{}}}", parts.join(","))
        }
        (Value::Map(entries), _) if let Some((_, value_type)) = types::entry_of(data_type) => {
            for (key, value) in entries {
                parts.push(format!(
                    "{}:{}",
                    quoted(&cast::to_text(key, zone)?),
                    write(value, value_type, zone)?
                ));
            }
            format!("{{{}}}", parts.join(","))
        }
        (Value::Bytes(bytes), _) => quoted(&BASE64_STANDARD.encode(bytes)),
        (Value::Local(_), _) => quoted(
            &time::clock_of(value, zone)?
                .format("%Y-%m-%dT%H:%M:%S%.3f")
                .to_string(),
        ),
        (Value::Instant(instant), _) => {
            let shown = Zone::Fixed(0)
                .clock(*instant)?
                .and_utc()
                .with_timezone(&zone);
            quoted(&shown.to_rfc3339_opts(chrono::SecondsFormat::Millis, true))
        }
        (Value::Text(_) | Value::Date(_), _) => quoted(&cast::to_text(value, zone)?),
        _ if !value.double().is_finite() => quoted(&cast::to_text(value, zone)?),
        _ => cast::to_text(value, zone)?,
    })
}
