//! What only SQL Server needs.

use datafusion::sql::sqlparser::dialect::MsSqlDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

/// A name as a string, for the functions that look one up.
fn literal(name: &str) -> String {
    format!("N'{}'", name.replace('\'', "''"))
}

/// What must come before an INSERT in its batch, if one of `keys` is the identity column.
pub(crate) fn allow_identity<'a>(table: &str, keys: impl Iterator<Item = &'a str>) -> String {
    let keys: Vec<String> = keys.map(literal).collect();
    format!(
        "IF EXISTS (SELECT 1 FROM sys.identity_columns WHERE object_id = OBJECT_ID({}) AND name IN ({})) \
         SET IDENTITY_INSERT {table} ON; ",
        literal(table),
        keys.join(", ")
    )
}

/// A statement that fails if deleting rows of `table` would reach another table.
pub(crate) fn refuse_cascade(table: &str) -> String {
    format!(
        "IF EXISTS (SELECT 1 FROM sys.foreign_keys WHERE referenced_object_id = OBJECT_ID({}) \
         AND parent_object_id <> referenced_object_id AND delete_referential_action <> 0 AND is_disabled = 0) \
         THROW 50000, 'an overwrite would delete or change rows of another table, by the ON DELETE action of its foreign key; set `load_type: merge`', 1",
        literal(table)
    )
}

/// The tokens of `query` outside parentheses, and the opening ones of those.
fn outer_tokens(query: &str) -> Vec<TokenWithSpan> {
    let tokens = Tokenizer::new(&MsSqlDialect {}, query).tokenize_with_location();
    let mut tokens = tokens.unwrap_or_default();
    let mut depth = 0;
    tokens.retain(|found| {
        let is_outer = depth == 0 && !matches!(found.token, Token::Whitespace(_));
        depth += i64::from(found.token == Token::LParen) - i64::from(found.token == Token::RParen);
        is_outer
    });
    tokens
}

fn is(found: &TokenWithSpan, keyword: Keyword) -> bool {
    matches!(&found.token, Token::Word(word) if word.keyword == keyword)
}

/// The first token after a WITH clause. That will stand outside our parentheses, so it must be
/// nothing but `name [(…)] AS (…)` with commas between.
fn after_with(tokens: &[TokenWithSpan]) -> Option<&TokenWithSpan> {
    let mut tokens = tokens.iter().peekable();
    tokens.next_if(|found| is(found, Keyword::WITH))?;
    loop {
        tokens.next_if(|found| matches!(found.token, Token::Word(_)))?;
        tokens.next_if(|found| found.token == Token::LParen);
        tokens.next_if(|found| is(found, Keyword::AS))?;
        tokens.next_if(|found| found.token == Token::LParen)?;
        if tokens
            .next_if(|found| found.token == Token::Comma)
            .is_none()
        {
            return tokens.next();
        }
    }
}

fn offset_of(place: Location, text: &str) -> usize {
    let lines = text.split_inclusive('\n').take(place.line as usize - 1);
    let line_start: usize = lines.map(str::len).sum();
    let characters = text[line_start..].chars().take(place.column as usize - 1);
    line_start + characters.map(char::len_utf8).sum::<usize>()
}

/// `query` as its WITH clause and a derived table. Such a table can have no WITH, and an ORDER BY
/// only beside TOP or OFFSET.
pub(crate) fn as_derived_table(query: &str) -> (&str, String) {
    let tokens = outer_tokens(query);
    let start = after_with(&tokens).map_or(0, |first| offset_of(first.span.start, query));
    let has = |keyword| tokens.iter().any(|found| is(found, keyword));
    let is_bare_order = has(Keyword::ORDER)
        && ![Keyword::TOP, Keyword::OFFSET, Keyword::FOR]
            .into_iter()
            .any(has);
    let offset = if is_bare_order { "OFFSET 0 ROWS" } else { "" };
    (
        &query[..start],
        format!("({}\n{offset}) q", &query[start..]),
    )
}

#[cfg(test)]
mod tests {
    use datafusion::sql::sqlparser::parser::Parser;

    use crate::{Dialect, Relation};

    fn wrapped(query: &str) -> String {
        Relation::query(query)
            .unwrap()
            .select("*", Dialect::SqlServer)
    }

    #[test]
    fn a_with_clause_comes_first_and_an_order_gets_an_offset() {
        let sql = wrapped(
            ";WITH é (n) AS (SELECT 1),\n[b] AS (SELECT TOP 1 n FROM é) SELECT n FROM b ORDER BY n -- last",
        );
        assert_eq!(
            sql,
            "WITH é (n) AS (SELECT 1),\n[b] AS (SELECT TOP 1 n FROM é) SELECT * FROM (SELECT n FROM b ORDER BY n -- last\nOFFSET 0 ROWS) q"
        );
        Parser::parse_sql(&super::MsSqlDialect {}, &sql).unwrap();
        assert_eq!(
            wrapped("SELECT TOP 3 n FROM t ORDER BY n"),
            "SELECT * FROM (SELECT TOP 3 n FROM t ORDER BY n\n) q"
        );
    }

    #[test]
    fn a_statement_after_a_with_clause_stays_in_the_parentheses() {
        assert_eq!(
            wrapped("WITH a AS (SELECT 1 n) DELETE t SELECT 1"),
            "WITH a AS (SELECT 1 n) SELECT * FROM (DELETE t SELECT 1\n) q"
        );
    }
}
