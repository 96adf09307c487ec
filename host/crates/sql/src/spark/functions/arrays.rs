//! Functions on arrays.

use std::collections::BTreeSet;

use airlock_contract::list_of;
use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use crate::spark::definition::{Computed, Definition, plan, row, template};
use crate::spark::kernel::{Row, within_limit};
use crate::spark::planner::Context;
use crate::spark::time::{self, clock_of};
use crate::spark::types::{item_of, struct_of};
use crate::spark::value::Value;

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("array(any...)", |context, items| {
        context.apply("_array", context.unify(items, true)?)
    }),
    row("_array(T...) -> array<T>", |row| {
        Ok(row.all().cloned().collect())
    })
    .seeing_nulls(),
    row("size cardinality array_size(array<any>) -> int", |row| {
        Ok(row.items(0).len().into())
    }),
    row("_index(array<T>, int) -> T", |row| {
        item(row, row.integer(1))
    }),
    row("get(array<T>, int) -> T", |row| item(row, row.integer(1))).lenient(),
    row("element_at(array<T>, int) -> T", |row| {
        item(row, from_one(row, row.integer(1))?)
    }),
    row("try_element_at(array<T>, int) -> T", |row| {
        Ok(item(row, from_one(row, row.integer(1))?).ok().into())
    }),
    row("slice(array<T>, int, int) -> array<T>", |row| {
        let start = usize::try_from(from_one(row, row.integer(1))?).unwrap_or(usize::MAX);
        let length = usize::try_from(row.integer(2)).map_err(|_| "the length is below zero")?;
        Ok(row
            .items(0)
            .iter()
            .skip(start)
            .take(length)
            .cloned()
            .collect())
    }),
    row("array_contains(array<T>, T) -> boolean", |row| {
        Ok(is_any_of(row.items(0), std::slice::from_ref(row.value(1))))
    }),
    row("arrays_overlap(array<T>, array<T>) -> boolean", |row| {
        Ok(is_any_of(row.items(0), row.items(1)))
    }),
    row("array_position(array<T>, T) -> bigint", |row| {
        Ok(row
            .items(0)
            .iter()
            .position(|item| item == row.value(1))
            .map_or(0, |place| place + 1)
            .into())
    }),
    row("array_min(array<T>) -> T", |row| {
        Ok(present(row.items(0)).min().cloned().into())
    }),
    row("array_max(array<T>) -> T", |row| {
        Ok(row.items(0).iter().max().cloned().into())
    }),
    row("array_compact(array<T>) -> array<T>", |row| {
        Ok(present(row.items(0)).cloned().collect())
    }),
    row("array_remove(array<T>, T) -> array<T>", |row| {
        Ok(row
            .items(0)
            .iter()
            .filter(|item| *item != row.value(1))
            .cloned()
            .collect())
    }),
    row("array_distinct(array<T>) -> array<T>", |row| {
        Ok(distinct(row.items(0).iter()))
    }),
    row("array_union(array<T>, array<T>) -> array<T>", |row| {
        Ok(distinct(row.all().flat_map(Value::items)))
    }),
    row("array_intersect(array<T>, array<T>) -> array<T>", |row| {
        Ok(compared_with_second(row, true))
    }),
    row("array_except(array<T>, array<T>) -> array<T>", |row| {
        Ok(compared_with_second(row, false))
    }),
    row("array_append(array<T>, T) -> array<T>", |row| {
        insert(row, -1, row.value(1))
    })
    .seeing_nulls(),
    row("array_prepend(array<T>, T) -> array<T>", |row| {
        insert(row, 1, row.value(1))
    })
    .seeing_nulls(),
    row(
        "array_insert(array<T>, int, T) -> array<T>",
        |row| match row.value(1) {
            Value::Null => Ok(Value::Null),
            place => insert(row, place.integer(), row.value(2)),
        },
    )
    .seeing_nulls(),
    row("array_repeat(T, int) -> array<T>", |row| {
        let count = within_limit(row.integer(1), row.value(0).weight())?;
        Ok((!row.value(1).is_null())
            .then(|| Value::List(vec![row.value(0).clone(); count]))
            .into())
    })
    .seeing_nulls(),
    row("_concat_arrays(array<T>...) -> array<T>", |row| {
        Ok(row.all().flat_map(Value::items).cloned().collect())
    }),
    row("flatten(array<array<T>>) -> array<T>", |row| {
        match row.items(0) {
            lists if lists.iter().any(Value::is_null) => Ok(Value::Null),
            lists => Ok(lists.iter().flat_map(Value::items).cloned().collect()),
        }
    }),
    row("reverse(array<T>) -> array<T>", |row| {
        Ok(row.items(0).iter().rev().cloned().collect())
    }),
    row("sort_array(array<T>, boolean?) -> array<T>", |row| {
        let mut items = row.items(0).to_vec();
        items.sort();
        if !row.optional(1).is_none_or(Value::is_true) {
            items.reverse();
        }
        Ok(Value::List(items))
    }),
    row("array_sort(array<T>) -> array<T>", |row| {
        let mut items = row.items(0).to_vec();
        items.sort_by(|left, right| left.is_null().cmp(&right.is_null()).then(left.cmp(right)));
        Ok(Value::List(items))
    }),
    row(
        "array_join(array<string>, string, string?) -> string",
        |row| {
            let texts = row.items(0).iter().filter_map(|item| {
                if item.is_null() {
                    row.optional(2)
                } else {
                    Some(item)
                }
            });
            within_limit(
                row.items(0).len() as i64,
                row.text(1).len() + row.text(2).len(),
            )?;
            Ok(Vec::from_iter(texts.map(Value::text))
                .join(row.text(1))
                .into())
        },
    ),
    plan("arrays_zip(array<any>, array<any>...)", zip),
    row("_zip(array<any>...)", |row| {
        let length = row.all().map(|list| list.items().len()).max().unwrap_or(0);
        let fields = |place: usize| {
            row.all()
                .map(|list| list.items().get(place).cloned().unwrap_or_default())
                .collect()
        };
        Ok((0..length)
            .map(|place| Value::Struct(fields(place)))
            .collect())
    }),
    plan(
        "sequence(integral, integral, integral?)",
        |context, bounds| context.apply("_sequence", bounds),
    ),
    row("_sequence(T, T, T?) -> array<T>", |row| {
        Ok(steps(row)?.collect())
    }),
    row("sequence(date, date, days?) -> array<date>", |row| {
        Ok(steps(row)?.map(|day| Value::Date(day as i32)).collect())
    }),
    row("sequence(date, date, months) -> array<date>", months),
    plan("_with_places(array<any>)", |context, list| {
        let item = item_of(&context.type_of(&list[0])?)
            .cloned()
            .unwrap_or(DataType::Null);
        context.kernel(
            "_place",
            list,
            list_of(struct_of([("item", item), ("place", DataType::Int32)])),
        )
    }),
    row("_place(array<any>)", |row| {
        Ok(row
            .items(0)
            .iter()
            .enumerate()
            .map(|(place, item)| Value::Struct(vec![item.clone(), place.into()]))
            .collect())
    }),
    template("transform(any, any)", "_each(_with_places($1), $2)"),
    template("filter(any, any)", "_keep($1, transform($1, $2))"),
    row("_keep(array<T>, array<boolean>) -> array<T>", |row| {
        Ok(kept(row.items(0), row.items(1)).collect())
    }),
    template(
        "exists(any, any)",
        "array_contains(transform($1, $2), true)",
    ),
    template(
        "forall(any, any)",
        "NOT array_contains(transform($1, $2), false)",
    ),
    template("zip_with(any, any, any)", "_each(arrays_zip($1, $2), $3)"),
    template(
        "aggregate reduce(any, any, any)",
        "_fold(_with_places($1), $2, $3)",
    ),
    template(
        "aggregate reduce(any, any, any, any)",
        "if($1 IS NULL, NULL, transform(array(aggregate($1, $2, $3)), $4)[0])",
    ),
];

fn present<'v, 'a>(items: &'v [Value<'a>]) -> impl Iterator<Item = &'v Value<'a>> {
    items.iter().filter(|item| !item.is_null())
}

/// Those of `items` whose verdict is true.
pub(super) fn kept<'v, T: Clone>(
    items: &'v [T],
    verdicts: &'v [Value<'_>],
) -> impl Iterator<Item = T> {
    let judged = items.iter().zip(verdicts);
    judged
        .filter(|(_, verdict)| verdict.is_true())
        .map(|(item, _)| item.clone())
}

/// The item of the first argument at an index from 0.
fn item<'a>(row: &Row<'a>, index: i64) -> Computed<'a> {
    let items = row.items(0);
    let found = usize::try_from(index)
        .ok()
        .and_then(|index| items.get(index));
    found.cloned().ok_or_else(|| {
        let size = airlock_text::counted(items.len() as u64, "item");
        format!("the array has {size}; `get` and `try_element_at` give null instead")
    })
}

/// The index from 0 for a place from 1, or from -1 at the end.
fn from_one(row: &Row<'_>, place: i64) -> Result<i64, String> {
    match place {
        0 => Err("places count from 1".into()),
        1.. => Ok(place - 1),
        _ => Ok(row.items(0).len() as i64 + place),
    }
}

/// Unknown if no item is on both sides, but a null might be.
fn is_any_of<'a>(items: &[Value<'a>], wanted: &[Value<'a>]) -> Value<'a> {
    if present(wanted).any(|wanted| items.contains(wanted)) {
        return true.into();
    }
    let may_be =
        !items.is_empty() && !wanted.is_empty() && items.iter().chain(wanted).any(Value::is_null);
    (!may_be).then_some(false).into()
}

fn distinct<'a>(items: impl Iterator<Item = &'a Value<'a>>) -> Value<'a> {
    let mut seen = BTreeSet::new();
    items.filter(|item| seen.insert(*item)).cloned().collect()
}

fn compared_with_second<'a>(row: &Row<'a>, is_there: bool) -> Value<'a> {
    let second = BTreeSet::from_iter(row.items(1));
    distinct(
        row.items(0)
            .iter()
            .filter(|item| second.contains(item) == is_there),
    )
}

/// A place past either end is reached with nulls.
fn insert<'a>(row: &Row<'a>, place: i64, new: &Value<'a>) -> Computed<'a> {
    if row.value(0).is_null() {
        return Ok(Value::Null);
    }
    let mut items = row.items(0).to_vec();
    let index = within_limit(from_one(row, place.abs())?, size_of::<Value<'_>>())?;
    if place < 0 {
        items.reverse();
    }
    items.resize(items.len().max(index), Value::Null);
    items.insert(index, new.clone());
    if place < 0 {
        items.reverse();
    }
    Ok(Value::List(items))
}

/// A field is called after its column, or else after its place.
fn zip(context: &Context<'_>, lists: Vec<Expr>) -> Result<Expr> {
    let mut fields = Vec::new();
    for (place, list) in lists.iter().enumerate() {
        let name = list
            .try_as_col()
            .map_or(place.to_string(), |column| column.name.clone());
        fields.push((
            name,
            item_of(&context.type_of(list)?)
                .cloned()
                .unwrap_or(DataType::Null),
        ));
    }
    context.kernel("_zip", lists, list_of(struct_of(fields)))
}

/// From the first argument up to the second.
fn steps(row: &Row<'_>) -> Result<impl Iterator<Item = i64> + use<>, String> {
    steps_of(row, row.optional(2).map(Value::integer))
}

fn steps_of(row: &Row<'_>, step: Option<i64>) -> Result<impl Iterator<Item = i64> + use<>, String> {
    let start = i128::from(row.integer(0));
    let stop = i128::from(row.integer(1));
    let step = step.map_or(if start <= stop { 1 } else { -1 }, i128::from);
    let count = match (stop - start).signum() {
        0 => 1,
        direction if direction == step.signum() => (stop - start) / step + 1,
        _ => return Err("the step does not lead from the start to the end".into()),
    };
    let count = within_limit(count.try_into().unwrap_or(i64::MAX), size_of::<Value<'_>>())?;
    Ok((0..count as i128).map(move |number| (start + number * step) as i64))
}

fn months<'a>(row: &Row<'a>) -> Computed<'a> {
    let start = clock_of(row.value(0), row.zone())?;
    let step = row.integer(2);
    let stop = clock_of(row.value(1), row.zone())?;
    let mut dates = Vec::new();
    // A month has more than 27 days, so there are fewer months than such steps.
    for number in 0..steps_of(row, Some(step * 27))?.count() as i64 {
        let date = time::add_months(start, number * step)?;
        if (start.min(stop)..=start.max(stop)).contains(&date) {
            dates.push(time::date_value(date.date()));
        }
    }
    Ok(Value::List(dates))
}
