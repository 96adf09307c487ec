//! Overflow is an error.
//!
//! DataFusion's integers wrap around (datafusion#17539), and so do its sums of decimals
//! (datafusion#16406). A decimal may also end up with more digits than its type has.

use std::sync::Arc;

use airlock_contract::{Tz, type_name, value_text};
use arrow::array::{Array, ArrayRef, AsArray, Datum, Scalar};
use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Decimal128Type};
use arrow::error::ArrowError;
use datafusion::common::{DFSchema, ScalarValue, exec_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, WindowFunctionDefinition,
};
use serde::{Deserialize, Serialize};

use super::walk::rewrite_expressions;
use super::{Guard, WideSum};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Negate,
}

impl Arithmetic {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Add => "add",
            Self::Subtract => "subtract",
            Self::Multiply => "multiply",
            Self::Negate => "negate",
        }
    }

    fn sign(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract | Self::Negate => "-",
            Self::Multiply => "*",
        }
    }

    fn apply(self, left: &dyn Datum, right: &dyn Datum) -> Result<ArrayRef, ArrowError> {
        let result = match self {
            Self::Add => numeric::add(left, right),
            Self::Subtract => numeric::sub(left, right),
            Self::Multiply => numeric::mul(left, right),
            Self::Negate => numeric::neg(left.get().0),
        }?;
        if let Some(decimals) = result.as_primitive_opt::<Decimal128Type>() {
            decimals.validate_decimal_precision(decimals.precision())?;
        }
        Ok(result)
    }
}

pub(super) fn check_arithmetic(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_expressions(plan, checked)
}

fn checked(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let (arithmetic, operands) = match &mut expr {
        Expr::BinaryExpr(binary) => {
            let arithmetic = match binary.op {
                Operator::Plus => Arithmetic::Add,
                Operator::Minus => Arithmetic::Subtract,
                Operator::Multiply => Arithmetic::Multiply,
                _ => return Ok(expr),
            };
            (
                arithmetic,
                vec![*binary.left.clone(), *binary.right.clone()],
            )
        }
        Expr::Negative(operand) => (Arithmetic::Negate, vec![*operand.clone()]),
        Expr::AggregateFunction(call) => {
            if let Some(wide) = WideSum::instead_of(&call.func, &call.params.args, schema)? {
                call.func = wide;
            }
            return Ok(expr);
        }
        Expr::WindowFunction(call) => {
            if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.fun
                && let Some(wide) = WideSum::instead_of(function, &call.params.args, schema)?
            {
                *function = wide;
            }
            return Ok(expr);
        }
        _ => return Ok(expr),
    };

    // A decimal of fewer digits has room for any result. The days between two dates are an integer
    // that cannot overflow.
    let result = expr.get_type(schema)?;
    let may_overflow = result.is_integer() || matches!(result, DataType::Decimal128(38, _));
    if !may_overflow || !operands[0].get_type(schema)?.is_numeric() {
        return Ok(expr);
    }
    Ok(Guard::Checked(arithmetic).call(operands, result, Tz::UTC))
}

fn datum(value: &ColumnarValue) -> Result<Box<dyn Datum>> {
    Ok(match value {
        ColumnarValue::Array(array) => Box::new(Arc::clone(array)),
        ColumnarValue::Scalar(scalar) => Box::new(Scalar::new(scalar.to_array()?)),
    })
}

pub(super) fn compute(arithmetic: Arithmetic, operands: &[ColumnarValue]) -> Result<ColumnarValue> {
    let left = datum(&operands[0])?;
    let right = datum(&operands[operands.len() - 1])?;
    let result = arithmetic.apply(left.as_ref(), right.as_ref());
    let result = result.map_err(|error| match first_overflow(arithmetic, operands) {
        Some(told) => exec_datafusion_err!("{told}"),
        None => error.into(),
    })?;
    if operands
        .iter()
        .all(|operand| matches!(operand, ColumnarValue::Scalar(_)))
    {
        return Ok(ColumnarValue::Scalar(ScalarValue::try_from_array(
            &result, 0,
        )?));
    }
    Ok(result.into())
}

/// Tells the values of the first row that overflows.
fn first_overflow(arithmetic: Arithmetic, operands: &[ColumnarValue]) -> Option<String> {
    let arrays = ColumnarValue::values_to_arrays(operands).ok()?;
    let left = arrays.first()?;
    let right = arrays.last()?;
    let row = (0..left.len()).find(|row| {
        arithmetic
            .apply(&left.slice(*row, 1), &right.slice(*row, 1))
            .is_err()
    })?;
    let mut shown = format!("{} {}", arithmetic.sign(), value_text(right, row));
    if arithmetic != Arithmetic::Negate {
        shown = format!("{} {shown}", value_text(left, row));
    }
    let kind = if left.data_type().is_decimal() {
        "38 digits".into()
    } else {
        format!("the type {}", type_name(left.data_type()))
    };
    Some(format!(
        "overflow: {shown} does not fit {kind}; cast a side to a wider type first"
    ))
}
