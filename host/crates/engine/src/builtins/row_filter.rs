//! A condition on one column that a source is told of, and that is then applied: mostly, that a row is of the run's date.

use std::sync::Arc;

use airlock_contract::{canonical, timestamp};
use airlock_dataflow::{BatchSource, Pushdown, Result, Rows, Workspace};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Date32Type, Field, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, ident, left, lit};

use crate::plan::Request;
use airlock_sql::Formula;

pub(super) struct RowFilter {
    column: String,
    pub(super) condition: Expr,
    formula: Formula,
}

impl RowFilter {
    pub(super) fn new(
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

    /// The filter that `--date` means for `schema`, if there is to be one. The outer none is a fault.
    pub(super) fn by_date(
        request: &Request<'_>,
        wanted: bool,
        schema: &SchemaRef,
    ) -> Option<Option<Self>> {
        let found = ["utc_data_date", "data_date"]
            .into_iter()
            .find_map(|name| schema.field_with_name(name).ok());
        found
            .filter(|_| wanted && request.plan.dated)
            .map_or(Some(None), |field| {
                Self::on_date(request, field, schema).map(Some)
            })
    }

    /// Keeps the rows whose `field` falls on the run's date.
    pub(super) fn on_date(
        request: &Request<'_>,
        field: &Field,
        schema: &SchemaRef,
    ) -> Option<Self> {
        let (column, date) = (field.name().as_str(), request.plan.date);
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
                let named = if let DataType::Timestamp(_, named) = field.data_type() {
                    named.clone()
                } else {
                    None
                };
                let start = |day: chrono::NaiveDate| {
                    let instant = airlock_values::instant_in(
                        named.as_ref().map_or(Default::default(), |_| zone),
                        day.into(),
                    );
                    lit(ScalarValue::TimestampMicrosecond(
                        instant.map(|instant| instant.timestamp_micros()),
                        named.clone(),
                    ))
                };
                ident(column)
                    .gt_eq(start(date))
                    .and(ident(column).lt(start(date.succ_opt().unwrap_or(date))))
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

    /// Opens `feed` through `filter`, if there is one.
    pub(super) fn open(
        filter: Option<&Self>,
        feed: &dyn BatchSource,
        mut pushdown: Pushdown,
    ) -> Rows {
        let Some(Self {
            column,
            condition,
            formula,
        }) = filter
        else {
            return feed.open(&pushdown);
        };
        pushdown.filters.push(condition.clone());
        pushdown
            .columns
            .iter_mut()
            .for_each(|columns| columns.push(column.clone()));
        let (rows, formula) = (feed.open(&pushdown), formula.clone());
        let schema = Arc::clone(rows.schema());
        rows.map_batches(&schema, move |batch, _| {
            Ok(filter_record_batch(&batch, &formula.holds(&batch)?)?)
        })
    }
}
