//! A definition as a function that DataFusion calls on whole batches.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::sync::Arc;

use airlock_contract::{Tz, convert};
use airlock_values::DatePattern;
use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field};
use datafusion::common::{ScalarValue, exec_datafusion_err, exec_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

use super::carriers::any_arguments;
use super::columns::{array_of, values_of};
use super::definition::{Body, Computed, Definition, definitions};
use super::java_regex::JavaRegex;
use super::value::Value;
use super::{cast, types};

/// What one call may give for one batch. Arrow's offsets end at twice that.
const MOST_BYTES: usize = 1 << 30;

/// What one call may make of one row, where an argument says how much.
const MOST_ROW_BYTES: usize = 256 << 20;

#[derive(Debug)]
pub(crate) struct Kernel {
    pub(crate) definition: &'static Definition,
    pub(crate) result: DataType,
    pub(crate) zone: Tz,
    /// DataFusion tells expressions apart by their names, so that of a cast has its type.
    name: String,
    signature: Signature,
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.definition.signature == other.definition.signature
            && self.result == other.result
            && self.zone == other.zone
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl Kernel {
    pub(super) fn function(
        definition: &'static Definition,
        result: DataType,
        zone: Tz,
    ) -> Arc<ScalarUDF> {
        let mut name = definition
            .signature
            .split([' ', '('])
            .next()
            .unwrap_or_default()
            .trim_start_matches('_')
            .to_owned();
        if name.ends_with("cast") {
            name += &format!(" to {}", types::name(&result));
        }
        let volatility = if definition.is_volatile {
            Volatility::Volatile
        } else {
            Volatility::Immutable
        };
        Arc::new(ScalarUDF::from(Self {
            definition,
            result,
            zone,
            name,
            signature: any_arguments(volatility),
        }))
    }

    pub(crate) fn with_signature(
        signature: &str,
        result: DataType,
        zone: Tz,
    ) -> Option<Arc<ScalarUDF>> {
        let definition = definitions().find(|definition| definition.signature == signature)?;
        Some(Self::function(definition, result, zone))
    }

    /// Whether some values make it fail.
    pub(super) fn may_fail(&self) -> bool {
        !self.definition.is_lenient
    }

    fn converted(&self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        convert(array, to, self.zone)
            .map_err(|error| exec_datafusion_err!("`{}`: {}", self.name, error.reason))
    }

    fn by_rows(
        &self,
        compute: for<'a> fn(&Row<'a>) -> Computed<'a>,
        arrays: &[ArrayRef],
        call: &ScalarFunctionArgs,
    ) -> Result<ArrayRef> {
        let rows = call.number_rows;
        let columns = arrays.iter().map(|array| values_of(array));
        let batch = Batch {
            columns: columns.collect::<Result<_>>()?,
            types: arrays.iter().map(|array| array.data_type()).collect(),
            kernel: self,
        };
        let compiled = Compiled::default();
        let mut results = Vec::with_capacity(rows);
        let mut bytes = 0;
        let mut checked_bytes = 0;
        for index in 0..rows {
            let row = Row {
                batch: &batch,
                compiled: &compiled,
                index,
            };
            if !self.definition.sees_nulls && row.all().any(Value::is_null) {
                results.push(Value::Null);
                continue;
            }
            let value = match compute(&row).and_then(|value| value.within(&self.result)) {
                Ok(value) => value,
                Err(_) if self.definition.is_lenient => Value::Null,
                Err(reason) => return exec_err!("{}: {reason}", row.shown()),
            };
            bytes += value.weight();
            // Looking the limit up for each row would slow every function down.
            if bytes > checked_bytes + (1 << 20) {
                airlock_dataflow::check_result_size(&self.name, bytes, &call.config_options)?;
                checked_bytes = bytes;
            }
            if bytes > MOST_BYTES {
                return exec_err!(
                    "`{}` gives more than 1 GiB for one batch of rows",
                    self.name
                );
            }
            results.push(value);
        }
        array_of(&results, &self.result)
    }

    fn by_library(
        &self,
        function: &ScalarUDF,
        arrays: &[ArrayRef],
        mut call: ScalarFunctionArgs,
    ) -> Result<ArrayRef> {
        for (argument, array) in call.args.iter_mut().zip(arrays) {
            *argument = match argument {
                ColumnarValue::Scalar(_) => ScalarValue::try_from_array(array, 0)?.into(),
                ColumnarValue::Array(_) => Arc::clone(array).into(),
            };
        }
        call.arg_fields = arrays
            .iter()
            .map(|array| Arc::new(Field::new("", array.data_type().clone(), true)))
            .collect();
        call.return_field = function.return_field_from_args(ReturnFieldArgs {
            arg_fields: &call.arg_fields,
            scalar_arguments: &vec![None; arrays.len()],
        })?;
        let rows = call.number_rows;
        self.converted(
            &function.invoke_with_args(call)?.into_array(rows)?,
            &self.result,
        )
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut arrays = Vec::new();
        for argument in &call.args {
            let array = match argument {
                ColumnarValue::Array(array) => Arc::clone(array),
                ColumnarValue::Scalar(scalar) => scalar.to_array()?,
            };
            arrays.push(self.converted(&array, &types::plain(array.data_type()))?);
        }
        let result = match self.definition.body {
            Body::Row(compute) => self.by_rows(compute, &arrays, &call),
            Body::Library(function) => self.by_library(&function(), &arrays, call),
            _ => internal_err!("`{}` is not computed", self.name),
        };
        result.map(ColumnarValue::Array)
    }
}

struct Batch<'a> {
    /// That of a literal has one value.
    columns: Vec<Vec<Value<'a>>>,
    types: Vec<&'a DataType>,
    kernel: &'a Kernel,
}

/// The patterns of one batch.
#[derive(Default)]
struct Compiled {
    regexes: Cache<JavaRegex>,
    date_patterns: Cache<DatePattern>,
}

type Cache<T> = RefCell<HashMap<String, Rc<T>>>;

/// Patterns that are kept at a time. More come only from a column of them.
const MOST_COMPILED: usize = 64;

fn cached<T>(
    cache: &Cache<T>,
    text: &str,
    compile: fn(&str) -> Result<T, String>,
) -> Result<Rc<T>, String> {
    let mut cache = cache.borrow_mut();
    if let Some(found) = cache.get(text) {
        return Ok(Rc::clone(found));
    }
    if cache.len() == MOST_COMPILED {
        cache.clear();
    }
    let compiled = Rc::new(compile(text)?);
    cache.insert(text.into(), Rc::clone(&compiled));
    Ok(compiled)
}

/// The arguments of one call, by their places from 0.
pub(super) struct Row<'a> {
    batch: &'a Batch<'a>,
    compiled: &'a Compiled,
    index: usize,
}

impl<'a> Row<'a> {
    /// None if the argument was left out.
    pub(super) fn optional(&self, place: usize) -> Option<&'a Value<'a>> {
        let column = self.batch.columns.get(place)?;
        column.get(self.index).or(column.first())
    }

    pub(super) fn value(&self, place: usize) -> &'a Value<'a> {
        self.optional(place).unwrap_or(&Value::Null)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &'a Value<'a>> {
        (0..self.batch.columns.len()).map(|place| self.value(place))
    }

    pub(super) fn text(&self, place: usize) -> &'a str {
        self.value(place).text()
    }

    pub(super) fn text_or(&self, place: usize, default: &'a str) -> &'a str {
        self.optional(place).map_or(default, Value::text)
    }

    pub(super) fn bytes(&self, place: usize) -> &'a [u8] {
        self.value(place).bytes()
    }

    pub(super) fn integer(&self, place: usize) -> i64 {
        self.value(place).integer()
    }

    pub(super) fn integer_or(&self, place: usize, default: i64) -> i64 {
        self.optional(place).map_or(default, Value::integer)
    }

    pub(super) fn double(&self, place: usize) -> f64 {
        self.value(place).double()
    }

    pub(super) fn items(&self, place: usize) -> &'a [Value<'a>] {
        self.value(place).items()
    }

    pub(super) fn entries(&self, place: usize) -> &'a [(Value<'a>, Value<'a>)] {
        self.value(place).entries()
    }

    pub(super) fn type_of(&self, place: usize) -> &'a DataType {
        self.batch.types[place]
    }

    pub(super) fn result_type(&self) -> &'a DataType {
        &self.batch.kernel.result
    }

    pub(super) fn zone(&self) -> Tz {
        self.batch.kernel.zone
    }

    pub(super) fn regex(&self, place: usize) -> Result<Rc<JavaRegex>, String> {
        cached(&self.compiled.regexes, self.text(place), JavaRegex::new)
    }

    /// One function compiles all its patterns in one way.
    pub(super) fn date_pattern(
        &self,
        text: &str,
        compile: fn(&str) -> Result<DatePattern, String>,
    ) -> Result<Rc<DatePattern>, String> {
        cached(&self.compiled.date_patterns, text, compile)
    }

    /// The call with its values, for a message.
    fn shown(&self) -> String {
        let shown = self.all().map(|value| match value {
            Value::Null => "NULL".into(),
            Value::Text(text) => airlock_text::quoted(text),
            Value::List(_) | Value::Map(_) | Value::Struct(_) | Value::Bytes(_) => "…".into(),
            _ => cast::to_text(value, self.zone()).unwrap_or_default(),
        });
        let shown = Vec::from_iter(shown);
        match (&shown[..], &self.batch.kernel.name) {
            ([only], name) if name.starts_with("cast to") => format!("{only} {name}"),
            (_, name) => format!("{name}({})", shown.join(", ")),
        }
    }
}

/// `count` as the number of pieces to make, each of `bytes`. One below zero is none.
pub(super) fn within_limit(count: i64, bytes: usize) -> Result<usize, String> {
    let count = usize::try_from(count).unwrap_or(0);
    if count.saturating_mul(bytes) > MOST_ROW_BYTES {
        return Err("the result would take more than 256 MiB".into());
    }
    Ok(count)
}
