//! Functions on timestamps.

use std::cmp::Ordering;

use airlock_contract::timestamp;
use arrow::datatypes::DataType;
use chrono::{Datelike, NaiveDateTime, TimeDelta, Timelike};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::functions::expr_fn::now;
use datafusion::logical_expr::{Expr, cast, lit};

use super::arithmetic::add_micros;
use super::calendar::{make_date, start_of};
use crate::spark::definition::{Computed, Definition, plan, row, template};
use crate::spark::intervals::Length;
use crate::spark::kernel::Row;
use crate::spark::planner::{Context, exactly, literal_text, not_literal};
use crate::spark::time::{
    self, DAY, HOUR, MINUTE, SECOND, Zone, clock_of, from_clock, micros_of, out_of_range,
};
use crate::spark::types::{self, DAYS, MICROS, MONTHS};
use crate::spark::value::Value;

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("now current_timestamp()", |_, _| Ok(cast(now(), timestamp()))),
    template("localtimestamp()", "CAST(now() AS TIMESTAMP_NTZ)"),
    plan("current_timezone()", |context, _| Ok(lit(context.zone.name()))),
    row("hour(timestamp) -> int", |row| Ok(clock(row, 0)?.hour().into())),
    row("hour(timestamp_ntz) -> int", |row| Ok(clock(row, 0)?.hour().into())),
    row("minute(timestamp) -> int", |row| Ok(clock(row, 0)?.minute().into())),
    row("second(timestamp) -> int", |row| Ok(clock(row, 0)?.second().into())),
    row("_seconds(timestamp) -> decimal(8,6)", |row| Ok(Value::Decimal(micros_of(clock(row, 0)?).rem_euclid(MINUTE).into(), 6))),
    plan("extract date_part datepart(string, any)", extract),
    row("_interval_part(any, bigint, bigint)", interval_part),
    row("date_trunc(string, timestamp) -> timestamp", date_trunc),
    row("date_format(timestamp, format) -> string", |row| format(row, row.integer(0))),
    plan("to_char to_varchar(any, string)", to_char),
    row("from_unixtime(bigint, format?) -> string", |row| format(row, scaled(row, SECOND)?)),
    template("to_timestamp to_timestamp_ltz(any)", "CAST($1 AS TIMESTAMP)"),
    template("try_to_timestamp(any)", "try_cast($1 AS TIMESTAMP)"),
    template("to_timestamp_ntz(any)", "CAST($1 AS TIMESTAMP_NTZ)"),
    plan("to_timestamp to_timestamp_ltz(any, parse_format)", |context, arguments| read(context, "_to_timestamp", arguments)),
    plan("try_to_timestamp(any, parse_format)", |context, arguments| read(context, "_try_to_timestamp", arguments)),
    row("_to_timestamp(string, parse_format) -> timestamp", parse_instant),
    row("_try_to_timestamp(string, parse_format) -> timestamp", parse_instant).lenient(),
    row("to_timestamp_ntz(string, parse_format) -> timestamp_ntz", |row| Ok(Value::Local(micros_of(parse(row)?.0)))),
    template("unix_timestamp()", "unix_seconds(now())"),
    template("unix_timestamp to_unix_timestamp(any)", "unix_seconds(to_timestamp($1, 'yyyy-MM-dd HH:mm:ss'))"),
    template("unix_timestamp to_unix_timestamp(any, any)", "unix_seconds(to_timestamp($1, $2))"),
    row("unix_seconds(timestamp) -> bigint", |row| Ok(row.integer(0).div_euclid(SECOND).into())),
    row("unix_millis(timestamp) -> bigint", |row| Ok(row.integer(0).div_euclid(1_000).into())),
    row("unix_micros(timestamp) -> bigint", |row| Ok(row.integer(0).into())),
    plan("timestamp_seconds(numeric)", |context, seconds| context.cast(seconds[0].clone(), &timestamp())),
    row("timestamp_millis(integral) -> timestamp", |row| scaled(row, 1_000).map(Value::Instant)),
    row("timestamp_micros(integral) -> timestamp", |row| Ok(Value::Instant(row.integer(0)))),
    row("from_utc_timestamp(timestamp, string) -> timestamp", |row| {
        Ok(Value::Instant(micros_of(Zone::parse(row.text(1))?.clock(row.integer(0))?)))
    }),
    row("to_utc_timestamp(timestamp, string) -> timestamp", |row| {
        Ok(Value::Instant(Zone::parse(row.text(1))?.instant(Zone::Fixed(0).clock(row.integer(0))?)?))
    }),
    template("convert_timezone(any, any)", "convert_timezone(current_timezone(), $1, $2)"),
    row("convert_timezone(string, string, timestamp_ntz) -> timestamp_ntz", |row| {
        let instant = Zone::parse(row.text(0))?.instant(clock(row, 2)?)?;
        Ok(Value::Local(micros_of(Zone::parse(row.text(1))?.clock(instant)?)))
    }),
    row("make_timestamp make_timestamp_ltz(int, int, int, int, int, decimal(16,6), string?) -> timestamp", make_instant),
    row("try_make_timestamp try_make_timestamp_ltz(int, int, int, int, int, decimal(16,6), string?) -> timestamp", make_instant).lenient(),
    row("make_timestamp_ntz(int, int, int, int, int, decimal(16,6)) -> timestamp_ntz", make_local),
    row("try_make_timestamp_ntz(int, int, int, int, int, decimal(16,6)) -> timestamp_ntz", make_local).lenient(),
    row("make_ym_interval(int?, int?) -> months", |row| {
        Ok(Value::Months((row.integer(0) * 12 + row.integer(1)).try_into().map_err(|_| out_of_range())?))
    }),
    row("make_dt_interval(int?, int?, int?, decimal(18,6)?) -> micros", |row| {
        let whole = [DAY, HOUR, MINUTE].into_iter().enumerate().map(|(place, unit)| i128::from(row.integer(place)) * i128::from(unit));
        Ok(Value::Micros((whole.sum::<i128>() + row.value(3).decimal().0).try_into().map_err(|_| out_of_range())?))
    }),
    row("timestampadd(string, bigint, timestamp) -> timestamp", timestamp_add),
    row("timestampadd(string, bigint, timestamp_ntz) -> timestamp_ntz", timestamp_add),
    row("timestampdiff(string, timestamp, timestamp) -> bigint", timestamp_diff),
];

fn clock(row: &Row<'_>, place: usize) -> Result<NaiveDateTime, String> {
    clock_of(row.value(place), row.zone())
}

/// The first argument, in microseconds.
fn scaled(row: &Row<'_>, unit: i64) -> Result<i64, String> {
    row.integer(0).checked_mul(unit).ok_or_else(out_of_range)
}

fn format<'a>(row: &Row<'a>, instant: i64) -> Computed<'a> {
    let pattern = row.date_pattern(row.text_or(1, DEFAULT_PATTERN), time::format_pattern)?;
    let instant = Zone::Fixed(0).clock(instant)?.and_utc();
    Ok(pattern.format(&instant.with_timezone(&row.zone())).into())
}

fn to_char(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let found = context.type_of(&arguments[0])?;
    let format = literal_text(&arguments[1]).map(str::to_lowercase);
    match (&found, format.as_deref()) {
        _ if types::is_datetime(&found) => context.apply("date_format", arguments),
        (DataType::Binary, Some(function @ ("base64" | "hex"))) => {
            context.apply(function, arguments[..1].to_vec())
        }
        (DataType::Binary, Some("utf-8")) => context.apply("decode", arguments),
        _ => plan_err!(
            "`to_char` is supported on dates, timestamps and binary; for a number, use `format_number`"
        ),
    }
}

/// A date or a timestamp needs no pattern.
fn read(context: &Context<'_>, kernel: &str, arguments: Vec<Expr>) -> Result<Expr> {
    if types::is_datetime(&context.type_of(&arguments[0])?) {
        return context.cast(arguments[0].clone(), &timestamp());
    }
    context.apply(kernel, arguments)
}

fn parse(row: &Row<'_>) -> Result<(NaiveDateTime, Option<Zone>), String> {
    let pattern = row.date_pattern(row.text(1), time::parse_pattern)?;
    let parsed = time::parse_with(&pattern, row.text(0));
    parsed.ok_or_else(|| {
        "the text does not fit the pattern; `try_to_timestamp` gives null instead".into()
    })
}

fn parse_instant<'a>(row: &Row<'a>) -> Computed<'a> {
    let (clock, stated) = parse(row)?;
    Ok(Value::Instant(
        stated.unwrap_or(Zone::Named(row.zone())).instant(clock)?,
    ))
}

fn extract(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let [field, source] = exactly(arguments)?;
    let field = literal_text(&field).ok_or_else(|| not_literal("the part of a date"))?;
    let function = match field.to_uppercase().as_str() {
        "YEAR" | "Y" | "YEARS" | "YR" | "YRS" => "year",
        "YEAROFWEEK" => "_year_of_week",
        "QUARTER" | "QTR" => "quarter",
        "MONTH" | "MON" | "MONS" | "MONTHS" => "month",
        "WEEK" | "W" | "WEEKS" => "weekofyear",
        "DAY" | "D" | "DAYS" => "day",
        "DAYOFWEEK" | "DOW" => "dayofweek",
        "DAYOFWEEK_ISO" | "DOW_ISO" => "_iso_weekday",
        "DOY" => "dayofyear",
        "HOUR" | "H" | "HOURS" | "HR" | "HRS" => "hour",
        "MINUTE" | "M" | "MIN" | "MINS" | "MINUTES" => "minute",
        "SECOND" | "S" | "SEC" | "SECONDS" | "SECS" => "_seconds",
        _ => return plan_err!("Spark's dates have no part `{field}`"),
    };
    // How many of the interval's smallest units the part has, and where it starts again.
    let (unit, period, result) = match (context.type_of(&source)?, function) {
        (MONTHS, "year") => (12, i64::MAX, DataType::Int32),
        (MONTHS, "month") => (1, 12, DataType::Int8),
        (DAYS, "day") => (1, i64::MAX, DataType::Int32),
        (MICROS, "day") => (DAY, i64::MAX, DataType::Int32),
        (MICROS, "hour") => (HOUR, 24, DataType::Int8),
        (MICROS, "minute") => (MINUTE, 60, DataType::Int8),
        (MICROS, "_seconds") => (1, MINUTE, DataType::Decimal128(8, 6)),
        (MONTHS | DAYS | MICROS, _) => return plan_err!("this interval has no part `{field}`"),
        _ => return context.apply(function, vec![source]),
    };
    context.kernel(
        "_interval_part",
        vec![source, lit(unit), lit(period)],
        result,
    )
}

fn interval_part<'a>(row: &Row<'a>) -> Computed<'a> {
    let part = row.integer(0) / row.integer(1) % row.integer(2);
    Ok(if row.result_type().is_decimal() {
        Value::Decimal(part.into(), 6)
    } else {
        part.into()
    })
}

fn date_trunc<'a>(row: &Row<'a>) -> Computed<'a> {
    let clock = clock(row, 1)?;
    let unit = match row.text(0).to_uppercase().as_str() {
        "MICROSECOND" => 1,
        "MILLISECOND" => 1_000,
        "SECOND" => SECOND,
        "MINUTE" => MINUTE,
        "HOUR" => HOUR,
        "DAY" | "DD" => DAY,
        longer => {
            let start = start_of(clock.date(), longer)
                .map(|date| Zone::Named(row.zone()).instant(date.into()));
            return Ok(start.transpose()?.map(Value::Instant).into());
        }
    };
    from_clock(
        clock - TimeDelta::microseconds(micros_of(clock).rem_euclid(unit)),
        row.value(1),
        row.zone(),
    )
}

/// A 60th second is the start of the next minute.
fn make_clock(row: &Row<'_>) -> Result<NaiveDateTime, String> {
    let minute = make_date(row)?.and_hms_opt(row.integer(3) as u32, row.integer(4) as u32, 0);
    let micros = i64::try_from(row.value(5).decimal().0)
        .ok()
        .filter(|micros| (0..=MINUTE).contains(micros));
    let clock = minute
        .zip(micros)
        .and_then(|(minute, micros)| minute.checked_add_signed(TimeDelta::microseconds(micros)));
    clock.ok_or_else(|| "there is no such time of day".into())
}

fn make_instant<'a>(row: &Row<'a>) -> Computed<'a> {
    let stated = row
        .optional(6)
        .map(|zone| Zone::parse(zone.text()))
        .transpose()?;
    Ok(Value::Instant(
        stated
            .unwrap_or(Zone::Named(row.zone()))
            .instant(make_clock(row)?)?,
    ))
}

fn make_local<'a>(row: &Row<'a>) -> Computed<'a> {
    Ok(Value::Local(micros_of(make_clock(row)?)))
}

fn unit_of(row: &Row<'_>) -> Result<Length, String> {
    let quarter = row
        .text(0)
        .eq_ignore_ascii_case("quarter")
        .then_some(Length::Months(3));
    quarter
        .or(Length::of_unit(row.text(0)))
        .ok_or_else(|| "that is not a unit of time".into())
}

fn timestamp_add<'a>(row: &Row<'a>) -> Computed<'a> {
    match unit_of(row)?
        .times(row.integer(1))
        .ok_or_else(out_of_range)?
    {
        Length::Months(months) => from_clock(
            time::add_months(clock(row, 2)?, months)?,
            row.value(2),
            row.zone(),
        ),
        length => add_micros(
            row.value(2),
            length.micros().ok_or_else(out_of_range)?,
            row.zone(),
        ),
    }
}

/// Whole units, by the clocks.
fn timestamp_diff<'a>(row: &Row<'a>) -> Computed<'a> {
    let start = clock(row, 1)?;
    let end = clock(row, 2)?;
    let months_a_unit = match unit_of(row)? {
        Length::Months(months) => months,
        unit => {
            return Ok(unit
                .micros()
                .map(|unit| (micros_of(end) - micros_of(start)) / unit)
                .into());
        }
    };
    // A last day that is not complete does not count.
    let end = match end.date().cmp(&start.date()) {
        Ordering::Greater if end.time() < start.time() => time::add_days(end, -1)?,
        Ordering::Less if end.time() > start.time() => time::add_days(end, 1)?,
        _ => end,
    };
    let packed = |clock: NaiveDateTime| {
        (i64::from(clock.year()) * 12 + i64::from(clock.month())) * 32 + i64::from(clock.day())
    };
    Ok(((packed(end) - packed(start)) / 32 / months_a_unit).into())
}
