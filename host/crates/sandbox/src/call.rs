//! What a guest hands over during one call: counted, checked, and joined with the columns that the
//! host carries.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arrow::array::{
    ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array,
};
use arrow::compute::{filter, take, take_record_batch};
use arrow::datatypes::{DataType, Schema};
use bytes::Bytes;
use tokio::sync::mpsc::Sender;

use crate::clock::Clock;
use crate::ipc::{Columns, Decoder, Layout, layout_of};
use crate::limiter::Charge;
use crate::output_plan::{ColumnSource, OutputPlan};
use crate::weight::weight;
use crate::{Error, Kind, MemoryPool, Shape, cut};

/// What every hand-over costs beside its bytes, so that a flood of empty ones reaches the limit
/// too.
const OVERHEAD: usize = 256;
/// What keeping a rejected row's reason takes beside its text.
const REASON_OVERHEAD: usize = 64;
/// Bytes of a batch that goes on.
const BATCH_BYTES: u64 = 8 << 20;

/// How long a source may keep rows back, unless its timeout is short.
const HAND_OVER_TIME: Duration = Duration::from_secs(1);

/// Something that a component made.
#[derive(Debug)]
pub enum Emitted {
    /// Rows in [`Plan::emitted_schema`].
    Rows(RecordBatch),
    /// Rows that it set aside.
    Rejected {
        /// The input rows, with all their columns; for a source, nulls.
        rows: RecordBatch,
        /// For each, its number in the input, from 1, and the reason.
        reasons: Vec<(u64, String)>,
    },
    /// Bytes for a sink's file.
    Bytes(Bytes),
}

pub(crate) struct Call {
    plan: Arc<OutputPlan>,
    pool: Arc<dyn MemoryPool>,
    clock: Arc<Clock>,
    out: Sender<Emitted>,
    /// The rows of the main input that the guest was given, with all their columns, and how many
    /// came before.
    input: Option<(RecordBatch, u64)>,
    message: Option<Bytes>,
    has_target: bool,
    bytes: u64,
    rows: u64,
    /// For each input row, whether a row that comes from it was emitted.
    answered: Vec<bool>,
    /// By the row's index. A row is rejected once, for its first reason.
    rejected: BTreeMap<u32, String>,
    /// A source numbers what it rejects as it likes, so each of these counts.
    rejected_records: Vec<(u32, String)>,
    /// For the reasons in those two.
    reasons_charge: Charge,
    /// What the instance's clock showed when the call began.
    began: Duration,
    /// The index of the row that the guest says it fails at.
    blamed: Option<u32>,
}

fn broke(rule: impl Into<String>) -> Error {
    Error::Protocol(rule.into())
}

impl Call {
    pub(crate) fn new(
        plan: &Arc<OutputPlan>,
        pool: &Arc<dyn MemoryPool>,
        clock: &Arc<Clock>,
        out: &Sender<Emitted>,
    ) -> Self {
        Self {
            has_target: plan.kind == Kind::Sink,
            plan: Arc::clone(plan),
            pool: Arc::clone(pool),
            clock: Arc::clone(clock),
            out: out.clone(),
            input: None,
            message: None,
            bytes: 0,
            rows: 0,
            answered: Vec::new(),
            rejected: BTreeMap::new(),
            rejected_records: Vec::new(),
            reasons_charge: Charge::new(pool),
            began: clock.spent(),
            blamed: None,
        }
    }

    /// A call that is passed `message`, made from the rows `input` if they are of the main input.
    pub(crate) fn given(self, message: Bytes, input: Option<(RecordBatch, u64)>) -> Self {
        let answered = vec![false; input.as_ref().map_or(0, |(batch, _)| batch.num_rows())];
        Self {
            message: Some(message),
            input,
            answered,
            ..self
        }
    }

    pub(crate) fn layout(&self) -> Result<Layout, Error> {
        layout_of(
            self.message
                .as_ref()
                .ok_or_else(|| broke("it called `locate` in a call that has no batch"))?,
        )
    }

    pub(crate) fn check_has_target(&self) -> Result<(), Error> {
        if self.has_target {
            Ok(())
        } else {
            Err(broke("it called `append`, but is no sink"))
        }
    }

    /// How many rows it has emitted.
    pub(crate) fn rows(&self) -> u64 {
        self.rows
    }

    pub(crate) fn is_due(&self) -> bool {
        let patience = HAND_OVER_TIME.min(self.plan.limits.timeout / 4);
        self.clock.spent().saturating_sub(self.began) >= patience
    }

    pub(crate) fn blame(&mut self, row: u32) {
        self.blamed = Some(row);
    }

    /// Where in the data the call failed, as closely as is known. A source had made `made_before`
    /// rows of its file in earlier calls.
    pub(crate) fn place_of_failure(&self, made_before: u64) -> Option<String> {
        let Some((batch, before)) = &self.input else {
            let row = made_before + u64::from(self.blamed?) + 1;
            return Some(format!("at row {row} of its output"));
        };
        let count = batch.num_rows() as u64;
        match self.blamed.map(u64::from).filter(|row| *row < count) {
            Some(row) => Some(format!("at row {} of its input", before + row + 1)),
            None if count == 0 => None,
            None if count == 1 => Some(format!("at row {} of its input", before + 1)),
            None => Some(format!(
                "in rows {} to {} of its input",
                before + 1,
                before + count
            )),
        }
    }

    fn spend(&mut self, bytes: u64) -> Result<(), Error> {
        let limits = &self.plan.limits;
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > limits.output {
            return Err(limits.past_output());
        }
        if self
            .plan
            .total_output
            .fetch_add(bytes, Ordering::Relaxed)
            .saturating_add(bytes)
            > limits.total_output
        {
            return Err(limits.past_total_output());
        }
        Ok(())
    }

    /// Makes room for `bytes` from the guest, before they are copied.
    pub(crate) fn admit(&mut self, bytes: usize) -> Result<Charge, Error> {
        self.spend(bytes.saturating_add(OVERHEAD) as u64)?;
        let mut charge = Charge::new(&self.pool);
        charge.grow(bytes).map(|()| charge)
    }

    pub(crate) fn decoder(&self) -> Decoder<'_> {
        let limits = &self.plan.limits;
        Decoder {
            planned: &self.plan.makes,
            limits,
            rows_left: limits.output_rows.saturating_sub(self.rows),
        }
    }

    pub(crate) async fn send(&self, emitted: Emitted) -> Result<(), Error> {
        self.clock
            .excusing(self.out.send(emitted))
            .await
            .map_err(|_| Error::Stopped)
    }

    pub(crate) fn reject(&mut self, row: u32, reason: String) -> Result<(), Error> {
        match self.answered.get(row as usize) {
            Some(true) => return Err(broke(format!("it rejected row {row} after emitting it"))),
            None if self.plan.kind != Kind::Source => {
                return Err(broke(format!(
                    "it rejected row {row} of a batch of {}",
                    self.answered.len()
                )));
            }
            _ => self.spend((reason.len() + OVERHEAD) as u64)?,
        }
        if self.input.is_none() {
            self.reasons_charge.grow(reason.len() + REASON_OVERHEAD)?;
            self.rejected_records.push((row, reason));
        } else if let Entry::Vacant(entry) = self.rejected.entry(row) {
            self.reasons_charge.grow(reason.len() + REASON_OVERHEAD)?;
            entry.insert(reason);
        }
        Ok(())
    }

    /// Takes checked `columns`, for which `charge` holds the bytes as they came.
    pub(crate) async fn deliver(
        &mut self,
        columns: Columns,
        parents: Vec<u32>,
        mut charge: Charge,
    ) -> Result<(), Error> {
        // The message itself has been counted. This is what expanding its dictionaries and views
        // adds.
        let expansion = columns.weight.saturating_sub(columns.size);
        self.spend(expansion)?;
        charge.grow(expansion as usize)?;
        let rows = columns.rows;
        let first = self.rows as usize;
        self.rows += rows as u64;
        let parents = match self.plan.shape {
            _ if self.has_target => return Err(broke("it emitted rows, but is a sink")),
            Shape::Rows if parents.len() == rows => parents,
            Shape::Rows => {
                return Err(broke(format!(
                    "it emitted {rows} rows with {} parents",
                    parents.len()
                )));
            }
            _ if !parents.is_empty() => {
                return Err(broke("it gave parents, but its plan's shape is not `rows`"));
            }
            Shape::Columns if first + rows > self.answered.len() => return Err(self.miscounted()),
            Shape::Columns => (first as u32..(first + rows) as u32).collect(),
            Shape::Table => Vec::new(),
        };
        let mut made = self.plan.conform(columns.arrays)?;
        if self.plan.shape == Shape::Table {
            return self.pass_on(made, rows).await;
        }
        let parents = self.without_rejected(parents, &mut made)?;
        let carried = self.carry(&parents, &mut charge)?;
        if parents.is_empty() {
            return Ok(());
        }
        let output = self.plan.places.iter().map(|place| match place {
            ColumnSource::Made(index) => Arc::clone(&made[*index]),
            ColumnSource::Carried(index) => Arc::clone(&carried[index]),
        });
        self.pass_on(output.collect(), parents.len()).await
    }

    fn miscounted(&self) -> Error {
        broke(format!(
            "its plan makes one row for each, but it emitted {} rows for {}",
            self.rows,
            self.answered.len()
        ))
    }

    fn without_rejected(
        &mut self,
        mut parents: Vec<u32>,
        made: &mut [ArrayRef],
    ) -> Result<Vec<u32>, Error> {
        let count = self.answered.len();
        for parent in &parents {
            let Some(is_answered) = self.answered.get_mut(*parent as usize) else {
                return Err(broke(format!(
                    "it gave row {parent} as a parent, in a batch of {count}"
                )));
            };
            *is_answered = true;
        }
        if !self.rejected.is_empty() {
            let kept: BooleanArray = parents
                .iter()
                .map(|parent| !self.rejected.contains_key(parent))
                .collect();
            for column in made {
                *column = filter(column, &kept)?;
            }
            parents.retain(|parent| !self.rejected.contains_key(parent));
        }
        Ok(parents)
    }

    /// The carried columns at `parents`, by their index in the input.
    fn carry(
        &mut self,
        parents: &[u32],
        charge: &mut Charge,
    ) -> Result<BTreeMap<usize, ArrayRef>, Error> {
        let (Some((input, _)), Some(&first)) = (self.input.clone(), parents.first()) else {
            return Ok(BTreeMap::new());
        };
        let mut columns = BTreeMap::new();
        for place in &self.plan.places {
            if let ColumnSource::Carried(index) = place {
                columns.insert(*index, Arc::clone(input.column(*index)));
            }
        }
        let are_consecutive = parents
            .iter()
            .zip(first..)
            .all(|(parent, next)| *parent == next);
        if are_consecutive {
            for column in columns.values_mut() {
                *column = column.slice(first as usize, parents.len());
            }
            return Ok(columns);
        }
        // Each repetition of a row is the guest's output, though the host makes it.
        if !parents.is_sorted_by(|earlier, later| earlier < later) {
            let bytes = weight_of_rows(&columns, input.num_rows(), parents);
            self.spend(bytes)?;
            charge.grow(bytes as usize)?;
        }
        let indices = UInt32Array::from(parents.to_vec());
        for column in columns.values_mut() {
            *column = take(column, &indices, None)?;
        }
        Ok(columns)
    }

    async fn pass_on(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<(), Error> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch =
            RecordBatch::try_new_with_options(Arc::clone(&self.plan.emitted), columns, &options)?;
        for range in cut(&batch, BATCH_BYTES)
            .into_iter()
            .filter(|range| !range.is_empty())
        {
            self.send(Emitted::Rows(batch.slice(range.start, range.len())))
                .await?;
        }
        Ok(())
    }

    /// Once the guest has returned.
    pub(crate) async fn end(mut self) -> Result<(), Error> {
        if self.plan.shape == Shape::Columns && self.rows != self.answered.len() as u64 {
            // One that makes no columns has nothing to emit: it only rejects.
            if self.rows > 0 || !self.plan.makes.is_empty() {
                return Err(self.miscounted());
            }
            let all = Columns {
                arrays: Vec::new(),
                rows: self.answered.len(),
                size: 0,
                weight: 0,
            };
            self.deliver(all, Vec::new(), Charge::new(&self.pool))
                .await?;
        }
        self.send_rejected().await?;
        if !self.rejected_records.is_empty() {
            let records = std::mem::take(&mut self.rejected_records);
            self.send_rejected_nulls(records).await?;
        }
        self.clock.stop();
        Ok(())
    }

    async fn send_rejected(&mut self) -> Result<(), Error> {
        let rejected = std::mem::take(&mut self.rejected);
        let Some((input, before)) = self.input.as_ref().filter(|_| !rejected.is_empty()) else {
            return Ok(());
        };
        let indices = UInt32Array::from_iter_values(rejected.keys().copied());
        let rows = take_record_batch(input, &indices)?;
        let reasons = rejected.into_iter();
        let reasons = reasons.map(|(row, why)| (before + 1 + u64::from(row), why));
        let reasons = reasons.collect();
        self.send(Emitted::Rejected { rows, reasons }).await
    }

    /// A source's rejected rows are nulls that the host makes. A few bytes from the guest would
    /// stand for a wide row each, so they go on in small batches that share one set of buffers.
    async fn send_rejected_nulls(&self, rejected: Vec<(u32, String)>) -> Result<(), Error> {
        let schema = &self.plan.emitted;
        let fields = schema.fields().iter();
        let row_bytes = fields.fold(1, |sum: usize, field| {
            sum.saturating_add(null_bytes(field.data_type()))
        });
        let batch_rows = (BATCH_BYTES as usize / row_bytes).clamp(1, rejected.len());
        let mut charge = Charge::new(&self.pool);
        charge.grow(row_bytes.saturating_mul(batch_rows))?;
        let blank = nulls(schema, batch_rows)?;
        let mut left = rejected.into_iter().map(|(row, why)| (u64::from(row), why));
        loop {
            let reasons: Vec<_> = left.by_ref().take(batch_rows).collect();
            if reasons.is_empty() {
                return Ok(());
            }
            let rows = blank.slice(0, reasons.len());
            self.send(Emitted::Rejected { rows, reasons }).await?;
        }
    }
}

/// About the bytes that a null of `data_type` takes.
fn null_bytes(data_type: &DataType) -> usize {
    match data_type {
        DataType::FixedSizeBinary(width) => *width as usize,
        DataType::FixedSizeList(item, length) => {
            null_bytes(item.data_type()).saturating_mul(*length as usize)
        }
        DataType::Struct(fields) => {
            let parts = fields.iter().map(|field| null_bytes(field.data_type()));
            parts.fold(1, usize::saturating_add)
        }
        other => other.primitive_width().unwrap_or(16),
    }
}

fn nulls(schema: &Arc<Schema>, rows: usize) -> Result<RecordBatch, Error> {
    let columns = schema
        .fields()
        .iter()
        .map(|field| new_null_array(field.data_type(), rows))
        .collect();
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

/// The bytes that the `chosen` rows of `columns` will take. Those have `row_count` rows each.
fn weight_of_rows(columns: &BTreeMap<usize, ArrayRef>, row_count: usize, chosen: &[u32]) -> u64 {
    // Each row is weighed once, however often it is chosen.
    let mut weights = vec![0; row_count];
    for column in columns.values() {
        for (row, sum) in weights.iter_mut().enumerate() {
            *sum += weight(column, row..row + 1, u64::MAX);
        }
    }
    let chosen_weights = chosen.iter().map(|row| weights[*row as usize]);
    chosen_weights.fold(0, u64::saturating_add)
}
