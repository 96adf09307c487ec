//! What one component leaves behind in one attempt: its counts, and the rows that it set aside.

use std::sync::Arc;

use airlock_dataflow::{Result, Rows, Spool, SpoolWriter, Workspace};
use airlock_pipeline::ComponentType;
use airlock_project::{ComponentId, Project};
use airlock_report::ComponentReport;
use airlock_step::Rejections;
use arrow::array::RecordBatch;
use futures::TryStreamExt;

use crate::journal::Journal;
use crate::quarantine::Quarantine;

pub(crate) struct Account {
    pub(crate) id: ComponentId,
    pub(crate) name: String,
    pub(crate) component_type: ComponentType,
    pub(crate) workspace: Workspace,
    journal: Arc<Journal>,
    quarantine: Option<Arc<Quarantine>>,
    /// In the quarantine table's columns.
    quarantined: tokio::sync::Mutex<Option<SpoolWriter>>,
    /// On an executor, what each check on the whole table has kept for the client to judge, by the
    /// check's place.
    pub(crate) unjudged: parking_lot::Mutex<Vec<(usize, Spool)>>,
}

impl Account {
    pub(crate) fn new(
        project: &Project,
        id: ComponentId,
        quarantine: Option<Arc<Quarantine>>,
        journal: &Arc<Journal>,
        workspace: &Workspace,
    ) -> Self {
        Self {
            id,
            name: project.name(id).to_owned(),
            component_type: project.component(id).component_type,
            workspace: workspace.clone(),
            journal: Arc::clone(journal),
            quarantine,
            quarantined: Default::default(),
            unjudged: Default::default(),
        }
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut ComponentReport) -> T) -> T {
        self.journal.update(self.id, change)
    }

    /// Adds each batch's rows to the count that `counter` picks.
    pub(crate) fn counting(
        self: &Arc<Self>,
        rows: Rows,
        counter: fn(&mut ComponentReport) -> &mut u64,
    ) -> Rows {
        let account = Arc::clone(self);
        let schema = Arc::clone(rows.schema());
        rows.map_batches(&schema, move |batch, _| {
            account.update(|report| *counter(report) += batch.num_rows() as u64);
            Ok(batch)
        })
    }

    /// Counts `rows` as quarantined, and keeps them if there is a table for them.
    pub(crate) async fn quarantine(&self, rows: RecordBatch, reasons: Vec<String>) -> Result<()> {
        self.update(|report| report.rows_quarantined += rows.num_rows() as u64);
        let Some(table) = self.quarantine.as_ref().filter(|_| rows.num_rows() > 0) else {
            return Ok(());
        };
        let stored = table.rows_for(
            &rows,
            reasons,
            &self.journal.run_id(),
            self.workspace.zone(),
        )?;
        self.keep_quarantined(Rows::of(&table.schema, vec![stored]))
            .await
    }

    /// Keeps rows that are in the quarantine table's columns already.
    pub(crate) async fn keep_quarantined(&self, mut rows: Rows) -> Result<()> {
        let mut slot = self.quarantined.lock().await;
        let spool = slot.get_or_insert_with(|| SpoolWriter::new(rows.schema(), &self.workspace));
        while let Some(batch) = rows.try_next().await? {
            spool.push(batch).await?;
        }
        Ok(())
    }

    /// All that was kept for the quarantine table, if anything was.
    pub(crate) async fn take_quarantined(&self) -> Result<Option<Spool>> {
        let kept = self.quarantined.lock().await.take();
        kept.map(SpoolWriter::finish).transpose()
    }
}

#[async_trait::async_trait]
impl Rejections for Account {
    async fn set_aside(
        &self,
        rows: RecordBatch,
        reasons: Vec<String>,
        quarantine: bool,
    ) -> Result<()> {
        let count = rows.num_rows() as u64;
        // A source's were never counted in, and a sink's were counted out as it got them.
        self.update(|report| match self.component_type {
            ComponentType::Source => report.rows_in += count,
            ComponentType::Sink => report.rows_out -= count,
            ComponentType::Transformation => {}
        });
        if quarantine {
            return self.quarantine(rows, reasons).await;
        }
        self.update(|report| report.rows_dropped += count);
        Ok(())
    }
}
