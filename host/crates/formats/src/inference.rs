//! What records show of their columns, and the table that follows from it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use airlock_contract::ExtraColumns;
use airlock_values::{DateOrder, DecimalMark, Profile, Spelling};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use indexmap::IndexMap;
use serde_json::{Value as Json, json};

use crate::expected::nearest_type;
use crate::inferred_type::{InferredType, MOST_FIELDS};
use crate::{Error, Options};

/// About how many of a column's cells are numbers or dates, and how many are words.
#[derive(Clone, Debug, Default)]
pub(crate) struct Mixture {
    pub(crate) values: u64,
    pub(crate) words: u64,
    /// As a message shows it.
    pub(crate) first_word: Option<String>,
}

impl Mixture {
    fn merge(&mut self, later: Self) {
        self.values += later.values;
        self.words += later.words;
        self.first_word = self.first_word.take().or(later.first_word);
    }

    /// The word that makes text of a column of mostly numbers or dates: a total, or a stand-in for
    /// null.
    fn stray_word(&self) -> Option<&str> {
        self.first_word
            .as_deref()
            .filter(|_| self.values > self.words)
    }
}

/// What some records show of their columns.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub(crate) columns: IndexMap<String, InferredType>,
    /// Whether the columns come from a header, so that every record has them all and letter case
    /// may vary.
    pub(crate) from_header: bool,
    /// The columns whose header cell is empty.
    pub(crate) unnamed: BTreeSet<String>,
    /// By column.
    pub(crate) mixtures: HashMap<String, Mixture>,
    pub(crate) delimiters: BTreeSet<u8>,
    pub(crate) records: u64,
    /// What the user should know of how the file is read.
    pub notices: BTreeSet<String>,
}

/// A file's schema, and how each of its columns is spelled.
#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    /// The declared columns, then the others.
    pub schema: SchemaRef,
    pub(crate) spellings: HashMap<String, Spelling>,
    /// Columns with no name and, as far as was seen, no values.
    pub(crate) ignored: BTreeSet<String>,
}

impl Table {
    /// What was found of its columns, for a process that is to read some of the same files.
    pub fn to_json(&self) -> Json {
        let mut spellings = serde_json::Map::new();
        for (name, spelling) in &self.spellings {
            let has_point = spelling.decimal.map(|mark| mark == DecimalMark::Point);
            let is_day_first = spelling.order.map(|order| order == DateOrder::DayFirst);
            spellings.insert(
                name.clone(),
                json!([has_point, spelling.dots_in_doubt, is_day_first]),
            );
        }
        json!({"spellings": spellings, "ignored": self.ignored})
    }

    /// The table of `schema` that gave `json`, read with the same `options`.
    pub fn from_json(json: &Json, schema: &SchemaRef, options: &Options) -> Self {
        let mut spellings = HashMap::new();
        for field in schema.fields() {
            let found = &json["spellings"][field.name()];
            spellings.insert(
                field.name().clone(),
                spelling_from_json(found, &options.spelling),
            );
        }
        let ignored = json["ignored"].as_array().into_iter().flatten();
        let ignored = ignored.filter_map(|name| Some(name.as_str()?.to_owned()));
        Self {
            schema: Arc::clone(schema),
            spellings,
            ignored: ignored.collect(),
        }
    }
}

/// The one of `names` that is `wanted`; failing that, the only one that differs just in case, or
/// else in spaces too.
pub(crate) fn matching<'a>(
    wanted: &str,
    names: impl Iterator<Item = &'a str> + Clone,
) -> Option<usize> {
    let exact = names.clone().position(|name| name == wanted);
    exact
        .or_else(|| only_match(wanted, names.clone(), str::to_lowercase))
        .or_else(|| only_match(wanted, names, without_separators))
}

/// The place of the one name that is `wanted` once both are normalized. None if there are several.
fn only_match<'a>(
    wanted: &str,
    names: impl Iterator<Item = &'a str>,
    normalize: fn(&str) -> String,
) -> Option<usize> {
    let wanted = normalize(wanted);
    let mut found = names
        .enumerate()
        .filter(|(_, name)| normalize(name) == wanted);
    let (index, _) = found.next()?;
    found.next().is_none().then_some(index)
}

fn without_separators(name: &str) -> String {
    name.to_lowercase().replace([' ', '_', '-', '\u{a0}'], "")
}

/// For each of `wanted`, its place among `names`. A name that is wanted exactly serves no other.
pub(crate) fn match_all(wanted: &[&str], names: &[&str]) -> Vec<Option<usize>> {
    /// Stands for a name that has its match, so that the others keep their places.
    const TAKEN: &str = "\0";
    let free = names
        .iter()
        .map(|name| if wanted.contains(name) { TAKEN } else { name });
    let mut free: Vec<&str> = free.collect();
    let mut places = Vec::new();
    for name in wanted {
        let exact = names.iter().position(|known| known == name);
        let place = exact.or_else(|| matching(name, free.iter().copied()));
        if let Some(index) = place {
            free[index] = TAKEN;
        }
        places.push(place);
    }
    places
}

impl Survey {
    /// How many records it has seen.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// The names in the header, if the columns come from one.
    pub fn header(&self) -> Option<Vec<&str>> {
        self.from_header.then(|| {
            self.columns
                .keys()
                .filter(|name| !self.unnamed.contains(*name))
                .map(String::as_str)
                .collect()
        })
    }

    /// A name that only one of two headers has.
    pub fn odd_name<'a>(first: &[&'a str], second: &[&'a str]) -> Option<&'a str> {
        let lacking = |wanted: &[&'a str], names| {
            Some(wanted[match_all(wanted, names).iter().position(Option::is_none)?])
        };
        lacking(first, second).or_else(|| lacking(second, first))
    }

    /// Whether any column's type has to be inferred, which takes every record.
    pub fn needs_all_records(&self, options: &Options) -> bool {
        // With no header, any record may bring a new column.
        if !self.from_header {
            return options.declared.extra_columns != ExtraColumns::Drop;
        }
        let mut undeclared = self
            .columns
            .iter()
            .filter(|(name, _)| options.declared.fields.find(name).is_none());
        options.infers_types()
            && undeclared.any(|(_, shape)| matches!(shape, InferredType::Cells(_)))
    }

    /// Adds what `later` records show.
    pub fn merge(&mut self, mut later: Survey) -> Result<(), Error> {
        self.records += later.records;
        let names: Vec<&str> = later.columns.keys().map(String::as_str).collect();
        let places = match later.from_header {
            true => match_all(
                &names,
                &self.columns.keys().map(String::as_str).collect::<Vec<_>>(),
            ),
            false => names
                .iter()
                .map(|name| self.columns.get_index_of(*name))
                .collect(),
        };
        for ((name, shape), place) in later.columns.into_iter().zip(places) {
            if let Some(mixture) = later.mixtures.remove(&name) {
                let known = place.and_then(|place| self.columns.get_index(place));
                let known_name = known.map_or(&name, |(known_name, _)| known_name);
                self.mixtures
                    .entry(known_name.clone())
                    .or_default()
                    .merge(mixture);
            }
            match place {
                Some(place) => self.columns[place].merge(shape),
                None => _ = self.columns.insert(name, shape),
            }
        }
        self.from_header |= later.from_header;
        self.unnamed.extend(later.unnamed);
        self.delimiters.extend(later.delimiters);
        self.notices.extend(later.notices);
        if self
            .columns
            .values()
            .map(InferredType::fields)
            .sum::<usize>()
            > MOST_FIELDS
        {
            let advice = "if an object's keys are data, declare it as a map in `output_schema`";
            return Err(Error::new(format!(
                "it has more than {MOST_FIELDS} different fields; {advice}"
            )));
        }
        Ok(())
    }

    fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.columns.values().filter_map(|shape| {
            if let InferredType::Cells(profile) = shape {
                Some(profile)
            } else {
                None
            }
        })
    }

    /// What a column's own cells prove counts first, then what all other columns agree on.
    fn spelling(&self, profile: Option<&Profile>, stated: &Spelling) -> Spelling {
        fn unanimous<T: PartialEq>(mut votes: impl Iterator<Item = T>) -> Option<T> {
            votes
                .next()
                .filter(|first| votes.all(|vote| vote == *first))
        }
        let mut spelling = Spelling {
            dots_in_doubt: self.delimiters.contains(&b';'),
            ..stated.clone()
        };
        let Some(profile) = profile else {
            return spelling;
        };
        spelling.order = profile
            .order()
            .or_else(|| unanimous(self.profiles().filter_map(Profile::order)));
        // Files with different delimiters say nothing of one another's numbers.
        if stated.decimal.is_none() && (self.delimiters.len() < 2 || profile.ambiguous().is_none())
        {
            let others = unanimous(self.profiles().filter_map(Profile::decimal));
            spelling.decimal = profile.decimal().or(others
                .filter(|mark| *mark == DecimalMark::Point || !self.delimiters.contains(&b',')));
        }
        spelling
    }

    fn inferred(
        &self,
        profile: &Profile,
        spelling: &mut Spelling,
        stated: &Spelling,
    ) -> Result<DataType, String> {
        if stated.decimal.is_none() && profile.has_only_addresses() {
            return Ok(DataType::Utf8);
        }
        // Among commas, "1,5" is as likely a list as a number.
        if stated.decimal.is_none()
            && spelling.decimal == Some(DecimalMark::Comma)
            && self.delimiters.iter().eq(b",")
        {
            return Ok(DataType::Utf8);
        }
        if spelling.decimal.is_none()
            && !spelling.dots_in_doubt
            && profile.ambiguous().is_some_and(|cell| !cell.contains(','))
        {
            spelling.decimal = Some(DecimalMark::Point);
        }
        profile.data_type(spelling)
    }

    /// Decides the schema. A declared column that a header lacks is left out, for the contract to
    /// report.
    pub fn settle(&mut self, options: &Options) -> Result<Table, Error> {
        let mut table = Table {
            schema: Arc::new(Schema::empty()),
            spellings: HashMap::new(),
            ignored: BTreeSet::new(),
        };
        let declared = &options.declared.fields;
        let undeclared = self
            .columns
            .iter()
            .filter(|(name, _)| declared.find(name).is_none());
        let undeclared = Vec::from_iter(undeclared);
        let mut fields = Vec::new();
        for field in declared {
            let shape = self.columns.get(field.name());
            if shape.is_none() && !self.columns.is_empty() {
                // A column that is left out here is reported as missing by the contract.
                let others = undeclared.iter().map(|(name, _)| name.as_str());
                let is_misspelt = airlock_text::nearest(field.name(), others).is_some();
                if self.from_header || is_misspelt {
                    continue;
                }
                self.notices.insert(format!(
                    "no record that was looked at has `{}`",
                    field.name()
                ));
            }
            table.spellings.insert(
                field.name().clone(),
                self.spelling(shape.and_then(profile_of), &options.spelling),
            );
            fields.push(Field::new(field.name(), field.data_type().clone(), true));
        }
        for (name, shape) in undeclared {
            let profile = profile_of(shape);
            let mut spelling = self.spelling(profile, &options.spelling);
            let mut data_type = match profile {
                Some(profile) if self.unnamed.contains(name) && !profile.has_values() => {
                    table.ignored.insert(name.clone());
                    continue;
                }
                Some(profile) if options.infers_types() => {
                    let inferred = self.inferred(profile, &mut spelling, &options.spelling);
                    inferred.map_err(|reason| ambiguous(name, &reason))?
                }
                _ => shape.data_type(options.all_strings),
            };
            let mut is_inferred = options.infers_types();
            if let Some((_, expected)) = options.expected.find(name).filter(|_| is_inferred) {
                data_type = nearest_type(shape, data_type, expected.data_type(), &spelling);
                // The first reading has given its warnings.
                is_inferred = false;
            }
            let stray = self.mixtures.get(name).and_then(Mixture::stray_word);
            if let Some(cell) = stray.filter(|_| is_inferred && data_type == DataType::Utf8) {
                let advice = if self.from_header {
                    "set the option `nullValue` or `skipRows`, or declare its type in `output_schema`"
                } else {
                    "convert it with SQL's TRY_CAST, or declare it a string in `output_schema`"
                };
                self.notices.insert(format!(
                    "column `{name}` has mostly numbers or dates, but is read as text because of {cell}; {advice}"
                ));
            }
            table.spellings.insert(name.clone(), spelling);
            fields.push(Field::new(name, data_type, true));
        }
        if fields.is_empty() {
            return Err(Error::new(
                "it has no records and no header, so its columns are not known; declare them in `output_schema`",
            ));
        }
        Ok(Table {
            schema: Arc::new(Schema::new(fields)),
            ..table
        })
    }
}

fn profile_of(shape: &InferredType) -> Option<&Profile> {
    match shape {
        InferredType::Cells(profile) => Some(profile),
        _ => None,
    }
}

fn ambiguous(column: &str, reason: &str) -> Error {
    Error::new(format!(
        "column `{column}`: {reason}; or declare it a string in `output_schema`"
    ))
}

/// Reads what [`Table::to_json`] writes of a column.
fn spelling_from_json(found: &Json, stated: &Spelling) -> Spelling {
    let decimal = found[0].as_bool().map(|has_point| match has_point {
        true => DecimalMark::Point,
        false => DecimalMark::Comma,
    });
    let order = found[2].as_bool().map(|is_day_first| match is_day_first {
        true => DateOrder::DayFirst,
        false => DateOrder::MonthFirst,
    });
    Spelling {
        decimal,
        dots_in_doubt: found[1] == true,
        order,
        ..stated.clone()
    }
}
