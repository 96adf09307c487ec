//! How much some files hold, by which a query's joins are ordered and its scans partitioned.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_dataflow::Result;
use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::stats::{Precision, Statistics};
use datafusion::common::{Column, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::pruning::RowGroupBounds;

/// The least and the greatest of some values, which are of one type and not null.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Bounds {
    pub(crate) min: ScalarValue,
    pub(crate) max: ScalarValue,
}

impl Bounds {
    /// From the least of `lows` to the greatest of `highs`. None if either has only nulls.
    pub(crate) fn between(lows: &ArrayRef, highs: &ArrayRef) -> Result<Option<Self>> {
        let mut min = MinAccumulator::try_new(lows.data_type())?;
        min.update_batch(&[Arc::clone(lows)])?;
        let mut max = MaxAccumulator::try_new(highs.data_type())?;
        max.update_batch(&[Arc::clone(highs)])?;
        let bounds = Self {
            min: min.evaluate()?,
            max: max.evaluate()?,
        };
        Ok((!bounds.min.is_null() && bounds.min <= bounds.max).then_some(bounds))
    }

    pub(crate) fn widen(&mut self, other: Self) {
        if other.min < self.min {
            self.min = other.min;
        }
        if other.max > self.max {
            self.max = other.max;
        }
    }
}

/// Estimates, never used in the place of the rows themselves.
#[derive(Clone, Debug, Default)]
pub(super) struct Extent {
    pub(super) rows: Option<u64>,
    /// Row groups, chunks of text, or files.
    pub(super) splits: usize,
    /// Of numbers, dates and times.
    bounds: HashMap<String, Bounds>,
}

impl Extent {
    pub(super) fn new(rows: Option<u64>, splits: usize) -> Self {
        Self {
            rows,
            splits,
            bounds: HashMap::new(),
        }
    }

    pub(super) fn of_footer(footer: &ArrowReaderMetadata) -> Self {
        let groups = footer.metadata().row_groups();
        let counts = groups.iter().map(|group| group.num_rows().max(0) as u64);
        let mut extent = Self::new(Some(counts.fold(0, u64::saturating_add)), groups.len());
        let fields = footer.schema().fields().iter();
        for field in fields.filter(|field| field.data_type().is_primitive()) {
            if let Some(bounds) = column_bounds(footer, field.name()) {
                extent.bounds.insert(field.name().clone(), bounds);
            }
        }
        extent
    }

    pub(super) fn add(&mut self, other: Self) {
        if let Some(rows) = other.rows {
            self.rows = Some(self.rows.unwrap_or(0).saturating_add(rows));
        }
        self.splits += other.splits;
        for (name, bounds) in other.bounds {
            match self.bounds.get_mut(&name) {
                Some(known) => known.widen(bounds),
                None => drop(self.bounds.insert(name, bounds)),
            }
        }
    }

    pub(super) fn statistics(&self, schema: &Schema) -> Statistics {
        let mut statistics = Statistics::new_unknown(schema);
        if let Some(rows) = self.rows {
            statistics.num_rows = Precision::Inexact(rows as usize);
        }
        for (field, column) in schema
            .fields()
            .iter()
            .zip(&mut statistics.column_statistics)
        {
            let bounds = self.bounds.get(field.name());
            if let Some(bounds) = bounds.filter(|own| own.min.data_type() == *field.data_type()) {
                column.min_value = Precision::Inexact(bounds.min.clone());
                column.max_value = Precision::Inexact(bounds.max.clone());
            }
        }
        statistics
    }
}

fn column_bounds(footer: &ArrowReaderMetadata, name: &str) -> Option<Bounds> {
    let groups = RowGroupBounds(footer);
    let column = Column::new_unqualified(name);
    let lows = groups.min_values(&column)?;
    let highs = groups.max_values(&column)?;
    Bounds::between(&lows, &highs).ok()?
}
