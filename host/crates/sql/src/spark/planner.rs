//! From a call, with its arguments planned, to the expression that has Spark's meaning.

use airlock_contract::Tz;
use arrow::datatypes::DataType;
use datafusion::common::{
    Column, DFSchema, ScalarValue, internal_datafusion_err, plan_datafusion_err, plan_err,
};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};

use super::coercion::{self, casts_explicitly, is_plain_widening};
use super::definition::{Body, Overload, overloads};
use super::functions::aggregates::Aggregation;
use super::lowering::called;
use super::signature::Fit;
use super::{Kernel, types};
use crate::Environment;
use crate::diagnostics::error_at;

#[derive(Debug)]
pub(crate) struct Planner {
    zone: Tz,
    environment: Environment,
}

impl Planner {
    pub(crate) fn new(zone: Tz, environment: Environment) -> Self {
        Self { zone, environment }
    }

    pub(super) fn context<'a>(&'a self, schema: &'a DFSchema) -> Context<'a> {
        Context {
            schema,
            zone: self.zone,
            environment: &self.environment,
        }
    }
}

impl ExprPlanner for Planner {
    fn plan_binary_op(
        &self,
        call: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let Some((name, place)) = called(&call.op) else {
            return Ok(PlannerResult::Original(call));
        };
        let Expr::ScalarFunction(carrier) = call.left else {
            return plan_err!("`{name}` has lost its arguments");
        };
        match self.context(schema).apply(name, carrier.args) {
            Err(DataFusionError::Plan(message)) => Err(error_at(place, message)),
            planned => planned.map(PlannerResult::Planned),
        }
    }
}

/// What a call is planned with.
pub(super) struct Context<'a> {
    schema: &'a DFSchema,
    pub(super) zone: Tz,
    pub(super) environment: &'a Environment,
}

/// The arguments of a function whose signature has that many.
pub(super) fn exactly<const N: usize>(arguments: Vec<Expr>) -> Result<[Expr; N]> {
    arguments
        .try_into()
        .map_err(|_| internal_datafusion_err!("a function does not fit its signature"))
}

pub(super) fn literal_text(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

/// The value of an integer literal, even if it has been widened.
pub(super) fn literal_integer(expr: &Expr) -> Option<i64> {
    match expr {
        Expr::Cast(widened) => literal_integer(&widened.expr),
        Expr::Literal(value, _) if value.data_type().is_integer() => {
            value.cast_to(&DataType::Int64).ok()?.try_into().ok()
        }
        _ => None,
    }
}

pub(super) fn not_literal(what: &str) -> DataFusionError {
    plan_datafusion_err!("{what} must be a literal")
}

impl<'a> Context<'a> {
    /// The same, for expressions on other columns.
    pub(super) fn on(&self, schema: &'a DFSchema) -> Self {
        Self { schema, ..*self }
    }

    /// Those in scope.
    pub(super) fn columns(&self) -> Vec<Column> {
        self.schema.columns()
    }

    /// Its Spark type.
    pub(super) fn type_of(&self, expr: &Expr) -> Result<DataType> {
        Ok(types::plain(&expr.get_type(self.schema)?))
    }

    pub(super) fn types_of(&self, exprs: &[Expr]) -> Result<Vec<DataType>> {
        exprs.iter().map(|expr| self.type_of(expr)).collect()
    }

    /// `expr` in just the layout `to`, as DataFusion's operators need it.
    pub(super) fn cast(&self, expr: Expr, to: &DataType) -> Result<Expr> {
        let layout = expr.get_type(self.schema)?;
        let from = types::plain(&layout);
        if layout == *to {
            return Ok(expr);
        }
        if from.is_null() && expr.as_literal().is_some() {
            return Ok(lit(ScalarValue::try_new_null(to)?));
        }
        if !to.is_nested() && (from == *to || is_plain_widening(&from, to)) {
            return Ok(cast(expr, to.clone()));
        }
        self.check_cast(&from, to)?;
        self.kernel("_cast", vec![expr], to.clone())
    }

    pub(super) fn check_cast(&self, from: &DataType, to: &DataType) -> Result<()> {
        if casts_explicitly(from, to) {
            return Ok(());
        }
        plan_err!(
            "{} cannot be cast to {}",
            types::name(from),
            types::name(to)
        )
    }

    /// All of `exprs` in their common type. A text counts as another type only if it `may_be_text`.
    pub(super) fn unify(&self, exprs: Vec<Expr>, may_be_text: bool) -> Result<Vec<Expr>> {
        let common = coercion::common(&self.types_of(&exprs)?, may_be_text)
            .map_err(DataFusionError::Plan)?;
        exprs
            .into_iter()
            .map(|expr| self.cast(expr, &common))
            .collect()
    }

    /// A call of the kernel `name`, whose signature leaves its `result` to the caller.
    pub(super) fn kernel(
        &self,
        name: &str,
        arguments: Vec<Expr>,
        result: DataType,
    ) -> Result<Expr> {
        let (overload, _, arguments) = self.resolve(name, arguments)?;
        Ok(Kernel::function(overload.definition, result, self.zone).call(arguments))
    }

    pub(super) fn apply(&self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        if overloads(name).any(|overload| matches!(overload.definition.body, Body::Aggregate(_))) {
            let [carrier] = exactly(arguments)?;
            return Aggregation::new(self, name, carrier).plan();
        }
        let (overload, result, arguments) = self.resolve(name, arguments)?;
        match (overload.definition.body, result) {
            (Body::Plan(build), _) => build(self, arguments),
            (Body::Row(_) | Body::Library(_), Some(result)) => {
                Ok(Kernel::function(overload.definition, result, self.zone).call(arguments))
            }
            _ => plan_err!("`{name}` cannot be used here"),
        }
    }

    /// The first overload that takes the arguments as they are, or else with Spark's implicit
    /// casts; the type of its result; and the arguments, cast.
    pub(super) fn resolve(
        &self,
        name: &str,
        arguments: Vec<Expr>,
    ) -> Result<(&'static Overload, Option<DataType>, Vec<Expr>)> {
        let found = self.types_of(&arguments)?;
        let fitting = |may_cast: bool| -> Option<(&'static Overload, Fit)> {
            overloads(name)
                .find_map(|overload| Some((overload, overload.signature.fit(&found, may_cast)?)))
        };
        let (overload, fit) = fitting(false)
            .or_else(|| fitting(true))
            .ok_or_else(|| misfit(name, &found))?;

        let mut cast = Vec::new();
        for (place, argument) in arguments.into_iter().enumerate() {
            if let Some(text) = literal_text(&argument) {
                overload
                    .signature
                    .check_literal(place, text)
                    .map_err(DataFusionError::Plan)?;
            }
            // A kernel reads any layout of a type.
            cast.push(match &fit.arguments[place] {
                wanted if *wanted == found[place] => argument,
                wanted => self.cast(argument, wanted)?,
            });
        }
        Ok((overload, fit.result, cast))
    }
}

fn misfit(name: &str, found: &[DataType]) -> DataFusionError {
    let found = Vec::from_iter(found.iter().map(types::name)).join(", ");
    let taken = overloads(name).map(|overload| format!("({})", overload.signature.parameter_text));
    let taken = Vec::from_iter(taken).join(" or ");
    plan_datafusion_err!(
        "`{}` is not supported on ({found}); it takes {taken}",
        name.trim_start_matches('_')
    )
}
