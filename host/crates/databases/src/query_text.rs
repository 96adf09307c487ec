//! Keeping a user's `query` inside the parentheses that we put it in.

use airlock_dataflow::{Failure, Result};
use datafusion::sql::sqlparser::dialect::{
    self, BigQueryDialect, GenericDialect, MsSqlDialect, PostgreSqlDialect, SQLiteDialect,
    SnowflakeDialect,
};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use crate::Dialect;

/// Fails if a server could take `text` for more than one subquery.
pub(crate) fn check_one_query(text: &str, dialect: Option<Dialect>) -> Result<()> {
    let rules: &dyn dialect::Dialect = match dialect {
        // DuckDB has PostgreSQL's scanner.
        Some(Dialect::Postgres | Dialect::DuckDb) => &PostgreSqlDialect {},
        Some(Dialect::Sqlite) => &SQLiteDialect {},
        Some(Dialect::BigQuery) => &BigQueryDialect,
        Some(Dialect::Snowflake) => &SnowflakeDialect,
        Some(Dialect::SqlServer) => &MsSqlDialect {},
        None => &GenericDialect,
    };
    // Servers differ in whether a lone carriage return ends a comment, so it has to hold both ways.
    for text in [text.replace('\r', " "), text.replace('\r', "\n")] {
        let tokens = Tokenizer::new(rules, &text).tokenize();
        let tokens = tokens.unwrap_or_else(|_| punctuation(&text));
        if tokens.contains(&Token::SemiColon) {
            return Err(Failure::new(
                "`query` must be one query, with no `;` before its end",
            ));
        }
        if dialect.is_some() && closes_too_much(&tokens) {
            return Err(Failure::new("`query` has a `)` that closes nothing"));
        }
    }
    Ok(())
}

/// Where strings and comments cannot be made out, all of it counts.
fn punctuation(text: &str) -> Vec<Token> {
    let tokens = text.chars().filter_map(|character| match character {
        ';' => Some(Token::SemiColon),
        '(' => Some(Token::LParen),
        ')' => Some(Token::RParen),
        _ => None,
    });
    tokens.collect()
}

/// SQL Server needs no `;` between statements.
fn closes_too_much(tokens: &[Token]) -> bool {
    let depth = tokens.iter().try_fold(0_usize, |depth, token| match token {
        Token::LParen => Some(depth + 1),
        Token::RParen => depth.checked_sub(1),
        _ => Some(depth),
    });
    depth.is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_statement_is_found_in_each_hiding_place() {
        for (dialect, text) in [
            (Dialect::DuckDb, "select 1 --\r; delete from t"),
            (Dialect::Sqlite, "select 1 --\r'\n; delete from t --'"),
            (
                Dialect::SqlServer,
                "select 1 a) q delete t select * from (select 1 a",
            ),
            (Dialect::SqlServer, "select 1 [']; delete t --'"),
            (Dialect::BigQuery, "select '\\''; delete t where true --'"),
        ] {
            assert!(check_one_query(text, Some(dialect)).is_err(), "{text}");
        }
    }

    #[test]
    fn punctuation_in_strings_and_comments_is_text() {
        let text = "select ';)' -- a; b)\r\nfrom (select 1) t /* ; */";
        for (_, dialect) in Dialect::NAMED {
            check_one_query(text, Some(dialect)).unwrap();
        }
    }
}
