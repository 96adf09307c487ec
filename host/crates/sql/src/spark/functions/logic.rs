//! Literals, casts, comparisons and conditions.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::functions::core::coalesce;
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{Case, Cast, Expr, LogicalPlanBuilder, Operator, binary_expr, lit};

use crate::spark::definition::{Definition, plan, row, template};
use crate::spark::planner::{Context, exactly, literal_text, not_literal};
use crate::spark::value::Value;
use crate::spark::{Kernel, cast, coercion, decimal, intervals, types};

pub(super) const DEFINITIONS: &[Definition] = &[
    plan("_number(string)", |_, digits| {
        number(literal_text(&digits[0]).unwrap_or_default())
    }),
    plan("_interval(string)", |_, text| {
        let value = literal_text(&text[0]).and_then(intervals::literal);
        value
            .map(lit)
            .ok_or_else(|| plan_datafusion_err!("this interval is out of range"))
    }),
    plan("_component(string, any...)", component),
    plan("cast(any, string)", |context, arguments| {
        explicit_cast(context, "_cast", arguments)
    }),
    plan("try_cast(any, string)", |context, arguments| {
        explicit_cast(context, "_try_cast", arguments)
    }),
    row("_cast(any)", |row| {
        cast::cast(row.value(0), row.result_type(), row.zone(), false)
    }),
    row("_try_cast(any)", |row| {
        cast::cast(row.value(0), row.result_type(), row.zone(), true)
    })
    .lenient(),
    template("boolean(any)", "CAST($1 AS BOOLEAN)"),
    template("tinyint(any)", "CAST($1 AS TINYINT)"),
    template("smallint(any)", "CAST($1 AS SMALLINT)"),
    template("int(any)", "CAST($1 AS INT)"),
    template("bigint(any)", "CAST($1 AS BIGINT)"),
    template("float(any)", "CAST($1 AS FLOAT)"),
    template("double(any)", "CAST($1 AS DOUBLE)"),
    template("decimal(any)", "CAST($1 AS DECIMAL)"),
    template("string(any)", "CAST($1 AS STRING)"),
    template("binary(any)", "CAST($1 AS BINARY)"),
    template("date(any)", "CAST($1 AS DATE)"),
    template("timestamp(any)", "CAST($1 AS TIMESTAMP)"),
    plan("typeof(any)", |context, value| {
        match context.type_of(&value[0])? {
            found if types::contains(&found, types::is_interval) => {
                plan_err!("`typeof` is not supported on intervals")
            }
            found => Ok(lit(types::name(&found))),
        }
    }),
    plan("=(any, any)", |context, sides| {
        compare(context, Operator::Eq, sides)
    }),
    plan("<>(any, any)", |context, sides| {
        compare(context, Operator::NotEq, sides)
    }),
    plan("<(any, any)", |context, sides| {
        compare(context, Operator::Lt, sides)
    }),
    plan("<=(any, any)", |context, sides| {
        compare(context, Operator::LtEq, sides)
    }),
    plan(">(any, any)", |context, sides| {
        compare(context, Operator::Gt, sides)
    }),
    plan(">=(any, any)", |context, sides| {
        compare(context, Operator::GtEq, sides)
    }),
    plan("<=> equal_null(any, any)", |context, sides| {
        compare(context, Operator::IsNotDistinctFrom, sides)
    }),
    row("_compare(T, T) -> int", |row| {
        Ok((row.value(0).cmp(row.value(1)) as i32).into())
    }),
    row("_same(T, T) -> boolean", |row| {
        Ok((row.value(0) == row.value(1)).into())
    })
    .seeing_nulls(),
    template("between(any, any, any)", "$1 >= $2 AND $1 <= $3"),
    plan("_in(any, any...)", is_in),
    plan("_in_query(boolean)", in_query),
    plan("not(boolean)", |_, operand| Ok(!operand[0].clone())),
    plan("and(boolean, boolean)", |_, sides| {
        connect(Operator::And, sides)
    }),
    plan("or(boolean, boolean)", |_, sides| {
        connect(Operator::Or, sides)
    }),
    template("isnull(any)", "$1 IS NULL"),
    template("isnotnull(any)", "$1 IS NOT NULL"),
    plan("_case(any...)", case),
    template("if(any, any, any)", "CASE WHEN $1 THEN $2 ELSE $3 END"),
    plan("coalesce(any, any...)", |context, values| {
        Ok(coalesce().call(context.unify(values, true)?))
    }),
    template("nvl ifnull(any, any)", "coalesce($1, $2)"),
    template("nvl2(any, any, any)", "if($1 IS NOT NULL, $2, $3)"),
    template("nullif(any, any)", "if($1 = $2, NULL, $1)"),
    template("nullifzero(any)", "if($1 = 0, NULL, $1)"),
    template("zeroifnull(any)", "coalesce($1, 0)"),
    plan("decode(any, any, any, any...)", decode),
    row("greatest(T, T, T...) -> T", |row| {
        Ok(row.all().max().cloned().into())
    })
    .seeing_nulls(),
    row("least(T, T, T...) -> T", |row| {
        Ok(row
            .all()
            .filter(|value| !value.is_null())
            .min()
            .cloned()
            .into())
    })
    .seeing_nulls(),
    row("raise_error(string) -> void", |_| {
        Err("the query raised this error".into())
    })
    .seeing_nulls()
    .volatile(),
    row("assert_true(boolean, string?) -> void", |row| {
        match row.value(0).is_true() {
            true => Ok(Value::Null),
            false => Err("it is not true".into()),
        }
    })
    .seeing_nulls(),
];

fn number(written: &str) -> Result<Expr> {
    let digits = written.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let is_whole = !digits.contains(['.', 'E']);
    let value: Option<ScalarValue> = match &written[digits.len()..] {
        "Y" => digits.parse::<i8>().ok().map(Into::into),
        "S" => digits.parse::<i16>().ok().map(Into::into),
        "L" => digits.parse::<i64>().ok().map(Into::into),
        "F" => digits
            .parse::<f32>()
            .ok()
            .filter(|number| number.is_finite())
            .map(Into::into),
        "" if is_whole && let Ok(number) = digits.parse::<i32>() => Some(number.into()),
        "" if is_whole && let Ok(number) = digits.parse::<i64>() => Some(number.into()),
        "BD" => decimal_literal(digits),
        "" if !digits.contains('E') => decimal_literal(digits),
        _ => digits
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite())
            .map(Into::into),
    };
    value
        .map(lit)
        .ok_or_else(|| plan_datafusion_err!("the number {written} does not fit its type"))
}

fn decimal_literal(text: &str) -> Option<ScalarValue> {
    let scale = decimal::parse_exactly(text)?.1.max(0);
    let digits = decimal::parse(text, scale)?;
    let precision = (digits.unsigned_abs().checked_ilog10().unwrap_or(0) as i32 + 1).max(scale);
    (precision <= 38).then_some(ScalarValue::Decimal128(
        Some(digits),
        precision as u8,
        scale as i8,
    ))
}

/// A function of the pipeline's own.
fn component(context: &Context<'_>, mut arguments: Vec<Expr>) -> Result<Expr> {
    let name = arguments.remove(0);
    let function = literal_text(&name).and_then(|name| context.environment.function(name));
    let call = function
        .ok_or_else(|| not_literal("a function's name"))?
        .call(arguments);
    // Its arguments are checked now, so that an error has the place of the call.
    context.type_of(&call)?;
    Ok(call)
}

fn explicit_cast(context: &Context<'_>, kernel: &str, arguments: Vec<Expr>) -> Result<Expr> {
    let [value, to] = exactly(arguments)?;
    let to = types::plain(
        &literal_text(&to)
            .ok_or_else(|| not_literal("a type"))?
            .parse()?,
    );
    let from = context.type_of(&value)?;
    context.check_cast(&from, &to)?;
    if from == to || from.is_null() {
        return context.cast(value, &to);
    }
    context.kernel(kernel, vec![value], to)
}

fn check_comparable(data_type: &DataType) -> Result<()> {
    if types::contains(data_type, |found| matches!(found, DataType::Map(..))) {
        return plan_err!("maps cannot be compared; compare their `map_entries`");
    }
    Ok(())
}

fn compare(context: &Context<'_>, operator: Operator, sides: Vec<Expr>) -> Result<Expr> {
    let sides = comparable(context, sides)?;
    let common = context.type_of(&sides[0])?;
    check_comparable(&common)?;
    // Arrow has nulls and zeros inside them in another order.
    if common.is_nested() || common.is_null() {
        return match operator {
            Operator::IsNotDistinctFrom => context.apply("_same", sides),
            _ => Ok(binary_expr(
                context.apply("_compare", sides)?,
                operator,
                lit(0),
            )),
        };
    }
    let [left, right] = exactly(sides)?;
    Ok(binary_expr(left, operator, right))
}

fn is_in(context: &Context<'_>, values: Vec<Expr>) -> Result<Expr> {
    let mut list = comparable(context, values)?;
    let value = list.remove(0);
    let common = context.type_of(&value)?;
    check_comparable(&common)?;
    if common.is_nested() || common.is_null() || common.is_floating() {
        let list = context.apply("array", list)?;
        return context.apply("array_contains", vec![list, value]);
    }
    Ok(value.in_list(list, false))
}

fn in_query(context: &Context<'_>, arguments: Vec<Expr>) -> Result<Expr> {
    let [
        Expr::InSubquery(InSubquery {
            expr,
            mut subquery,
            negated,
        }),
    ] = exactly(arguments)?
    else {
        return plan_err!("IN takes a list or a subquery");
    };
    let list = Arc::clone(&subquery.subquery);
    let [field] = &list.schema().fields()[..] else {
        return plan_err!("IN on several columns is not supported; write it with EXISTS");
    };
    let found = [context.type_of(&expr)?, types::plain(field.data_type())];
    let common = coercion::common(&found, true).map_err(DataFusionError::Plan)?;
    if *field.data_type() != common {
        let member = Column::from(list.schema().qualified_field(0));
        let member = context
            .on(list.schema())
            .cast(member.into(), &common)?
            .alias("member");
        subquery.subquery = Arc::new(LogicalPlanBuilder::from(list).project([member])?.build()?);
    }
    let value = Box::new(context.cast(*expr, &common)?);
    Ok(Expr::InSubquery(InSubquery::new(value, subquery, negated)))
}

/// Spark computes the right side only where the left one has not decided, so `b <> 0 AND a / b > 1`
/// does not fail. DataFusion may compute it for every row.
fn connect(operator: Operator, sides: Vec<Expr>) -> Result<Expr> {
    let [left, right] = exactly(sides)?;
    let decisive = operator == Operator::Or;
    let read = right.column_refs();
    let mut guards = Vec::new();
    if may_fail(&right) && !has_subquery(&right) && !is_join_key(&right) {
        for term in split_binary(&left, operator) {
            // A term that has guards of its own would double in size with each further one.
            let is_plain =
                !term.is_volatile() && !has_subquery(term) && !matches!(term, Expr::Cast(_));
            if is_plain
                && term
                    .column_refs()
                    .iter()
                    .any(|column| read.contains(column))
            {
                let has_decided = if decisive {
                    term.clone().is_true()
                } else {
                    term.clone().is_false()
                };
                guards.push((Box::new(has_decided), Box::new(lit(decisive))));
            }
        }
    }
    if guards.is_empty() {
        return Ok(binary_expr(left, operator, right));
    }
    let guarded = lazy_condition(Case::new(None, guards, Some(Box::new(right))));
    Ok(binary_expr(left, operator, guarded))
}

fn may_fail(expr: &Expr) -> bool {
    let fails = |part: &Expr| {
        let Expr::ScalarFunction(call) = part else {
            return Ok(false);
        };
        let kernel = call.func.inner().downcast_ref::<Kernel>();
        Ok(kernel.is_some_and(Kernel::may_fail) && part.any_column_refs())
    };
    expr.exists(fails).unwrap_or(false)
}

fn has_subquery(expr: &Expr) -> bool {
    let is_one = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::Exists(_)
                | Expr::InSubquery(_)
                | Expr::ScalarSubquery(_)
                | Expr::OuterReferenceColumn(..)
        ))
    };
    expr.exists(is_one).unwrap_or(true)
}

/// Behind a guard, it would no longer be joined by.
fn is_join_key(expr: &Expr) -> bool {
    matches!(expr, Expr::BinaryExpr(sides) if sides.op == Operator::Eq && sides.left.any_column_refs() && sides.right.any_column_refs())
}

/// Each condition is followed by its result, and the last argument is what is otherwise.
fn case(context: &Context<'_>, mut arguments: Vec<Expr>) -> Result<Expr> {
    let otherwise = arguments.pop();
    let mut conditions = Vec::new();
    let mut results = Vec::new();
    for pair in arguments.chunks_exact(2) {
        match context.type_of(&pair[0])? {
            DataType::Boolean | DataType::Null => {
                conditions.push(Box::new(context.cast(pair[0].clone(), &DataType::Boolean)?))
            }
            other => {
                return plan_err!("a condition must be a boolean, not {}", types::name(&other));
            }
        }
        results.push(pair[1].clone());
    }
    results.extend(otherwise);
    let mut results = context.unify(results, true)?.into_iter().map(Box::new);
    let pairs = conditions.into_iter().zip(results.by_ref()).collect();
    let case = Case::new(None, pairs, results.next());
    let whole = Expr::Case(case.clone());
    if context.type_of(&whole)? == DataType::Boolean && may_fail(&whole) {
        return Ok(lazy_condition(case));
    }
    Ok(whole)
}

/// DataFusion would turn a CASE of booleans into AND and OR, and so compute all its branches. One
/// of numbers stays.
fn lazy_condition(mut case: Case) -> Expr {
    let results = case.when_then_expr.iter_mut().map(|(_, result)| result);
    for result in results.chain(&mut case.else_expr) {
        **result = Expr::Cast(Cast::new(result.clone(), DataType::Int8));
    }
    Expr::Cast(Cast::new(Box::new(Expr::Case(case)), DataType::Boolean))
}

/// Structs are compared field by field, whatever those are called.
fn comparable(context: &Context<'_>, mut values: Vec<Expr>) -> Result<Vec<Expr>> {
    if let DataType::Struct(named) = context.type_of(&values[0])? {
        for value in &mut values[1..] {
            if let DataType::Struct(own) = context.type_of(value)?
                && own.len() == named.len()
            {
                let fields = named
                    .iter()
                    .zip(&own)
                    .map(|(named, own)| (named.name(), own.data_type().clone()));
                *value = context.cast(value.clone(), &types::struct_of(fields))?;
            }
        }
    }
    context.unify(values, true)
}

/// `decode(value, search, result, …, otherwise)`, in which null finds null.
fn decode(context: &Context<'_>, mut arguments: Vec<Expr>) -> Result<Expr> {
    let value = arguments.remove(0);
    if arguments.len().is_multiple_of(2) {
        arguments.push(lit(ScalarValue::Null));
    }
    for pair in arguments.chunks_exact_mut(2) {
        pair[0] = context.apply("<=>", vec![value.clone(), pair[0].clone()])?;
    }
    case(context, arguments)
}
