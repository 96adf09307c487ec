//! Columns that hold only numbers which are written in the query, such as the rates in a `VALUES`.
//!
//! Such a column is a double. But its digits are known, so rounding to them gives back exactly what
//! was written.

use arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Operator};

use super::Literals;

/// A double tells all numbers of this many digits apart.
const MOST_DIGITS: u32 = 15;

/// How many digits numbers have at most, before and after the point.
#[derive(Clone, Copy, Default)]
pub(super) struct Digits {
    whole: u32,
    fraction: u32,
}

impl Digits {
    /// Of `unscaled` with `fraction` of its digits after the point.
    pub(super) fn of(unscaled: u128, fraction: u32) -> Self {
        let all = unscaled.checked_ilog10().unwrap_or(0) + 1;
        Self {
            whole: all.saturating_sub(fraction),
            fraction,
        }
    }

    fn or(self, other: Self) -> Self {
        Self {
            whole: self.whole.max(other.whole),
            fraction: self.fraction.max(other.fraction),
        }
    }

    fn decimal(self) -> Option<DataType> {
        let precision = (self.whole + self.fraction).max(1);
        (precision <= MOST_DIGITS)
            .then_some(DataType::Decimal128(precision as u8, self.fraction as i8))
    }
}

fn widest(mut all: impl Iterator<Item = Option<Digits>>) -> Option<Digits> {
    all.try_fold(Digits::default(), |widest, next| Some(widest.or(next?)))
}

/// Follows columns down to the literals of one text.
pub(super) struct LiteralColumns<'a>(pub(super) &'a Literals);

impl LiteralColumns<'_> {
    /// The decimal type that holds the column of `plan` at `place` exactly, if it is such a column.
    pub(super) fn type_at(&self, plan: &LogicalPlan, place: usize) -> Option<DataType> {
        self.at(plan, place)?.decimal()
    }

    /// The same for a column of `inputs`, or for a scalar subquery.
    pub(super) fn type_of(&self, expr: &Expr, inputs: &[&LogicalPlan]) -> Option<DataType> {
        match expr {
            Expr::Column(column) => self.among(column, inputs)?.decimal(),
            Expr::ScalarSubquery(query) => self.type_at(&query.subquery, 0),
            _ => None,
        }
    }

    fn among(&self, column: &Column, inputs: &[&LogicalPlan]) -> Option<Digits> {
        let (input, place) = inputs
            .iter()
            .find_map(|input| Some((input, input.schema().maybe_index_of_column(column)?)))?;
        self.at(input, place)
    }

    fn at(&self, plan: &LogicalPlan, place: usize) -> Option<Digits> {
        let inputs = plan.inputs();
        match plan {
            LogicalPlan::Values(values) => {
                widest(values.values.iter().map(|row| self.value(&row[place])))
            }
            LogicalPlan::Projection(projection) => match unaliased(&projection.expr[place]) {
                Expr::Column(column) => self.among(column, &inputs),
                other => self.value(other),
            },
            LogicalPlan::Union(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Distinct(Distinct::All(_)) => {
                widest(inputs.iter().map(|input| self.at(input, place)))
            }
            // What these pass on keeps its name.
            LogicalPlan::Join(_) | LogicalPlan::Window(_) | LogicalPlan::Aggregate(_) => {
                self.among(&plan.schema().qualified_field(place).into(), &inputs)
            }
            _ => None,
        }
    }

    /// It follows no column, so the work is no more than the size of the plan.
    fn value(&self, expr: &Expr) -> Option<Digits> {
        match unaliased(expr) {
            Expr::Literal(value, _) if value.is_null() => Some(Digits::default()),
            Expr::Literal(ScalarValue::Float64(Some(double)), _) => self.0.digits(*double),
            Expr::Literal(ScalarValue::Int64(Some(whole)), _) => {
                Some(Digits::of(whole.unsigned_abs().into(), 0))
            }
            Expr::Negative(inner) => self.value(inner),
            // That is how `VALUES` brings whole numbers and nulls to its column's type.
            Expr::Cast(cast) if *cast.field.data_type() == DataType::Float64 => {
                self.value(&cast.expr)
            }
            Expr::Case(case) => {
                let results = case.when_then_expr.iter().map(|(_, result)| result);
                widest(results.chain(&case.else_expr).map(|each| self.value(each)))
            }
            Expr::BinaryExpr(sum) if matches!(sum.op, Operator::Plus | Operator::Minus) => {
                let digits = self.value(&sum.left)?.or(self.value(&sum.right)?);
                Some(Digits {
                    whole: digits.whole + 1,
                    ..digits
                })
            }
            _ => None,
        }
    }
}

fn unaliased(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => unaliased(&alias.expr),
        other => other,
    }
}
