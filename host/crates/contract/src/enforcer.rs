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
        let undeclared = || {
            schema
                .fields()
                .iter()
                .filter(|field| self.fields.find(field.name()).is_none())
        };
        let mut differences = Vec::new();
        for want in &self.fields {
            let expected = type_name(want.data_type());
            match schema.field_with_name(want.name()) {
                Ok(found) if fits(found.data_type(), want.data_type()) => {}
                Ok(found) if is_marked_for(found, want.data_type()) => {}
                Ok(found) => {
                    let found = found.data_type();
                    let reason = if fits(want.data_type(), found) {
                        "values could be lost"
                    } else {
                        "another type"
                    };
                    let column = want.name().clone();
                    let reason = format!("{reason}; convert it first");
                    differences.push(Difference {
                        column,
                        expected,
                        found: type_name(found),
                        reason,
                    });
                }
                Err(_) => differences.push(Difference::missing(
                    want.name(),
                    &expected,
                    undeclared().map(|f| f.name().as_str()),
                )),
            }
        }
        if self.extra_columns == ExtraColumns::Fail {
            differences.extend(undeclared().map(|field| Difference {
                column: field.name().clone(),
                expected: "-".into(),
                found: type_name(field.data_type()),
                reason: "not in the contract, which has `extra_columns: fail`".into(),
            }));
        }
        if !differences.is_empty() {
            return Err(Mismatch(differences));
        }
        let declared = |found: &Field| match self.fields.find(found.name()) {
            Some((_, want)) if want.metadata().is_empty() => {
                let described = want
                    .as_ref()
                    .clone()
                    .with_metadata(found.metadata().clone());
                mark_for_double(described, false)
            }
            Some((_, want)) => want.as_ref().clone(),
            None => found.clone(),
        };
        let order = if self.extra_columns == ExtraColumns::Keep {
            schema.fields()
        } else {
            &self.fields
        };
        let fields = order
            .iter()
            .filter_map(|field| schema.field_with_name(field.name()).ok())
            .map(declared);
        Ok(Enforcer::new(
            Arc::new(Schema::new(fields.collect::<Vec<_>>())),
            zone,
        ))
    }
}

/// Brings batches to one schema, matching columns by name.
#[derive(Clone, Debug)]
pub struct Enforcer {
    schema: SchemaRef,
    zone: Tz,
}

impl Enforcer {
    /// An enforcer of `schema`, for data already known to fit it. A column that a batch lacks is null.
    pub fn new(schema: SchemaRef, zone: Tz) -> Self {
        Self { schema, zone }
    }

    /// The schema of the batches that come out.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Checks and converts a batch that `rows_before` rows came before. Columns that fit as they are are not copied.
    pub fn apply(&self, batch: &RecordBatch, rows_before: u64) -> Result<RecordBatch, Violation> {
        let column = |(index, field): (usize, &Arc<Field>)| {
            let in_place = batch
                .schema_ref()
                .fields()
                .get(index)
                .is_some_and(|found| found.name() == field.name());
            let found = if in_place {
                Some(batch.column(index))
            } else {
                batch.column_by_name(field.name())
            };
            let absent = || arrow::array::new_null_array(field.data_type(), batch.num_rows());
            self.column(&found.cloned().unwrap_or_else(absent), field, rows_before)
        };
        let columns = self
            .schema
            .fields()
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options).map_err(
            |error| Violation {
                column: "*".into(),
                row: None,
                reason: error.to_string(),
            },
        )
    }

    fn column(
        &self,
        array: &ArrayRef,
        field: &Field,
        rows_before: u64,
    ) -> Result<ArrayRef, Violation> {
        let violation = |row: Option<usize>, reason| Violation {
            column: field.name().clone(),
            row: row.map(|row| rows_before + row as u64 + 1),
            reason,
        };
        if !field.is_nullable() && array.logical_null_count() > 0 {
            let row = array
                .logical_nulls()
                .and_then(|nulls| nulls.iter().position(|valid| !valid));
            return Err(violation(
                row,
                "the value is null, but the column has `nullable: false`".into(),
            ));
        }
        convert(array, field.data_type(), self.zone).map_err(|error| match error.row {
            Some(row) => violation(
                Some(row),
                format!("{}: {}", value_text(array, row), error.reason),
            ),
            None => violation(None, error.reason),
        })
    }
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
