//! From text to tokens and a syntax tree, within limits.

use std::ops::ControlFlow;

use airlock_dataflow::{Failure, Result};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

/// Tokens of one text. Planning recurses as deep as an expression is long.
const MOST_TOKENS: usize = 100_000;

pub(crate) fn tokens(text: &str) -> Result<Vec<TokenWithSpan>> {
    let tokens = Tokenizer::new(&GenericDialect, text)
        .tokenize_with_location()
        .map_err(invalid)?;
    if tokens
        .iter()
        .filter(|token| !matches!(token.token, Token::Whitespace(_)))
        .count()
        > MOST_TOKENS
    {
        return Err(Failure::new(format!(
            "SQL may have {MOST_TOKENS} tokens at most"
        )));
    }
    Ok(tokens)
}

/// Planning time grows with the cube of an expression's depth, and each operator of a chain is a level.
pub(crate) fn shallow<T: ast::Visit>(syntax: T) -> Result<T> {
    const MOST_LEVELS: usize = 256;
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
    let too_deep = || {
        format!(
            "an expression may chain {MOST_LEVELS} operators at most; use IN, or group them in brackets"
        )
    };
    syntax
        .visit(&mut Depth(0))
        .continue_value()
        .map(|()| syntax)
        .ok_or_else(|| Failure::new(too_deep()))
}

pub(crate) fn invalid(error: impl std::fmt::Display) -> Failure {
    Failure::new(format!(
        "the SQL is not valid: {}",
        error.to_string().trim_start_matches("sql parser error: ")
    ))
}

pub(crate) fn parser(tokens: &[TokenWithSpan]) -> Parser<'static> {
    Parser::new(&GenericDialect).with_tokens_with_locations(tokens.to_vec())
}
