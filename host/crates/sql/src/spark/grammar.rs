//! Spark's syntax, where it is not sqlparser's. What is special to one function becomes a plain
//! call.

use std::any::TypeId;

use arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, LambdaFunction, LambdaFunctionParameter, LambdaSyntax, ObjectName,
    OneOrManyWithParens, Value,
};
use datafusion::sql::sqlparser::dialect::{Dialect, Precedence, SparkSqlDialect};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::intervals::{self, Length};
use super::types::{self, TypeReader};
use crate::nodes;
use crate::syntax::starts_with;

type Parsed = Result<Expr, ParserError>;

/// Between `+` and `&`, where Spark has its shifts.
const SHIFT_PRECEDENCE: u8 = 25;

#[derive(Debug)]
pub(crate) struct Grammar;

macro_rules! supported {
    ($($feature:ident),* $(,)?) => {$(
        fn $feature(&self) -> bool {
            true
        }
    )*};
}

impl Dialect for Grammar {
    fn dialect(&self) -> TypeId {
        TypeId::of::<SparkSqlDialect>()
    }

    fn is_identifier_start(&self, c: char) -> bool {
        SparkSqlDialect.is_identifier_start(c)
    }

    fn is_identifier_part(&self, c: char) -> bool {
        SparkSqlDialect.is_identifier_part(c)
    }

    supported!(
        supports_bang_not_operator,
        supports_cte_without_as,
        supports_filter_during_aggregation,
        supports_group_by_expr,
        supports_group_by_with_modifier,
        supports_left_associative_joins_without_parens,
        supports_long_type_as_bigint,
        supports_order_by_all,
        supports_parens_around_table_factor,
        supports_select_item_multi_column_alias,
        supports_select_wildcard_except,
        supports_values_as_table_factor,
        supports_window_function_null_treatment_arg,
    );

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        Some(Ok(match &parser.peek_token_ref().token {
            Token::CustomBinaryOperator(name) if name == "div" => {
                self.prec_value(Precedence::MulDivModOp)
            }
            Token::CustomBinaryOperator(_) => SHIFT_PRECEDENCE,
            Token::StringConcat => self.prec_value(Precedence::PlusMinus),
            _ => return None,
        }))
    }

    fn parse_infix(&self, parser: &mut Parser, text: &Expr, _: u8) -> Option<Parsed> {
        let form = like_list(parser)?;
        let patterns =
            parser.parse_parenthesized(|list| list.parse_comma_separated(Parser::parse_expr));
        Some(patterns.map(|patterns| plain_call(form, [vec![text.clone()], patterns].concat())))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Parsed> {
        if let Some(parameters) = lambda_parameters(parser) {
            return Some(lambda(parser, parameters));
        }
        let [first, second] = parser.peek_tokens_with_location();
        let word = match (first.token, &second.token) {
            (Token::Minus, Token::Number(digits, _)) => {
                parser.advance_token();
                parser.advance_token();
                return Some(Ok(Expr::value(
                    Value::Number(format!("-{digits}"), false).with_span(first.span),
                )));
            }
            (Token::Word(word), _) if word.quote_style.is_none() => word,
            _ => return None,
        };
        let name = Ident::with_span(first.span, word.value.to_lowercase());
        match (name.value.as_str(), second.token) {
            (
                "interval",
                Token::Number(..) | Token::SingleQuotedString(_) | Token::Minus | Token::Plus,
            ) => {
                parser.advance_token();
                Some(intervals::parse(parser))
            }
            (_, Token::SingleQuotedString(text)) => {
                let data_type = types::simple(&name.value).filter(types::is_datetime)?;
                parser.advance_token();
                parser.advance_token();
                let name = Ident::with_span(first.span, "cast");
                Some(Ok(cast(name, nodes::text(text), &data_type)))
            }
            ("not" | "case", _) => None,
            ("exists", _) if starts_a_subquery(parser) => None,
            (_, Token::LParen) => {
                parser.advance_token();
                Some(call(parser, name))
            }
            _ => None,
        }
    }
}

/// Takes `[NOT] LIKE ANY` or the like, if that and a list come. Gives those words as one name.
fn like_list(parser: &mut Parser<'_>) -> Option<Ident> {
    let tokens: [_; 4] = parser.peek_tokens_with_location();
    let negation = usize::from(starts_with(&tokens, &[Keyword::NOT]));
    let is_one_of = |ahead: usize, words: &[Keyword]| {
        words
            .iter()
            .any(|word| starts_with(&tokens[negation + ahead..], &[*word]))
    };
    if !is_one_of(0, &[Keyword::LIKE, Keyword::ILIKE])
        || !is_one_of(1, &[Keyword::ANY, Keyword::SOME, Keyword::ALL])
        || tokens[negation + 2].token != Token::LParen
    {
        return None;
    }
    let words = Vec::from_iter((0..negation + 2).map(|_| parser.next_token().to_string()));
    Some(Ident::with_span(
        tokens[0].span,
        words.join(" ").to_lowercase(),
    ))
}

fn starts_a_subquery(parser: &Parser<'_>) -> bool {
    let [_, _, third] = parser.peek_tokens_with_location();
    let third = [third];
    third[0].token == Token::LParen
        || [Keyword::SELECT, Keyword::WITH]
            .iter()
            .any(|word| starts_with(&third, &[*word]))
}

/// Takes `x ->` or `(x, y) ->`, if that comes.
fn lambda_parameters(parser: &mut Parser<'_>) -> Option<Vec<Ident>> {
    let is_listed = parser.peek_token_ref().token == Token::LParen;
    let mut ahead = usize::from(is_listed);
    let mut names = Vec::new();
    loop {
        let Token::Word(word) = &parser.peek_nth_token_ref(ahead).token else {
            return None;
        };
        // Quoted, it keeps its case, as the names in its body do.
        names.push(nodes::quoted(&word.value));
        ahead += 1;
        if !is_listed {
            break;
        }
        ahead += 1;
        match parser.peek_nth_token_ref(ahead - 1).token {
            Token::Comma => {}
            Token::RParen => break,
            _ => return None,
        }
    }
    if parser.peek_nth_token_ref(ahead).token != Token::Arrow {
        return None;
    }
    (0..=ahead).for_each(|_| parser.advance_token());
    Some(names)
}

fn lambda(parser: &mut Parser<'_>, names: Vec<Ident>) -> Parsed {
    let parameters = names.into_iter().map(|name| LambdaFunctionParameter {
        name,
        data_type: None,
    });
    Ok(Expr::Lambda(LambdaFunction {
        params: OneOrManyWithParens::Many(parameters.collect()),
        body: Box::new(parser.parse_expr()?),
        syntax: LambdaSyntax::Arrow,
    }))
}

fn plain_call(name: Ident, arguments: Vec<Expr>) -> Expr {
    Expr::Function(nodes::function(name, arguments))
}

/// The type goes as Arrow writes it.
fn cast(name: Ident, value: Expr, to: &DataType) -> Expr {
    plain_call(name, vec![value, nodes::text(to.to_string())])
}

/// What follows the name of a function.
fn call(parser: &mut Parser<'_>, mut name: Ident) -> Parsed {
    let arguments = match name.value.as_str() {
        "cast" | "try_cast" => {
            return parser.parse_parenthesized(|parser| {
                let value = parser.parse_expr()?;
                parser.expect_keyword_is(Keyword::AS)?;
                Ok(cast(
                    name.clone(),
                    value,
                    &TypeReader::new(parser).data_type()?,
                ))
            });
        }
        "extract" => parser.parse_parenthesized(extract)?,
        "position" => parser.parse_parenthesized(|parser| separated(parser, &[Keyword::IN]))?,
        "substring" | "substr" => parser
            .parse_parenthesized(|parser| separated(parser, &[Keyword::FROM, Keyword::FOR]))?,
        "overlay" => parser.parse_parenthesized(|parser| {
            separated(parser, &[Keyword::PLACING, Keyword::FROM, Keyword::FOR])
        })?,
        "trim" => parser.parse_parenthesized(|parser| trim(parser, &mut name))?,
        "struct" if parser.consume_tokens(&[Token::LParen, Token::Mul, Token::RParen]) => {
            Vec::new()
        }
        "struct" => {
            name.value = "named_struct".into();
            parser.parse_parenthesized(struct_fields)?
        }
        "timestampadd" | "dateadd" | "date_add" if starts_with_unit(parser) => {
            name.value = "timestampadd".into();
            parser.parse_parenthesized(unit_and_two)?
        }
        "timestampdiff" | "datediff" | "date_diff" | "timediff" if starts_with_unit(parser) => {
            name.value = "timestampdiff".into();
            parser.parse_parenthesized(unit_and_two)?
        }
        _ => return parser.parse_function(ObjectName::from(vec![name])),
    };
    Ok(plain_call(name, arguments))
}

fn extract(parser: &mut Parser<'_>) -> Result<Vec<Expr>, ParserError> {
    let field = parser.parse_identifier()?;
    parser.expect_keyword_is(Keyword::FROM)?;
    Ok(vec![nodes::text(field.value), parser.parse_expr()?])
}

/// Arguments with these `words`, or with commas, between them.
fn separated(parser: &mut Parser<'_>, words: &[Keyword]) -> Result<Vec<Expr>, ParserError> {
    // No predicate, so that `IN` ends it.
    let precedence = Grammar.prec_value(Precedence::Between);
    let mut arguments = vec![parser.parse_subexpr(precedence)?];
    let mut words = words.iter();
    while words.next().is_some_and(|word| parser.parse_keyword(*word))
        || parser.consume_token(&Token::Comma)
    {
        arguments.push(parser.parse_subexpr(precedence)?);
    }
    Ok(arguments)
}

/// `[BOTH | LEADING | TRAILING] [characters] FROM text`. The characters come first.
fn trim(parser: &mut Parser<'_>, name: &mut Ident) -> Result<Vec<Expr>, ParserError> {
    match parser.parse_one_of_keywords(&[Keyword::BOTH, Keyword::LEADING, Keyword::TRAILING]) {
        Some(Keyword::LEADING) => name.value = "ltrim".into(),
        Some(Keyword::TRAILING) => name.value = "rtrim".into(),
        _ => {}
    }
    _ = parser.parse_keyword(Keyword::FROM);
    separated(parser, &[Keyword::FROM])
}

/// The arguments of `named_struct` for those of `struct`.
fn struct_fields(parser: &mut Parser<'_>) -> Result<Vec<Expr>, ParserError> {
    let fields = parser.parse_comma_separated(|parser| {
        let value = parser.parse_expr()?;
        let is_named = parser.parse_keyword(Keyword::AS);
        let name = is_named.then(|| parser.parse_identifier()).transpose()?;
        Ok((name.map(|name| name.value), value))
    })?;
    Ok(named_fields(fields))
}

/// A field with no name is called after its column, or else after its place.
pub(super) fn named_fields(fields: Vec<(Option<String>, Expr)>) -> Vec<Expr> {
    let mut arguments = Vec::new();
    for (place, (name, value)) in fields.into_iter().enumerate() {
        let column = match &value {
            Expr::Identifier(name) => Some(name.value.clone()),
            Expr::CompoundIdentifier(parts) => parts.last().map(|name| name.value.clone()),
            _ => None,
        };
        arguments.push(nodes::text(
            name.or(column)
                .unwrap_or_else(|| format!("col{}", place + 1)),
        ));
        arguments.push(value);
    }
    arguments
}

/// Whether three arguments come, of which the first is a unit. With two, `day` is a column.
fn starts_with_unit(parser: &Parser<'_>) -> bool {
    let unit = parser.peek_nth_token_ref(1).to_string().to_lowercase();
    if Length::of_unit(&unit).is_none() && unit != "quarter" {
        return false;
    }
    let mut depth = 0;
    let mut commas = 0;
    for ahead in 0.. {
        match parser.peek_nth_token_ref(ahead).token {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::Comma if depth == 1 => commas += 1,
            Token::EOF => depth = 0,
            _ => {}
        }
        if depth == 0 {
            break;
        }
    }
    commas == 2
}

fn unit_and_two(parser: &mut Parser<'_>) -> Result<Vec<Expr>, ParserError> {
    let mut arguments = vec![nodes::text(parser.parse_identifier()?.value)];
    parser.expect_token(&Token::Comma)?;
    arguments.extend(parser.parse_comma_separated(Parser::parse_expr)?);
    Ok(arguments)
}
