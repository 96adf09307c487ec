use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use chrono_tz::Tz;

use crate::{
    Contract, Difference, ExtraColumns, Mismatch, convert, fits, is_marked_for, mark_for_double,
    type_name, value_text,
};

/// A value that breaks a contract.
#[derive(Clone, Debug)]
pub struct Violation {
    /// Its column.
    pub column: String,
    /// Its row, from 1 at the start of the stream.
    pub row: Option<u64>,
    /// The value and what is wrong with it.
    pub reason: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = self
            .row
            .map(|row| format!(", row {row}"))
            .unwrap_or_default();
        write!(f, "column `{}`{row}: {}", self.column, self.reason)
    }
}

impl std::error::Error for Violation {}

impl Contract {
    /// Checks `schema` against the contract. `zone` is for timestamps that name none.
    ///
    /// Columns keep their order if extra ones are kept; otherwise they take the contract's.
    pub fn bind(&self, schema: &Schema, zone: Tz) -> Result<Enforcer, Mismatch> {
        let differences = self.differences(schema);
        if !differences.is_empty() {
            return Err(Mismatch(differences));
        }
        // Kept columns stay where they are. Otherwise the contract's order counts.
        let order = match self.extra_columns {
            ExtraColumns::Keep => schema.fields(),
            _ => &self.fields,
        };
        let mut fields = Vec::new();
        for field in order {
            if let Ok(found) = schema.field_with_name(field.name()) {
                fields.push(self.output_field(found));
            }
        }
        Ok(Enforcer::new(Arc::new(Schema::new(fields)), zone))
    }

    fn differences(&self, schema: &Schema) -> Vec<Difference> {
        let mut undeclared = schema.fields().to_vec();
        undeclared.retain(|field| self.fields.find(field.name()).is_none());
        let mut differences = Vec::new();
        for wanted in &self.fields {
            match schema.field_with_name(wanted.name()) {
                Ok(found) => differences.extend(type_difference(found, wanted)),
                Err(_) => {
                    let expected = type_name(wanted.data_type());
                    let others = undeclared.iter().map(|field| field.name().as_str());
                    differences.push(Difference::missing(wanted.name(), &expected, others));
                }
            }
        }
        if self.extra_columns == ExtraColumns::Fail {
            differences.extend(undeclared.iter().map(|field| Difference {
                column: field.name().clone(),
                expected: "-".into(),
                found: type_name(field.data_type()),
                reason: "not in the contract, which has `extra_columns: fail`".into(),
            }));
        }
        differences
    }

    /// What the column `found` becomes. It keeps its metadata unless the contract states some.
    fn output_field(&self, found: &Field) -> Field {
        let Some((_, declared)) = self.fields.find(found.name()) else {
            return found.clone();
        };
        let declared = declared.as_ref().clone();
        if !declared.metadata().is_empty() {
            return declared;
        }
        mark_for_double(declared.with_metadata(found.metadata().clone()), false)
    }
}

/// Brings batches to one schema, matching columns by name.
#[derive(Clone, Debug)]
pub struct Enforcer {
    schema: SchemaRef,
    zone: Tz,
}

impl Enforcer {
    /// An enforcer of `schema`, for data already known to fit it. A column that a batch lacks is
    /// null.
    pub fn new(schema: SchemaRef, zone: Tz) -> Self {
        Self { schema, zone }
    }

    /// The schema of the batches that come out.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Checks and converts a batch that `rows_before` rows came before. Columns that fit as they
    /// are are not copied.
    pub fn apply(&self, batch: &RecordBatch, rows_before: u64) -> Result<RecordBatch, Violation> {
        let mut columns = Vec::new();
        for (index, field) in self.schema.fields().iter().enumerate() {
            let found = column_for(batch, index, field);
            columns.push(self.column(&found, field, rows_before)?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let enforced =
            RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options);
        enforced.map_err(|error| Violation {
            column: "*".into(),
            row: None,
            reason: error.to_string(),
        })
    }

    fn column(
        &self,
        array: &ArrayRef,
        field: &Field,
        rows_before: u64,
    ) -> Result<ArrayRef, Violation> {
        if !field.is_nullable() && array.logical_null_count() > 0 {
            let nulls = array.logical_nulls();
            let row = nulls.and_then(|nulls| nulls.iter().position(|is_valid| !is_valid));
            let reason = "the value is null, but the column has `nullable: false`";
            return Err(violation(field, rows_before, row, reason.into()));
        }
        convert(array, field.data_type(), self.zone).map_err(|error| {
            let reason = match error.row {
                Some(row) => format!("{}: {}", value_text(array, row), error.reason),
                None => error.reason,
            };
            violation(field, rows_before, error.row, reason)
        })
    }
}

/// `row` counts from 0 in its batch, and a violation's from 1 in all rows.
fn violation(field: &Field, rows_before: u64, row: Option<usize>, reason: String) -> Violation {
    Violation {
        column: field.name().clone(),
        row: row.map(|row| rows_before + row as u64 + 1),
        reason,
    }
}

/// The column of `batch` with the name of `field`, or else nulls. It is mostly at `index`.
fn column_for(batch: &RecordBatch, index: usize, field: &Field) -> ArrayRef {
    let at_index = batch.schema_ref().fields().get(index);
    if at_index.is_some_and(|found| found.name() == field.name()) {
        return Arc::clone(batch.column(index));
    }
    match batch.column_by_name(field.name()) {
        Some(column) => Arc::clone(column),
        None => arrow::array::new_null_array(field.data_type(), batch.num_rows()),
    }
}

/// None if the column `found` may be converted to the type of `wanted`.
fn type_difference(found: &Field, wanted: &Field) -> Option<Difference> {
    if fits(found.data_type(), wanted.data_type()) || is_marked_for(found, wanted.data_type()) {
        return None;
    }
    let reason = if fits(wanted.data_type(), found.data_type()) {
        "values could be lost"
    } else {
        "another type"
    };
    Some(Difference {
        column: wanted.name().clone(),
        expected: type_name(wanted.data_type()),
        found: type_name(found.data_type()),
        reason: format!("{reason}; convert it first"),
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::record_batch;
    use arrow::datatypes::DataType;
    #[allow(unused_imports, reason = "`record_batch!` names these crates")]
    use arrow::{array as arrow_array, datatypes as arrow_schema};

    use super::*;

    fn contract(fields: &[(&str, DataType)], extra_columns: ExtraColumns) -> Contract {
        Contract {
            fields: fields
                .iter()
                .map(|(name, kind)| Field::new(*name, kind.clone(), false))
                .collect(),
            extra_columns,
        }
    }

    #[test]
    fn a_mismatch_is_a_table_of_every_difference() {
        let batch = record_batch!(("id", Utf8, ["x"]), ("amont", Int32, [1])).unwrap();
        let wanted = contract(
            &[("id", DataType::Int64), ("amount", DataType::Float64)],
            ExtraColumns::Fail,
        );
        let want = "column  expected  found    reason\n\
                    id      long      string   another type; convert it first\n\
                    amount  double    -        missing; did you mean `amont`?\n\
                    amont   -         integer  not in the contract, which has `extra_columns: fail`";
        assert_eq!(
            wanted
                .bind(&batch.schema(), Tz::UTC)
                .unwrap_err()
                .to_string(),
            want
        );
    }

    #[test]
    fn batches_are_widened_and_nulls_located() {
        let batch = record_batch!(("x", Utf8, ["a", "b"]), ("id", Int32, [Some(1), None])).unwrap();
        let enforcer = contract(&[("id", DataType::Int64)], ExtraColumns::Drop)
            .bind(&batch.schema(), Tz::UTC)
            .unwrap();
        assert_eq!(
            enforcer.apply(&batch.slice(0, 1), 0).unwrap().columns(),
            record_batch!(("id", Int64, [1])).unwrap().columns()
        );
        assert_eq!(enforcer.apply(&batch, 10).unwrap_err().row, Some(12));
    }
}
