//! From text to tokens and a syntax tree, within limits.

use std::ops::ControlFlow;

use airlock_dataflow::{Failure, Result};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::diagnostics::invalid;
use crate::{SqlDialect, guards, spark};

/// Tokens of one text. Planning recurses as deep as an expression is long.
const MOST_TOKENS: usize = 100_000;

/// Planning time grows with the cube of an expression's depth, and each operator of a chain is a
/// level.
const MOST_LEVELS: usize = 256;

/// The tokens of `text`, without blanks and comments.
pub(crate) fn tokens(text: &str, dialect: SqlDialect) -> Result<Vec<TokenWithSpan>> {
    let tokens = match dialect {
        SqlDialect::DataFusion => Tokenizer::new(&GenericDialect, text)
            .tokenize_with_location()
            .map_err(ParserError::from),
        SqlDialect::Spark => spark::tokens(text),
    };
    let mut tokens = tokens.map_err(|error| invalid(text, &error))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    if tokens.len() > MOST_TOKENS {
        return Err(Failure::new(format!(
            "SQL may have {MOST_TOKENS} tokens at most"
        )));
    }
    Ok(tokens)
}

pub(crate) fn parser(tokens: &[TokenWithSpan], dialect: SqlDialect) -> Parser<'static> {
    let parser = match dialect {
        SqlDialect::DataFusion => Parser::new(&GenericDialect),
        SqlDialect::Spark => Parser::new(&spark::Grammar),
    };
    parser.with_tokens_with_locations(guards::bind_distinct_from(tokens))
}

/// Whether `tokens` start with these `keywords`.
pub(crate) fn starts_with(tokens: &[TokenWithSpan], keywords: &[Keyword]) -> bool {
    let mut tokens = tokens.iter().map(|token| &token.token);
    keywords
        .iter()
        .all(|keyword| matches!(tokens.next(), Some(Token::Word(word)) if word.keyword == *keyword))
}

struct Depth(usize);

impl ast::Visitor for Depth {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.0 += 1;
        if self.0 > MOST_LEVELS {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.0 -= 1;
        ControlFlow::Continue(())
    }
}

/// Refuses an expression that is too deep to plan.
pub(crate) fn check_depth(syntax: &impl ast::Visit) -> Result<(), ParserError> {
    match syntax.visit(&mut Depth(0)) {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(()) => Err(ParserError::ParserError(format!(
            "an expression may chain {MOST_LEVELS} operators at most; use IN, or group them in brackets"
        ))),
    }
}
