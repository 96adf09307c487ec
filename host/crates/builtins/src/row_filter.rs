//! A condition on one column that a source is told of, and that is then applied: mostly, that a row
//! is of the run's date.

use std::sync::Arc;

use airlock_contract::{canonical, timestamp};
use airlock_dataflow::{BatchSource, Parallelism, Pushdown, Result, Rows, Splits, Workspace};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Date32Type, Field, SchemaRef};
use datafusion::common::{ScalarValue, Statistics};
use datafusion::prelude::{Expr, ident, left, lit};

use airlock_sql::Formula;
use airlock_step::Request;

#[derive(Clone)]
pub(crate) struct RowFilter {
    column: String,
    pub(crate) condition: Expr,
    formula: Formula,
}

impl RowFilter {
    pub(crate) fn new(
        column: &str,
        condition: Expr,
        schema: &SchemaRef,
        workspace: &Workspace,
    ) -> Result<Self> {
        Ok(Self {
            column: column.into(),
            formula: Formula::new(condition.clone(), schema, workspace)?,
            condition,
        })
    }

    /// The filter that `--date` means for `schema`, if there is to be one. The outer none is a
    /// fault.
    pub(crate) fn by_date(
        request: &Request<'_>,
        wanted: bool,
        schema: &SchemaRef,
    ) -> Option<Option<Self>> {
        let found = ["utc_data_date", "data_date"]
            .into_iter()
            .find_map(|name| schema.field_with_name(name).ok());
        found
            .filter(|_| wanted && request.run.dated)
            .map_or(Some(None), |field| {
                Self::on_date(request, field, schema).map(Some)
            })
    }

    /// Keeps the rows whose `field` falls on the run's date.
    pub(crate) fn on_date(
        request: &Request<'_>,
        field: &Field,
        schema: &SchemaRef,
    ) -> Option<Self> {
        let column = field.name().as_str();
        let date = request.run.date;
        let digits = date.format("%Y%m%d").to_string();
        let condition = match canonical(field.data_type()) {
            DataType::Date32 => ident(column).eq(lit(ScalarValue::Date32(Some(
                Date32Type::from_naive_date(date),
            )))),
            DataType::Utf8 => left(ident(column), lit(10))
                .eq(lit(date.to_string()))
                .or(ident(column).eq(lit(digits))),
            DataType::Int32 | DataType::Int64 => {
                ident(column).eq(lit(digits.parse::<i32>().unwrap_or_default()))
            }
            stamp if stamp == timestamp() => {
                let zone = if column != "utc_data_date" {
                    request.workspace().zone()
                } else {
                    Default::default()
                };
                let start = start_of_day(date, zone, field.data_type());
                let end = start_of_day(date.succ_opt().unwrap_or(date), zone, field.data_type());
                ident(column)
                    .gt_eq(lit(start))
                    .and(ident(column).lt(lit(end)))
            }
            other => {
                let message = format!(
                    "the run's date is looked for in the column `{column}`, which is {} and no date",
                    airlock_contract::type_name(&other)
                );
                return request.refuse(
                    request
                        .component
                        .name
                        .fault(message)
                        .help("set `date_filter: false`"),
                );
            }
        };
        request.keep(
            Self::new(column, condition, schema, request.workspace()),
            &request.component.name.origin,
        )
    }

    /// The rows of `source` that pass `filter`, if there is one.
    pub(crate) fn apply(
        filter: Option<&Self>,
        source: Arc<dyn BatchSource>,
    ) -> Arc<dyn BatchSource> {
        match filter {
            Some(filter) => Arc::new(Filtered {
                source,
                filter: filter.clone(),
            }),
            None => source,
        }
    }
}

struct Filtered {
    source: Arc<dyn BatchSource>,
    filter: RowFilter,
}

impl BatchSource for Filtered {
    fn schema(&self) -> SchemaRef {
        self.source.schema()
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, Parallelism::default())
    }

    fn splits(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Splits {
        let mut pushdown = pushdown.clone().with_columns([&self.filter.column]);
        pushdown.filters.push(self.filter.condition.clone());
        let splits = self.source.splits(&pushdown, parallelism);
        let schema = Arc::clone(splits.schema());
        let formula = self.filter.formula.clone();
        splits.map_batches(&schema, move |batch| {
            Ok(filter_record_batch(&batch, &formula.holds(&batch)?)?)
        })
    }

    fn split_count(&self) -> usize {
        self.source.split_count()
    }

    fn statistics(&self) -> Statistics {
        self.source.statistics()
    }
}

/// For a column of `data_type`. One with no zone holds a wall clock's times, so `zone` does not
/// move it.
fn start_of_day(
    day: chrono::NaiveDate,
    zone: airlock_contract::Tz,
    data_type: &DataType,
) -> ScalarValue {
    let own_zone = match data_type {
        DataType::Timestamp(_, own_zone) => own_zone.clone(),
        _ => None,
    };
    let zone = own_zone.as_ref().map_or(Default::default(), |_| zone);
    let instant = airlock_values::instant_in(zone, day.into());
    ScalarValue::TimestampMicrosecond(instant.map(|instant| instant.timestamp_micros()), own_zone)
}
