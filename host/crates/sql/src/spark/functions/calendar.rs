//! Functions on dates.

use chrono::{Datelike, NaiveDate, NaiveDateTime, Weekday};

use crate::spark::definition::{Computed, Definition, row, template};
use crate::spark::kernel::Row;
use crate::spark::time::{self, DAY, SECOND, clock_of, date_value, out_of_range};
use crate::spark::value::Value;

pub(super) const DEFINITIONS: &[Definition] = &[
    row("year(date) -> int", |row| Ok(date(row, 0)?.year().into())),
    row("quarter(date) -> int", |row| {
        Ok(date(row, 0)?.quarter().into())
    }),
    row("month(date) -> int", |row| Ok(date(row, 0)?.month().into())),
    row("day dayofmonth(date) -> int", |row| {
        Ok(date(row, 0)?.day().into())
    }),
    row("dayofyear(date) -> int", |row| {
        Ok(date(row, 0)?.ordinal().into())
    }),
    row("dayofweek(date) -> int", |row| {
        Ok(date(row, 0)?.weekday().number_from_sunday().into())
    }),
    row("weekday(date) -> int", |row| {
        Ok(date(row, 0)?.weekday().num_days_from_monday().into())
    }),
    row("_iso_weekday(date) -> int", |row| {
        Ok(date(row, 0)?.weekday().number_from_monday().into())
    }),
    row("weekofyear(date) -> int", |row| {
        Ok(date(row, 0)?.iso_week().week().into())
    }),
    row("_year_of_week(date) -> int", |row| {
        Ok(date(row, 0)?.iso_week().year().into())
    }),
    row("dayname(date) -> string", |row| {
        Ok(date(row, 0)?.format("%a").to_string().into())
    }),
    row("monthname(date) -> string", |row| {
        Ok(date(row, 0)?.format("%b").to_string().into())
    }),
    row("date_add dateadd(date, int) -> date", |row| {
        days(row.integer(0) + row.integer(1))
    }),
    row("date_sub(date, int) -> date", |row| {
        days(row.integer(0) - row.integer(1))
    }),
    row("datediff date_diff(date, date) -> int", |row| {
        Ok((row.integer(0) - row.integer(1)).into())
    }),
    row("add_months(date, int) -> date", |row| {
        Ok(date_value(
            time::add_months(date(row, 0)?.into(), row.integer(1))?.date(),
        ))
    }),
    row(
        "months_between(timestamp, timestamp, boolean?) -> double",
        months_between,
    ),
    row("last_day(date) -> date", |row| {
        let date = date(row, 0)?;
        Ok(date
            .with_day(date.num_days_in_month().into())
            .map(date_value)
            .into())
    }),
    row("next_day(date, string) -> date", next_day),
    row("trunc(date, string) -> date", |row| {
        Ok(start_of(date(row, 0)?, row.text(1)).map(date_value).into())
    }),
    row("make_date(int, int, int) -> date", |row| {
        Ok(date_value(make_date(row)?))
    }),
    row("unix_date(date) -> int", |row| Ok(row.integer(0).into())),
    row("date_from_unix_date(int) -> date", |row| {
        days(row.integer(0))
    }),
    template("to_date(any)", "CAST($1 AS DATE)"),
    template("to_date(any, any)", "CAST(to_timestamp($1, $2) AS DATE)"),
    template("current_date curdate()", "CAST(now() AS DATE)"),
];

fn date(row: &Row<'_>, place: usize) -> Result<NaiveDate, String> {
    Ok(clock_of(row.value(place), row.zone())?.date())
}

fn days(count: i64) -> Computed<'static> {
    Ok(Value::Date(count.try_into().map_err(|_| out_of_range())?))
}

/// From the first three arguments.
pub(super) fn make_date(row: &Row<'_>) -> Result<NaiveDate, String> {
    let date = NaiveDate::from_ymd_opt(
        row.integer(0) as i32,
        row.integer(1) as u32,
        row.integer(2) as u32,
    );
    date.ok_or_else(|| "there is no such date".into())
}

/// None for a unit that Spark does not know, or that is less than a week.
pub(super) fn start_of(date: NaiveDate, unit: &str) -> Option<NaiveDate> {
    match unit.to_uppercase().as_str() {
        "YEAR" | "YYYY" | "YY" => date.with_ordinal(1),
        "QUARTER" => date.with_day(1)?.with_month(date.quarter() * 3 - 2),
        "MONTH" | "MM" | "MON" => date.with_day(1),
        "WEEK" => date.week(Weekday::Mon).checked_first_day(),
        _ => None,
    }
}

fn next_day<'a>(row: &Row<'a>) -> Computed<'a> {
    const NAMES: [&str; 7] = [
        "MONDAY",
        "TUESDAY",
        "WEDNESDAY",
        "THURSDAY",
        "FRIDAY",
        "SATURDAY",
        "SUNDAY",
    ];
    let wanted = row.text(1).to_uppercase();
    let wanted = NAMES
        .iter()
        .position(|name| [&name[..2], &name[..3], name].contains(&wanted.as_str()));
    let wanted = wanted.ok_or("that is not a day of the week")? as i64;
    let own = i64::from(date(row, 0)?.weekday().num_days_from_monday());
    days(row.integer(0) + (wanted - own - 1).rem_euclid(7) + 1)
}

/// Whole if both are the same day of their months, or the last. Otherwise a month has 31 days.
fn months_between<'a>(row: &Row<'a>) -> Computed<'a> {
    let end = clock_of(row.value(0), row.zone())?;
    let start = clock_of(row.value(1), row.zone())?;
    let months =
        f64::from((end.year() - start.year()) * 12 + end.month() as i32 - start.month() as i32);
    let is_last = |clock: NaiveDateTime| clock.day() == u32::from(clock.date().num_days_in_month());
    if end.day() == start.day() || (is_last(end) && is_last(start)) {
        return Ok(months.into());
    }
    let seconds_into_month = |place: usize, clock: NaiveDateTime| -> Result<i64, String> {
        let midnight = time::Zone::Named(row.zone()).instant(clock.date().into())?;
        Ok((i64::from(clock.day()) * DAY + row.integer(place) - midnight) / SECOND)
    };
    let seconds = seconds_into_month(0, end)? - seconds_into_month(1, start)?;
    let exact = months + seconds as f64 / (31 * DAY / SECOND) as f64;
    let is_rounded = row.optional(2).is_none_or(Value::is_true);
    Ok(if is_rounded {
        (exact * 1e8 + 0.5).floor() / 1e8
    } else {
        exact
    }
    .into())
}
