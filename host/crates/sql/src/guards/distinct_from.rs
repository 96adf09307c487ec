//! `a IS DISTINCT FROM b AND c` is `(a IS DISTINCT FROM b) AND c`.
//!
//! sqlparser takes all that follows `FROM` for the right side (datafusion#23692). So the words
//! become an operator that binds as `=` does.

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr};
use datafusion::sql::sqlparser::keywords::Keyword::{DISTINCT, FROM, IS, NOT, OVERLAPS};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::nodes::take;
use crate::syntax::starts_with;

/// What stands for `IS DISTINCT FROM`. DataFusion has no such operator.
pub(crate) const DISTINCT_FROM: BinaryOperator = BinaryOperator::Overlaps;

pub(crate) fn bind_distinct_from(mut tokens: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let mut bound = Vec::with_capacity(tokens.len());
    while let Some(first) = tokens.first() {
        let (token, length) = if starts_with(tokens, &[IS, DISTINCT, FROM]) {
            (Token::make_keyword("OVERLAPS"), 3)
        } else if starts_with(tokens, &[IS, NOT, DISTINCT, FROM]) {
            (Token::Spaceship, 4)
        } else if starts_with(tokens, &[OVERLAPS]) {
            // The user's own word can only be a name.
            (Token::make_word(&first.to_string(), Some('"')), 1)
        } else {
            (first.token.clone(), 1)
        };
        bound.push(TokenWithSpan::new(token, first.span));
        tokens = &tokens[length..];
    }
    bound
}

pub(super) fn restore(expr: &mut Expr) {
    if let Expr::BinaryOp { left, op, right } = expr
        && *op == DISTINCT_FROM
    {
        *expr = Expr::IsDistinctFrom(Box::new(take(left)), Box::new(take(right)));
    }
}
