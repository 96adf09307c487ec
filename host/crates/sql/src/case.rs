//! Names keep their case; but an unquoted one also matches in another case, where that is
//! unambiguous.
//!
//! This works on tokens. Changing the case of a word that is really a keyword or a function does no
//! harm.

use std::collections::{BTreeSet, HashMap};

use airlock_dataflow::Failure;
use arrow::datatypes::Schema;
use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::Named;

/// Each word, whether it defines an alias, and the word that qualifies it.
fn words(tokens: &mut [TokenWithSpan]) -> impl Iterator<Item = (&mut Word, bool, Option<String>)> {
    let mut last = Token::EOF;
    let mut before_last = Token::EOF;
    tokens
        .iter_mut()
        .filter(|token| !matches!(token.token, Token::Whitespace(_)))
        .filter_map(move |token| {
            let defines = matches!(&last, Token::Word(word) if word.keyword == Keyword::AS);
            let qualifier = if let (Token::Word(word), Token::Period) = (&before_last, &last) {
                Some(word.value.clone())
            } else {
                None
            };
            before_last = std::mem::replace(&mut last, token.token.clone());
            if let Token::Word(word) = &mut token.token {
                Some((word, defines, qualifier))
            } else {
                None
            }
        })
}

/// Spells each unquoted word as the one table, column or alias that it can mean.
pub(super) fn align(tokens: &mut [TokenWithSpan], tables: &Named) {
    let mut known: HashMap<String, BTreeSet<String>> = HashMap::new();
    let mut learn = |name: &str| {
        _ = known
            .entry(name.to_lowercase())
            .or_default()
            .insert(name.to_owned())
    };
    for (table, feed) in tables {
        table.to_vec().iter().for_each(|part| learn(part));
        Schema::flattened_fields(&feed.schema())
            .iter()
            .for_each(|field| learn(field.name()));
    }
    words(tokens)
        .filter(|(_, defines, _)| *defines)
        .for_each(|(word, ..)| learn(&word.value));
    for (word, ..) in words(tokens).filter(|(word, ..)| word.quote_style.is_none()) {
        // A word that is known as nothing else, such as a table's alias, is spelled as it first
        // was.
        let spellings = known
            .entry(word.value.to_lowercase())
            .or_insert_with(|| BTreeSet::from([word.value.clone()]));
        if let Some(only) = spellings.first().filter(|_| spellings.len() == 1) {
            word.value.clone_from(only);
        }
    }
}

fn missing_column(error: &DataFusionError) -> Option<(&Column, &[Column])> {
    let DataFusionError::SchemaError(error, _) = error.find_root() else {
        return None;
    };
    if let SchemaError::FieldNotFound {
        field,
        valid_fields,
    } = error.as_ref()
    {
        Some((field, valid_fields))
    } else {
        None
    }
}

/// Respells a column that was not found, if one other in its scope differs only in case. Tells
/// whether it did.
pub(super) fn mend(tokens: &mut [TokenWithSpan], error: &DataFusionError) -> bool {
    let Some((missing, present)) = missing_column(error) else {
        return false;
    };
    let alike = |column: &&Column| {
        column.name.to_lowercase() == missing.name.to_lowercase()
            && (missing.relation.is_none() || column.relation == missing.relation)
    };
    let spellings: BTreeSet<&String> = present
        .iter()
        .filter(alike)
        .map(|column| &column.name)
        .collect();
    let Some(only) = spellings
        .first()
        .filter(|only| spellings.len() == 1 && ***only != missing.name)
    else {
        return false;
    };
    let table = missing.relation.as_ref().map(|relation| relation.table());
    let is_it = |(word, defines, qualifier): &(&mut Word, bool, Option<String>)| {
        word.quote_style.is_none()
            && !defines
            && word.value == missing.name
            && qualifier.as_deref() == table
    };
    // Quoted, it is never respelled again, so this ends.
    words(tokens)
        .find(is_it)
        .map(|(word, ..)| {
            *word = Word {
                value: (*only).clone(),
                quote_style: Some('"'),
                keyword: Keyword::NoKeyword,
            }
        })
        .is_some()
}

pub(super) fn explain(error: DataFusionError) -> Failure {
    match missing_column(&error) {
        Some((missing, present)) => {
            let help = airlock_text::did_you_mean(
                &missing.name,
                present.iter().map(|column| column.name.as_str()),
            );
            Failure::new(format!(
                "there is no column `{}`; {help}",
                missing.flat_name()
            ))
        }
        None => error.into(),
    }
}
