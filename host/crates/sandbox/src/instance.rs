use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use serde_json::Value as Json;
use tokio::sync::mpsc::Sender;
use wasmtime::component::{ComponentNamedList, Lift, Lower};

use crate::call::Call;
use crate::compact::compact_batch;
use crate::guest::{Guest, LIFECYCLE, LISTENER, PROCESSOR, READER, Surroundings};
use crate::input_file::describe_file;
use crate::ipc::encode;
use crate::output_plan::OutputPlan;
use crate::{Emitted, Error, InputFile, MemoryPool, Plan, cut};

/// `rows` in ranges of at most `most` rows. An empty range stays one.
fn split(rows: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> {
    let starts = rows.start..rows.end.max(rows.start + 1);
    let starts = starts.step_by(most);
    starts.map(move |start| start..start.saturating_add(most).min(rows.end))
}

/// A running component. Each method sends what the guest makes to `out`, waiting while that is
/// full.
///
/// Dropping a method's future stops the guest. After that, or after any error, the instance takes
/// no more calls.
pub struct Instance {
    guest: Guest,
    plan: Arc<Plan>,
    output_plan: Arc<OutputPlan>,
    pool: Arc<dyn MemoryPool>,
    /// The side inputs of which the guest has had no batch.
    unseen: Vec<usize>,
    /// The rows that it has emitted; for a source, of the current file.
    rows_made: u64,
}

impl Instance {
    /// Starts instance number `index` of `plan`. `config` is [`Plan::config`] with its secrets
    /// resolved.
    pub async fn open(
        plan: &Arc<Plan>,
        config: &Json,
        index: u64,
        pool: Arc<dyn MemoryPool>,
        out: &Sender<Emitted>,
    ) -> Result<Self, Error> {
        let surroundings = Surroundings {
            pool: Arc::clone(&pool),
            seed: index,
            ..plan.surroundings()
        };
        let guest = Guest::start(&plan.module().program, surroundings).await?;
        let mut instance = Self {
            guest,
            plan: Arc::clone(plan),
            output_plan: Arc::new(plan.output_plan()),
            pool,
            unseen: (1..plan.reads.len()).collect(),
            rows_made: 0,
        };
        let request = plan.open_request(config);
        instance
            .call::<_, ()>(out, LIFECYCLE, "open", (request.as_str(),))
            .await?;
        Ok(instance)
    }

    /// Gives it a batch of input number `input` that `rows_before` rows came before, cut to fit its
    /// memory.
    ///
    /// The batch has the columns of [`Plan::batch_schema`]. Side inputs, from 1, come before the
    /// main input, 0.
    pub async fn process(
        &mut self,
        input: usize,
        batch: &RecordBatch,
        rows_before: u64,
        out: &Sender<Emitted>,
    ) -> Result<(), Error> {
        if input == 0 {
            self.plan.check_input(batch, rows_before)?;
            self.show_empty_side_inputs(out).await?;
        }
        self.unseen.retain(|unseen| *unseen != input);
        let plan = Arc::clone(&self.plan);
        let reading = &plan.reads[input];
        let read = batch.project(&reading.indices)?;
        let most_rows = if input == 0 {
            plan.batch_rows()
        } else {
            usize::MAX
        };
        let pieces = cut(&read, plan.limits().batch_bytes());
        for range in pieces.into_iter().flat_map(|piece| split(piece, most_rows)) {
            let before = rows_before + range.start as u64;
            let shown = reading
                .enforcer
                .apply(&read.slice(range.start, range.len()), before)
                .map_err(Error::Violation)?;
            let carried = (input == 0).then(|| (batch.slice(range.start, range.len()), before));
            self.show(input, &shown, carried, out).await?;
        }
        Ok(())
    }

    async fn show(
        &mut self,
        input: usize,
        shown: &RecordBatch,
        carried: Option<(RecordBatch, u64)>,
        out: &Sender<Emitted>,
    ) -> Result<(), Error> {
        let message = encode(&compact_batch(shown)?)?;
        if message.len() as u64 > self.plan.limits().memory {
            return Err(self.plan.limits().past_memory());
        }
        let call = self.new_call(out).given(message.clone(), carried);
        self.guest.restart_timeout();
        self.make_call(call, PROCESSOR, "process", (input as u32, &message[..]))
            .await
    }

    /// So that a guest sees each side input's types, even if it has no rows.
    async fn show_empty_side_inputs(&mut self, out: &Sender<Emitted>) -> Result<(), Error> {
        for input in std::mem::take(&mut self.unseen) {
            self.show(
                input,
                &RecordBatch::new_empty(Arc::clone(self.plan.reads[input].enforcer.schema())),
                None,
                out,
            )
            .await?;
        }
        Ok(())
    }

    /// Has a source read the whole of `file`.
    pub async fn read(
        &mut self,
        file: Arc<dyn InputFile>,
        out: &Sender<Emitted>,
    ) -> Result<(), Error> {
        let description = describe_file(file.as_ref()).to_string();
        let size = file.size();
        self.guest.state().file = Some(file);
        self.guest.state().bytes_read = 0;
        self.rows_made = 0;
        self.call::<_, ()>(out, READER, "begin", (description.as_str(),))
            .await?;
        self.guest.restart_timeout();
        loop {
            let call = self.new_call(out);
            let read_before = self.guest.state().bytes_read;
            let made_before = self.rows_made;
            let more: bool = self.make_call(call, READER, "read", ()).await?;
            let made_rows = self.rows_made > made_before;
            if !more {
                return Ok(());
            }
            // Calls that get nowhere share one timeout.
            if made_rows || (read_before < size && self.guest.state().bytes_read > read_before) {
                self.guest.restart_timeout();
            }
            tokio::task::consume_budget().await;
        }
    }

    /// Tells a hook of an event.
    pub async fn notify(&mut self, event: &Json, out: &Sender<Emitted>) -> Result<(), Error> {
        self.call(out, LISTENER, "notify", (event.to_string().as_str(),))
            .await
    }

    /// Tells it that no more data will come.
    pub async fn finish(mut self, out: &Sender<Emitted>) -> Result<(), Error> {
        self.show_empty_side_inputs(out).await?;
        self.call(out, LIFECYCLE, "finish", ()).await
    }

    fn new_call(&mut self, out: &Sender<Emitted>) -> Call {
        Call::new(
            &self.output_plan,
            &self.pool,
            &self.guest.state().clock,
            out,
        )
    }

    async fn call<P, R>(
        &mut self,
        out: &Sender<Emitted>,
        interface: &str,
        name: &str,
        parameters: P,
    ) -> Result<R, Error>
    where
        P: ComponentNamedList + Lower + Send + Sync,
        R: Lift + Send + Sync + 'static,
    {
        let call = self.new_call(out);
        self.guest.restart_timeout();
        self.make_call(call, interface, name, parameters).await
    }

    async fn make_call<P, R>(
        &mut self,
        call: Call,
        interface: &str,
        name: &str,
        parameters: P,
    ) -> Result<R, Error>
    where
        P: ComponentNamedList + Lower + Send + Sync,
        R: Lift + Send + Sync + 'static,
    {
        self.guest.state().call = Some(call);
        let result = self.guest.call(interface, name, parameters).await;
        let state = self.guest.state();
        for power in state.stand_in_use.take(name) {
            state.transcript.warn_of_stand_in(power);
        }
        let call = state.call.take().ok_or(Error::Stopped)?;
        let result = result.map_err(|error| error.at(call.place_of_failure(self.rows_made)))?;
        self.rows_made += call.rows();
        call.end().await.map(|()| result)
    }
}
