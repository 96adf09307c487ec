//! The placeholders in a pipeline's texts.

use airlock_hocon::Value;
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
