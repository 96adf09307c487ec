//! The stage that makes columns, each by its chain.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_dataflow::{
    Failure, FailureKind, Operator, PhysicalPlan, Pushdown, ROW_ADDRESS, Result, RowAddresses,
    Rows, View,
};
use airlock_pipeline::OnReject;
use airlock_step::StepContext;
use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{filter_record_batch, not};
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;

use super::OnError;
use super::chain::{Chain, Needs, Rejects};

pub(super) struct Compute {
    pub(super) schema: SchemaRef,
    /// One for each column of the schema, but for the rows' addresses, which may come last.
    pub(super) chains: Vec<Arc<Chain>>,
}

/// One batch, before its bad rows are dealt with.
struct Computed {
    frame: RecordBatch,
    rows_before: u64,
    made: RecordBatch,
    /// What is wrong with each bad row.
    bad: BTreeMap<usize, String>,
}

impl Compute {
    pub(super) fn may_reject(&self) -> bool {
        self.chains.iter().any(|chain| chain.needs.may_reject)
    }

    /// It makes the wanted columns, and those that decide whether a row stays.
    pub(super) async fn plan(
        &self,
        frame: &dyn View,
        pushdown: &Pushdown,
        on_error: OnError,
        context: &StepContext,
    ) -> Result<PhysicalPlan> {
        let mut kept = Vec::new();
        for (index, field) in self.schema.fields().iter().enumerate() {
            let judges = on_error != OnError::Null && self.chains[index].needs.may_reject;
            if judges || pushdown.wants(field.name()) {
                kept.push(index);
            }
        }
        let mut schema = Arc::new(self.schema.project(&kept)?);
        if pushdown.wants_addresses() {
            schema = RowAddresses::added_to(&schema);
        }
        let narrowed = Arc::new(Self {
            schema,
            chains: kept
                .iter()
                .map(|index| Arc::clone(&self.chains[*index]))
                .collect(),
        });

        let needs = Needs::of(narrowed.chains.iter().map(AsRef::as_ref));
        // A row goes to quarantine with all its columns.
        let read = if needs.may_reject && on_error == OnError::Reject(OnReject::Quarantine) {
            Pushdown::of_schema(&frame.schema())
        } else {
            Pushdown::of_columns(needs.columns)
        };
        let read = read.with_columns(pushdown.wants_addresses().then_some(ROW_ADDRESS));
        let input = frame.plan(&read).await?;

        let names = narrowed
            .schema
            .fields()
            .iter()
            .map(|field| field.name().as_str());
        let details = format!("makes=[{}]", Vec::from_iter(names).join(", "));
        let context = context.clone();
        let operator = Operator::new("ColumnsExec", details, &narrowed.schema);
        Ok(operator.on_stream(input, move |rows| {
            Ok(Arc::clone(&narrowed).run(rows, on_error, context.clone()))
        }))
    }

    fn run(self: Arc<Self>, rows: Rows, on_error: OnError, context: StepContext) -> Rows {
        let schema = Arc::clone(&self.schema);
        let computed = context
            .parallelism()
            .map(rows.numbered(), move |(frame, rows_before)| {
                self.compute(frame, rows_before)
            });
        // One batch after another, so that the first bad row is the one that is told.
        let settled = computed.and_then(move |computed| computed.settle(on_error, context.clone()));
        Rows::new(&schema, settled)
    }

    fn compute(&self, frame: RecordBatch, rows_before: u64) -> Result<Computed> {
        let mut rejects = Rejects::default();
        let mut columns = Vec::new();
        for (chain, field) in self.chains.iter().zip(self.schema.fields()) {
            columns.push(chain.evaluate(&frame, rejects.of(field.name()))?);
        }
        if columns.len() < self.schema.fields().len() {
            columns.extend(frame.column_by_name(ROW_ADDRESS).cloned());
        }
        let options = RecordBatchOptions::new().with_row_count(Some(frame.num_rows()));
        Ok(Computed {
            made: RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?,
            frame,
            rows_before,
            bad: rejects.by_row(),
        })
    }
}

impl Computed {
    /// The rows that stay.
    async fn settle(self, on_error: OnError, context: StepContext) -> Result<RecordBatch> {
        let (OnError::Reject(fate), Some((row, reason))) = (on_error, self.bad.first_key_value())
        else {
            return Ok(self.made);
        };
        if fate == OnReject::Fail {
            let row = self.rows_before + *row as u64 + 1;
            let advice = "to go on, set `on_error` to \"null\" or quarantine";
            let failure = Failure::new(format!("row {row}, {reason}; {advice}"));
            return Err(failure.of_kind(FailureKind::Data));
        }
        let rows = 0..self.made.num_rows();
        let is_bad: BooleanArray = rows.map(|row| self.bad.contains_key(&row)).collect();
        let rejected = filter_record_batch(&self.frame, &is_bad)?;
        let reasons = self.bad.into_values().collect();
        context
            .rejections
            .set_aside(rejected, reasons, fate == OnReject::Quarantine)
            .await?;
        Ok(filter_record_batch(&self.made, &not(&is_bad)?)?)
    }
}
