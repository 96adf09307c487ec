//! What `host sql` may be asked.

use airlock_dataflow::{Failure, Result};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::query::starts_a_query;
use crate::syntax::{starts_with, tokens};
use crate::{Environment, Query};

/// A query, or a question about tables or a query. None of them writes.
pub enum Statement {
    /// Its rows.
    Query(Query),
    /// `EXPLAIN`: its plan.
    Explain(Query),
    /// `DESCRIBE`: the columns of a query, or of one that reads a whole table.
    Describe(Query),
    /// `SHOW TABLES`, of one schema or of all.
    ShowTables(Option<String>),
}

impl Statement {
    /// Anything else is refused.
    pub fn parse(text: &str, environment: &Environment) -> Result<Self> {
        let mut tokens = tokens(text, environment.dialect)?;
        if starts_with(&tokens, &[Keyword::SHOW]) {
            return show(&tokens);
        }
        if starts_with(&tokens, &[Keyword::EXPLAIN]) {
            tokens.remove(0);
            return Query::of_tokens(text, tokens, environment).map(Self::Explain);
        }
        if !starts_with(&tokens, &[Keyword::DESCRIBE]) && !starts_with(&tokens, &[Keyword::DESC]) {
            return Query::of_tokens(text, tokens, environment).map(Self::Query);
        }

        tokens.remove(0);
        let has_kind =
            starts_with(&tokens, &[Keyword::TABLE]) || starts_with(&tokens, &[Keyword::QUERY]);
        if has_kind
            && tokens
                .get(1)
                .is_some_and(|next| next.token != Token::Period)
        {
            tokens.remove(0);
        }
        if !starts_a_query(&tokens) {
            let start = [
                Token::make_keyword("SELECT"),
                Token::Mul,
                Token::make_keyword("FROM"),
            ];
            tokens.splice(0..0, start.map(TokenWithSpan::wrap));
        }
        Query::of_tokens(text, tokens, environment).map(Self::Describe)
    }
}

fn show(tokens: &[TokenWithSpan]) -> Result<Statement> {
    let mut rest: Vec<&Token> = tokens.iter().skip(2).map(|token| &token.token).collect();
    rest.pop_if(|last| **last == Token::SemiColon);
    match rest[..] {
        _ if !starts_with(tokens, &[Keyword::SHOW, Keyword::TABLES]) => {}
        [] => return Ok(Statement::ShowTables(None)),
        [Token::Word(word), Token::Word(schema)]
            if matches!(word.keyword, Keyword::IN | Keyword::FROM) =>
        {
            return Ok(Statement::ShowTables(Some(schema.value.clone())));
        }
        _ => {}
    }
    Err(Failure::new(
        "write SHOW TABLES, or SHOW TABLES IN and a schema",
    ))
}
