//! The table `quarantine.<pipeline>.<component>`.

use std::sync::Arc;

use airlock_connectors::delta::Table;
use airlock_connectors::load::{LoadType, TableTarget, Vanished};
use airlock_contract::{Enforcer, fits};
use airlock_dataflow::{Context, Failure, Result, Rows, SpoolWriter};
use airlock_pipeline::Access;
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::TryStreamExt;

use super::{Flow, Site};
use crate::builtins::as_text;
use crate::plan::Request;

const ADDED: [&str; 2] = ["_reason", "_run_id"];

pub(crate) struct Quarantine {
    /// None on an executor, which hands its rows to the client.
    target: Option<TableTarget>,
    pub(crate) schema: SchemaRef,
}

impl Quarantine {
    /// One table takes rows of all the `schemas`: a column in which they differ, or that Delta lacks a type for, is text.
    pub(crate) async fn plan(request: &Request<'_>, schemas: &[SchemaRef]) -> Option<Self> {
        if let Some(task) = request.assignment() {
            return task
                .quarantines
                .get(&request.component.name.value)
                .map(|schema| Self {
                    target: None,
                    schema: Arc::clone(schema),
                });
        }
        let part = |name: &str| name.replace(['.', ':', '`'], "_");
        let name = format!(
            "quarantine.{}.{}",
            part(&request.plan.project.pipeline.name),
            part(&request.component.name.value)
        );
        let planned = async {
            let mut target = TableTarget::new(
                request.tables().locate(&name, Access::Write)?,
                LoadType::Append,
            );
            target.merge_schema = true;
            let existing = Table::find(&target.location)
                .await?
                .map(|table| table.schema());
            let mut fields: Vec<Field> = Vec::new();
            for field in schemas
                .iter()
                .flat_map(|schema| schema.fields())
                .filter(|field| !ADDED.contains(&field.name().as_str()))
            {
                let stored = existing
                    .iter()
                    .filter_map(|schema| schema.field_with_name(field.name()).ok());
                let others = schemas
                    .iter()
                    .filter_map(|schema| schema.field_with_name(field.name()).ok());
                let alike = stored.chain(others).all(|other| {
                    fits(field.data_type(), other.data_type())
                        || *other.data_type() != DataType::Utf8
                            && fits(other.data_type(), field.data_type())
                });
                let widest = schemas
                    .iter()
                    .filter_map(|schema| schema.field_with_name(field.name()).ok())
                    .all(|other| fits(other.data_type(), field.data_type()));
                if fields.iter().all(|known| known.name() != field.name()) && (widest || !alike) {
                    let storable = alike && TableTarget::can_store(field.data_type());
                    fields.push(Field::new(
                        field.name(),
                        if storable {
                            field.data_type().clone()
                        } else {
                            DataType::Utf8
                        },
                        true,
                    ));
                }
            }
            let schema = Arc::new(Schema::new(
                [
                    fields,
                    ADDED
                        .map(|name| Field::new(name, DataType::Utf8, true))
                        .to_vec(),
                ]
                .concat(),
            ));
            target.check(&schema).await.map(|_| Self {
                target: Some(target),
                schema,
            })
        };
        request.keep(
            planned
                .await
                .at(format_args!("its quarantine table {name}")),
            &request.component.name.origin,
        )
    }

    pub(super) async fn keep(
        &self,
        rows: &RecordBatch,
        reasons: Vec<String>,
        site: &Site,
    ) -> Result<()> {
        let run_id = site.flow.run.journal.report().run_id.clone();
        let reasons = StringArray::from_iter_values(
            reasons.iter().map(|reason| airlock_text::redact(reason)),
        );
        let mut columns: Vec<(&str, ArrayRef)> = vec![
            (ADDED[0], Arc::new(reasons)),
            (
                ADDED[1],
                Arc::new(StringArray::new_repeated(run_id, rows.num_rows())),
            ),
        ];
        for (field, column) in self
            .schema
            .fields()
            .iter()
            .filter_map(|field| Some((field, rows.column_by_name(field.name())?)))
        {
            columns.push((
                field.name(),
                if *field.data_type() == DataType::Utf8 {
                    as_text(column)?
                } else {
                    Arc::clone(column)
                },
            ));
        }
        let batch = Enforcer::new(Arc::clone(&self.schema), site.workspace().zone())
            .apply(&RecordBatch::try_from_iter(columns)?, 0);
        self.take(
            Rows::of(&self.schema, vec![batch.map_err(Failure::new)?]),
            site,
        )
        .await
    }

    /// Keeps rows that are in the table's columns already.
    pub(crate) async fn take(&self, mut rows: Rows, site: &Site) -> Result<()> {
        let mut spools = site.flow.set_aside.lock().await;
        let spool = spools
            .entry(site.number)
            .or_insert_with(|| SpoolWriter::new(&self.schema, site.workspace()));
        while let Some(batch) = rows.try_next().await? {
            spool.push(batch).await?;
        }
        Ok(())
    }
}

impl Flow {
    pub(super) async fn commit_quarantines(self: &Arc<Self>) -> Result<()> {
        for (number, rows) in std::mem::take(&mut *self.set_aside.lock().await) {
            let (site, rows) = (self.site(number), rows.finish()?);
            let Some(Quarantine {
                target: Some(target),
                ..
            }) = &self.run.plan.node_at(number).quarantine
            else {
                continue;
            };
            let committed = async {
                target
                    .stage(
                        rows.rows(),
                        Vanished::Kept,
                        site.stamp(Vec::new()),
                        &self.workspace,
                    )
                    .await?
                    .commit()
                    .await
            };
            committed
                .await
                .map_err(|failure| failure.blame(site.name()))?;
            tracing::warn!(
                "{}: {} went to quarantine, in {}",
                site.name(),
                airlock_text::counted(rows.count(), "row"),
                target.location
            );
        }
        Ok(())
    }
}
