//! Functions that are never run. DataFusion plans the arguments and clauses of a call for them, and
//! the planner takes those out.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, TypeSignature, Volatility,
};

pub(super) const ARGUMENTS: &str = "the arguments";
pub(super) const AGGREGATE: &str = "an aggregate";

#[derive(Debug, PartialEq, Eq, Hash)]
struct Carrier(Signature);

/// The signature of a function whose arguments are checked elsewhere.
pub(super) fn any_arguments(volatility: Volatility) -> Signature {
    Signature::one_of(
        vec![TypeSignature::Nullary, TypeSignature::VariadicAny],
        volatility,
    )
}

pub(crate) fn scalar_carrier(name: &str) -> Option<Arc<ScalarUDF>> {
    (name == ARGUMENTS).then(|| Arc::new(Carrier(any_arguments(Volatility::Immutable)).into()))
}

pub(crate) fn aggregate_carrier(name: &str) -> Option<Arc<AggregateUDF>> {
    (name == AGGREGATE).then(|| Arc::new(Carrier(any_arguments(Volatility::Immutable)).into()))
}

impl ScalarUDFImpl for Carrier {
    fn name(&self) -> &str {
        ARGUMENTS
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Null)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("a call in Spark's dialect was not planned")
    }
}

impl AggregateUDFImpl for Carrier {
    fn name(&self) -> &str {
        AGGREGATE
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Null)
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        internal_err!("an aggregate in Spark's dialect was not planned")
    }

    fn supports_null_handling_clause(&self) -> bool {
        true
    }
}
