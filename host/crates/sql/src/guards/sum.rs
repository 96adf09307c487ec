//! A `sum` that cannot wrap around: DataFusion's own, on a type twice as wide.
//!
//! No table has rows enough to overflow that. So only the total has to fit, whatever the order in
//! which rows are added.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_contract::type_name;
use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, FieldRef, Int64Type, UInt64Type, i256,
};
use datafusion::common::{DFSchema, ScalarValue, exec_datafusion_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, ExprSchemable, GroupsAccumulator,
    ReversedUDAF, Signature,
};

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct WideSum(Sum);

impl WideSum {
    pub(crate) fn function() -> Arc<AggregateUDF> {
        Arc::new(Self::default().into())
    }

    /// Itself, if `function` is DataFusion's `sum` on a type that could overflow.
    pub(super) fn instead_of(
        function: &AggregateUDF,
        arguments: &[Expr],
        schema: &DFSchema,
    ) -> Result<Option<Arc<AggregateUDF>>> {
        let (true, [argument]) = (function.inner().is::<Sum>(), arguments) else {
            return Ok(None);
        };
        let may_overflow = matches!(
            argument.get_type(schema)?,
            DataType::Int64 | DataType::UInt64 | DataType::Decimal128(20.., _)
        );
        Ok(may_overflow.then(Self::function))
    }
}

fn wide_type(narrow: &DataType) -> DataType {
    match narrow {
        DataType::Decimal128(_, scale) => DataType::Decimal256(76, *scale),
        _ => DataType::Decimal128(38, 0),
    }
}

fn wide_field(narrow: &FieldRef) -> FieldRef {
    Arc::new(
        narrow
            .as_ref()
            .clone()
            .with_data_type(wide_type(narrow.data_type())),
    )
}

/// Quicker than a cast, which would check each value.
fn widened(values: &[ArrayRef]) -> [ArrayRef; 1] {
    let narrow = &values[0];
    let wide = wide_type(narrow.data_type());
    [match narrow.data_type() {
        DataType::Decimal128(..) => {
            let values = narrow.as_primitive::<Decimal128Type>();
            Arc::new(
                values
                    .unary::<_, Decimal256Type>(i256::from_i128)
                    .with_data_type(wide),
            )
        }
        DataType::UInt64 => {
            let values = narrow.as_primitive::<UInt64Type>();
            Arc::new(
                values
                    .unary::<_, Decimal128Type>(i128::from)
                    .with_data_type(wide),
            )
        }
        _ => {
            let values = narrow.as_primitive::<Int64Type>();
            Arc::new(
                values
                    .unary::<_, Decimal128Type>(i128::from)
                    .with_data_type(wide),
            )
        }
    }]
}

fn narrowed(totals: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
    let strictly = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    cast_with_options(totals, result, &strictly).map_err(|_| {
        let name = type_name(result);
        exec_datafusion_err!("overflow: a sum does not fit the type {name}; cast its argument to a wider type, or to a double")
    })
}

/// One of DataFusion's accumulators, and the type that its totals must fit.
#[derive(Debug)]
struct Widened<A> {
    inner: A,
    result: DataType,
}

impl<A> Widened<A> {
    fn new(
        mut arguments: AccumulatorArgs<'_>,
        make: impl FnOnce(AccumulatorArgs<'_>) -> Result<A>,
    ) -> Result<Box<Self>> {
        let result = arguments.return_type().clone();
        arguments.return_field = wide_field(&arguments.return_field);
        let inner = make(arguments)?;
        Ok(Box::new(Self { inner, result }))
    }
}

impl AggregateUDFImpl for WideSum {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Widened::new(arguments, |wide| self.0.accumulator(wide))?)
    }

    fn create_sliding_accumulator(
        &self,
        arguments: AccumulatorArgs<'_>,
    ) -> Result<Box<dyn Accumulator>> {
        if arguments.is_distinct {
            return Ok(Box::new(SlidingDistinct::new(arguments.return_type())));
        }
        Ok(Widened::new(arguments, |wide| {
            self.0.create_sliding_accumulator(wide)
        })?)
    }

    fn groups_accumulator_supported(&self, arguments: AccumulatorArgs<'_>) -> bool {
        self.0.groups_accumulator_supported(arguments)
    }

    fn create_groups_accumulator(
        &self,
        arguments: AccumulatorArgs<'_>,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Widened::new(arguments, |wide| {
            self.0.create_groups_accumulator(wide)
        })?)
    }

    fn state_fields(&self, mut arguments: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        arguments.return_field = wide_field(&arguments.return_field);
        self.0.state_fields(arguments)
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

impl Accumulator for Widened<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.update_batch(&widened(values))
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(&widened(values))
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let total = self.inner.evaluate()?.to_array()?;
        ScalarValue::try_from_array(&narrowed(&total, &self.result)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

impl GroupsAccumulator for Widened<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.inner
            .update_batch(&widened(values), groups, filter, group_count)
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        self.inner.convert_to_state(&widened(values), filter)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        narrowed(&self.inner.evaluate(emit_to)?, &self.result)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit_to)
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.inner.merge_batch(states, groups, group_count)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

/// `sum(DISTINCT …)` in a moving frame, which DataFusion has only for longs that wrap around.
#[derive(Debug)]
struct SlidingDistinct {
    /// How often each value is in the frame.
    counts: HashMap<i256, usize>,
    total: i256,
    result: DataType,
}

impl SlidingDistinct {
    fn new(result: &DataType) -> Self {
        Self {
            counts: HashMap::new(),
            total: i256::ZERO,
            result: result.clone(),
        }
    }

    fn scale(&self) -> i8 {
        match self.result {
            DataType::Decimal128(_, scale) => scale,
            _ => 0,
        }
    }

    fn values(&self, values: &[ArrayRef]) -> Result<Vec<i256>> {
        let wide = arrow::compute::cast(&values[0], &DataType::Decimal256(76, self.scale()))?;
        Ok(wide
            .as_primitive::<Decimal256Type>()
            .iter()
            .flatten()
            .collect())
    }
}

impl Accumulator for SlidingDistinct {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in self.values(values)? {
            let count = self.counts.entry(value).or_default();
            *count += 1;
            if *count == 1 {
                self.total += value;
            }
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in self.values(values)? {
            match self.counts.get_mut(&value) {
                Some(count @ 2..) => *count -= 1,
                _ => {
                    self.counts.remove(&value);
                    self.total -= value;
                }
            }
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let total = Some(self.total).filter(|_| !self.counts.is_empty());
        let total = ScalarValue::Decimal256(total, 76, self.scale()).to_array()?;
        ScalarValue::try_from_array(&narrowed(&total, &self.result)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Err(exec_datafusion_err!(
            "a window's sum is not split among partitions"
        ))
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        self.state().map(drop)
    }

    fn size(&self) -> usize {
        self.counts.capacity() * size_of::<(i256, usize)>()
    }
}
