//! With `--date`, a source keeps the rows of that date.

use std::sync::Arc;

use airlock_contract::{canonical, timestamp};
use airlock_dataflow::{Demand, Feed, Rows};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Date32Type, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, ident, left, lit};

use crate::plan::Request;
use crate::sql::Formula;

pub(super) struct DateFilter {
    column: &'static str,
    condition: Expr,
    formula: Formula,
}

impl DateFilter {
    /// The filter for `schema`, if there is to be one. The outer none is a fault.
    pub(super) fn plan(request: &Request<'_>, wanted: bool, schema: &SchemaRef) -> Option<Option<Self>> {
        let found = ["utc_data_date", "data_date"]
            .into_iter()
            .find_map(|name| Some((name, schema.field_with_name(name).ok()?)));
        let Some((column, field)) = found.filter(|_| wanted && request.plan.dated) else { return Some(None) };
        let date = request.plan.date;
        let digits = date.format("%Y%m%d").to_string();
        let condition = match canonical(field.data_type()) {
            DataType::Date32 => ident(column).eq(lit(ScalarValue::Date32(Some(Date32Type::from_naive_date(date))))),
            DataType::Utf8 => left(ident(column), lit(10)).eq(lit(date.to_string())).or(ident(column).eq(lit(digits))),
            DataType::Int32 | DataType::Int64 => ident(column).eq(lit(digits.parse::<i32>().unwrap_or_default())),
            stamp if stamp == timestamp() => {
                let zone = if column == "data_date" { request.workspace().zone() } else { Default::default() };
                let named = if let DataType::Timestamp(_, named) = field.data_type() { named.clone() } else { None };
                let start = |day: chrono::NaiveDate| {
                    let instant =
                        airlock_values::instant_in(named.as_ref().map_or(Default::default(), |_| zone), day.into());
                    lit(ScalarValue::TimestampMicrosecond(
                        instant.map(|instant| instant.timestamp_micros()),
                        named.clone(),
                    ))
                };
                ident(column).gt_eq(start(date)).and(ident(column).lt(start(date.succ_opt().unwrap_or(date))))
            }
            other => {
                let message = format!(
                    "`--date` filters by the column `{column}`, which is {} and no date",
                    airlock_contract::type_name(&other)
                );
                return request.refuse(request.component.name.fault(message).help("set `date_filter: false`"));
            }
        };
        let formula = request
            .keep(Formula::new(condition.clone(), schema, request.workspace()), &request.component.name.origin)?;
        Some(Some(Self { column, condition, formula }))
    }

    /// Opens `feed` through `filter`, if there is one.
    pub(super) fn open(filter: Option<&Self>, feed: &dyn Feed, mut demand: Demand) -> Rows {
        let Some(Self { column, condition, formula }) = filter else { return feed.open(&demand) };
        demand.filters.push(condition.clone());
        demand.columns.iter_mut().for_each(|columns| columns.push((*column).to_owned()));
        let (rows, formula) = (feed.open(&demand), formula.clone());
        let schema = Arc::clone(rows.schema());
        rows.map_batches(&schema, move |batch, _| Ok(filter_record_batch(&batch, &formula.holds(&batch)?)?))
    }
}
