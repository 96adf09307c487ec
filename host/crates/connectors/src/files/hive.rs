//! Columns that are kept in folder names, as in `day=2024-01-15/`.

use std::sync::Arc;

use airlock_contract::Contract;
use airlock_dataflow::{Failure, Result};
use airlock_values::{Profile, Spelling, parse_column};
use arrow::array::{AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::physical_expr::create_physical_expr;

use crate::FoundFile;

/// A row for each file.
pub(super) struct Partitions(RecordBatch);

impl Partitions {
    /// A column that the files hold too is read from them.
    pub(super) fn new(
        files: &[FoundFile],
        stored: &Schema,
        declared: &Contract,
        spelling: &Spelling,
    ) -> Result<Self> {
        let mut fields = Vec::<Field>::new();
        let mut columns = Vec::new();
        for (name, _) in files.iter().flat_map(|file| &file.partitions) {
            if stored.fields().find(name).is_some()
                || fields.iter().any(|field| field.name() == name)
            {
                continue;
            }
            let cells = || {
                files.iter().map(|file| {
                    file.partitions
                        .iter()
                        .find(|(key, _)| key == name)?
                        .1
                        .as_deref()
                })
            };
            let data_type = declared
                .fields
                .find(name)
                .map(|(_, field)| field.data_type().clone())
                .unwrap_or_else(|| {
                    let mut profile = Profile::default();
                    cells()
                        .flatten()
                        .for_each(|cell| profile.observe(cell, spelling));
                    // 1.10 is more likely a version than a number.
                    profile
                        .data_type(spelling)
                        .ok()
                        .filter(|found| *found != DataType::Float64)
                        .unwrap_or(DataType::Utf8)
                });
            let column = parse_column(cells(), &data_type, spelling, &mut Err);
            columns.push(column.map_err(|bad| {
                Failure::new(format!(
                    "{}: column `{name}`: {}",
                    files[bad.index].location, bad.reason
                ))
            })?);
            fields.push(Field::new(name, data_type, true));
        }
        let rows = RecordBatchOptions::new().with_row_count(Some(files.len()));
        Ok(Self(RecordBatch::try_new_with_options(
            Arc::new(Schema::new(fields)),
            columns,
            &rows,
        )?))
    }

    pub(super) fn extend(&self, stored: &Schema) -> SchemaRef {
        Arc::new(Schema::new(
            [&stored.fields()[..], self.0.schema_ref().fields()].concat(),
        ))
    }

    /// The files, of `count`, that can have rows which meet `filters`.
    pub(super) fn prune(&self, count: usize, filters: &[Expr]) -> Vec<usize> {
        let mut chosen: Vec<usize> = (0..count).collect();
        // A filter on other columns does not compile here, and rules nothing out.
        let verdicts = |filter: &Expr| {
            let schema = DFSchema::try_from(self.0.schema()).ok()?;
            let filter = create_physical_expr(
                &unnormalize_col(filter.clone()),
                &schema,
                &ExecutionProps::new(),
                &Default::default(),
            )
            .ok()?;
            filter
                .evaluate(&self.0)
                .and_then(|verdicts| verdicts.into_array(count))
                .ok()?
                .as_boolean_opt()
                .cloned()
        };
        for verdicts in filters.iter().filter_map(verdicts) {
            chosen.retain(|file| {
                arrow::array::Array::is_valid(&verdicts, *file) && verdicts.value(*file)
            });
        }
        chosen
    }

    /// A batch of file number `file`, with the rest of the columns of `whole`.
    pub(super) fn fill(
        &self,
        file: usize,
        batch: RecordBatch,
        whole: &SchemaRef,
    ) -> Result<RecordBatch> {
        let (_, stored, rows) = batch.into_parts();
        let mut stored = stored.into_iter();
        let mut columns = Vec::new();
        for field in whole.fields() {
            match self.0.column_by_name(field.name()) {
                Some(values) => {
                    let indices = UInt32Array::from_value(file as u32, rows);
                    columns.push(take(values, &indices, None)?);
                }
                None => columns.extend(stored.next()),
            }
        }
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(whole),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }
}
