use std::sync::Arc;

use airlock_connectors::delta::{Mark, Stamp};
use airlock_contract::Contract;
use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows, Workspace};
use airlock_pipeline::OnReject;
use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use serde_json::json;

use super::Flow;
use crate::ComponentReport;
use crate::incremental::Load;

/// A component's place in a running stage.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) flow: Arc<Flow>,
    pub(crate) number: usize,
}

impl Site {
    pub(crate) fn name(&self) -> &str {
        &self.flow.run.plan.component(self.number).name.value
    }

    pub(crate) fn workspace(&self) -> &Workspace {
        &self.flow.workspace
    }

    /// Of its output; for a sink, of what it writes.
    pub(crate) fn schema(&self) -> &Schema {
        &self.flow.run.plan.node_at(self.number).schema
    }

    pub(crate) fn date(&self) -> chrono::NaiveDate {
        self.flow.run.plan.date
    }

    pub(crate) fn load(&self) -> &Load {
        &self.flow.load
    }

    /// What an incremental source reads in this stage, if that is not its whole table.
    pub(crate) fn increment(&self) -> Option<Arc<dyn BatchSource>> {
        self.flow.load.increments.get(&self.number).cloned()
    }

    /// Another component's output, for a check.
    pub(crate) fn reference(&self, number: usize, pushdown: &Pushdown) -> Rows {
        self.flow.output(number, pushdown)
    }

    pub(crate) async fn settle(&self) -> Result<()> {
        self.flow.settle().await
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut ComponentReport) -> T) -> T {
        self.flow.run.journal.update(self.number, change)
    }

    pub(super) fn counting(
        &self,
        rows: Rows,
        counter: fn(&mut ComponentReport) -> &mut u64,
    ) -> Rows {
        let (site, schema) = (self.clone(), Arc::clone(rows.schema()));
        rows.map_batches(&schema, move |batch, _| {
            site.update(|report| *counter(report) += batch.num_rows() as u64);
            Ok(batch)
        })
    }

    /// What this component's commit records.
    pub(crate) fn stamp(&self, marks: Vec<Mark>) -> Stamp {
        let plan = &self.flow.run.plan;
        let digest = |number: usize| {
            Some((
                plan.component(number).name.value.clone(),
                json!(plan.nodes[number].as_ref()?.provenance.digest.as_ref()?),
            ))
        };
        let digests: serde_json::Map<_, _> = plan
            .project
            .graph
            .upstream([self.number], false)
            .into_iter()
            .filter_map(digest)
            .collect();
        let report = self.flow.run.journal.report();
        let details = [
            ("pipeline", json!(report.pipeline)),
            ("version", json!(report.version)),
            ("run_id", json!(report.run_id)),
            ("date", json!(report.date)),
            ("component", json!(self.name())),
            ("digests", digests.into()),
        ];
        Stamp {
            details: details
                .into_iter()
                .map(|(key, value)| (key.to_owned(), value))
                .collect(),
            marks,
            date: plan.date,
        }
    }

    /// Fails unless what an earlier sink wrote has the columns that were planned for.
    pub(crate) fn check_promise(&self, planned: &Schema, found: &Schema) -> Result<()> {
        let contract = Contract {
            fields: planned.fields().clone(),
            ..Contract::default()
        };
        contract
            .bind(found, self.workspace().zone())
            .map(drop)
            .map_err(|mismatch| {
                Failure::new(format!(
                    "what it reads is not what was planned for\n{mismatch}"
                ))
            })
    }

    /// Deals with rows that the component itself set aside, each with its number in the input and the reason.
    pub(crate) async fn reject(
        &self,
        rows: RecordBatch,
        reasons: Vec<(u64, String)>,
        on_reject: OnReject,
    ) -> Result<()> {
        if let (OnReject::Fail, Some((row, reason))) = (on_reject, reasons.first()) {
            return Err(Failure::new(format!(
                "it rejected row {row}: {reason}; to go on without such rows, set `on_reject: quarantine`"
            )));
        }
        let count = rows.num_rows() as u64;
        // A source's were never counted in, and a sink's were counted out as it got them.
        self.update(|report| match report.component_type.as_str() {
            "source" => report.rows_in += count,
            "sink" => report.rows_out -= count,
            _ => {}
        });
        self.set_aside(
            rows,
            reasons.into_iter().map(|(_, reason)| reason).collect(),
            on_reject == OnReject::Quarantine,
        )
        .await
    }

    /// Counts `rows` as dropped, or keeps them for the quarantine table.
    pub(crate) async fn set_aside(
        &self,
        rows: RecordBatch,
        reasons: Vec<String>,
        quarantine: bool,
    ) -> Result<()> {
        self.update(|report| {
            *(if quarantine {
                &mut report.rows_quarantined
            } else {
                &mut report.rows_dropped
            }) += rows.num_rows() as u64
        });
        match self
            .flow
            .run
            .plan
            .node_at(self.number)
            .quarantine
            .as_ref()
            .filter(|_| quarantine && rows.num_rows() > 0)
        {
            Some(table) => table.keep(&rows, reasons, self).await,
            None => Ok(()),
        }
    }
}
