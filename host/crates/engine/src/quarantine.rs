//! The table `quarantine.<pipeline>.<component>`.

use std::sync::Arc;

use airlock_connectors::delta::{Stamp, Table};
use airlock_connectors::load::{LoadType, TableTarget, Vanished};
use airlock_contract::{Enforcer, Tz, fits};
use airlock_dataflow::{Context, Failure, Result, Spool, Workspace};
use airlock_pipeline::Access;
use airlock_step::{Request, as_text};
use airlock_text::{counted, redact};
use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

const REASON: &str = "_reason";
const RUN_ID: &str = "_run_id";

pub(crate) struct Quarantine {
    /// None on an executor, which hands its rows to the client.
    target: Option<TableTarget>,
    pub(crate) schema: SchemaRef,
}

impl Quarantine {
    /// The one table that takes rows of all the `schemas`.
    pub(crate) async fn plan(request: &Request<'_>, schemas: &[SchemaRef]) -> Option<Self> {
        let pipeline = name_part(&request.run.project.pipeline.name);
        let component = &request.component.name;
        let name = format!("quarantine.{pipeline}.{}", name_part(&component.value));
        let planned = Self::in_table(request, &name, schemas).await;
        request.keep(
            planned.at(format_args!("its quarantine table {name}")),
            &component.origin,
        )
    }

    async fn in_table(request: &Request<'_>, name: &str, schemas: &[SchemaRef]) -> Result<Self> {
        let location = request.tables().locate(name, Access::Write)?;
        let stored = Table::find(&location).await?.map(|table| table.schema());
        let schema = common_schema(schemas, stored.as_ref());
        let mut target = TableTarget::new(location, LoadType::Append);
        target.merge_schema = true;
        target.check(&schema).await?;
        Ok(Self {
            target: Some(target),
            schema,
        })
    }

    /// On an executor, the client's table, which has these columns.
    pub(crate) fn of_client(schema: &SchemaRef) -> Self {
        Self {
            target: None,
            schema: Arc::clone(schema),
        }
    }

    /// `rows` in the table's columns.
    pub(crate) fn rows_for(
        &self,
        rows: &RecordBatch,
        reasons: Vec<String>,
        run_id: &str,
        zone: Tz,
    ) -> Result<RecordBatch> {
        let reasons = StringArray::from_iter_values(reasons.iter().map(|reason| redact(reason)));
        let run_ids = StringArray::new_repeated(run_id, rows.num_rows());
        let mut columns: Vec<(&str, ArrayRef)> =
            vec![(REASON, Arc::new(reasons)), (RUN_ID, Arc::new(run_ids))];
        for field in self.schema.fields() {
            let Some(column) = rows.column_by_name(field.name()) else {
                continue;
            };
            let stored = match field.data_type() {
                DataType::Utf8 => as_text(column)?,
                _ => Arc::clone(column),
            };
            columns.push((field.name(), stored));
        }
        let enforcer = Enforcer::new(Arc::clone(&self.schema), zone);
        let batch = RecordBatch::try_from_iter(columns)?;
        enforcer.apply(&batch, 0).map_err(Failure::new)
    }

    /// Appends what `component` has set aside.
    pub(crate) async fn commit(
        &self,
        component: &str,
        rows: Spool,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<()> {
        let Some(target) = &self.target else {
            return Ok(());
        };
        let staged = target.stage(rows.rows(), Vanished::Kept, stamp, workspace);
        staged.await?.commit().await?;
        let count = counted(rows.count(), "row");
        tracing::warn!(
            "{component}: {count} went to quarantine, in {}",
            target.location
        );
        Ok(())
    }
}

fn name_part(name: &str) -> String {
    name.replace(['.', ':', '`'], "_")
}

/// Each column of any of the `schemas`, and the two that say why and when.
fn common_schema(schemas: &[SchemaRef], stored: Option<&SchemaRef>) -> SchemaRef {
    let mut fields: Vec<Field> = Vec::new();
    for field in schemas.iter().flat_map(|schema| schema.fields()) {
        let name = field.name();
        if [REASON, RUN_ID].contains(&name.as_str())
            || fields.iter().any(|known| known.name() == name)
        {
            continue;
        }
        let own = field.data_type();
        let mut all = types_of(name, schemas.iter().chain(stored));
        let is_alike =
            all.all(|other| fits(own, other) || (*other != DataType::Utf8 && fits(other, own)));
        let is_widest = types_of(name, schemas.iter()).all(|other| fits(other, own));
        // Where the types are alike, the widest takes the values of all. Else they are kept as
        // text.
        if is_alike && !is_widest {
            continue;
        }
        let is_storable = is_alike && TableTarget::can_store(own);
        let data_type = if is_storable {
            own.clone()
        } else {
            DataType::Utf8
        };
        fields.push(Field::new(name, data_type, true));
    }
    fields.extend([REASON, RUN_ID].map(|name| Field::new(name, DataType::Utf8, true)));
    Arc::new(Schema::new(fields))
}

fn types_of<'a>(
    column: &str,
    schemas: impl Iterator<Item = &'a SchemaRef>,
) -> impl Iterator<Item = &'a DataType> {
    let fields = schemas.filter_map(move |schema| schema.field_with_name(column).ok());
    fields.map(Field::data_type)
}
