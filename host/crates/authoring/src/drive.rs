//! Runs a component in the real sandbox on data that is in memory.

use std::sync::Arc;

use airlock_contract::Tz;
use airlock_hocon::Value;
use airlock_sandbox::{
    Emitted, Error, Grants, InputFile, Instance, Kind, Limits, Module, Plan, Setup, Unlimited,
};
use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{
    SortColumn, SortOptions, concat_batches, lexsort_to_indices, take_record_batch,
};
use bytes::Bytes;
use tokio::sync::mpsc;

/// What one run may hand over. It is all kept in memory.
const TOTAL_OUTPUT: u64 = 256 << 20;

/// What a component is given.
#[derive(Clone)]
pub(crate) struct Inputs {
    pub(crate) config: Value,
    pub(crate) limits: Limits,
    pub(crate) grants: Grants,
    /// The main input, then the side inputs.
    pub(crate) tables: Vec<RecordBatch>,
    pub(crate) file: Bytes,
    pub(crate) event: serde_json::Value,
}

/// How the main input is handed over.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    Whole,
    /// So many rows a call.
    Batches(usize),
    /// So many rows, each time to a new instance.
    Instances(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Outcome {
    pub(crate) rows: RecordBatch,
    /// Numbers of rejected rows, from 1.
    pub(crate) rejected: Vec<u64>,
    pub(crate) file: Vec<u8>,
}

impl Inputs {
    fn input_file(&self) -> Arc<dyn InputFile> {
        Arc::new(("test".to_owned(), self.file.clone()))
    }

    pub(crate) async fn plan(&self, module: &Module) -> Result<Arc<Plan>, Error> {
        let setup = Setup {
            label: module.manifest().name.clone(),
            config: self.config.clone(),
            inputs: self.tables.iter().map(RecordBatch::schema).collect(),
            first_file: (module.manifest().kind == Kind::Source).then(|| self.input_file()),
            limits: Limits {
                total_output: TOTAL_OUTPUT,
                total_time: self.limits.timeout * 2,
                ..self.limits
            },
            grants: self.grants.clone(),
            zone: Tz::UTC,
        };
        module.plan(setup).await
    }

    pub(crate) async fn run(&self, module: &Module, pace: Pace) -> Result<Outcome, Error> {
        let plan = self.plan(module).await?;
        let (out, mut emitted) = mpsc::channel(4);
        let mut batches = Vec::new();
        let mut rejected = Vec::new();
        let mut file = Vec::new();
        let gather = async {
            while let Some(emitted) = emitted.recv().await {
                match emitted {
                    Emitted::Rows(batch) => batches.push(batch),
                    Emitted::Rejected { reasons, .. } => {
                        rejected.extend(reasons.into_iter().map(|(row, _)| row))
                    }
                    Emitted::Bytes(bytes) => file.extend(bytes),
                }
            }
        };
        tokio::join!(self.feed(&plan, pace, out), gather).0?;
        let rows = plan
            .output()
            .apply(&concat_batches(plan.emitted_schema(), &batches)?, 0);
        Ok(Outcome {
            rows: rows.map_err(|violation| {
                Error::Protocol(format!("its output breaks its own contract: {violation}"))
            })?,
            rejected,
            file,
        })
    }

    async fn feed(
        &self,
        plan: &Arc<Plan>,
        pace: Pace,
        out: mpsc::Sender<Emitted>,
    ) -> Result<(), Error> {
        let mut instance = self.open_instance(plan, &out).await?;
        match (plan.module().manifest().kind, self.tables.first()) {
            (Kind::Source, _) => instance.read(self.input_file(), &out).await?,
            (Kind::Hook, _) | (_, None) => instance.notify(&self.event, &out).await?,
            (_, Some(main)) => {
                let main = in_order(main, plan)?;
                let size = match pace {
                    Pace::Batches(size) | Pace::Instances(size) => size,
                    _ => usize::MAX,
                };
                // An input with no rows is still one batch.
                for start in (0..main.num_rows().max(1)).step_by(size) {
                    if start > 0 && matches!(pace, Pace::Instances(_)) {
                        let next = self.open_instance(plan, &out).await?;
                        std::mem::replace(&mut instance, next).finish(&out).await?;
                    }
                    let batch = main.slice(start, size.min(main.num_rows() - start));
                    instance.process(0, &batch, start as u64, &out).await?;
                }
            }
        }
        instance.finish(&out).await
    }

    /// An instance that has had its side inputs.
    async fn open_instance(
        &self,
        plan: &Arc<Plan>,
        out: &mpsc::Sender<Emitted>,
    ) -> Result<Instance, Error> {
        let mut instance = Instance::open(plan, plan.config(), 0, Arc::new(Unlimited), out).await?;
        for (input, side) in self.tables.iter().enumerate().skip(1) {
            instance.process(input, side, 0, out).await?;
        }
        Ok(instance)
    }
}

/// As the engine would sort it: ties keep their order.
fn in_order(batch: &RecordBatch, plan: &Plan) -> Result<RecordBatch, Error> {
    let mut keys = Vec::new();
    for key in plan.order() {
        let options = SortOptions {
            descending: key.descending,
            nulls_first: false,
        };
        keys.extend(batch.column_by_name(&key.column).map(|values| SortColumn {
            values: Arc::clone(values),
            options: Some(options),
        }));
    }
    // Ties keep their order, as they do in a run.
    keys.push(SortColumn {
        values: Arc::new(UInt32Array::from_iter_values(0..batch.num_rows() as u32)),
        options: None,
    });
    Ok(take_record_batch(batch, &lexsort_to_indices(&keys, None)?)?)
}
