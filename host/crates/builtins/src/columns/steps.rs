//! The transformations of a column. Adding one takes an entry here.

use std::sync::Arc;

use airlock_contract::{canonical, fits};
use airlock_dataflow::Failure;
use airlock_hocon::{Keys, Value};
use airlock_pipeline::Located;
use airlock_text::quoted;
use airlock_values::{Occurrences, Replacer};
use arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch, StringArray};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{is_not_null, prep_null_mask_filter};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::functions::expr_fn::{btrim, left, lower, right, substr, substring, upper};
use datafusion::prelude::{Expr, ident, lit};

use super::chain::{Bad, Chain, Needs};
use super::{Planner, as_text, moments};
use airlock_sql::{Formula, java_regex};

/// What a step is applied to. Some ignore it, and then the column need not exist.
pub(super) enum Start {
    Named(Located<String>),
    Chain(Chain),
}

impl Start {
    pub(super) fn chain(self, planner: &Planner<'_>) -> Option<Chain> {
        match self {
            Self::Named(path) => planner.source(&path),
            Self::Chain(chain) => Some(chain),
        }
    }

    fn text(self, planner: &Planner<'_>) -> Option<Chain> {
        Some(self.chain(planner)?.then(DataType::Utf8, as_text))
    }
}

type Plan = fn(&Planner<'_>, &mut Keys<'_>, Start) -> Option<Chain>;

pub(super) const STEPS: [(&str, Plan); 14] = [
    ("trim", |planner, keys, start| {
        on_text(planner, keys, start, |text| {
            btrim(vec![text, lit(" \t\r\n\u{a0}\u{2007}\u{202f}\u{3000}")])
        })
    }),
    ("lower", |planner, keys, start| {
        on_text(planner, keys, start, lower)
    }),
    ("upper", |planner, keys, start| {
        on_text(planner, keys, start, upper)
    }),
    ("substring", part),
    ("regexp_replace", regexp_replace),
    ("to_date", moments::to_date),
    ("to_timestamp", moments::to_timestamp),
    ("to_time", moments::to_time),
    ("combine_date_time", moments::combine_date_time),
    ("date_format", moments::date_format),
    ("binning", binning),
    ("coalesce", coalesce),
    ("static_value", static_value),
    ("to_wkb", to_wkb),
];

const VALUE: &str = "value";

fn alone(array: ArrayRef) -> airlock_dataflow::Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter([(VALUE, array)])?)
}

fn schema_of(data_type: DataType) -> Arc<Schema> {
    Arc::new(Schema::new(vec![Field::new(VALUE, data_type, true)]))
}

/// A DataFusion expression on the value as text.
fn on_text(
    planner: &Planner<'_>,
    keys: &Keys<'_>,
    start: Start,
    expression: impl FnOnce(Expr) -> Expr,
) -> Option<Chain> {
    let formula = Formula::new(
        expression(ident(VALUE)),
        &schema_of(DataType::Utf8),
        planner.request.workspace(),
    );
    let formula = planner.request.keep(formula, &keys.value().origin)?;
    Some(start.text(planner)?.then(DataType::Utf8, move |array| {
        as_text(&formula.evaluate(&alone(Arc::clone(array))?)?)
    }))
}

/// As in Spark: from 1, where 0 is 1 too, and a negative start counts from the end.
fn part(planner: &Planner<'_>, keys: &mut Keys<'_>, start: Start) -> Option<Chain> {
    let bounded = |number: i64| number.clamp(i32::MIN.into(), i32::MAX.into());
    let length = keys
        .optional("length", Value::count)
        .map(|length| lit(bounded(length.try_into().unwrap_or(i64::MAX))));
    let from = bounded(keys.required("start", Value::integer)?);
    on_text(planner, keys, start, |text| match (from, length) {
        (..0, Some(length)) => left(right(text, lit(-from)), length),
        (..0, None) => right(text, lit(-from)),
        (_, Some(length)) => substring(text, lit(from.max(1)), length),
        (_, None) => substr(text, lit(from.max(1))),
    })
}

fn regexp_replace(planner: &Planner<'_>, keys: &mut Keys<'_>, start: Start) -> Option<Chain> {
    let pattern = keys.required("pattern", java_regex);
    let replacement = keys.required("replacement", Located::string);
    let pattern = pattern?;
    let replacement = replacement?;
    let template = planner.request.keep(
        airlock_values::replacement_template(&replacement.value, pattern.capture_names()),
        &replacement.origin,
    )?;
    let replacer = Replacer::new(pattern.as_str(), Occurrences::All);
    let replacer = planner.request.keep(replacer, &replacement.origin)?;
    let replacer = replacer.with_template(template);
    Some(start.text(planner)?.then(DataType::Utf8, move |array| {
        let replaced = replacer.apply(array.as_string()).map_err(Failure::new)?;
        Ok(Arc::new(replaced))
    }))
}

/// The label of the first rule that holds; failing all, or if the value is no number, the value
/// itself.
fn binning(planner: &Planner<'_>, keys: &mut Keys<'_>, start: Start) -> Option<Chain> {
    let kinds = [
        ("int", DataType::Int64),
        ("integer", DataType::Int64),
        ("long", DataType::Int64),
        ("double", DataType::Float64),
    ];
    let number = keys
        .optional("input_type", |value| value.choice(&kinds))
        .unwrap_or(DataType::Int64);
    keys.need("rules");
    let rules = keys.each("rules", |rule| {
        let sql = rule.required("expr", Located::string);
        let label = rule.required("label", Value::string);
        let sql = sql?;
        let formula = Formula::parse_in(
            &sql.value.replace("{col}", VALUE),
            &schema_of(number.clone()),
            "input",
            planner.request.workspace(),
            &planner.request.sql,
        );
        Some((
            planner
                .request
                .keep(formula.and_then(Formula::into_condition), &sql.origin)?,
            StringArray::new_scalar(label?),
        ))
    });
    Some(start.text(planner)?.then(DataType::Utf8, move |text| {
        let parsed = super::convert::to_type(
            text,
            &DataType::Float64,
            Default::default(),
            &mut Bad::new(),
        )?;
        let numbers = alone(arrow::compute::cast(&parsed, &number)?)?;
        let is_number = is_not_null(numbers.column(0))?;
        rules
            .iter()
            .rev()
            .try_fold(Arc::clone(text), |labels, (rule, label)| {
                let holds = arrow::compute::and(&rule.holds(&numbers)?, &is_number)?;
                let holds = if arrow::array::Array::null_count(&holds) > 0 {
                    prep_null_mask_filter(&holds)
                } else {
                    holds
                };
                Ok(zip(&holds, label, &labels)?)
            })
    }))
}

/// Columns of which no type holds all are taken as text.
fn coalesce(planner: &Planner<'_>, keys: &mut Keys<'_>, _: Start) -> Option<Chain> {
    let columns = keys.required("from_columns", |value| {
        Some(Located::strings(value)?)
            .filter(|all| !all.is_empty())
            .ok_or_else(|| value.expected("some columns"))
    })?;
    let sources = columns
        .iter()
        .map(|column| planner.source(column))
        .collect::<Option<Vec<_>>>()?;
    let widest = sources
        .iter()
        .map(|source| &source.data_type)
        .find(|wide| sources.iter().all(|source| fits(&source.data_type, wide)));
    let common = widest.map_or(DataType::Utf8, canonical);
    let mut sources = sources
        .into_iter()
        .map(|source| planner.converted(source, &common, &keys.value().origin))
        .collect::<Option<Vec<_>>>()?;
    let needs = Needs::of(&sources);
    let first = sources.remove(0);
    Some(Chain::new(common, needs, move |frame, bad| {
        sources
            .iter()
            .try_fold(first.evaluate(frame, bad)?, |found, next| {
                Ok(zip(
                    &is_not_null(&found)?,
                    &found,
                    &next.evaluate(frame, bad)?,
                )?)
            })
    }))
}

fn static_value(_: &Planner<'_>, keys: &mut Keys<'_>, _: Start) -> Option<Chain> {
    let is_null = keys
        .value()
        .object()
        .ok()?
        .get(VALUE)
        .is_some_and(|entry| entry.value.is_null());
    let value = if is_null {
        keys.optional(VALUE, Value::string)
    } else {
        Some(keys.required(VALUE, Value::string)?)
    };
    Some(Chain::new(
        DataType::Utf8,
        Needs::default(),
        move |frame, _| {
            Ok(Arc::new(StringArray::from(vec![
                value.as_deref();
                frame.num_rows()
            ])))
        },
    ))
}

fn to_wkb(planner: &Planner<'_>, _: &mut Keys<'_>, start: Start) -> Option<Chain> {
    let texts = start.text(planner)?;
    Some(texts.then_checking(DataType::Binary, |array, bad| {
        let texts = array.as_string::<i32>().iter().enumerate();
        let geometries = texts.map(|(row, text)| {
            let text = text.filter(|text| !text.trim().is_empty())?;
            let geometry = airlock_formats::wkt_to_wkb(text);
            if let Err(reason) = &geometry {
                bad.push((row, format!("{} is not WKT: {reason}", quoted(text))));
            }
            geometry.ok()
        });
        Ok(Arc::new(geometries.collect::<BinaryArray>()))
    }))
}
