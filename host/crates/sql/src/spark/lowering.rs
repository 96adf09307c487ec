//! Every operator and function of Spark's becomes a call for our planner.
//!
//! A call is written as a custom binary operator, as that is the one expression that DataFusion
//! hands over together with the columns in scope. Its left side carries the arguments.

use std::ops::ControlFlow;

use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, DuplicateTreatment, Expr, Function, FunctionArg,
    FunctionArgExpr, FunctionArgumentClause, FunctionArguments, Ident, Spanned, Subscript,
    UnaryOperator, Value, ValueWithSpan, Visit, visit_expressions, visit_expressions_mut,
};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Location;

use super::carriers::{AGGREGATE, ARGUMENTS};
use super::definition::{Body, overloads, public_names};
use super::grammar::named_fields;
use super::{Grammar, higher_order_function, lexer, types};
use crate::Environment;
use crate::diagnostics::error_at;
use crate::guards::DISTINCT_FROM;
use crate::nodes::{self, name_of, take};

/// Parts of one expression, once what stands for another is spelled out. Some functions repeat
/// their arguments, so nesting them multiplies.
const MOST_PARTS: usize = 200_000;

/// What DataFusion's planner is to leave to ours.
pub(crate) fn call(name: &str, arguments: Vec<Expr>, place: Location) -> Expr {
    bare_call(name, arguments.into_iter().map(operand).collect(), place)
}

fn bare_call(name: &str, arguments: Vec<Expr>, place: Location) -> Expr {
    let arguments = Expr::Function(nodes::function(nodes::quoted(ARGUMENTS), arguments));
    let marker = Expr::value(Value::Null.with_span(place.span_to(place)));
    let operator = format!("{} {} {name}", place.line, place.column);
    nodes::binary(arguments, BinaryOperator::Custom(operator), marker)
}

/// The name and the place that [`call`] was given.
pub(super) fn called(operator: &BinaryOperator) -> Option<(&str, Location)> {
    let BinaryOperator::Custom(text) = operator else {
        return None;
    };
    let (line, rest) = text.split_once(' ')?;
    let (column, name) = rest.split_once(' ')?;
    Some((
        name,
        Location::new(line.parse().ok()?, column.parse().ok()?),
    ))
}

/// The name of the function that a lowered `expr` calls.
pub(super) fn called_name(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::BinaryOp { op, .. } => Some(called(op)?.0),
        _ => None,
    }
}

/// `expr` as a value. Numbers and intervals are left alone until then, as `GROUP BY 1`, `LIMIT` and
/// a window's frame need them as they are written.
pub(crate) fn operand(expr: Expr) -> Expr {
    match expr {
        Expr::Value(ValueWithSpan {
            value: Value::Number(digits, _),
            span,
        }) => bare_call("_number", vec![nodes::text(digits)], span.start),
        Expr::Interval(interval) => {
            bare_call("_interval", vec![*interval.value], Location::empty())
        }
        other => other,
    }
}

pub(super) fn check_size(syntax: &impl Visit, place: Location) -> Result<()> {
    let mut parts = 0;
    let counted = visit_expressions(syntax, |_| {
        parts += 1;
        if parts > MOST_PARTS {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    });
    match counted {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(()) => Err(error_at(
            place,
            "this expression is too large once it is expanded; compute parts of it in a subquery",
        )),
    }
}

/// Where a lowered `expr` starts, without a walk through all of it.
fn place_of(expr: &Expr) -> Location {
    match expr {
        Expr::BinaryOp { op, .. } if let Some((_, place)) = called(op) => place,
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Value(_) => expr.span().start,
        _ => Location::empty(),
    }
}

fn unsupported(what: &str, place: Location) -> DataFusionError {
    error_at(place, format!("{what} is not supported in Spark's dialect"))
}

pub(crate) struct Lowering<'a> {
    environment: &'a Environment,
    /// Of the call whose template is being lowered, if one is.
    template_place: Option<Location>,
}

impl<'a> Lowering<'a> {
    pub(crate) fn new(environment: &'a Environment) -> Self {
        Self {
            environment,
            template_place: None,
        }
    }

    /// Lowers `expr`, whose parts are lowered already.
    pub(crate) fn lower(&self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Identifier(_)
            | Expr::CompoundIdentifier(_)
            | Expr::Value(_)
            | Expr::Interval(_) => {}
            Expr::Exists { .. }
            | Expr::Subquery(_)
            | Expr::Rollup(_)
            | Expr::Cube(_)
            | Expr::GroupingSets(_) => {}
            Expr::IsNull(inner)
            | Expr::IsNotNull(inner)
            | Expr::IsTrue(inner)
            | Expr::IsNotTrue(inner)
            | Expr::IsFalse(inner)
            | Expr::IsNotFalse(inner)
            | Expr::IsUnknown(inner)
            | Expr::IsNotUnknown(inner) => **inner = operand(take(inner)),
            Expr::Lambda(lambda) => *lambda.body = operand(take(&mut lambda.body)),
            _ => *expr = self.lowered(take(expr))?,
        }
        Ok(())
    }

    /// A call that an operator stands for. It is told at its first operand.
    fn operator(&self, name: &str, operands: Vec<Expr>) -> Result<Expr> {
        let place = operands.first().map_or(Location::empty(), place_of);
        self.apply(name, operands, self.template_place.unwrap_or(place))
    }

    fn negatable(&self, name: &str, operands: Vec<Expr>, is_negated: bool) -> Result<Expr> {
        let holds = self.operator(name, operands)?;
        if is_negated {
            self.operator("not", vec![holds])
        } else {
            Ok(holds)
        }
    }

    fn lowered(&self, expr: Expr) -> Result<Expr> {
        match expr {
            Expr::Nested(inner) => Ok(operand(*inner)),
            Expr::Function(function) => self.function(function),
            Expr::BinaryOp { left, op, right } if op == DISTINCT_FROM => {
                self.negatable("<=>", vec![*left, *right], true)
            }
            Expr::BinaryOp { left, op, right } => {
                self.operator(&op.to_string().to_lowercase(), vec![*left, *right])
            }
            Expr::UnaryOp { op, expr } => {
                let name = match op {
                    UnaryOperator::Minus => "negative",
                    UnaryOperator::Plus => "positive",
                    UnaryOperator::BitwiseNot => "~",
                    _ => "not",
                };
                self.operator(name, vec![*expr])
            }
            Expr::Between {
                expr,
                negated,
                low,
                high,
            } => self.negatable("between", vec![*expr, *low, *high], negated),
            Expr::InList {
                expr,
                list,
                negated,
            } => self.negatable("_in", [vec![*expr], list].concat(), negated),
            Expr::InSubquery {
                expr,
                subquery,
                negated,
            } => {
                let place = place_of(&expr);
                let expr = Box::new(operand(*expr));
                Ok(call(
                    "_in_query",
                    vec![Expr::InSubquery {
                        expr,
                        subquery,
                        negated,
                    }],
                    place,
                ))
            }
            Expr::Like {
                negated,
                any: false,
                expr,
                pattern,
                escape_char,
            } => self.negatable(
                "like",
                like_arguments(*expr, *pattern, escape_char),
                negated,
            ),
            Expr::ILike {
                negated,
                any: false,
                expr,
                pattern,
                escape_char,
            } => self.negatable(
                "ilike",
                like_arguments(*expr, *pattern, escape_char),
                negated,
            ),
            Expr::RLike {
                negated,
                expr,
                pattern,
                ..
            } => self.negatable("rlike", vec![*expr, *pattern], negated),
            Expr::Case {
                operand,
                conditions,
                else_result,
                case_token,
                ..
            } => {
                let mut arguments = Vec::new();
                for when in conditions {
                    arguments.push(match &operand {
                        Some(subject) => {
                            self.operator("=", vec![*subject.clone(), when.condition])?
                        }
                        None => when.condition,
                    });
                    arguments.push(when.result);
                }
                arguments.push(else_result.map_or_else(nodes::null, |result| *result));
                let place = self.template_place.unwrap_or(case_token.0.span.start);
                check_size(&arguments, place)?;
                self.apply("_case", arguments, place)
            }
            Expr::Cast {
                kind: CastKind::DoubleColon,
                expr,
                data_type,
                ..
            } => {
                let to = types::parse(&data_type.to_string())
                    .map_err(|reason| error_at(place_of(&expr), reason))?;
                self.operator("cast", vec![*expr, nodes::text(to.to_string())])
            }
            Expr::Tuple(values) => {
                let fields = values.into_iter().map(|value| (None, value));
                self.operator("named_struct", named_fields(fields.collect()))
            }
            Expr::CompoundFieldAccess { root, access_chain } => access_chain
                .into_iter()
                .try_fold(*root, |base, step| self.access(base, step)),
            other => Err(unsupported("this kind of expression", other.span().start)),
        }
    }

    fn access(&self, base: Expr, step: AccessExpr) -> Result<Expr> {
        match (base, step) {
            (Expr::Identifier(first), AccessExpr::Dot(Expr::Identifier(name))) => {
                Ok(Expr::CompoundIdentifier(vec![first, name]))
            }
            (Expr::CompoundIdentifier(parts), AccessExpr::Dot(Expr::Identifier(name))) => {
                Ok(Expr::CompoundIdentifier([parts, vec![name]].concat()))
            }
            (base, AccessExpr::Dot(Expr::Identifier(name))) => {
                self.operator("_item", vec![base, nodes::text(name.value)])
            }
            (base, AccessExpr::Subscript(Subscript::Index { index })) => {
                self.operator("_item", vec![base, index])
            }
            (base, _) => Err(unsupported("this kind of access", place_of(&base))),
        }
    }

    fn function(&self, mut function: Function) -> Result<Expr> {
        let name = name_of(&function);
        let place = self.template_place.unwrap_or(function.name.span().start);
        let is_ours = self.template_place.is_some();
        let is_pipelines = !is_ours && self.environment.function(&name).is_some();
        let definitions = overloads(&name).filter(|_| is_ours || !name.starts_with('_'));
        let is_aggregate = !is_pipelines
            && definitions
                .clone()
                .any(|found| matches!(found.definition.body, Body::Aggregate(_)));
        let arguments = take_arguments(&mut function, &name, place)?;
        if let Some((comparison @ ("like" | "ilike" | "not like" | "not ilike"), quantifier)) =
            name.rsplit_once(' ')
            && let [text, patterns @ ..] = &arguments[..]
        {
            return self.like_list(text, comparison, quantifier, patterns);
        }
        if is_ours && higher_order_function(&name).is_some() {
            return Ok(Expr::Function(nodes::function(
                nodes::quoted(&name),
                arguments.into_iter().map(operand).collect(),
            )));
        }
        if definitions.count() == 0 && !is_pipelines {
            return Err(unknown_function(&name, place));
        }
        if is_aggregate {
            return Ok(bare_call(
                &name,
                vec![aggregate(function, arguments)],
                place,
            ));
        }

        let has_clauses = matches!(&function.args, FunctionArguments::List(list)
            if !list.clauses.is_empty() || list.duplicate_treatment == Some(DuplicateTreatment::Distinct));
        if has_clauses
            || function.filter.is_some()
            || function.over.is_some()
            || function.null_treatment.is_some()
            || !function.within_group.is_empty()
        {
            return Err(error_at(
                place,
                format!("`{name}` is not an aggregate or window function"),
            ));
        }
        if is_pipelines {
            return Ok(call(
                "_component",
                [vec![nodes::text(name)], arguments].concat(),
                place,
            ));
        }
        self.apply(&name, arguments, place)
    }

    /// `LIKE ANY` or `LIKE ALL`. It goes by halves, so that a long list makes no deep expression.
    fn like_list(
        &self,
        text: &Expr,
        comparison: &str,
        quantifier: &str,
        patterns: &[Expr],
    ) -> Result<Expr> {
        if patterns.len() <= 1 {
            let name = comparison.trim_start_matches("not ");
            let operands = [std::slice::from_ref(text), patterns].concat();
            return self.negatable(name, operands, name != comparison);
        }
        let (first, second) = patterns.split_at(patterns.len() / 2);
        let halves = vec![
            self.like_list(text, comparison, quantifier, first)?,
            self.like_list(text, comparison, quantifier, second)?,
        ];
        check_size(&halves, place_of(text))?;
        self.operator(if quantifier == "all" { "and" } else { "or" }, halves)
    }

    /// A call of `name`, or its template with these `arguments`.
    fn apply(&self, name: &str, arguments: Vec<Expr>, place: Location) -> Result<Expr> {
        let mut fitting = overloads(name).filter(|found| found.signature.takes(arguments.len()));
        let template = fitting.find_map(|found| match found.definition.body {
            Body::Template(text) => Some(text),
            _ => None,
        });
        let Some(template) = template else {
            if arguments
                .iter()
                .any(|argument| matches!(argument, Expr::Lambda(_)))
            {
                return Err(unsupported(
                    &format!("`{name}` with these arguments"),
                    place,
                ));
            }
            return Ok(call(name, arguments, place));
        };

        let tokens = lexer::template_tokens(template)?;
        let mut expr = Parser::new(&Grammar)
            .with_tokens_with_locations(tokens)
            .parse_expr()?;
        let arguments = Vec::from_iter(arguments.into_iter().map(operand));
        let inner = Lowering {
            environment: self.environment,
            template_place: Some(place),
        };
        // An argument is put in once its place has been visited, so it is not lowered twice.
        let lowered = visit_expressions_mut(&mut expr, |part| {
            if let Some(argument) = argument_for(part, &arguments) {
                *part = argument.clone();
                return ControlFlow::Continue(());
            }
            inner
                .lower(part)
                .map_or_else(ControlFlow::Break, ControlFlow::Continue)
        });
        if let ControlFlow::Break(error) = lowered {
            return Err(error);
        }
        check_size(&expr, place)?;
        Ok(operand(expr))
    }
}

fn argument_for<'e>(placeholder: &Expr, arguments: &'e [Expr]) -> Option<&'e Expr> {
    let Expr::Value(ValueWithSpan {
        value: Value::Placeholder(name),
        ..
    }) = placeholder
    else {
        return None;
    };
    arguments.get(name[1..].parse::<usize>().ok()? - 1)
}

fn like_arguments(text: Expr, pattern: Expr, escape: Option<ValueWithSpan>) -> Vec<Expr> {
    [text, pattern]
        .into_iter()
        .chain(escape.map(Expr::Value))
        .collect()
}

fn unknown_function(name: &str, place: Location) -> DataFusionError {
    // Most unknown names are Spark's own, so only what could be a slip of the hand is suggested.
    let alike = public_names()
        .filter(|known| known.len().abs_diff(name.len()) <= 1 && known.get(..1) == name.get(..1));
    let help = match airlock_text::nearest(name, alike) {
        Some(known) => format!("did you mean `{known}`?"),
        None => "see the list of what is missing in docs/sql.md".into(),
    };
    error_at(
        place,
        format!("the function `{name}` is not supported in Spark's dialect; {help}"),
    )
}

fn take_arguments(function: &mut Function, name: &str, place: Location) -> Result<Vec<Expr>> {
    let listed = match &mut function.args {
        FunctionArguments::None => Vec::new(),
        FunctionArguments::List(list) => std::mem::take(&mut list.args),
        FunctionArguments::Subquery(_) => {
            return Err(unsupported("a subquery with no brackets of its own", place));
        }
    };
    let argument = |argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Ok(expr),
        FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "count" => {
            Ok(Expr::value(Value::Boolean(true)))
        }
        FunctionArg::Unnamed(_) => Err(unsupported(&format!("`*` in `{name}`"), place)),
        _ => Err(unsupported("a named argument", place)),
    };
    listed.into_iter().map(argument).collect()
}

/// The carrier, with the clauses of `function`.
fn aggregate(function: Function, arguments: Vec<Expr>) -> Expr {
    let mut carrier = nodes::function(
        Ident::with_quote('"', AGGREGATE),
        arguments.into_iter().map(operand).collect(),
    );
    if let (FunctionArguments::List(own), FunctionArguments::List(written)) =
        (&mut carrier.args, function.args)
    {
        own.duplicate_treatment = written.duplicate_treatment;
        own.clauses = written.clauses;
        if !function.within_group.is_empty() {
            own.clauses
                .push(FunctionArgumentClause::OrderBy(function.within_group));
        }
    }
    Expr::Function(Function {
        filter: function.filter,
        null_treatment: function.null_treatment,
        over: function.over,
        ..carrier
    })
}
