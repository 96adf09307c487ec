//! Our operator and our functions in Ballista's plans.
//!
//! Format 1: `airlock <version>`, a line end, and an Arrow IPC schema whose metadata holds the
//! order. No plan is stored, so all processes of a cluster simply have to be of one version.

use std::fmt;
use std::sync::Arc;

use airlock_dataflow::Failure;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use crate::operator::{Hand, WorkExec};

/// No message of Ballista's own starts so.
const NAME: &[u8] = b"airlock ";
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "\n");
const ORDER: &str = "airlock.order";

#[derive(Default)]
pub(crate) struct Codec {
    pub(crate) hand: Option<Hand>,
    pub(crate) ballista: BallistaPhysicalExtensionCodec,
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AirlockCodec")
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.extend(airlock_sql::encode_function(function).unwrap_or_default());
        Ok(())
    }

    fn try_decode_udf(&self, _: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        Ok(airlock_sql::decode_function(bytes)?)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.extend(airlock_sql::encode_aggregate(function).unwrap_or_default());
        Ok(())
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
        let unknown = || Failure::new(format!("this process has no aggregate `{name}`"));
        Ok(airlock_sql::decode_aggregate(bytes).ok_or_else(unknown)?)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (Some(ours), [child]) = (bytes.strip_prefix(NAME), inputs) else {
            return self.ballista.try_decode(bytes, inputs, context, converter);
        };
        let Some(stream) = ours.strip_prefix(VERSION.as_bytes()) else {
            let own = VERSION.trim();
            let message =
                format!("this process is Airlock {own}, and the client is of another version");
            return Err(Failure::new(message).into());
        };
        // The order travels in the schema's metadata.
        let mut schema = StreamReader::try_new(stream, None)?.schema();
        let order = Arc::make_mut(&mut schema).metadata.remove(ORDER);
        let order = order.unwrap_or_default().into();
        Ok(Arc::new(WorkExec::new(
            order,
            schema,
            Arc::clone(child),
            self.hand.clone(),
        )))
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(ours) = node.downcast_ref::<WorkExec>() else {
            return self.ballista.try_encode(node, bytes, converter);
        };
        let mut schema = ours.schema().as_ref().clone();
        schema.metadata.insert(ORDER.into(), ours.order.to_string());
        bytes.extend([NAME, VERSION.as_bytes()].concat());
        Ok(StreamWriter::try_new(bytes, &schema)?.finish()?)
    }
}
