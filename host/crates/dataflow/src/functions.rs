//! SQL functions that stand in for DataFusion's own.

use std::sync::Arc;

use arrow::array::{ArrayRef, make_array};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

/// One of the `to_timestamp` functions. DataFusion's give a column of text no zone, against their
/// own promise, and take a count from the epoch for a local time.
///
/// The zone is taken from the type that was planned, so an executor needs no setting for it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Zoned(ScalarUDF);

impl ScalarUDFImpl for Zoned {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn with_updated_config(&self, config: &ConfigOptions) -> Option<ScalarUDF> {
        Some(Self(self.0.inner().with_updated_config(config)?).into())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let planned = call.return_type().clone();
        let is_count = call
            .args
            .first()
            .is_some_and(|first| first.data_type().is_numeric());
        let mut config = ConfigOptions::new();
        if let DataType::Timestamp(_, zone) = &planned
            && !is_count
        {
            config.execution.time_zone = zone.as_deref().map(Into::into);
        }
        let function = self
            .0
            .inner()
            .with_updated_config(&config)
            .unwrap_or_else(|| self.0.clone());
        Ok(match function.inner().invoke_with_args(call)? {
            ColumnarValue::Array(instants) => labelled(&instants, planned)?.into(),
            ColumnarValue::Scalar(instant) => {
                ScalarValue::try_from_array(&labelled(&instant.to_array()?, planned)?, 0)?.into()
            }
        })
    }
}

/// The same counts from the epoch, as `data_type`.
fn labelled(instants: &ArrayRef, data_type: DataType) -> Result<ArrayRef> {
    let data = instants.to_data().into_builder().data_type(data_type);
    Ok(make_array(data.build()?))
}

/// The scalar functions of a query.
pub fn scalar_functions() -> Vec<Arc<ScalarUDF>> {
    let mend = |function: Arc<ScalarUDF>| match function.name().starts_with("to_timestamp") {
        true => Arc::new(Zoned(function.as_ref().clone()).into()),
        false => function,
    };
    datafusion::execution::SessionStateDefaults::default_scalar_functions()
        .into_iter()
        .map(mend)
        .map(crate::regexp_replace::by_columns)
        .map(crate::growth::bounded)
        .collect()
}
