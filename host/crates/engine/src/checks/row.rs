//! Checks on single rows, as DataFusion expressions.

use airlock_contract::type_name;
use airlock_hocon::{Fault, Kind, Value};
use airlock_pipeline::Located;
use airlock_sql::{Formula, java_regex};
use airlock_values::{DecimalMark, Spelling, parse_column};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, cast, character_length, ident, isnan, lit, regexp_like};

use super::{Entry, Reader, Rule};

pub(super) const RULES: [Entry; 9] = [
    ("not_null", not_null),
    ("min_length", |reader| {
        length(reader, "at least", Expr::gt_eq)
    }),
    ("max_length", |reader| {
        length(reader, "at most", Expr::lt_eq)
    }),
    ("value_in", value_in),
    ("regexp_match", regexp_match),
    ("min", |reader| range(reader, Some("value"), None)),
    ("max", |reader| range(reader, None, Some("value"))),
    ("value_in_range", |reader| {
        range(reader, Some("min_value"), Some("max_value"))
    }),
    ("expression", expression),
];

type Read = Option<(String, Rule)>;

impl Reader<'_, '_> {
    fn rule(&self, description: String, passes: Expr) -> Read {
        let formula = self.request.keep(
            Formula::new(passes, self.schema, self.request.workspace()),
            &self.keys.value().origin,
        )?;
        Some((description, Rule::Row(formula)))
    }

    fn text_column(&mut self) -> Option<(String, Expr)> {
        let (name, data_type) = self.column()?;
        let nested = format!(
            "`{name}` is {}, and this check is for text",
            type_name(&data_type)
        );
        self.request.keep(
            if data_type.is_nested() {
                Err(nested)
            } else {
                Ok(())
            },
            &self.keys.value().origin,
        )?;
        Some((name.clone(), cast(ident(name), DataType::Utf8)))
    }

    /// `value` as one of the column's type; a number that the type cannot hold, such as 0.5 for a
    /// long, as a double.
    fn literal(&self, value: &Value, data_type: &DataType) -> Result<Expr, Fault> {
        let spelling = Spelling {
            zone: self.request.workspace().zone(),
            decimal: Some(DecimalMark::Point),
            ..Spelling::default()
        };
        match parse_column(
            [Some(value.string()?.as_str())].into_iter(),
            data_type,
            &spelling,
            &mut Err,
        ) {
            Ok(array) => ScalarValue::try_from_array(&array, 0)
                .map(lit)
                .map_err(|error| value.fault(error)),
            Err(_) if data_type.is_numeric() => value.number().map(lit),
            Err(bad) => Err(value.fault(bad.reason)),
        }
    }
}

fn not_null(reader: &mut Reader<'_, '_>) -> Read {
    let columns = reader.columns()?;
    let passes = columns
        .iter()
        .map(|column| ident(column).is_not_null())
        .reduce(Expr::and)?;
    reader.rule(format!("`{}` is not null", columns.join("`, `")), passes)
}

fn length(reader: &mut Reader<'_, '_>, bound: &str, compare: fn(Expr, Expr) -> Expr) -> Read {
    let length = reader.keys.required("length", Value::count);
    let (name, text) = reader.text_column()?;
    let length = length?;
    reader.rule(
        format!("`{name}` has {bound} {length} characters"),
        compare(character_length(text), lit(length as i64)),
    )
}

fn value_in(reader: &mut Reader<'_, '_>) -> Read {
    let values = reader.keys.required("values", Value::items);
    let (name, data_type) = reader.column()?;
    let values: Vec<&Value> = values?
        .into_iter()
        .filter(|value| !value.is_null())
        .collect();
    let literals = reader.request.faults.keep(
        values
            .iter()
            .map(|value| reader.literal(value, &data_type))
            .collect::<Result<Vec<_>, _>>(),
    )?;
    let listed = values
        .iter()
        .filter_map(|value| value.string().ok())
        .collect::<Vec<_>>()
        .join(", ");
    let passes = if literals.is_empty() {
        ident(&name).is_null()
    } else {
        ident(&name).in_list(literals, false)
    };
    reader.rule(
        format!(
            "`{name}` is one of {}",
            airlock_text::shortened(&listed, 200)
        ),
        passes,
    )
}

fn regexp_match(reader: &mut Reader<'_, '_>) -> Read {
    let pattern = reader
        .keys
        .required("pattern", |value| Ok((value.string()?, java_regex(value)?)));
    let (name, text) = reader.text_column()?;
    let (written, pattern) = pattern?;
    reader.rule(
        format!("`{name}` matches {written}"),
        regexp_like(text, lit(pattern.as_str()), None),
    )
}

fn range(reader: &mut Reader<'_, '_>, least: Option<&str>, most: Option<&str>) -> Read {
    let bounds = [least, most].map(|key| key.and_then(|key| reader.keys.get(key)));
    let column = reader.column();
    if bounds.iter().all(Option::is_none) {
        reader.keys.need(least.or(most)?)?;
    }
    let (name, data_type) = column?;
    let mut parts = Vec::new();
    let mut passes = Vec::new();
    for ((words, compare), value) in [
        ("at least", Expr::gt_eq as fn(_, _) -> _),
        ("at most", Expr::lt_eq),
    ]
    .into_iter()
    .zip(bounds)
    .filter_map(|(bound, value)| Some((bound, value?)))
    {
        if data_type == DataType::Utf8 && matches!(value.kind, Kind::Number(_)) {
            let fault = value.fault(format!(
                "`{name}` is text, in which \"10\" comes before \"9\""
            ));
            return reader
                .request
                .refuse(fault.help("convert the column to a number first, or quote the bound"));
        }
        passes.push(compare(
            ident(&name),
            reader
                .request
                .faults
                .keep(reader.literal(value, &data_type))?,
        ));
        parts.push(format!("{words} {}", value.string().ok()?));
    }
    if let [Some(least), Some(most)] = bounds
        && least
            .number()
            .ok()
            .zip(most.number().ok())
            .is_some_and(|(least, most)| least > most)
    {
        return reader
            .request
            .refuse(least.fault("`min_value` is above `max_value`"));
    }
    // Not-a-number sorts above every number, but is in no range.
    passes.extend(data_type.is_floating().then(|| !isnan(ident(&name))));
    reader.rule(
        format!("`{name}` is {}", parts.join(" and ")),
        passes.into_iter().reduce(Expr::and)?,
    )
}

fn expression(reader: &mut Reader<'_, '_>) -> Read {
    let sql = reader.keys.required("sql", Located::string)?;
    let formula = Formula::parse_in(
        &sql.value,
        reader.schema,
        &reader.request.component.output_view.value,
        reader.request.workspace(),
        &reader.request.sql,
    );
    Some((
        sql.value,
        Rule::Row(
            reader
                .request
                .keep(formula.and_then(Formula::into_condition), &sql.origin)?,
        ),
    ))
}
