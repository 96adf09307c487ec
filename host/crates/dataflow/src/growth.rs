//! SQL functions whose result can be far larger than their arguments.
//!
//! DataFusion's pool counts only what operators keep, not what an expression makes. So these work
//! out the size of a batch's result first, and refuse one that the run's memory could not hold.

use std::any::Any;
use std::sync::Arc;

use arrow::array::{Array, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::compute::kernels::length::length;
use arrow::datatypes::{DataType, FieldRef, Int64Type, IntervalMonthDayNanoType, TimeUnit};
use datafusion::common::exec_err;
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

const MICROSECONDS_A_DAY: f64 = 86_400e6;

/// The run's memory in bytes, as a setting that reaches every function call.
#[derive(Clone, Debug)]
pub(crate) struct RunMemory(pub(crate) usize);

impl ConfigExtension for RunMemory {
    const PREFIX: &'static str = "airlock";
}

impl ExtensionOptions for RunMemory {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, _: &str) -> Result<()> {
        exec_err!("`{key}` cannot be set")
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}

/// Fails if `function` would make more `bytes` for one batch than the run has.
pub fn check_result_size(function: &str, bytes: usize, options: &ConfigOptions) -> Result<()> {
    match options.extensions.get::<RunMemory>() {
        Some(RunMemory(memory)) if bytes > *memory => exec_err!(
            "`{function}` would make more for one batch of rows than the run's memory of {} MiB; \
             make its values smaller, or see `--memory`",
            memory >> 20
        ),
        _ => Ok(()),
    }
}

/// How the size of a function's result follows from its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Growth {
    /// The first argument, as often as the second says.
    Repeated,
    /// As many characters as the second argument says.
    Padded,
    /// As many items as the second argument says.
    Resized,
    /// The third argument, for each time that the second is in the first.
    Replaced,
    /// An item for each step from the first argument to the second.
    Series,
}

/// `function`, guarded if it is one that grows.
pub(crate) fn bounded(function: Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    let growth = match function.name() {
        "repeat" | "array_repeat" => Growth::Repeated,
        "lpad" | "rpad" => Growth::Padded,
        "array_resize" => Growth::Resized,
        "replace" => Growth::Replaced,
        "range" | "generate_series" => Growth::Series,
        _ => return function,
    };
    let function = function.as_ref().clone();
    Arc::new(Bounded { function, growth }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bounded {
    function: ScalarUDF,
    growth: Growth,
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn aliases(&self) -> &[String] {
        self.function.aliases()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.function.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.function.return_type(arguments)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.function.return_field_from_args(arguments)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // Arguments that cannot be measured are the function's own to refuse.
        if let Some(bytes) = self.result_bytes(&call) {
            check_result_size(self.name(), bytes as usize, &call.config_options)?;
        }
        self.function.invoke_with_args(call)
    }
}

impl Bounded {
    /// Figures are floating-point, so that no argument can make them overflow.
    fn result_bytes(&self, call: &ScalarFunctionArgs) -> Option<f64> {
        let argument = |place: usize| call.args.get(place);
        let rows = 0..call.number_rows.max(1);
        let total = match self.growth {
            Growth::Repeated => {
                let sizes = Figures::sizes(argument(0)?)?;
                let counts = Figures::numbers(argument(1)?)?;
                rows.map(|row| sizes.at(row) * counts.at(row).max(0.0))
                    .sum()
            }
            Growth::Padded | Growth::Resized => {
                let item_bytes = if self.growth == Growth::Padded {
                    1.0
                } else {
                    8.0
                };
                let counts = Figures::numbers(argument(1)?)?;
                rows.map(|row| item_bytes * counts.at(row).max(0.0)).sum()
            }
            Growth::Replaced => replaced_bytes(call)?,
            Growth::Series if call.args.len() == 1 => {
                let ends = Figures::numbers(argument(0)?)?;
                rows.map(|row| 8.0 * ends.at(row).max(0.0)).sum()
            }
            Growth::Series => {
                let starts = Figures::numbers(argument(0)?)?;
                let ends = Figures::numbers(argument(1)?)?;
                let steps = argument(2).map_or(Some(Figures(vec![1.0])), Figures::numbers)?;
                let counts = rows.map(|row| (ends.at(row) - starts.at(row)) / steps.at(row));
                let counts = counts.filter(|count| count.is_finite());
                counts.map(|count| 8.0 * count.max(0.0)).sum()
            }
        };
        Some(total)
    }
}

/// What the replacements of `replace` add up to. They are counted only if there could be many.
fn replaced_bytes(call: &ScalarFunctionArgs) -> Option<f64> {
    let [texts, patterns, replacements] = &call.args[..] else {
        return None;
    };
    let rows = 0..call.number_rows.max(1);
    let text_sizes = Figures::sizes(texts)?;
    let sizes = Figures::sizes(replacements)?;
    let most: f64 = rows
        .clone()
        .map(|row| text_sizes.at(row) * sizes.at(row))
        .sum();
    if check_result_size("replace", most as usize, &call.config_options).is_ok() {
        return Some(most);
    }
    let texts = cast(&values(texts)?, &DataType::Utf8View).ok()?;
    let patterns = cast(&values(patterns)?, &DataType::Utf8View).ok()?;
    let mut total = 0.0;
    for row in rows {
        let text = texts.as_string_view().value(row.min(texts.len() - 1));
        let pattern = patterns.as_string_view().value(row.min(patterns.len() - 1));
        if !pattern.is_empty() {
            total += text.matches(pattern).count() as f64 * sizes.at(row);
        }
    }
    Some(total)
}

/// A column's values, or a literal's one; none if there are no rows.
fn values(argument: &ColumnarValue) -> Option<Arc<dyn Array>> {
    let values = match argument {
        ColumnarValue::Array(array) => Arc::clone(array),
        ColumnarValue::Scalar(scalar) => scalar.to_array().ok()?,
    };
    Some(values).filter(|values| !values.is_empty())
}

/// A figure for each row, or one for all. That of a null is NaN, which `max` makes nothing of.
struct Figures(Vec<f64>);

impl Figures {
    fn at(&self, row: usize) -> f64 {
        self.0[row.min(self.0.len() - 1)]
    }

    fn of(numbers: &Int64Array, null: f64) -> Self {
        let figures = numbers
            .iter()
            .map(|number| number.map_or(null, |n| n as f64));
        Self(figures.collect())
    }

    /// Whole numbers as they are; times and intervals in microseconds.
    fn numbers(argument: &ColumnarValue) -> Option<Self> {
        let mut values = values(argument)?;
        if let Some(intervals) = values.as_primitive_opt::<IntervalMonthDayNanoType>() {
            let lengths = intervals.iter().map(|interval| {
                interval.map_or(f64::NAN, |interval| {
                    let days = f64::from(interval.months) * 31.0 + f64::from(interval.days);
                    days * MICROSECONDS_A_DAY + interval.nanoseconds as f64 / 1e3
                })
            });
            return Some(Self(lengths.collect()));
        }
        if values.data_type().is_temporal() {
            values = cast(&values, &DataType::Timestamp(TimeUnit::Microsecond, None)).ok()?;
        }
        let numbers = cast(&values, &DataType::Int64).ok()?;
        Some(Self::of(numbers.as_primitive::<Int64Type>(), f64::NAN))
    }

    /// The bytes of each text; of other values, their average.
    fn sizes(argument: &ColumnarValue) -> Option<Self> {
        let values = values(argument)?;
        if values.data_type().is_string() {
            let lengths = cast(&length(&values).ok()?, &DataType::Int64).ok()?;
            return Some(Self::of(lengths.as_primitive::<Int64Type>(), 0.0));
        }
        let bytes = values.to_data().get_slice_memory_size().ok()?;
        Some(Self(vec![(bytes / values.len()).max(1) as f64]))
    }
}
