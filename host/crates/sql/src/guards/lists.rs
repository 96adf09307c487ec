//! Two `IN` lists of one value are not worked out as sets.
//!
//! DataFusion intersects and subtracts them by how their members are written. That is wrong for a
//! member that is a column or null, and for a null value when no member is left.

use airlock_contract::Tz;
use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};

use super::Guard;
use super::walk::rewrite_expressions;

pub(super) fn keep_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_expressions(plan, |expr, _| {
        Ok(match expr {
            // It may meet a list of another clause, once filters are merged.
            Expr::InList(ref among) if !among.list.iter().all(is_literal) => hidden(expr),
            Expr::BinaryExpr(mut binary) if is_worked_out(&binary) => {
                binary.right = Box::new(hidden(*binary.right));
                Expr::BinaryExpr(binary)
            }
            other => other,
        })
    })
}

fn hidden(condition: Expr) -> Expr {
    Guard::Nullable.call(vec![condition], DataType::Boolean, Tz::UTC)
}

/// Whether `member` is a value that is written out, and not null.
fn is_literal(member: &Expr) -> bool {
    match member {
        Expr::Literal(value, _) => !value.is_null(),
        Expr::Cast(cast) => is_literal(&cast.expr),
        Expr::Negative(inner) => is_literal(inner),
        _ => false,
    }
}

/// A condition that DataFusion may turn into one list.
#[derive(PartialEq)]
struct List<'a> {
    value: &'a Expr,
    is_negated: bool,
}

impl<'a> List<'a> {
    fn of(condition: &'a Expr) -> Option<Self> {
        let list = |value, is_negated| Some(Self { value, is_negated });
        match condition {
            Expr::InList(among) => list(&among.expr, among.negated),
            Expr::Not(inner) => Self::of(inner).and_then(|own| list(own.value, !own.is_negated)),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::Eq | Operator::NotEq => {
                    let is_negated = *op == Operator::NotEq;
                    match (is_literal(left), is_literal(right)) {
                        (false, true) => list(left, is_negated),
                        (true, false) => list(right, is_negated),
                        _ => None,
                    }
                }
                Operator::And | Operator::Or => {
                    let first = Self::of(left)?;
                    first.is_lengthened(*op, &Self::of(right)?).then_some(first)
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// Whether joining it with `other` only makes one longer list, which DataFusion does rightly.
    fn is_lengthened(&self, operator: Operator, other: &Self) -> bool {
        self == other && self.is_negated == (operator == Operator::And)
    }
}

fn is_worked_out(binary: &BinaryExpr) -> bool {
    if !matches!(binary.op, Operator::And | Operator::Or) {
        return false;
    }
    let (Some(left), Some(right)) = (List::of(&binary.left), List::of(&binary.right)) else {
        return false;
    };
    left.value == right.value && !left.is_lengthened(binary.op, &right)
}
