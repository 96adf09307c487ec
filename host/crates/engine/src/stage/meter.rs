//! Each component's own node in the stage's plan. All its rows pass it: there they are counted and
//! traced, the hooks hear of its start and end, and it is blamed for any failure below that no
//! other component is blamed for yet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use airlock_contract::Enforcer;
use airlock_dataflow::{Failure, Operator, PhysicalPlan, Result, Rows};
use airlock_hocon::format_duration;
use airlock_hooks::{Event, Subject};
use airlock_pipeline::ComponentType;
use airlock_report::ComponentStatus;
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use futures::{TryStreamExt, stream};
use tokio::sync::OnceCell;
use tracing::{Instrument, Span};

use super::Round;
use crate::account::Account;

/// What that node is called. Its details are the component's name.
pub(crate) const COMPONENT_OPERATOR: &str = "ComponentExec";

/// How far one component has got in one attempt.
pub(super) struct Meter {
    round: Arc<Round>,
    pub(super) account: Arc<Account>,
    pub(super) span: Span,
    started: OnceCell<()>,
    /// Its nodes that have been planned, and have not given their last row. A source that is
    /// scanned again has several.
    unfinished_nodes: AtomicUsize,
    has_ended: AtomicBool,
}

impl Meter {
    pub(super) fn new(round: &Arc<Round>, account: Account) -> Self {
        Self {
            round: Arc::clone(round),
            span: tracing::info_span!("component", component = account.name),
            account: Arc::new(account),
            started: OnceCell::new(),
            unfinished_nodes: AtomicUsize::new(0),
            has_ended: AtomicBool::new(false),
        }
    }

    fn is_source(&self) -> bool {
        self.account.component_type == ComponentType::Source
    }

    /// Every caller waits until the hooks have heard of it.
    pub(super) async fn start(&self) {
        self.started.get_or_init(|| self.announce_start()).await;
    }

    async fn announce_start(&self) {
        let id = self.account.id;
        let event = if self.is_source() {
            Event::PreRead
        } else {
            Event::PreTransform
        };
        if self.round.is_news(event, id) {
            self.round.journal.start(id);
            self.round.announce(event, Subject::Component(id)).await;
        }
    }

    /// Does nothing unless the component has started, and not ended yet.
    pub(super) async fn end(&self) {
        if !self.started.initialized() || self.has_ended.swap(true, Ordering::AcqRel) {
            return;
        }
        let id = self.account.id;
        let event = if self.is_source() {
            Event::PostRead
        } else {
            Event::PostTransform
        };
        if !self.round.is_news(event, id) {
            return;
        }
        self.round.journal.end(id, ComponentStatus::Success);
        let rows = self
            .account
            .update(|report| airlock_text::counted(report.rows_out, "row"));
        let took = Duration::from_millis(self.account.update(|report| report.duration_ms));
        tracing::info!(target: "airlock::progress", "{}: {rows} in {}", self.account.name, format_duration(took));
        self.round.announce(event, Subject::Component(id)).await;
    }

    /// The node above `input`, which gives the columns of `schema`. `counts_in` tells whether its
    /// rows count as read too, as those of a source without checks do.
    pub(super) fn node(
        self: &Arc<Self>,
        input: PhysicalPlan,
        schema: &SchemaRef,
        counts_in: bool,
    ) -> PhysicalPlan {
        self.unfinished_nodes.fetch_add(1, Ordering::AcqRel);
        if self.is_source() {
            let statistics =
                StatisticsContext::new().compute(input.as_ref(), &StatisticsArgs::new());
            let rows = statistics
                .ok()
                .and_then(|known| known.num_rows.get_value().copied());
            self.account
                .update(|report| report.rows_expected = rows.map(|rows| rows as u64));
        }
        let node = Arc::new(Node {
            meter: Arc::clone(self),
            enforcer: Enforcer::new(Arc::clone(schema), self.account.workspace.zone()),
            counts_in,
            rows: AtomicU64::new(0),
            finished_partitions: AtomicUsize::new(0),
        });
        let operator = Operator::new(COMPONENT_OPERATOR, &self.account.name, schema);
        operator.on_partitions(input, move |rows, partitions| {
            Arc::clone(&node).watch(rows, partitions)
        })
    }
}

struct Node {
    meter: Arc<Meter>,
    enforcer: Enforcer,
    counts_in: bool,
    rows: AtomicU64,
    finished_partitions: AtomicUsize,
}

impl Node {
    /// One of `partitions`.
    fn watch(self: Arc<Self>, rows: Rows, partitions: usize) -> Rows {
        let schema = Arc::clone(self.enforcer.schema());
        let span = self.meter.span.clone();
        let partition = Partition {
            node: self,
            rows: rows.catching_panics(),
            rows_before: 0,
            partitions,
        };
        let batches = stream::try_unfold(partition, move |partition| {
            partition.next().instrument(span.clone())
        });
        Rows::new(&schema, batches)
    }

    fn count(&self, batch: &RecordBatch) {
        let added = batch.num_rows() as u64;
        let total = self.rows.fetch_add(added, Ordering::Relaxed) + added;
        let account = &self.meter.account;
        let is_rescanned = self.meter.round.is_rescanned(account.id);
        account.update(|report| {
            // A source that is scanned again counts as its largest scan, not as their sum.
            let gain = if is_rescanned {
                total.saturating_sub(report.rows_out)
            } else {
                added
            };
            report.rows_out += gain;
            if self.counts_in {
                report.rows_in += gain;
            }
        });
    }

    async fn finish_partition(&self, partitions: usize) {
        let finished = self.finished_partitions.fetch_add(1, Ordering::AcqRel) + 1;
        if finished == partitions && self.meter.unfinished_nodes.fetch_sub(1, Ordering::AcqRel) == 1
        {
            self.meter.end().await;
        }
    }
}

struct Partition {
    node: Arc<Node>,
    rows: Rows,
    rows_before: u64,
    partitions: usize,
}

impl Partition {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        self.node.meter.start().await;
        match self.next_batch().await {
            Ok(Some(batch)) => Ok(Some((batch, self))),
            Ok(None) => {
                self.node.finish_partition(self.partitions).await;
                Ok(None)
            }
            Err(failure) => Err(failure.blame(&self.node.meter.account.name)),
        }
    }

    async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let Some(batch) = self.rows.try_next().await? else {
            return Ok(None);
        };
        let planned = self.node.enforcer.apply(&batch, self.rows_before);
        let planned = planned.map_err(|violation| {
            Failure::of_violation("its output breaks its contract", violation)
        })?;
        self.rows_before += planned.num_rows() as u64;
        self.node.count(&planned);
        Ok(Some(planned))
    }
}
