//! Which row groups and pages of a Parquet file can hold a wanted row, by its statistics.
//!
//! Nothing here fails: statistics that are missing, odd or not to be trusted rule nothing out.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::datasource::physical_plan::parquet::{
    PagePruningAccessPlanFilter, ParquetAccessPlan, ParquetFileMetrics, RowGroupAccess,
};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::physical_expr::utils::{collect_columns, conjunction_opt};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, RowSelection};
use parquet::basic::{ColumnOrder, SortOrder, Type};
use parquet::file::metadata::ColumnChunkMetaData;

/// A row group that has to be read.
#[derive(Clone)]
pub(super) struct Selected {
    pub(super) group: usize,
    /// The rows of the pages that have to be read; none stands for all.
    pub(super) rows: Option<RowSelection>,
}

impl Selected {
    pub(super) fn all(footer: &ArrowReaderMetadata) -> Vec<Self> {
        let groups = 0..footer.metadata().num_row_groups();
        groups.map(|group| Self { group, rows: None }).collect()
    }

    /// These rows, in order, of the row group at `group`. They must lie within it.
    pub(super) fn of_ranges(
        group: usize,
        ranges: &[Range<usize>],
        footer: &ArrowReaderMetadata,
    ) -> Self {
        let count = rows_in(group, footer);
        let rows = RowSelection::from_consecutive_ranges(ranges.iter().cloned(), count);
        Self {
            group,
            rows: (rows.row_count() < count).then_some(rows),
        }
    }

    /// Its rows' places in the row group, in order.
    pub(super) fn ranges(&self, footer: &ArrowReaderMetadata) -> Vec<Range<usize>> {
        let Some(rows) = &self.rows else {
            return Vec::from_iter(std::iter::once(0..rows_in(self.group, footer)));
        };
        let mut ranges = Vec::new();
        let mut start = 0;
        for run in rows.iter() {
            let end = start + run.row_count;
            if !run.skip {
                ranges.push(start..end);
            }
            start = end;
        }
        ranges
    }
}

/// How many rows the row group at `group` has.
pub(super) fn rows_in(group: usize, footer: &ArrowReaderMetadata) -> usize {
    footer.metadata().row_group(group).num_rows().max(0) as usize
}

/// Conditions on the columns of `schema`, which all the files have in common.
pub(super) struct Pruner {
    schema: SchemaRef,
    conditions: Vec<Arc<dyn PhysicalExpr>>,
}

impl Pruner {
    /// None if no filter is on the columns of `schema` alone.
    pub(super) fn new(schema: &SchemaRef, filters: &[Expr]) -> Option<Self> {
        let columns = DFSchema::try_from(Arc::clone(schema)).ok()?;
        let properties = ExecutionProps::new();
        let terms = filters.iter().flat_map(split_conjunction);
        let compiled = terms.filter_map(|term| {
            let term = unnormalize_col(term.clone());
            create_physical_expr(&term, &columns, &properties, &Default::default()).ok()
        });
        let conditions: Vec<_> = compiled.collect();
        (!conditions.is_empty()).then(|| Self {
            schema: Arc::clone(schema),
            conditions,
        })
    }

    pub(super) fn into_conditions(self) -> Vec<Arc<dyn PhysicalExpr>> {
        self.conditions
    }

    pub(super) fn select(&self, footer: &ArrowReaderMetadata) -> Vec<Selected> {
        let bounds = RowGroupBounds(footer);
        let usable = self.conditions.iter();
        let usable = usable.filter(|condition| self.is_decided_by(condition, &bounds));
        let Some(condition) = conjunction_opt(usable.cloned()) else {
            return Selected::all(footer);
        };

        let mut access = ParquetAccessPlan::new_all(bounds.num_containers());
        let predicate = PruningPredicateBuilder::new()
            .with_file_schema(Arc::clone(&self.schema))
            .try_build(Arc::clone(&condition));
        let verdicts = predicate.and_then(|predicate| predicate.prune(&bounds));
        for (group, may_match) in verdicts.unwrap_or_default().into_iter().enumerate() {
            if !may_match {
                access.skip(group);
            }
        }

        if self.keeps_types(footer) {
            let pages = PagePruningAccessPlanFilter::new(&condition, Arc::clone(&self.schema));
            access = pages.prune_plan_with_page_index(
                access,
                footer.schema(),
                footer.parquet_schema(),
                footer.metadata(),
                &ParquetFileMetrics::new(0, "", &Default::default()),
            );
        }

        let groups = access.into_inner().into_iter().enumerate();
        let selected = groups.filter_map(|(group, access)| match access {
            RowGroupAccess::Skip => None,
            RowGroupAccess::Scan => Some(Selected { group, rows: None }),
            RowGroupAccess::Selection(rows) => Some(Selected {
                group,
                rows: (rows.skipped_row_count() > 0).then_some(rows),
            }),
        });
        selected.collect()
    }

    /// Whether the file has sound bounds, in the very same type, for each column of `condition`.
    fn is_decided_by(&self, condition: &Arc<dyn PhysicalExpr>, bounds: &RowGroupBounds) -> bool {
        collect_columns(condition).iter().all(|column| {
            let common = self.schema.field(column.index()).data_type();
            let own = bounds.converter(column.name());
            own.is_some_and(|own| own.arrow_field().data_type() == common)
        })
    }

    /// Whether no value of the file is converted. One that cannot be is told by its row in the
    /// file, which is not known once pages are skipped.
    fn keeps_types(&self, footer: &ArrowReaderMetadata) -> bool {
        footer.schema().fields().iter().all(|own| {
            let common = self.schema.field_with_name(own.name());
            common.is_ok_and(|common| common.data_type() == own.data_type())
        })
    }
}

/// The statistics of a file's row groups.
pub(super) struct RowGroupBounds<'a>(pub(super) &'a ArrowReaderMetadata);

impl RowGroupBounds<'_> {
    /// None if the column has no bounds that compare as its values do.
    fn converter(&self, name: &str) -> Option<StatisticsConverter<'_>> {
        let footer = self.0;
        let converter =
            StatisticsConverter::try_new(name, footer.schema(), footer.parquet_schema()).ok()?;
        let plain = airlock_contract::canonical(converter.arrow_field().data_type());
        // Parquet leaves NaN out of its bounds, and SQL has it above every number.
        if plain.is_floating() || plain.is_nested() || plain == DataType::Null {
            return None;
        }
        let leaf = converter.parquet_column_index()?;
        let order = footer.metadata().file_metadata().column_order(leaf);
        let mut groups = footer.metadata().row_groups().iter();
        let is_sound = groups.all(|group| has_sound_bounds(group.column(leaf), order));
        is_sound.then(|| converter.with_missing_null_counts_as_zero(false))
    }
}

/// Older writers compared all bytes and numbers as signed, which is right only for signed integers.
pub(super) fn has_sound_bounds(chunk: &ColumnChunkMetaData, order: ColumnOrder) -> bool {
    let sort_order = chunk.column_descr().sort_order();
    let is_integer = matches!(chunk.column_type(), Type::INT32 | Type::INT64);
    if is_integer && sort_order == SortOrder::SIGNED {
        return true;
    }
    let has_old_bounds = chunk
        .statistics()
        .is_some_and(|found| found.is_min_max_deprecated() && found.min_bytes_opt().is_some());
    let is_declared = matches!(order, ColumnOrder::TYPE_DEFINED_ORDER(_));
    is_declared && sort_order != SortOrder::UNDEFINED && !has_old_bounds
}

impl PruningStatistics for RowGroupBounds<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        let groups = self.0.metadata().row_groups();
        self.converter(column.name())?.row_group_mins(groups).ok()
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        let groups = self.0.metadata().row_groups();
        self.converter(column.name())?.row_group_maxes(groups).ok()
    }

    fn num_containers(&self) -> usize {
        self.0.metadata().num_row_groups()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let groups = self.0.metadata().row_groups();
        let counts = self.converter(column.name())?.row_group_null_counts(groups);
        Some(Arc::new(counts.ok()?))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        let groups = self.0.metadata().row_groups().iter();
        let counts: UInt64Array = groups
            .map(|group| group.num_rows().try_into().ok())
            .collect();
        Some(Arc::new(counts))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
