//! The operands of an expression that DataFusion brings to one type.

use datafusion::logical_expr::{Expr, Operator};

/// Functions whose result is one of their arguments, or holds them all.
pub(super) const CHOOSERS: [&str; 6] = [
    "coalesce",
    "nvl",
    "nullif",
    "greatest",
    "least",
    "make_array",
];

/// Each group of operands of `expr` that meet one another.
pub(super) fn meetings(expr: &mut Expr) -> Vec<Vec<&mut Expr>> {
    match expr {
        Expr::BinaryExpr(binary) if binary.op != Operator::StringConcat => {
            vec![vec![&mut binary.left, &mut binary.right]]
        }
        Expr::Between(between) => {
            vec![vec![&mut between.expr, &mut between.low, &mut between.high]]
        }
        Expr::InList(list) => vec![list.list.iter_mut().chain([list.expr.as_mut()]).collect()],
        Expr::Case(case) => {
            let pairs = case.when_then_expr.iter_mut();
            let (mut tests, mut results): (Vec<_>, Vec<_>) = pairs
                .map(|(test, result)| (test.as_mut(), result.as_mut()))
                .unzip();
            tests.extend(case.expr.as_deref_mut());
            results.extend(case.else_expr.as_deref_mut());
            vec![tests, results]
        }
        Expr::ScalarFunction(call) => match call.func.name() {
            "nvl2" => vec![call.args.iter_mut().skip(1).collect()],
            name if CHOOSERS.contains(&name) => vec![call.args.iter_mut().collect()],
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}
