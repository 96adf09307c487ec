//! The placeholders in a pipeline's texts.

use airlock_hocon::{Kind, Value};
use chrono::NaiveDate;

/// Puts `date` for `{{ ds }}` and `{{ ds_nodash }}` in every text of `config`.
pub fn fill_dates(config: &mut Value, date: NaiveDate) {
    config.edit_strings(&mut |text, _| {
        let mut pieces = text.split("{{");
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            filled += &match piece
                .split_once("}}")
                .map(|(name, rest)| (name.trim(), rest))
            {
                Some(("ds", rest)) => format!("{date}{rest}"),
                Some(("ds_nodash", rest)) => format!("{}{rest}", date.format("%Y%m%d")),
                _ => format!("{{{{{piece}"),
            };
        }
        *text = filled;
    });
}

/// Each name in `text` between `open` and `close`.
pub(crate) fn names_in<'a>(
    text: &'a str,
    open: &'a str,
    close: &'a str,
) -> impl Iterator<Item = &'a str> {
    text.split(open)
        .skip(1)
        .filter_map(move |rest| Some(rest.split_once(close)?.0.trim()))
}

fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_alphabetic() || first == '_')
}

/// What to write instead of the first placeholder in `text` that nothing will fill.
pub fn unfilled_placeholder(text: &str, has_dates: bool) -> Option<String> {
    if let Some(name) = names_in(text, "${", "}").find(|name| is_name(name.trim_start_matches('?')))
    {
        return Some(format!(
            "${{{name}}} is plain text within quotes and in a file of SQL; to fill it in, put it outside the quotes: \"text\"${{{name}}}\"text\""
        ));
    }
    let is_date = |name: &str| ["ds", "ds_nodash"].contains(&name);
    let name =
        names_in(text, "{{", "}}").find(|name| is_name(name) && !(has_dates && is_date(name)))?;
    let advice = if is_date(name) {
        "the run's date is filled in only within a component's `config`"
    } else if name.starts_with("row.") {
        "a row's cells are filled in only within the `components` of a `for_each`"
    } else {
        "write {{ ds }} or {{ ds_nodash }} for the run's date, or ${vars.name} outside the quotes for a setting"
    };
    Some(format!("{{{{ {name} }}}} is not filled in; {advice}"))
}

fn note_unfilled(value: &Value, has_dates: bool, notices: &mut Vec<String>) {
    match &value.kind {
        Kind::String(text) => {
            notices.extend(
                unfilled_placeholder(text, has_dates)
                    .map(|notice| format!("{}: {notice}", value.origin)),
            );
        }
        Kind::List(items) => items
            .iter()
            .for_each(|item| note_unfilled(item, has_dates, notices)),
        // In a regular expression's replacement, `${name}` is a group.
        Kind::Object(entries) => {
            for (_, entry) in entries.iter().filter(|(key, _)| *key != "replacement") {
                note_unfilled(&entry.value, has_dates, notices);
            }
        }
        _ => {}
    }
}

/// A notice for each text in the `catalog` or a component's `config` with a placeholder that stays
/// as it is.
pub(crate) fn unfilled_notices(root: &Value) -> Vec<String> {
    let mut notices = Vec::new();
    root.get("catalog")
        .inspect(|catalog| note_unfilled(catalog, false, &mut notices));
    let components = root
        .get("components")
        .and_then(|components| components.list().ok());
    for config in components
        .into_iter()
        .flatten()
        .filter_map(|component| component.get("config"))
    {
        note_unfilled(config, true, &mut notices);
    }
    notices.sort();
    notices.dedup();
    notices
}
