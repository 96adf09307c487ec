//! Times in SQL are in the pipeline's zone, and reach to the year 9999.
//!
//! A timestamp column is labelled UTC, and DataFusion goes by that label, not by its session's
//! zone (datafusion#13212, datafusion#12218). Where a date or a text meets a timestamp, it makes
//! both nanoseconds, which end in 2262 (datafusion#8336).

use std::sync::Arc;

use airlock_contract::{Tz, convert};
use airlock_dataflow::Failure;
use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::DataType::{self, Date32, Date64, Timestamp};
use arrow::datatypes::TimeUnit::{Microsecond, Nanosecond};
use chrono::Utc;
use datafusion::common::{DFSchema, ScalarValue, exec_datafusion_err};
use datafusion::error::Result;
use datafusion::functions::datetime::to_local_time;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};
use datafusion::sql::sqlparser::ast;

use super::Guard;
use super::operands::meetings;
use super::walk::{
    bottom_up, cast_column, column_types, rewrite_branches, rewrite_expressions, rewrite_nodes,
    rewrite_roots,
};

/// Functions that go by the label of a timestamp among their arguments.
const BY_LABEL: [&str; 6] = [
    "date_part",
    "date_trunc",
    "to_char",
    "to_date",
    "to_time",
    "to_local_time",
];

fn is_utc(label: &str) -> bool {
    ["UTC", "+00:00", "Z"].contains(&label)
}

/// Whether it is an instant with no zone of its own.
fn is_plain_instant(data_type: &DataType) -> bool {
    matches!(data_type, Timestamp(_, Some(label)) if is_utc(label))
}

fn is_text(data_type: &DataType) -> bool {
    airlock_contract::canonical(data_type) == DataType::Utf8
}

/// Lets `AT TIME ZONE 'UTC'` differ from the label that every column has.
pub(super) fn keep_stated_zone(expr: &mut ast::Expr, zone: Tz) {
    if zone != Tz::UTC
        && let ast::Expr::AtTimeZone { time_zone, .. } = expr
        && let ast::Expr::Value(value) = time_zone.as_mut()
        && let ast::Value::SingleQuotedString(label) = &mut value.value
        && is_utc(label)
    {
        *label = "Etc/UTC".into();
    }
}

/// Brings dates, texts and timestamps that meet to one type, which is no finer than they are.
pub(super) fn meet_in_microseconds(plan: LogicalPlan, zone: Tz) -> Result<LogicalPlan> {
    rewrite_nodes(plan, |node| {
        let node = rewrite_branches(node, meet_branches)?;
        rewrite_roots(node, |root, schema| {
            bottom_up(root, |part| meet_operands(part, schema, zone))
        })
    })
}

fn meet_branches(branches: &mut [Arc<LogicalPlan>], place: usize) -> Result<()> {
    let types = column_types(branches, place);
    let is_fine = branches
        .iter()
        .any(|branch| column_has_nanoseconds(branch, place));
    if let Some(common) = common_type(&types, is_fine) {
        for branch in branches {
            *branch = cast_column(branch, place, &common)?;
        }
    }
    Ok(())
}

fn meet_operands(mut expr: Expr, schema: &DFSchema, zone: Tz) -> Result<Expr> {
    match &mut expr {
        Expr::Cast(far) if is_far(&far.expr) => {
            if let Timestamp(Nanosecond, label) = far.field.data_type() {
                return Ok(cast(
                    *far.expr.clone(),
                    Timestamp(Microsecond, label.clone()),
                ));
            }
        }
        Expr::InSubquery(among) => {
            meet_list(&mut among.expr, &mut among.subquery.subquery, schema)?;
        }
        Expr::SetComparison(among) => {
            meet_list(&mut among.expr, &mut among.subquery.subquery, schema)?;
        }
        // Alone, it gives the time in UTC with no label, which would pass for a local one
        // (datafusion#12892).
        Expr::ScalarFunction(call)
            if call.name() == "from_unixtime" && call.args.len() == 1 && zone != Tz::UTC =>
        {
            call.args.push(lit(zone.name()));
        }
        _ => {}
    }
    // The unit of a difference is its type, which must stay. Only a date's zone is seen to.
    let is_difference =
        matches!(&expr, Expr::BinaryExpr(binary) if binary.op.is_numerical_operators());
    for operands in meetings(&mut expr) {
        meet(operands, schema, is_difference, zone);
    }
    Ok(expr)
}

fn meet_list(value: &mut Expr, list: &mut Arc<LogicalPlan>, schema: &DFSchema) -> Result<()> {
    let Ok(own) = value.get_type(schema) else {
        return Ok(());
    };
    let types = [own, list.schema().field(0).data_type().clone()];
    let is_fine = has_nanoseconds(value, schema) || column_has_nanoseconds(list, 0);
    if let Some(common) = common_type(&types, is_fine) {
        *list = cast_column(list, 0, &common)?;
        *value = std::mem::take(value).cast_to(&common, schema)?;
    }
    Ok(())
}

/// Whether `expr` is a literal that nanoseconds cannot hold.
fn is_far(expr: &Expr) -> bool {
    let text = expr.as_literal().and_then(|value| value.try_as_str()?);
    let instant = text.and_then(|text| string_to_datetime(&Utc, text).ok());
    instant.is_some_and(|instant| instant.timestamp_nanos_opt().is_none())
}

/// Whether `expr` may have digits past the microsecond. `now()` has none.
fn has_nanoseconds(expr: &Expr, schema: &DFSchema) -> bool {
    match expr {
        Expr::Alias(alias) => has_nanoseconds(&alias.expr, schema),
        Expr::Cast(cast) if matches!(cast.field.data_type(), Timestamp(Nanosecond, _)) => {
            has_nanoseconds(&cast.expr, schema)
        }
        Expr::Literal(value, _) => {
            let instant = value
                .try_as_str()
                .flatten()
                .and_then(|text| string_to_datetime(&Utc, text).ok());
            instant.is_some_and(|instant| instant.timestamp_subsec_nanos() % 1_000 != 0)
        }
        Expr::ScalarFunction(call) if ["now", "date_trunc"].contains(&call.name()) => false,
        Expr::BinaryExpr(binary) => {
            has_nanoseconds(&binary.left, schema) || has_nanoseconds(&binary.right, schema)
        }
        _ => matches!(expr.get_type(schema), Ok(Timestamp(Nanosecond, _))),
    }
}

fn column_has_nanoseconds(plan: &LogicalPlan, place: usize) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => {
            has_nanoseconds(&projection.expr[place], projection.input.schema())
        }
        _ => matches!(
            plan.schema().field(place).data_type(),
            Timestamp(Nanosecond, _)
        ),
    }
}

/// The timestamp for `types`, if they are times of several kinds.
fn common_type(types: &[DataType], is_fine: bool) -> Option<DataType> {
    let takes_part = |found: &DataType| {
        matches!(found, Timestamp(..) | Date32 | Date64) || is_text(found) || found.is_null()
    };
    let has_timestamp = types.iter().any(|found| matches!(found, Timestamp(..)));
    let are_alike = types
        .iter()
        .all(|found| *found == types[0] || found.is_null());
    if !has_timestamp || are_alike || !types.iter().all(takes_part) {
        return None;
    }
    let unit = if is_fine { Nanosecond } else { Microsecond };
    let label = types.iter().find_map(|found| match found {
        Timestamp(_, label) => label.clone(),
        _ => None,
    });
    Some(Timestamp(unit, label))
}

fn meet(operands: Vec<&mut Expr>, schema: &DFSchema, is_difference: bool, zone: Tz) {
    let types = operands.iter().map(|operand| operand.get_type(schema));
    let Ok(types) = types.collect::<Result<Vec<_>>>() else {
        return;
    };
    let has_date = types.iter().any(|found| matches!(found, Date32 | Date64));
    if is_difference && (!has_date || zone == Tz::UTC) {
        return;
    }

    let is_fine = is_difference
        || operands
            .iter()
            .any(|operand| has_nanoseconds(operand, schema));
    let Some(common) = common_type(&types, is_fine) else {
        return;
    };
    for (operand, found) in operands.into_iter().zip(&types) {
        let value = match std::mem::take(operand) {
            // It would fail on its way through nanoseconds.
            Expr::Cast(wide)
                if *wide.field.data_type() == Timestamp(Nanosecond, None)
                    && !is_fine
                    && is_date(&wide.expr, schema) =>
            {
                *wide.expr
            }
            other if *found == common => {
                *operand = other;
                continue;
            }
            other => other,
        };
        *operand = cast(value, common.clone());
    }
}

fn is_date(expr: &Expr, schema: &DFSchema) -> bool {
    matches!(expr.get_type(schema), Ok(Date32 | Date64))
}

/// Makes each conversion between an instant and a date, a text or a local time go by `zone`.
pub(super) fn apply_zone(plan: LogicalPlan, zone: Tz) -> Result<LogicalPlan> {
    if zone == Tz::UTC {
        return Ok(plan);
    }
    rewrite_expressions(plan, |expr, schema| {
        Zoning { zone, schema }.expression(expr)
    })
}

struct Zoning<'a> {
    zone: Tz,
    schema: &'a DFSchema,
}

impl Zoning<'_> {
    fn expression(&self, mut expr: Expr) -> Result<Expr> {
        let operands = match &mut expr {
            Expr::Cast(cast) => {
                let instead =
                    self.conversion(&mut cast.expr, cast.field.data_type(), Guard::InZone)?;
                return Ok(instead.unwrap_or(expr));
            }
            Expr::TryCast(cast) => {
                let instead =
                    self.conversion(&mut cast.expr, cast.field.data_type(), Guard::TryInZone)?;
                return Ok(instead.unwrap_or(expr));
            }
            Expr::ScalarFunction(call) if call.name() == "to_unixtime" => {
                self.make_instant(&mut call.args[0])?;
                return Ok(expr);
            }
            Expr::ScalarFunction(call) if is_binning_by_days(call) => {
                let planned = call.args[1].get_type(self.schema)?;
                if self.label(&mut call.args[1])?.is_none() && !self.is_own(&planned) {
                    return Ok(expr);
                }
                call.args[1] = to_local_time().call(vec![call.args[1].clone()]);
                return Ok(Guard::InZone.call(vec![expr], planned, self.zone));
            }
            Expr::ScalarFunction(call) if BY_LABEL.contains(&call.name()) => {
                call.args.iter_mut().collect()
            }
            // A day or a month later is by the zone's clocks.
            Expr::BinaryExpr(binary) if matches!(binary.op, Operator::Plus | Operator::Minus) => {
                let types = [
                    binary.left.get_type(self.schema)?,
                    binary.right.get_type(self.schema)?,
                ];
                if !types
                    .iter()
                    .any(|found| matches!(found, DataType::Interval(_)))
                {
                    return Ok(expr);
                }
                vec![binary.left.as_mut(), binary.right.as_mut()]
            }
            _ => Vec::new(),
        };
        let mut plain = None;
        for operand in operands {
            plain = self.label(operand)?.or(plain);
        }

        // Its type stays as it was planned.
        match (plain, expr.get_type(self.schema)) {
            (Some(label), Ok(Timestamp(unit, Some(_)))) => {
                Ok(cast(expr, Timestamp(unit, Some(label))))
            }
            _ => Ok(expr),
        }
    }

    /// Whether it is an instant with the zone's own label.
    fn is_own(&self, data_type: &DataType) -> bool {
        matches!(data_type, Timestamp(_, Some(label)) if **label == *self.zone.name())
    }

    /// Reads `expr` in the zone, if it is a date or a local time.
    fn make_instant(&self, expr: &mut Expr) -> Result<()> {
        let unit = match expr.get_type(self.schema)? {
            Timestamp(unit, None) => unit,
            Date32 | Date64 => Microsecond,
            _ => return Ok(()),
        };
        let instant = Timestamp(unit, Some("UTC".into()));
        *expr = Guard::InZone.call(vec![std::mem::take(expr)], instant, self.zone);
        Ok(())
    }

    /// Labels `expr` with the zone, if it is a plain instant, and gives the label that it had.
    fn label(&self, expr: &mut Expr) -> Result<Option<Arc<str>>> {
        match expr.get_type(self.schema)? {
            Timestamp(unit, Some(label)) if is_utc(&label) => {
                *expr = cast(
                    std::mem::take(expr),
                    Timestamp(unit, Some(self.zone.name().into())),
                );
                Ok(Some(label))
            }
            _ => Ok(None),
        }
    }

    /// Changes the operand of a cast, or gives what is to take the cast's place.
    fn conversion(&self, operand: &mut Expr, to: &DataType, guard: Guard) -> Result<Option<Expr>> {
        let from = operand.get_type(self.schema)?;
        let is_local = |found: &DataType| {
            matches!(found, Timestamp(_, None) | Date32 | Date64) || is_text(found)
        };
        if is_local(&from) && (is_plain_instant(to) || self.is_own(to)) {
            return Ok(Some(guard.call(
                vec![operand.clone()],
                to.clone(),
                self.zone,
            )));
        }
        match (&from, to) {
            (Timestamp(_, Some(_)), Timestamp(_, None)) => {
                self.label(operand)?;
                *operand = to_local_time().call(vec![std::mem::take(operand)]);
            }
            // A number counts from the epoch, which is an instant.
            (number, Timestamp(unit, None)) if number.is_numeric() => {
                *operand = cast(
                    std::mem::take(operand),
                    Timestamp(*unit, Some("UTC".into())),
                );
                self.label(operand)?;
                *operand = to_local_time().call(vec![std::mem::take(operand)]);
            }
            (Timestamp(_, None), number) if number.is_numeric() => self.make_instant(operand)?,
            // A text may state an offset, which a cast would take to UTC.
            (text, Timestamp(unit, None)) if is_text(text) && has_offset(operand) => {
                let instant = Timestamp(*unit, Some(self.zone.name().into()));
                let instant = guard.call(vec![std::mem::take(operand)], instant, self.zone);
                *operand = to_local_time().call(vec![instant]);
            }
            _ if is_local(to) || matches!(to, DataType::Time32(_) | DataType::Time64(_)) => {
                self.label(operand)?;
            }
            _ => {}
        }
        Ok(None)
    }
}

/// Whether `call` is a `date_bin` of whole days or months with no origin. Those start at midnight.
fn is_binning_by_days(call: &ScalarFunction) -> bool {
    let ("date_bin", [stride, _]) = (call.name(), &call.args[..]) else {
        return false;
    };
    let written = match stride {
        Expr::Cast(cast) => cast.expr.as_literal(),
        other => other.as_literal(),
    };
    let interval = DataType::Interval(arrow::datatypes::IntervalUnit::MonthDayNano);
    let stride = written.and_then(|value| value.cast_to(&interval).ok());
    matches!(stride, Some(ScalarValue::IntervalMonthDayNano(Some(stride))) if stride.nanoseconds == 0)
}

/// Whether a text may state its offset from UTC.
fn has_offset(text: &Expr) -> bool {
    let literal = text.as_literal().and_then(|value| value.try_as_str()?);
    literal.is_none_or(states_offset)
}

fn states_offset(text: &str) -> bool {
    let time = text.trim().get("yyyy-mm-dd ".len()..).unwrap_or_default();
    time.contains(|c: char| !c.is_ascii_digit() && c != ':' && c != '.')
}

/// As files are read: a time that occurs twice is the earlier, and one that is skipped moves on.
pub(super) fn read_in_zone(
    values: &ArrayRef,
    to: &DataType,
    zone: Tz,
    is_lenient: bool,
) -> Result<ArrayRef> {
    let Timestamp(unit, _) = to else {
        return Err(exec_datafusion_err!("only a timestamp is read in a zone"));
    };
    let strictly = arrow::compute::CastOptions {
        safe: is_lenient,
        ..Default::default()
    };
    // A text with an offset gives the time in UTC here, and any other value the time that it shows.
    let shown = arrow::compute::cast_with_options(values, &Timestamp(*unit, None), &strictly)?;
    let in_zone = convert(&shown, to, zone).map_err(|error| Failure::new(error.reason))?;
    if !is_text(values.data_type()) {
        return Ok(in_zone);
    }
    let in_utc = convert(&shown, to, Tz::UTC).map_err(|error| Failure::new(error.reason))?;
    let texts = arrow::compute::cast(values, &DataType::Utf8)?;
    let stated = BooleanArray::from_unary(texts.as_string::<i32>(), states_offset);
    Ok(arrow::compute::kernels::zip::zip(
        &stated, &in_utc, &in_zone,
    )?)
}
