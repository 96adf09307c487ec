//! The transformations of dates and times, with Java's patterns.

use std::sync::Arc;

use airlock_contract::{Tz, canonical, timestamp};
use airlock_dataflow::Result;
use airlock_hocon::{Keys, Value};
use airlock_pipeline::Located;
use airlock_values::{DatePattern, Moment};
use arrow::array::{
    ArrayRef, AsArray, Date32Array, StringArray, Time64MicrosecondArray, TimestampMicrosecondArray,
};
use arrow::datatypes::{
    DataType, Date32Type, Time64MicrosecondType, TimeUnit, TimestampMicrosecondType,
};
use chrono::{DateTime, Datelike, NaiveTime, Offset};

use super::chain::{Bad, Chain, Needs};
use super::steps::Start;
use super::{Planner, as_text};

const TIME: DataType = DataType::Time64(TimeUnit::Microsecond);

/// A column of dates, times or timestamps as clocks in `zone` show them. None for any other type.
fn typed(array: &ArrayRef, zone: Tz) -> Result<Option<Vec<Option<Moment>>>> {
    use arrow::compute::cast;
    let moments = match (canonical(array.data_type()), array.data_type()) {
        (DataType::Date32, _) => {
            let days = cast(array, &DataType::Date32)?;
            let days = days.as_primitive::<Date32Type>().iter();
            days.map(|days| moment_of_date(days?)).collect()
        }
        (DataType::Time64(_), _) => {
            let times = cast(array, &TIME)?;
            let times = times.as_primitive::<Time64MicrosecondType>().iter();
            times.map(|micros| moment_of_time(micros?)).collect()
        }
        (_, DataType::Timestamp(_, own_zone)) => {
            let shown_in = own_zone.as_ref().map(|_| zone);
            let stamps = cast(
                array,
                &DataType::Timestamp(TimeUnit::Microsecond, own_zone.clone()),
            )?;
            let stamps = stamps.as_primitive::<TimestampMicrosecondType>().iter();
            stamps
                .map(|micros| moment_of_timestamp(micros?, shown_in))
                .collect()
        }
        _ => return Ok(None),
    };
    Ok(Some(moments))
}

fn moment_of_date(days: i32) -> Option<Moment> {
    Some(Moment {
        date: Some(arrow::temporal_conversions::date32_to_datetime(days)?.date()),
        ..Moment::default()
    })
}

fn moment_of_time(micros: i64) -> Option<Moment> {
    Some(Moment {
        time: Some(arrow::temporal_conversions::time64us_to_time(micros)?),
        ..Moment::default()
    })
}

/// With no `zone`, the timestamp is a wall clock's time already, and has no offset.
fn moment_of_timestamp(micros: i64, zone: Option<Tz>) -> Option<Moment> {
    let shown = DateTime::from_timestamp_micros(micros)?.with_timezone(&zone.unwrap_or(Tz::UTC));
    Some(Moment {
        date: Some(shown.date_naive()),
        time: Some(shown.time()),
        offset: zone.map(|_| shown.offset().fix().local_minus_utc()),
    })
}

fn array_of(moments: impl Iterator<Item = Option<Moment>>, to: &DataType, zone: Tz) -> ArrayRef {
    match to {
        DataType::Date32 => Arc::new(
            moments
                .map(|moment| moment?.date.map(Date32Type::from_naive_date))
                .collect::<Date32Array>(),
        ),
        DataType::Time64(_) => Arc::new(
            moments
                .map(|moment| (moment?.time? - NaiveTime::MIN).num_microseconds())
                .collect::<Time64MicrosecondArray>(),
        ),
        _ => Arc::new(
            moments
                .map(|moment| moment?.microseconds(zone))
                .collect::<TimestampMicrosecondArray>()
                .with_timezone("UTC"),
        ),
    }
}

/// A date as its midnight in `zone`, or a timestamp as its date or time there.
pub(super) fn retype(array: &ArrayRef, to: &DataType, zone: Tz) -> Result<ArrayRef> {
    Ok(array_of(
        typed(array, zone)?.into_iter().flatten(),
        to,
        zone,
    ))
}

/// Reads a column by a pattern.
struct Reader {
    source: Chain,
    pattern: DatePattern,
    buddhist_era: bool,
    pipeline_zone: Tz,
    /// Whether a timestamp that a reader has already placed in the pipeline's zone was meant for
    /// another.
    relocate: bool,
}

impl Reader {
    fn plan(
        planner: &Planner<'_>,
        keys: &mut Keys<'_>,
        (key, default): (&str, Option<&str>),
        date: bool,
        source: Option<Chain>,
    ) -> Option<Self> {
        let buddhist_era = date && keys.flag("convert_buddhist_era", false);
        let check = |text: &str| {
            DatePattern::new(text)
                .map(|pattern| pattern.in_buddhist_era(buddhist_era))
                .and_then(|pattern| pattern.check_readable(date).map(|()| pattern))
        };
        let read = |value: &Value| {
            check(&value.string()?)
                .map_err(|reason| value.fault(format!("this pattern is not supported: {reason}")))
        };
        let pattern = match default.filter(|_| keys.get(key).is_none()) {
            Some(default) => check(default).ok()?,
            None => keys.required(key, read)?,
        };
        let relocate = keys.value().get("timezone").is_some()
            && !pattern.text().contains(['X', 'x', 'Z', 'z', 'V']);
        Some(Self {
            source: source?,
            pattern,
            buddhist_era,
            pipeline_zone: planner.request.workspace().zone(),
            relocate,
        })
    }

    fn read(
        &self,
        frame: &arrow::array::RecordBatch,
        bad: &mut Bad,
    ) -> Result<Vec<Option<Moment>>> {
        let array = self.source.evaluate(frame, bad)?;
        let typed = typed(&array, self.pipeline_zone)?;
        let texts = as_text(&array)?;
        let texts = texts.as_string::<i32>().iter().enumerate();
        let moments = texts.map(|(row, text)| {
            let text = text.map(str::trim).filter(|text| !text.is_empty())?;
            let moment = match &typed {
                Some(typed) => typed[row].and_then(|moment| self.adjusted(moment)),
                None => self.pattern.parse(text),
            };
            if moment.is_none() {
                let shown = airlock_text::quoted(text);
                bad.push((
                    row,
                    format!("{shown} does not fit the pattern {}", self.pattern.text()),
                ));
            }
            moment
        });
        Ok(moments.collect())
    }

    /// A value that type inference has read already, without knowing its era or zone.
    fn adjusted(&self, moment: Moment) -> Option<Moment> {
        let date = if self.buddhist_era {
            Some(moment.date?.with_year(moment.date?.year() - 543)?)
        } else {
            moment.date
        };
        Some(Moment {
            date,
            offset: moment
                .offset
                .filter(|_| !self.relocate && !self.buddhist_era),
            ..moment
        })
    }
}

fn read_zone(planner: &Planner<'_>, keys: &mut Keys<'_>) -> Tz {
    let named = keys.optional("timezone", |value| {
        value.converted("a time zone such as \"Asia/Bangkok\"", |name| {
            name.parse().ok()
        })
    });
    named.unwrap_or(planner.request.workspace().zone())
}

fn parsed(
    planner: &Planner<'_>,
    keys: &mut Keys<'_>,
    start: Start,
    to: DataType,
    zone: Tz,
) -> Option<Chain> {
    let source = keys
        .optional("from_column", Located::string)
        .map_or(start, Start::Named)
        .chain(planner);
    let reader = Reader::plan(planner, keys, ("format", None), to != TIME, source)?;
    let needs = Needs::of([&reader.source]).rejecting();
    Some(Chain::new(to.clone(), needs, move |frame, bad| {
        Ok(array_of(reader.read(frame, bad)?.into_iter(), &to, zone))
    }))
}

pub(super) fn to_date(planner: &Planner<'_>, keys: &mut Keys<'_>, start: Start) -> Option<Chain> {
    parsed(planner, keys, start, DataType::Date32, Tz::UTC)
}

pub(super) fn to_time(planner: &Planner<'_>, keys: &mut Keys<'_>, start: Start) -> Option<Chain> {
    parsed(planner, keys, start, TIME, Tz::UTC)
}

pub(super) fn to_timestamp(
    planner: &Planner<'_>,
    keys: &mut Keys<'_>,
    start: Start,
) -> Option<Chain> {
    let zone = read_zone(planner, keys);
    parsed(planner, keys, start, timestamp(), zone)
}

pub(super) fn combine_date_time(
    planner: &Planner<'_>,
    keys: &mut Keys<'_>,
    _: Start,
) -> Option<Chain> {
    let zone = read_zone(planner, keys);
    let [dates, times] = [("date", "yyyy-MM-dd"), ("time", "HH:mm:ss")].map(|(part, default)| {
        let source = keys
            .required(&format!("{part}_column"), Located::string)
            .and_then(|column| planner.source(&column));
        Reader::plan(
            planner,
            keys,
            (&format!("{part}_format"), Some(default)),
            part == "date",
            source,
        )
    });
    let dates = dates?;
    let times = times?;
    let needs = Needs::of([&dates.source, &times.source]).rejecting();
    Some(Chain::new(timestamp(), needs, move |frame, bad| {
        let pairs = dates
            .read(frame, bad)?
            .into_iter()
            .zip(times.read(frame, bad)?);
        let moments = pairs.map(|(date, time)| {
            Some(Moment {
                date: date?.date,
                ..time?
            })
        });
        Ok(array_of(moments, &timestamp(), zone))
    }))
}

pub(super) fn date_format(
    planner: &Planner<'_>,
    keys: &mut Keys<'_>,
    start: Start,
) -> Option<Chain> {
    let zone = read_zone(planner, keys);
    let pattern = keys.required("format", |value| {
        DatePattern::new(&value.string()?)
            .map_err(|reason| value.fault(format!("this pattern is not supported: {reason}")))
    })?;
    let mut source = start.chain(planner)?;
    if !canonical(&source.data_type).is_temporal() {
        source = planner.converted(source, &timestamp(), &keys.value().origin)?;
    }
    Some(source.then(DataType::Utf8, move |array| {
        let moments = typed(array, zone)?.ok_or_else(|| {
            airlock_dataflow::Failure::new("`date_format` needs a date, a time or a timestamp")
        })?;
        let texts = moments
            .into_iter()
            .map(|moment| formatted(moment?, &pattern, zone));
        Ok(Arc::new(texts.collect::<StringArray>()))
    }))
}

/// A time alone is taken to be on the first day of 1970.
fn formatted(mut moment: Moment, pattern: &DatePattern, zone: Tz) -> Option<String> {
    moment.date.get_or_insert_default();
    let instant = DateTime::from_timestamp_micros(moment.microseconds(zone)?)?;
    Some(pattern.format(&instant.with_timezone(&zone)))
}
