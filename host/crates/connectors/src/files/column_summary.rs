//! What a table's log says of each column of a data file. It is taken from the rows themselves,
//! or from the statistics of a chunk that is copied.

use std::sync::Arc;

use airlock_contract::{Tz, convert};
use airlock_dataflow::Result;
use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{filter, is_null, not, nullif};
use arrow::datatypes::{DataType, FieldRef, Fields, Float32Type, Float64Type};
use datafusion::common::ScalarValue;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;

use super::Bounds;
use super::pruning::has_sound_bounds;
use super::text_bounds::{BOUND_CHARACTERS, short_lower_bound, short_upper_bound};

/// One column, or one field of a struct at any depth. A list or a map has only its count of nulls.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ColumnSummary {
    /// The names from the column down to the field.
    pub path: Vec<String>,
    /// The field.
    pub field: FieldRef,
    /// Rows in which it, or a struct above it, is null.
    pub nulls: u64,
    /// Rows in which it is NaN.
    pub nans: u64,
    /// Of its other values.
    bounds: Option<Bounds>,
}

impl ColumnSummary {
    /// Of the first `most` columns and fields of `batch`.
    fn of_batch(batch: &RecordBatch, most: usize) -> Result<Vec<Self>> {
        let mut summaries = Vec::new();
        let fields = batch.schema_ref().fields();
        summarize(fields, batch.columns(), &[], most, &mut summaries)?;
        Ok(summaries)
    }

    /// Like [`Self::of_batch`], of all `batches`.
    pub(super) fn of_batches(batches: &[RecordBatch], most: usize) -> Result<Vec<Self>> {
        let mut summaries = Vec::new();
        for batch in batches {
            Self::merge(&mut summaries, Self::of_batch(batch, most)?);
        }
        Ok(summaries)
    }

    /// Of `field`, whose values are those of the column `stored_as` in one row group of a file.
    /// None unless its statistics tell all that its values would.
    pub(super) fn of_chunk(
        field: &FieldRef,
        footer: &ArrowReaderMetadata,
        stored_as: &str,
        group: usize,
    ) -> Option<Self> {
        let data_type = field.data_type();
        // Statistics do not count NaN, or the nulls of a list itself.
        if data_type.is_floating() || data_type.is_nested() {
            return None;
        }
        let converter =
            StatisticsConverter::try_new(stored_as, footer.schema(), footer.parquet_schema())
                .ok()?;
        let leaf = converter.parquet_column_index()?;
        let group = footer.metadata().row_group(group);
        let chunk = group.column(leaf);
        let nulls = match chunk.column_descr().max_def_level() {
            0 => 0,
            _ => chunk.statistics()?.null_count_opt()?,
        };
        let mut bounds = None;
        if has_order(data_type) && nulls != group.num_rows() as u64 {
            let order = footer.metadata().file_metadata().column_order(leaf);
            if !has_sound_bounds(chunk, order) {
                return None;
            }
            let low = convert(&converter.row_group_mins([group]).ok()?, data_type, Tz::UTC);
            let high = convert(
                &converter.row_group_maxes([group]).ok()?,
                data_type,
                Tz::UTC,
            );
            bounds = Some(Bounds::between(&low.ok()?, &high.ok()?).ok()??);
        }
        Some(Self {
            path: vec![field.name().clone()],
            field: Arc::clone(field),
            nulls,
            nans: 0,
            bounds,
        })
    }

    /// Adds `more` rows of the same columns to `all`.
    pub(super) fn merge(all: &mut Vec<Self>, more: Vec<Self>) {
        if all.is_empty() {
            *all = more;
            return;
        }
        for (summary, other) in all.iter_mut().zip(more) {
            summary.nulls += other.nulls;
            summary.nans += other.nans;
            match (&mut summary.bounds, other.bounds) {
                (Some(bounds), Some(other)) => bounds.widen(other),
                (bounds @ None, other) => *bounds = other,
                (Some(_), None) => {}
            }
        }
    }

    /// No value is below it, but for NaN. Long text is cut short.
    pub fn lower_bound(&self) -> Option<ScalarValue> {
        self.lower_bound_within(BOUND_CHARACTERS)
    }

    /// The same, where text is to have no more than these `characters` either.
    pub fn lower_bound_within(&self, characters: usize) -> Option<ScalarValue> {
        Some(match &self.bounds.as_ref()?.min {
            ScalarValue::Utf8(Some(text)) => {
                short_lower_bound(text, characters.min(BOUND_CHARACTERS)).into()
            }
            other => other.clone(),
        })
    }

    /// No value is above it, but for NaN. Long text is cut short, and then raised.
    pub fn upper_bound(&self) -> Option<ScalarValue> {
        self.upper_bound_within(BOUND_CHARACTERS)
    }

    /// The same, where text is to have no more than these `characters` either.
    pub fn upper_bound_within(&self, characters: usize) -> Option<ScalarValue> {
        match &self.bounds.as_ref()?.max {
            ScalarValue::Utf8(Some(text)) => {
                short_upper_bound(text, characters.min(BOUND_CHARACTERS)).map(ScalarValue::from)
            }
            other => Some(other.clone()),
        }
    }
}

fn summarize(
    fields: &Fields,
    columns: &[ArrayRef],
    above: &[String],
    most: usize,
    summaries: &mut Vec<ColumnSummary>,
) -> Result<()> {
    for (field, column) in fields.iter().zip(columns) {
        if summaries.len() >= most {
            break;
        }
        let mut path = above.to_vec();
        path.push(field.name().clone());
        let Some(record) = column.as_struct_opt() else {
            summaries.push(summarize_leaf(path, field, column)?);
            continue;
        };
        // A field may hold anything in the rows where its struct is null.
        let is_absent = is_null(record)?;
        let members = record
            .columns()
            .iter()
            .map(|member| nullif(member, &is_absent));
        let members = members.collect::<Result<Vec<_>, _>>()?;
        summarize(record.fields(), &members, &path, most, summaries)?;
    }
    Ok(())
}

fn has_order(data_type: &DataType) -> bool {
    data_type.is_primitive() || matches!(data_type, DataType::Utf8 | DataType::Boolean)
}

fn summarize_leaf(path: Vec<String>, field: &FieldRef, column: &ArrayRef) -> Result<ColumnSummary> {
    let is_nan = match column.data_type() {
        DataType::Float32 => Some(BooleanArray::from_unary(
            column.as_primitive::<Float32Type>(),
            f32::is_nan,
        )),
        DataType::Float64 => Some(BooleanArray::from_unary(
            column.as_primitive::<Float64Type>(),
            f64::is_nan,
        )),
        _ => None,
    };
    let nans = is_nan.as_ref().map_or(0, BooleanArray::true_count);
    let ordered = match is_nan.filter(|_| nans > 0) {
        Some(is_nan) => filter(column, &not(&is_nan)?)?,
        None => Arc::clone(column),
    };
    Ok(ColumnSummary {
        path,
        field: Arc::clone(field),
        nulls: column.logical_null_count() as u64,
        nans: nans as u64,
        bounds: if has_order(column.data_type()) {
            Bounds::between(&ordered, &ordered)?
        } else {
            None
        },
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, StructArray};
    use arrow::datatypes::Field;

    use super::*;

    #[test]
    fn nan_and_values_under_a_null_struct_are_outside_the_bounds() {
        let values = Float64Array::from(vec![2.0, f64::NAN, 99.0, -1.0]);
        let record = StructArray::new(
            vec![Field::new("x", DataType::Float64, false)].into(),
            vec![Arc::new(values)],
            Some(vec![true, true, false, true].into()),
        );
        let batch = RecordBatch::try_from_iter([("s", Arc::new(record) as ArrayRef)]).unwrap();
        let summary = &ColumnSummary::of_batch(&batch, 32).unwrap()[0];
        assert_eq!(summary.path, ["s", "x"]);
        assert_eq!((summary.nulls, summary.nans), (1, 1));
        assert_eq!(summary.lower_bound(), Some((-1.0).into()));
        assert_eq!(summary.upper_bound(), Some(2.0.into()));
    }
}
