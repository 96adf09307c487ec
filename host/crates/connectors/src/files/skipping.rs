//! Which of a table's files can hold a wanted row, by what the table's own metadata says of them.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_dataflow::Pushdown;
use arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use arrow::datatypes::{Field, SchemaRef};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};

use super::pruning::Pruner;

/// What is known of one column in some rows. By default, nothing is.
#[derive(Clone, Debug, Default)]
pub struct ColumnRange {
    /// No value is below it.
    pub min: Option<ScalarValue>,
    /// No value is above it.
    pub max: Option<ScalarValue>,
    /// Whether it is sure that no row is null.
    pub has_no_nulls: bool,
    /// Whether it is sure that all are.
    pub has_only_nulls: bool,
}

impl ColumnRange {
    /// That of rows which all have `value`.
    pub fn of_constant(value: ScalarValue) -> Self {
        Self {
            has_no_nulls: !value.is_null(),
            has_only_nulls: value.is_null(),
            min: Some(value.clone()),
            max: Some(value),
        }
    }
}

/// Filters, to be held against the ranges of files or of whole manifests.
pub struct Skipper {
    schema: SchemaRef,
    /// A file has to pass each.
    predicates: Vec<PruningPredicate>,
}

impl Skipper {
    /// For those filters of `pushdown` that ranges of the columns of `schema` can decide.
    pub fn new(schema: &SchemaRef, pushdown: &Pushdown) -> Self {
        let pruner = Pruner::new(schema, &pushdown.harmless_filters());
        let conditions = pruner.into_iter().flat_map(Pruner::into_conditions);
        let predicates = conditions.filter_map(|condition| {
            let builder = PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema));
            builder.try_build(condition).ok()
        });
        Self {
            schema: Arc::clone(schema),
            predicates: predicates.collect(),
        }
    }

    /// Whether no filter can rule anything out.
    pub fn is_idle(&self) -> bool {
        self.predicates.is_empty()
    }

    /// Keeps the `items` that may hold a wanted row, given the `range` of a column in each.
    pub fn retain<T>(&self, items: &mut Vec<T>, range: impl Fn(&T, &Field) -> ColumnRange) {
        for predicate in &self.predicates {
            let ranges = Ranges {
                schema: &self.schema,
                items,
                range: &range,
            };
            let mut verdicts = predicate.prune(&ranges).unwrap_or_default().into_iter();
            items.retain(|_| verdicts.next().unwrap_or(true));
        }
    }
}

struct Ranges<'a, T> {
    schema: &'a SchemaRef,
    items: &'a [T],
    range: &'a dyn Fn(&T, &Field) -> ColumnRange,
}

impl<T> Ranges<'_, T> {
    fn bounds(
        &self,
        column: &Column,
        side: fn(ColumnRange) -> Option<ScalarValue>,
    ) -> Option<ArrayRef> {
        let field = self.schema.field_with_name(column.name()).ok()?;
        // Writers leave NaN out of their bounds, and SQL has it above every number.
        if field.data_type().is_floating() || field.data_type().is_nested() {
            return None;
        }
        let unknown = ScalarValue::try_from(field.data_type()).ok()?;
        let bounds = self.items.iter().map(|item| {
            let bound = side((self.range)(item, field));
            bound
                .filter(|bound| bound.data_type() == *field.data_type())
                .unwrap_or_else(|| unknown.clone())
        });
        ScalarValue::iter_to_array(bounds).ok()
    }
}

/// DataFusion only asks whether the nulls are none or all. So each item counts as one row.
impl<T> PruningStatistics for Ranges<'_, T> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bounds(column, |range| range.min)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bounds(column, |range| range.max)
    }

    fn num_containers(&self) -> usize {
        self.items.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let field = self.schema.field_with_name(column.name()).ok()?;
        // Writers disagree on what the nulls of a list or a struct are.
        if field.data_type().is_nested() {
            return None;
        }
        let counts = self
            .items
            .iter()
            .map(|item| match (self.range)(item, field) {
                range if range.has_no_nulls => Some(0),
                range => range.has_only_nulls.then_some(1),
            });
        Some(Arc::new(counts.collect::<UInt64Array>()))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(UInt64Array::from_value(1, self.items.len())))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
