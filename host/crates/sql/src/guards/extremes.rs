//! In `min` and `max` of a group, NaN is the greatest number, as it is in a sort.
//!
//! DataFusion's give whatever came after the last NaN, and the least finite number for minus
//! infinity (datafusion#24432).

use std::sync::Arc;

use arrow::datatypes::{ArrowPrimitiveType, DataType, Float32Type, Float64Type};
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{Max, Min, max_udaf, min_udaf};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, ExprSchemable, GroupsAccumulator,
    LogicalPlan, ReversedUDAF, Signature,
};
use datafusion_functions_aggregate_common::aggregate::groups_accumulator::prim_op::PrimitiveGroupsAccumulator;

use super::walk::rewrite_expressions;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct FloatExtreme {
    pub(crate) is_max: bool,
    inner: Arc<AggregateUDF>,
}

impl FloatExtreme {
    pub(crate) fn function(is_max: bool) -> Arc<AggregateUDF> {
        let inner = if is_max { max_udaf() } else { min_udaf() };
        Arc::new(Self { is_max, inner }.into())
    }

    fn groups<T: ArrowPrimitiveType + Send>(
        &self,
        data_type: &DataType,
        nan: T::Native,
        minus_infinity: T::Native,
    ) -> Box<dyn GroupsAccumulator>
    where
        T::Native: Into<f64>,
    {
        let is_max = self.is_max;
        let keep = move |kept: &mut T::Native, new: T::Native| {
            let old_number: f64 = (*kept).into();
            let new_number: f64 = new.into();
            let is_better = match is_max {
                true => new_number.is_nan() || new_number > old_number,
                false => old_number.is_nan() || new_number < old_number,
            };
            if is_better {
                *kept = new;
            }
        };
        let start = if is_max { minus_infinity } else { nan };
        Box::new(
            PrimitiveGroupsAccumulator::<T, _>::new(data_type, keep).with_starting_value(start),
        )
    }
}

pub(super) fn order_nans(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_expressions(plan, |mut expr, schema| {
        if let Expr::AggregateFunction(call) = &mut expr
            && (call.func.inner().is::<Min>() || call.func.inner().is::<Max>())
            && let [argument] = &call.params.args[..]
            && matches!(
                argument.get_type(schema)?,
                DataType::Float32 | DataType::Float64
            )
        {
            call.func = FloatExtreme::function(call.func.inner().is::<Max>());
        }
        Ok(expr)
    })
}

impl AggregateUDFImpl for FloatExtreme {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(arguments)
    }

    fn accumulator(&self, arguments: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        self.inner.accumulator(arguments)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        arguments: AccumulatorArgs<'_>,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(match arguments.return_type() {
            found @ DataType::Float32 => {
                self.groups::<Float32Type>(found, f32::NAN, f32::NEG_INFINITY)
            }
            found => self.groups::<Float64Type>(found, f64::NAN, f64::NEG_INFINITY),
        })
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}
