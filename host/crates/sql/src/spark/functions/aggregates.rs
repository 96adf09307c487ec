//! Aggregate and window functions, made of DataFusion's.

use std::sync::Arc;

use arrow::datatypes::DataType::{self, Decimal128, Float64, Int32, Int64};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::functions::core::r#struct;
use datafusion::functions_aggregate::{
    array_agg, average, bit_and_or_xor, bool_and_or, count, first_last, grouping, min_max, sum,
};
use datafusion::functions_window::{cume_dist, lead_lag, nth_value, ntile, rank, row_number};
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment, WindowFunction};
use datafusion::logical_expr::{
    AggregateUDF, Expr, SortExpr, WindowFunctionDefinition, WindowUDF, cast, lit, when,
};

use super::arithmetic::divide_decimals;
use crate::spark::definition::{Body, Definition, aggregate, row};
use crate::spark::planner::{Context, exactly, literal_integer, not_literal};
use crate::spark::value::{Value, overflow};

pub(super) const DEFINITIONS: &[Definition] = &[
    aggregate("count(any, any...)", count_rows),
    aggregate("count_if(boolean)", |call, condition| {
        call.only_where(condition[0].clone())
            .of(count::count_udaf(), condition)
    }),
    aggregate("sum(numeric)", total),
    aggregate("avg mean(numeric)", average),
    row("_average(numeric, bigint)", |row| {
        let average = divide_decimals(
            row.value(0).decimal(),
            row.value(1).decimal(),
            row.result_type(),
        );
        average.ok_or_else(|| overflow(row.result_type()))
    }),
    aggregate("min(any)", |call, value| {
        call.of(min_max::min_udaf(), value)
    }),
    aggregate("max(any)", |call, value| {
        call.of(min_max::max_udaf(), value)
    }),
    aggregate("min_by(any, any)", |call, arguments| {
        by(call, arguments, true)
    }),
    aggregate("max_by(any, any)", |call, arguments| {
        by(call, arguments, false)
    }),
    aggregate(
        "first first_value any_value(any, boolean?)",
        |call, arguments| {
            at_end(
                call,
                arguments,
                first_last::first_value_udaf(),
                nth_value::first_value_udwf(),
            )
        },
    ),
    aggregate("last last_value(any, boolean?)", |call, arguments| {
        at_end(
            call,
            arguments,
            first_last::last_value_udaf(),
            nth_value::last_value_udwf(),
        )
    }),
    aggregate("bool_and every(boolean)", |call, value| {
        call.of(bool_and_or::bool_and_udaf(), value)
    }),
    aggregate("bool_or any some(boolean)", |call, value| {
        call.of(bool_and_or::bool_or_udaf(), value)
    }),
    aggregate("bit_and(integral)", |call, value| {
        call.of(bit_and_or_xor::bit_and_udaf(), value)
    }),
    aggregate("bit_or(integral)", |call, value| {
        call.of(bit_and_or_xor::bit_or_udaf(), value)
    }),
    aggregate("bit_xor(integral)", |call, value| {
        call.of(bit_and_or_xor::bit_xor_udaf(), value)
    }),
    aggregate("collect_list array_agg(any)", |call, value| {
        call.context
            .apply("_or_empty", vec![call.collect(&value[0])?])
    }),
    aggregate("collect_set(any)", collect_set),
    row("_or_empty(array<T>) -> array<T>", |row| {
        Ok(Value::List(row.items(0).to_vec()))
    })
    .seeing_nulls(),
    aggregate("listagg string_agg(string, string?)", |call, arguments| {
        let delimiter = arguments.get(1).cloned().unwrap_or(lit(""));
        let mut values = call.collect(&arguments[0])?;
        if call.is_distinct() && call.order().is_empty() {
            values = call.context.apply("sort_array", vec![values])?;
        }
        call.context.apply("array_join", vec![values, delimiter])
    }),
    aggregate("grouping(any)", |_, column| {
        Ok(cast(grouping::grouping_udaf().call(column), DataType::Int8))
    }),
    aggregate("grouping_id(any, any...)", |_, columns| {
        Ok(cast(grouping::grouping_udaf().call(columns), Int64))
    }),
    aggregate("row_number()", |call, _| {
        call.rank(row_number::row_number_udwf(), Vec::new())
    }),
    aggregate("rank(any...)", |call, _| {
        call.rank(rank::rank_udwf(), Vec::new())
    }),
    aggregate("dense_rank(any...)", |call, _| {
        call.rank(rank::dense_rank_udwf(), Vec::new())
    }),
    aggregate("percent_rank(any...)", |call, _| {
        call.over(rank::percent_rank_udwf(), Vec::new())
    }),
    aggregate("cume_dist()", |call, _| {
        call.over(cume_dist::cume_dist_udwf(), Vec::new())
    }),
    aggregate("ntile(int)", |call, tiles| {
        call.rank(ntile::ntile_udwf(), vec![lit(positive(&tiles[0])?)])
    }),
    aggregate("nth_value(any, int)", |call, arguments| {
        call.over(
            nth_value::nth_value_udwf(),
            vec![arguments[0].clone(), lit(positive(&arguments[1])?)],
        )
    }),
    aggregate("lag(any, int?, any?)", |call, arguments| {
        shifted(call, arguments, lead_lag::lag_udwf())
    }),
    aggregate("lead(any, int?, any?)", |call, arguments| {
        shifted(call, arguments, lead_lag::lead_udwf())
    }),
];

/// Functions that heed `IGNORE NULLS`.
const HEED_NULLS: [&str; 8] = [
    "first",
    "first_value",
    "any_value",
    "last",
    "last_value",
    "nth_value",
    "lag",
    "lead",
];

/// Functions that heed `WITHIN GROUP`.
const HEED_ORDER: [&str; 4] = [
    "listagg",
    "string_agg",
    "percentile_cont",
    "percentile_disc",
];

/// A call's clauses, such as `DISTINCT`, `FILTER` and `OVER`, which each function that it is made
/// of gets.
#[derive(Clone)]
pub(in crate::spark) struct Aggregation<'a> {
    pub(super) context: &'a Context<'a>,
    name: &'a str,
    /// An aggregate or a window function.
    carrier: Expr,
}

impl<'a> Aggregation<'a> {
    pub(in crate::spark) fn new(context: &'a Context<'a>, name: &'a str, carrier: Expr) -> Self {
        Self {
            context,
            name,
            carrier,
        }
    }

    pub(in crate::spark) fn plan(self) -> Result<Expr> {
        let name = self.name;
        let (arguments, nulls) = match &self.carrier {
            Expr::AggregateFunction(call) => (&call.params.args, call.params.null_treatment),
            Expr::WindowFunction(call) => (&call.params.args, call.params.null_treatment),
            _ => return plan_err!("`{name}` cannot be used here"),
        };
        if nulls.is_some() && !HEED_NULLS.contains(&name) {
            return plan_err!("`{name}` does not take IGNORE NULLS or RESPECT NULLS");
        }
        if !self.order().is_empty() && !HEED_ORDER.contains(&name) {
            return plan_err!("`{name}` does not take an order");
        }
        let (overload, _, arguments) = self.context.resolve(name, arguments.clone())?;
        match overload.definition.body {
            Body::Aggregate(build) => build(&self, arguments),
            _ => plan_err!("`{name}` cannot be used here"),
        }
    }

    pub(super) fn order(&self) -> &[SortExpr] {
        match &self.carrier {
            Expr::AggregateFunction(call) => &call.params.order_by,
            _ => &[],
        }
    }

    pub(super) fn with_order(&self, order: Vec<SortExpr>) -> Self {
        let mut changed = self.clone();
        if let Expr::AggregateFunction(call) = &mut changed.carrier {
            call.params.order_by = order;
        }
        changed
    }

    fn is_distinct(&self) -> bool {
        matches!(&self.carrier, Expr::AggregateFunction(call) if call.params.distinct)
    }

    fn is_window(&self) -> bool {
        matches!(self.carrier, Expr::WindowFunction(_))
    }

    pub(super) fn only_where(&self, condition: Expr) -> Self {
        let mut changed = self.clone();
        let filter = match &mut changed.carrier {
            Expr::AggregateFunction(call) => &mut call.params.filter,
            Expr::WindowFunction(call) => &mut call.params.filter,
            _ => return changed,
        };
        *filter = Some(Box::new(
            filter
                .take()
                .into_iter()
                .fold(condition, |condition, own| own.and(condition)),
        ));
        changed
    }

    fn ignoring_nulls(&self) -> Self {
        let mut changed = self.clone();
        match &mut changed.carrier {
            Expr::AggregateFunction(call) => {
                call.params.null_treatment = Some(NullTreatment::IgnoreNulls)
            }
            Expr::WindowFunction(call) => {
                call.params.null_treatment = Some(NullTreatment::IgnoreNulls)
            }
            _ => {}
        }
        changed
    }

    /// DataFusion tells aggregates apart by their names, in which a cast does not show.
    fn named(&self, arguments: Vec<Expr>) -> Result<Vec<Expr>> {
        let mut named = Vec::new();
        for argument in arguments {
            let plain = self.context.type_of(&argument)?;
            let argument = self.context.cast(argument, &plain)?;
            let has_cast = argument.exists(|part| Ok(matches!(part, Expr::Cast(_))))?;
            let name = argument.to_string();
            named.push(if has_cast {
                argument.alias(name)
            } else {
                argument
            });
        }
        Ok(named)
    }

    /// `function` of `arguments`, with the clauses of this call.
    pub(super) fn of(&self, function: Arc<AggregateUDF>, arguments: Vec<Expr>) -> Result<Expr> {
        let Expr::AggregateFunction(call) = &self.carrier else {
            return self.windowed(function.into(), arguments);
        };
        let mut params = call.params.clone();
        params.args = self.named(arguments)?;
        Ok(Expr::AggregateFunction(AggregateFunction {
            func: function,
            params,
        }))
    }

    fn windowed(&self, fun: WindowFunctionDefinition, arguments: Vec<Expr>) -> Result<Expr> {
        let Expr::WindowFunction(call) = &self.carrier else {
            return plan_err!("`{}` needs OVER", self.name);
        };
        let mut params = call.params.clone();
        params.args = self.named(arguments)?;
        Ok(WindowFunction { fun, params }.into())
    }

    fn over(&self, function: Arc<WindowUDF>, arguments: Vec<Expr>) -> Result<Expr> {
        if matches!(&self.carrier, Expr::WindowFunction(call) if call.params.filter.is_some() || call.params.distinct)
        {
            return plan_err!(
                "as a window function, `{}` does not take FILTER or DISTINCT",
                self.name
            );
        }
        self.windowed(function.into(), arguments)
    }

    fn rank(&self, function: Arc<WindowUDF>, arguments: Vec<Expr>) -> Result<Expr> {
        Ok(cast(self.over(function, arguments)?, Int32))
    }

    /// The values that are not null, or null if there are none.
    pub(super) fn collect(&self, value: &Expr) -> Result<Expr> {
        let present = self.only_where(value.clone().is_not_null());
        present.of(array_agg::array_agg_udaf(), vec![value.clone()])
    }
}

fn positive(count: &Expr) -> Result<i64> {
    literal_integer(count)
        .filter(|count| *count > 0)
        .ok_or_else(|| not_literal("a count above zero"))
}

/// Rows in which no argument is null.
fn count_rows(call: &Aggregation<'_>, values: Vec<Expr>) -> Result<Expr> {
    match &values[..] {
        // That of `*`, in the form that DataFusion answers from statistics.
        [Expr::Literal(ScalarValue::Boolean(Some(_)), _)] => {
            call.of(count::count_udaf(), vec![lit(1_i64)])
        }
        [_] => call.of(count::count_udaf(), values),
        _ => {
            let complete = values.iter().fold(call.clone(), |call, value| {
                call.only_where(value.clone().is_not_null())
            });
            complete.of(count::count_udaf(), vec![r#struct().call(values)])
        }
    }
}

fn total(call: &Aggregation<'_>, value: Vec<Expr>) -> Result<Expr> {
    let [value] = exactly(value)?;
    let summed = match call.context.type_of(&value)? {
        found if found.is_integer() => Int64,
        found if found.is_decimal() => found,
        _ => Float64,
    };
    call.of(sum::sum_udaf(), vec![call.context.cast(value, &summed)?])
}

/// That of decimals is rounded, where DataFusion's is cut.
pub(super) fn average(call: &Aggregation<'_>, value: Vec<Expr>) -> Result<Expr> {
    let Decimal128(precision, scale) = call.context.type_of(&value[0])? else {
        return call.of(
            average::avg_udaf(),
            vec![call.context.cast(value[0].clone(), &Float64)?],
        );
    };
    let parts = vec![
        total(call, value.clone())?,
        call.of(count::count_udaf(), value)?,
    ];
    call.context.kernel(
        "_average",
        parts,
        Decimal128((precision + 4).min(38), (scale + 4).min(38)),
    )
}

/// The first argument, from the row in which the second is least or greatest.
fn by(call: &Aggregation<'_>, arguments: Vec<Expr>, is_least: bool) -> Result<Expr> {
    let [value, key] = exactly(arguments)?;
    if call.is_window() {
        return plan_err!(
            "`{}` is not supported with OVER; use `first_value` with an order",
            call.name
        );
    }
    let ordered = call
        .only_where(key.clone().is_not_null())
        .with_order(vec![key.sort(is_least, false)]);
    ordered.of(first_last::first_value_udaf(), vec![value])
}

fn at_end(
    call: &Aggregation<'_>,
    mut arguments: Vec<Expr>,
    of_group: Arc<AggregateUDF>,
    of_frame: Arc<WindowUDF>,
) -> Result<Expr> {
    let call = match arguments.split_off(1).first().map(Expr::as_literal) {
        None | Some(Some(ScalarValue::Boolean(Some(false)))) => call.clone(),
        Some(Some(ScalarValue::Boolean(Some(true)))) => call.ignoring_nulls(),
        _ => return Err(not_literal("whether to ignore nulls")),
    };
    if call.is_window() {
        call.over(of_frame, arguments)
    } else {
        call.of(of_group, arguments)
    }
}

fn collect_set(call: &Aggregation<'_>, value: Vec<Expr>) -> Result<Expr> {
    let mut once_each = call.clone();
    if let Expr::AggregateFunction(carrier) = &mut once_each.carrier {
        carrier.params.distinct = true;
    }
    // Spark promises no order. Ours is at least the same in each run.
    let values = call
        .context
        .apply("sort_array", vec![once_each.collect(&value[0])?])?;
    let values = call.context.apply("array_distinct", vec![values])?;
    call.context.apply("_or_empty", vec![values])
}

/// The default is for where there is no such row. DataFusion takes only a literal for it.
fn shifted(call: &Aggregation<'_>, arguments: Vec<Expr>, function: Arc<WindowUDF>) -> Result<Expr> {
    let offset = arguments
        .get(1)
        .map_or(Some(1), literal_integer)
        .ok_or_else(|| not_literal("the offset"))?;
    let value = &arguments[0];
    let found = call.over(Arc::clone(&function), vec![value.clone(), lit(offset)])?;
    let Some(default) = arguments.get(2) else {
        return Ok(found);
    };
    let ignores_nulls = matches!(&call.carrier, Expr::WindowFunction(own) if own.params.null_treatment == Some(NullTreatment::IgnoreNulls));
    let witness = if ignores_nulls {
        found.clone()
    } else {
        call.over(function, vec![value.clone().is_null(), lit(offset)])?
    };
    let default = call
        .context
        .cast(default.clone(), &call.context.type_of(value)?)?;
    when(witness.is_null(), default).otherwise(found)
}
