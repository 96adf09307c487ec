//! The functions that guards put into plans.

use std::sync::Arc;

use airlock_contract::Tz;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use serde::{Deserialize, Serialize};

use super::overflow::Arithmetic;
use super::{overflow, patterns, structs, times};

/// What such a function does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Guard {
    /// Arithmetic that fails where DataFusion's wraps around.
    Checked(Arithmetic),
    /// The instant that a text, a date or a local time names in the zone.
    InZone,
    /// The same, with null for a text that is no time.
    TryInZone,
    /// Its argument, if that is a strftime pattern.
    Strftime,
    /// A time as a Java pattern shows it.
    JavaFormat,
    /// A struct whose fields are null where it is.
    NullFields,
    /// Its first argument, which the optimizer does not look into, and so takes for nullable.
    Nullable,
    /// Null, but not a constant to the optimizer. The number tells one from another.
    Unknown(usize),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct GuardFunction {
    pub(crate) guard: Guard,
    pub(crate) result: DataType,
    pub(crate) zone: Tz,
    signature: Signature,
}

impl Guard {
    pub(crate) fn function(self, result: DataType, zone: Tz) -> Arc<ScalarUDF> {
        let signature = match self {
            Self::Unknown(_) => Signature::nullary(Volatility::Volatile),
            _ => Signature::variadic_any(Volatility::Immutable),
        };
        Arc::new(ScalarUDF::from(GuardFunction {
            guard: self,
            result,
            zone,
            signature,
        }))
    }

    pub(super) fn call(self, arguments: Vec<Expr>, result: DataType, zone: Tz) -> Expr {
        self.function(result, zone).call(arguments)
    }
}

impl ScalarUDFImpl for GuardFunction {
    fn name(&self) -> &str {
        match self.guard {
            Guard::Checked(arithmetic) => arithmetic.name(),
            Guard::InZone => "in_zone",
            Guard::TryInZone => "try_in_zone",
            Guard::NullFields => "with_null_fields",
            Guard::Nullable => "nullable",
            Guard::Unknown(_) => "unknown",
            Guard::Strftime => "strftime_pattern",
            Guard::JavaFormat => patterns::JAVA_FORMAT,
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        if self.guard == Guard::JavaFormat {
            patterns::check_formatted(arguments)?;
        }
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let first = || call.args[0].to_array(call.number_rows);
        let result = match self.guard {
            Guard::Checked(arithmetic) => return overflow::compute(arithmetic, &call.args),
            Guard::Nullable => return Ok(call.args[0].clone()),
            Guard::Unknown(_) => return Ok(ColumnarValue::Scalar(ScalarValue::Null)),
            Guard::InZone => times::read_in_zone(&first()?, &self.result, self.zone, false)?,
            Guard::TryInZone => times::read_in_zone(&first()?, &self.result, self.zone, true)?,
            Guard::NullFields => structs::with_null_fields(&first()?)?,
            Guard::Strftime => patterns::checked_strftime(first()?)?,
            Guard::JavaFormat => patterns::format(&first()?, &call.args[1], self.zone)?,
        };
        Ok(result.into())
    }
}
