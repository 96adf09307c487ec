//! The two functions that call lambdas. Spark's own are templates on them.

use std::sync::Arc;

use airlock_contract::{Tz, convert, list_of};
use airlock_dataflow::Failure;
use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, ListArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::kernels::merge::merge;
use arrow::compute::{filter, not, nullif, take, take_arrays};
use arrow::datatypes::{DataType, Field, FieldRef, UInt32Type};
use datafusion::common::{internal_err, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, HigherOrderFunctionArgs, HigherOrderReturnFieldArgs, HigherOrderSignature,
    HigherOrderUDF, HigherOrderUDFImpl, LambdaArgument, LambdaParametersProgress, ValueOrLambda,
    Volatility,
};

use super::types::{self, fields_of, item_of, plain};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    /// `_each(array<struct>, lambda)` gives what the lambda makes of each struct's fields.
    Each,
    /// `_fold(array<struct>, start, lambda)` passes a value through the lambda with each first
    /// field.
    Fold,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Caller {
    kind: Kind,
    signature: HigherOrderSignature,
}

pub(crate) fn higher_order_function(name: &str) -> Option<Arc<HigherOrderUDF>> {
    let kind = match name {
        "_each" => Kind::Each,
        "_fold" => Kind::Fold,
        _ => return None,
    };
    let signature = HigherOrderSignature::variadic_any(Volatility::Immutable);
    Some(Arc::new(HigherOrderUDF::new_from_impl(Caller {
        kind,
        signature,
    })))
}

fn nullable(data_type: DataType) -> FieldRef {
    Arc::new(Field::new("", data_type, true))
}

fn in_layout(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(convert(array, to, Tz::UTC).map_err(|error| Failure::new(error.reason))?)
}

impl HigherOrderUDFImpl for Caller {
    fn name(&self) -> &str {
        match self.kind {
            Kind::Each => "_each",
            Kind::Fold => "_fold",
        }
    }

    fn signature(&self) -> &HigherOrderSignature {
        &self.signature
    }

    fn lambda_parameters(
        &self,
        _: usize,
        fields: &[ValueOrLambda<FieldRef, Option<FieldRef>>],
    ) -> Result<LambdaParametersProgress> {
        use ValueOrLambda::{Lambda, Value};
        let members = |rows: &FieldRef| {
            let members = item_of(rows.data_type()).and_then(fields_of);
            members
                .map(|members| members.to_vec())
                .ok_or_else(|| plan_datafusion_err!("a lambda needs an array or a map"))
        };
        let parameters = match fields {
            [Value(rows), Lambda(_)] => members(rows)?,
            [Value(rows), Value(start), Lambda(_)] => {
                vec![nullable(plain(start.data_type())), members(rows)?.remove(0)]
            }
            _ => return plan_err!("this function takes a lambda, such as `x -> x + 1`"),
        };
        Ok(LambdaParametersProgress::Complete(vec![parameters]))
    }

    fn return_field_from_args(&self, call: HigherOrderReturnFieldArgs<'_>) -> Result<FieldRef> {
        use ValueOrLambda::{Lambda, Value};
        match call.arg_fields {
            [_, Lambda(made)] => Ok(nullable(list_of(plain(made.data_type())))),
            [_, Value(start), Lambda(made)]
                if plain(start.data_type()) == plain(made.data_type()) =>
            {
                Ok(nullable(plain(made.data_type())))
            }
            [_, Value(_), Lambda(made)] => {
                plan_err!(
                    "the lambda of `aggregate` gives {}; cast its start value to that",
                    types::name(&plain(made.data_type()))
                )
            }
            _ => plan_err!("this function takes a lambda, such as `x -> x + 1`"),
        }
    }

    fn invoke_with_args(&self, call: HigherOrderFunctionArgs) -> Result<ColumnarValue> {
        use ValueOrLambda::{Lambda, Value};
        let count = call.number_rows;
        let result = match &call.args[..] {
            [Value(rows), Lambda(lambda)] => {
                each(rows.to_array(count)?.as_list(), lambda, call.return_type())
            }
            [Value(rows), Value(start), Lambda(lambda)] => {
                let start = in_layout(&start.to_array(count)?, call.return_type())?;
                fold(rows.to_array(count)?.as_list(), start, lambda)
            }
            _ => internal_err!("a lambda is missing"),
        };
        result.map(ColumnarValue::Array)
    }
}

/// What `lambda` makes of `parameters`, which belong to these `rows` of the batch.
fn evaluate(
    lambda: &LambdaArgument,
    parameters: &[ArrayRef],
    rows: &UInt32Array,
    to: &DataType,
) -> Result<ArrayRef> {
    if rows.is_empty() {
        return Ok(arrow::array::new_empty_array(to));
    }
    let getters = Vec::from_iter(parameters.iter().map(|array| move || Ok(Arc::clone(array))));
    let getters = Vec::from_iter(
        getters
            .iter()
            .map(|getter| getter as &dyn Fn() -> Result<ArrayRef>),
    );
    let made = lambda.evaluate(&getters, |captured| Ok(take_arrays(captured, rows, None)?))?;
    in_layout(&made.into_array(rows.len())?, to)
}

fn each(lists: &ListArray, lambda: &LambdaArgument, result: &DataType) -> Result<ArrayRef> {
    let DataType::List(item) = result else {
        return internal_err!("`_each` gives an array");
    };
    let lengths = || lists.offsets().lengths();
    let rows = lengths()
        .zip(0..)
        .flat_map(|(length, row)| std::iter::repeat_n(row, length));
    let rows = UInt32Array::from_iter_values(rows);
    let members = lists
        .values()
        .slice(lists.offsets()[0] as usize, rows.len());
    let made = evaluate(
        lambda,
        members.as_struct().columns(),
        &rows,
        item.data_type(),
    )?;
    let offsets = OffsetBuffer::from_lengths(lengths());
    Ok(Arc::new(ListArray::try_new(
        Arc::clone(item),
        offsets,
        made,
        lists.nulls().cloned(),
    )?))
}

/// In each round, all the rows that have an item at that place take a step.
fn fold(lists: &ListArray, mut values: ArrayRef, lambda: &LambdaArgument) -> Result<ArrayRef> {
    let items = lists.values().as_struct().column(0);
    for place in 0..lists.offsets().lengths().max().unwrap_or(0) {
        let goes_on =
            BooleanArray::from_iter(lists.offsets().lengths().map(|length| Some(length > place)));
        let rows =
            UInt32Array::from_iter_values(goes_on.values().set_indices().map(|row| row as u32));
        let places =
            rows.unary::<_, UInt32Type>(|row| lists.offsets()[row as usize] as u32 + place as u32);
        let parameters = [filter(&values, &goes_on)?, take(items, &places, None)?];
        let stepped = evaluate(lambda, &parameters, &rows, values.data_type())?;
        values = merge(&goes_on, &stepped, &filter(&values, &not(&goes_on)?)?)?;
    }
    Ok(nullif(&values, &arrow::compute::is_null(lists)?)?)
}
