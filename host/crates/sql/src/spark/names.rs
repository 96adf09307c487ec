//! The name that Spark gives a column with no `AS`.

use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    Subscript, Value,
};

use super::types;
use crate::nodes::name_of;

/// It is Spark's own for columns, fields, casts, arithmetic and plain calls.
pub(super) fn column_name(expr: &Expr) -> String {
    match expr {
        Expr::Nested(inner) => column_name(inner),
        Expr::CompoundIdentifier(parts) if let Some(last) = parts.last() => last.value.clone(),
        Expr::CompoundFieldAccess { access_chain, .. }
            if let Some(AccessExpr::Dot(field)) = access_chain.last() =>
        {
            shown(field)
        }
        Expr::Function(function)
            if let Some((value, _)) = cast_of(function)
                && is_column(value) =>
        {
            column_name(value)
        }
        Expr::Cast { expr, .. } if is_column(expr) => column_name(expr),
        _ => shown(expr),
    }
}

pub(super) fn is_column(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
}

fn shown(expr: &Expr) -> String {
    match expr {
        Expr::Identifier(name) => name.value.clone(),
        Expr::CompoundIdentifier(_) => column_name(expr),
        Expr::Nested(inner) => shown(inner),
        Expr::Value(literal) => match &literal.value {
            Value::SingleQuotedString(text) => text.clone(),
            other => other.to_string(),
        },
        Expr::BinaryOp { left, op, right } if *op == BinaryOperator::StringConcat => {
            format!("concat({}, {})", shown(left), shown(right))
        }
        Expr::BinaryOp { left, op, right } => format!("({} {op} {})", shown(left), shown(right)),
        Expr::UnaryOp { op, expr } => format!("({op} {})", shown(expr)),
        Expr::IsNull(inner) => format!("({} IS NULL)", shown(inner)),
        Expr::IsNotNull(inner) => format!("({} IS NOT NULL)", shown(inner)),
        Expr::CompoundFieldAccess { root, access_chain } => {
            let steps = access_chain.iter().map(|step| match step {
                AccessExpr::Subscript(Subscript::Index { index }) => format!("[{}]", shown(index)),
                other => other.to_string(),
            });
            shown(root) + &String::from_iter(steps)
        }
        Expr::Function(function) => call(function),
        other => other.to_string(),
    }
}

/// The value and the name of the type.
fn cast_of(function: &Function) -> Option<(&Expr, String)> {
    let FunctionArguments::List(list) = &function.args else {
        return None;
    };
    let [
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)),
        FunctionArg::Unnamed(FunctionArgExpr::Expr(to)),
    ] = &list.args[..]
    else {
        return None;
    };
    let is_cast = ["cast", "try_cast"].contains(&name_of(function).as_str());
    let to = is_cast.then(|| shown(to))?.parse().ok()?;
    Some((value, types::name(&to).to_uppercase()))
}

fn call(function: &Function) -> String {
    let name = name_of(function);
    if let Some((value, to)) = cast_of(function) {
        return format!("{}({} AS {to})", name.to_uppercase(), shown(value));
    }
    let mut inside = String::new();
    if let FunctionArguments::List(list) = &function.args {
        let arguments = list.args.iter().map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => shown(expr),
            FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => "1".into(),
            other => other.to_string(),
        });
        inside.extend(
            list.duplicate_treatment
                .map(|treatment| format!("{treatment} ")),
        );
        inside += &Vec::from_iter(arguments).join(", ");
    }
    let filter = function
        .filter
        .iter()
        .map(|filter| format!(" FILTER (WHERE {})", shown(filter)));
    let window = function.over.iter().map(|window| format!(" OVER {window}"));
    format!(
        "{name}({inside}){}",
        String::from_iter(filter.chain(window))
    )
}
