//! `for_each`: components that are made once for each row of a list or a control table.

use airlock_hocon::{Entry, Fault, Faults, Keys, Kind, Origin, Value};
use serde_json::{Map, Value as Json};

/// Rows of one `for_each`.
pub const MOST_CONTROL_ROWS: usize = 1_000;
const SECRET: &str = "secret://";

/// A row, by the names of its columns.
pub type ControlRow = Map<String, Json>;

/// Where the rows come from.
pub(crate) enum Source {
    Listed(Vec<ControlRow>),
    /// A source component, but for its name and its type.
    Component(Value),
}

/// One entry of `for_each`.
pub(crate) struct ForEach {
    pub(crate) source: Source,
    templates: Vec<Value>,
}

fn read_rows(value: &Value) -> Result<Vec<ControlRow>, Fault> {
    let rows = value.list()?.into_iter().map(|row| match row.to_json() {
        Json::Object(cells) => Ok(cells),
        _ => Err(row.expected("an object")),
    });
    rows.collect()
}

impl ForEach {
    pub(crate) fn read_all(value: &Value, faults: &Faults) -> Vec<Self> {
        let entries = faults.keep(value.list()).into_iter().flatten();
        entries
            .filter_map(|entry| Self::read(Keys::new(entry, "an entry of `for_each`", faults)))
            .collect()
    }

    fn read(mut keys: Keys<'_>) -> Option<Self> {
        let templates = keys.required("components", Value::list);
        let source = match (keys.get("rows"), keys.get("from")) {
            (Some(rows), None) => read_rows(rows).map(Source::Listed),
            (None, Some(from)) => from.object().map(|_| Source::Component(from.clone())),
            _ => Err(keys
                .value()
                .fault("a `for_each` needs either `rows` or `from`")),
        };
        Some(Self {
            source: keys.faults().keep(source)?,
            templates: templates?.into_iter().cloned().collect(),
        })
    }

    /// Its components for each of `rows`.
    pub(crate) fn expand(&self, rows: &[ControlRow], faults: &Faults) -> Vec<Value> {
        if let Some(first) = self
            .templates
            .first()
            .filter(|_| rows.len() > MOST_CONTROL_ROWS)
        {
            let fault = first.fault(format!("a `for_each` may have {MOST_CONTROL_ROWS} rows"));
            faults.push(fault.help("split them among several runs, with a `query` and `--set`"));
            return Vec::new();
        }
        let mut components = Vec::new();
        for index in 0..rows.len() {
            let filler = Filler { rows, index };
            components.extend(
                self.templates
                    .iter()
                    .filter_map(|template| faults.keep(filler.value(template))),
            );
        }
        components
    }
}

/// Puts the cells of one row into templates. What it has put in is never looked at again.
struct Filler<'a> {
    rows: &'a [ControlRow],
    index: usize,
}

/// The text before the first `{{ row.NAME }}`, that name, and the text after.
fn split_at_placeholder(text: &str) -> Option<(&str, &str, &str)> {
    text.match_indices("{{").find_map(|(start, open)| {
        let (inner, after) = text[start + open.len()..].split_once("}}")?;
        Some((&text[..start], inner.trim().strip_prefix("row.")?, after))
    })
}

impl Filler<'_> {
    fn fault(&self, origin: &Origin, message: &str) -> Fault {
        Fault::at(
            origin,
            format!("row {} of `for_each`: {message}", self.index + 1),
        )
    }

    /// A column that only other rows have is null.
    fn cell(&self, column: &str, origin: &Origin) -> Result<&Json, Fault> {
        if let Some(cell) = self.rows[self.index].get(column) {
            return Ok(cell);
        }
        let columns = self
            .rows
            .iter()
            .flat_map(|row| row.keys())
            .map(String::as_str);
        if columns.clone().any(|known| known == column) {
            return Ok(&Json::Null);
        }
        let fault = Fault::at(
            origin,
            format!("the rows of `for_each` have no column `{column}`"),
        );
        Err(fault.help(airlock_text::did_you_mean(column, columns)))
    }

    fn text(&self, template: &str, origin: &Origin) -> Result<String, Fault> {
        let mut filled = String::new();
        let mut rest = template;
        while let Some((before, column, after)) = split_at_placeholder(rest) {
            filled += before;
            match self.cell(column, origin)? {
                Json::Null => {
                    return Err(self.fault(
                        origin,
                        &format!("`{column}` is null, so it cannot be part of a text"),
                    ));
                }
                Json::String(text) => filled += text,
                other => filled += &other.to_string(),
            }
            rest = after;
        }
        Ok(filled + rest)
    }

    fn value(&self, template: &Value) -> Result<Value, Fault> {
        let origin = &template.origin;
        let kind = match &template.kind {
            Kind::String(text) if split_at_placeholder(text).is_some() => {
                return self.filled(text, origin);
            }
            Kind::List(items) => Kind::List(
                items
                    .iter()
                    .map(|item| self.value(item))
                    .collect::<Result<_, _>>()?,
            ),
            Kind::Object(entries) => {
                let mut filled = airlock_hocon::Object::new();
                for (key, entry) in entries {
                    let value = self.value(&entry.value)?;
                    filled.insert(
                        self.text(key, &entry.key)?,
                        Entry {
                            key: entry.key.clone(),
                            value,
                        },
                    );
                }
                Kind::Object(filled)
            }
            other => other.clone(),
        };
        Ok(Value {
            kind,
            origin: origin.clone(),
        })
    }

    /// The value of a `template` that has a placeholder.
    fn filled(&self, template: &str, origin: &Origin) -> Result<Value, Fault> {
        let mut value = match split_at_placeholder(template) {
            Some(("", column, "")) => match self.cell(column, origin)? {
                Json::String(text) => Value::of_text(text, origin),
                other => Value::from_json(other, origin),
            },
            _ => Value::from_json(&self.text(template, origin)?.into(), origin),
        };
        // Whoever can write the control table must not get to send a secret somewhere.
        let mut names_secret = false;
        value.edit_strings(&mut |text, _| names_secret |= text.starts_with(SECRET));
        if names_secret {
            let fault = self.fault(
                origin,
                "a cell cannot be a `secret://` reference, or a part of one",
            );
            return Err(fault.help("write the reference in the component itself"));
        }
        Ok(value)
    }
}
