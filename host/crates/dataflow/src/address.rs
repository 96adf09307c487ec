//! A hidden column that tells where in a Parquet source each row is stored.
//!
//! With it, a sink can fetch the columns that no step changes straight from the source's files. No
//! schema lists it, and no query, guest or report sees it: it exists only in the plan of a consumer
//! that names it in its [`crate::Pushdown`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray, UInt32Array, UInt64Array};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use arrow::datatypes::{UInt32Type, UInt64Type};

use crate::{Failure, Result};

/// The hidden column's name.
pub const ROW_ADDRESS: &str = "<row address>";

/// Where one row is stored. Addresses sort in the order of their rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowAddress {
    /// The file's place among those of the source.
    pub file: usize,
    /// The row group's place in the file.
    pub group: usize,
    /// The row's place in the row group.
    pub row: usize,
}

/// The hidden column of one batch.
pub struct RowAddresses<'a> {
    files: &'a [u32],
    groups: &'a [u32],
    rows: &'a [u64],
}

fn parts() -> Fields {
    Fields::from(vec![
        Field::new("file", DataType::UInt32, false),
        Field::new("group", DataType::UInt32, false),
        Field::new("row", DataType::UInt64, false),
    ])
}

impl<'a> RowAddresses<'a> {
    /// The hidden column. It is never null, so a source or a step that loses it fails the run.
    pub fn field() -> FieldRef {
        Arc::new(Field::new(ROW_ADDRESS, DataType::Struct(parts()), false))
    }

    /// `schema` with the hidden column last.
    pub fn added_to(schema: &Schema) -> SchemaRef {
        let mut fields = schema.fields().to_vec();
        fields.push(Self::field());
        Arc::new(Schema::new(fields))
    }

    /// The column for these `rows` of one row group.
    pub fn column(file: usize, group: usize, rows: Vec<u64>) -> ArrayRef {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(UInt32Array::from_value(file as u32, rows.len())),
            Arc::new(UInt32Array::from_value(group as u32, rows.len())),
            Arc::new(UInt64Array::from(rows)),
        ];
        Arc::new(StructArray::new(parts(), columns, None))
    }

    /// Those of `batch`.
    pub fn of(batch: &'a RecordBatch) -> Result<Self> {
        let column = batch
            .column_by_name(ROW_ADDRESS)
            .filter(|column| column.data_type() == Self::field().data_type())
            .filter(|column| column.null_count() == 0)
            .ok_or_else(|| Failure::new("rows have lost their place in the source's files"))?;
        let parts = column.as_struct().columns();
        Ok(Self {
            files: parts[0].as_primitive::<UInt32Type>().values(),
            groups: parts[1].as_primitive::<UInt32Type>().values(),
            rows: parts[2].as_primitive::<UInt64Type>().values(),
        })
    }

    /// That of the batch's row at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> RowAddress {
        RowAddress {
            file: self.files[index] as usize,
            group: self.groups[index] as usize,
            row: self.rows[index] as usize,
        }
    }

    /// How many rows from the one at `start` on follow one another in their row group.
    pub fn consecutive_from(&self, start: usize) -> usize {
        let first = self.get(start);
        let following = (start..self.rows.len()).zip(first.row..);
        following
            .take_while(|&(index, row)| self.get(index) == RowAddress { row, ..first })
            .count()
    }
}
