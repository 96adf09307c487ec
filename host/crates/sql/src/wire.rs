//! Our own functions, as they go to a cluster's processes within a plan.

use std::sync::Arc;

use airlock_dataflow::{Failure, Result};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use serde::{Deserialize, Serialize};

use crate::guards::{FloatExtreme, Guard, GuardFunction, WideSum};
use crate::spark::Kernel;

const WIDE_SUM: &[u8] = b"wide sum";
const FLOAT_MIN: &[u8] = b"float min";
const FLOAT_MAX: &[u8] = b"float max";

#[derive(Serialize, Deserialize)]
struct Sent {
    body: Body,
    result: String,
    zone: String,
}

#[derive(Serialize, Deserialize)]
enum Body {
    Guard(Guard),
    /// One of Spark's functions, by its signature.
    Spark(String),
}

/// None if it is not one of ours.
pub fn encode_function(function: &ScalarUDF) -> Option<Vec<u8>> {
    let inner = function.inner();
    let (body, result, zone) = if let Some(own) = inner.downcast_ref::<GuardFunction>() {
        (Body::Guard(own.guard), &own.result, own.zone)
    } else {
        let own = inner.downcast_ref::<Kernel>()?;
        (
            Body::Spark(own.definition.signature.into()),
            &own.result,
            own.zone,
        )
    };
    let sent = Sent {
        body,
        result: result.to_string(),
        zone: zone.name().into(),
    };
    serde_json::to_vec(&sent).ok()
}

/// What [`encode_function`] gave.
pub fn decode_function(bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
    let unknown = || Failure::new("the plan calls a function that this process does not have");
    let sent: Sent = serde_json::from_slice(bytes).map_err(|_| unknown())?;
    let result = sent.result.parse()?;
    let zone = sent.zone.parse().map_err(|_| unknown())?;
    match sent.body {
        Body::Guard(guard) => Ok(guard.function(result, zone)),
        Body::Spark(signature) => {
            Kernel::with_signature(&signature, result, zone).ok_or_else(unknown)
        }
    }
}

/// None if it is not one of ours.
pub fn encode_aggregate(function: &AggregateUDF) -> Option<Vec<u8>> {
    if let Some(extreme) = function.inner().downcast_ref::<FloatExtreme>() {
        return Some(if extreme.is_max { FLOAT_MAX } else { FLOAT_MIN }.into());
    }
    function.inner().is::<WideSum>().then(|| WIDE_SUM.into())
}

/// What [`encode_aggregate`] gave.
pub fn decode_aggregate(bytes: &[u8]) -> Option<Arc<AggregateUDF>> {
    match bytes {
        WIDE_SUM => Some(WideSum::function()),
        FLOAT_MIN | FLOAT_MAX => Some(FloatExtreme::function(bytes == FLOAT_MAX)),
        _ => None,
    }
}
