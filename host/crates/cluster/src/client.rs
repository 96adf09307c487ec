use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Cause, Failure, Result, Rows, Task};
use arrow::array::RecordBatch;
use ballista_core::config::BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK;
use ballista_core::execution_plans::execute_physical_plan;
use ballista_core::extension::SessionConfigExt;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::PhysicalPlanNode;

use crate::Address;
use crate::codec::Codec;
use crate::processes::MESSAGE_BYTES;

/// A scheduler, as its client sees it.
#[derive(Clone, Debug)]
pub struct Cluster(Address);

impl Cluster {
    /// Checks that something listens at `address`.
    pub async fn connect(address: &Address) -> Result<Self> {
        let connecting = tokio::net::TcpStream::connect(address.to_string());
        let outcome = tokio::time::timeout(Duration::from_secs(10), connecting).await;
        outcome
            .unwrap_or_else(|late| Err(late.into()))
            .map(|_| Self(address.clone()))
            .map_err(|error| {
                Failure::new(format!(
                    "the scheduler at {address} cannot be reached: {error}"
                ))
                .caused_by(Cause::Transient)
            })
    }

    /// Whether it still does.
    pub async fn is_there(&self) -> bool {
        Self::connect(&self.0).await.is_ok()
    }

    /// Sends a task that does nothing, and warns if it is not taken: a scheduler keeps jobs until
    /// it has an executor.
    pub fn watch(&self) -> Task<()> {
        let cluster = self.clone();
        Task::spawn(async move {
            let job = cluster.run(
                crate::tasks(vec![String::new()])?,
                Self::configure(SessionConfig::new(), 1),
            );
            if tokio::time::timeout(Duration::from_secs(5), job)
                .await
                .is_err()
            {
                let advice = format!(
                    "`host cluster executor --scheduler {}` starts one",
                    cluster.0
                );
                tracing::warn!("the scheduler has no free executor, so the run waits; {advice}");
            }
            Ok(())
        })
    }

    /// `config`, for plans that are to run in `partitions` side by side.
    pub fn configure(config: SessionConfig, partitions: usize) -> SessionConfig {
        // No size is known ahead, so no side of a join is sent to every task.
        config
            .upgrade_for_ballista()
            .with_target_partitions(partitions)
            .with_ballista_grpc_client_max_message_size(MESSAGE_BYTES as usize)
            .set_usize(BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, 1)
            .set_usize(
                "datafusion.optimizer.hash_join_single_partition_threshold",
                0,
            )
            .set_usize(
                "datafusion.optimizer.hash_join_single_partition_threshold_rows",
                0,
            )
    }

    /// Why `plan` cannot be run on executors, or would be wrong there.
    pub fn obstacle(plan: &Arc<dyn ExecutionPlan>) -> Option<String> {
        crate::obstacles::find(plan).map(Into::into)
    }

    /// Runs `plan`, whose rows are few. Ballista gives each partition's exactly once, however often
    /// it was run.
    pub async fn run(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: SessionConfig,
    ) -> Result<Vec<RecordBatch>> {
        let url = format!("http://{}", self.0);
        let session = uuid::Uuid::new_v4().to_string();
        let codec = Codec::default();
        let own = config.ballista_config();
        let rows = async {
            Rows::from(
                execute_physical_plan::<PhysicalPlanNode>(url, &own, plan, &codec, session, config)
                    .await?,
            )
            .collect()
            .await
        };
        let failure = match rows.await {
            Err(failure) => failure,
            done => return done,
        };
        tracing::debug!("the job failed: {failure}");
        if !self.is_there().await {
            let message = format!(
                "the scheduler at {} was lost, so nothing was committed; start it and run again",
                self.0
            );
            return Err(Failure::new(message).caused_by(Cause::Transient));
        }
        // An executor can go between the job's end and the fetching of its rows.
        let is_lasting = failure.message.contains("runtime execution error")
            || failure.message.contains("parse plan");
        Err(if is_lasting {
            Failure::new(innermost(&failure.message))
        } else {
            failure.caused_by(Cause::Transient)
        })
    }
}

/// A task's error, without the errors that Ballista has wrapped it in and spelled with `Debug`.
fn innermost(message: &str) -> String {
    let Some((_, wrapped)) = message.split_once("runtime execution error: ") else {
        return message.into();
    };
    match wrapped
        .split_once('"')
        .and_then(|(_, rest)| rest.rsplit_once('"'))
    {
        Some((text, _)) => text.replace("\\\"", "\"").replace("\\n", "\n"),
        None => wrapped
            .trim_end_matches([')', '\n'])
            .rsplit('(')
            .next()
            .unwrap_or(wrapped)
            .into(),
    }
}
