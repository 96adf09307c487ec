use airlock_contract::{Contract, ExtraColumns, Tz};
use airlock_hocon::{Fault, Keys, Value};
use airlock_text::Encoding;
use airlock_values::{DatePattern, DecimalMark, Spelling};
use arrow::datatypes::Fields;

use crate::Format;

/// How to read a file. What is not stated is found from the file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The columns whose types are declared.
    pub declared: Contract,
    /// The types that a target has for some other columns. Each is taken where nothing is lost by
    /// it.
    pub expected: Fields,
    /// Whether files may differ in their columns.
    pub merge_schema: bool,
    /// Whether a record that cannot be parsed is set aside, and is no error.
    pub sets_aside: bool,
    /// A GeoPackage's layer.
    pub layer: Option<String>,
    /// What the user has said of numbers, dates and the zone.
    pub spelling: Spelling,
    /// A workbook's sheet: its name, or its number from 1.
    pub(crate) sheet: Option<String>,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) all_strings: bool,
    /// Whether a CSV record of only delimiters is a row of nulls.
    pub keeps_empty_rows: bool,
    pub(crate) header: Option<bool>,
    pub(crate) delimiter: Option<u8>,
    /// `Some(None)` turns quoting off.
    pub(crate) quote: Option<Option<u8>>,
    pub(crate) escape: Option<u8>,
    pub(crate) comment: Option<u8>,
    pub(crate) skip_rows: Option<u64>,
    pub(crate) null_values: Vec<String>,
}

impl Options {
    /// One ASCII character; a tab may also be written `\t` or `tab`.
    pub fn read_character(value: &Value) -> Result<u8, Fault> {
        match value.string()?.as_bytes() {
            b"\\t" | b"tab" => Ok(b'\t'),
            [byte] if !b"\r\n".contains(byte) => Ok(*byte),
            _ => Err(value.expected("one ASCII character")),
        }
    }

    /// No options but the `declared` columns, and `zone` for timestamps that name none.
    pub fn new(declared: Contract, zone: Tz) -> Self {
        Self {
            declared,
            spelling: Spelling {
                zone,
                ..Spelling::default()
            },
            ..Self::default()
        }
    }

    /// Whether the types of undeclared columns are inferred from their cells.
    pub(crate) fn infers_types(&self) -> bool {
        !self.all_strings && self.declared.extra_columns == ExtraColumns::Keep
    }

    /// Reads those keys of `options` that mean something for `format`.
    pub fn read(&mut self, keys: &mut Keys<'_>, format: Format) {
        self.merge_schema = keys.flag("mergeSchema", false);
        if format == Format::GeoPackage {
            self.layer = keys.optional("layer", Value::string);
        }
        if matches!(
            format,
            Format::Csv | Format::Json | Format::GeoJson | Format::Shapefile
        ) {
            self.encoding = keys.optional("encoding", |value| {
                value.converted(
                    "an encoding such as windows-1252",
                    airlock_text::encoding_named,
                )
            });
        }
        if format == Format::Excel {
            self.sheet = keys.optional("sheet", Value::string);
        }
        if matches!(format, Format::Csv | Format::Json | Format::GeoJson) {
            // Records may always span lines; only a demand that they do not could go unmet, and
            // Spark's `false` is none.
            keys.flag("multiLine", true);
        }
        if format.has_separate_records() {
            self.all_strings = !keys.flag("inferSchema", true);
            self.spelling.date = keys.optional("dateFormat", read_pattern);
            self.spelling.timestamp = keys.optional("timestampFormat", read_pattern);
            self.spelling.decimal = keys.optional("decimal", |value| {
                value.choice(&[(".", DecimalMark::Point), (",", DecimalMark::Comma)])
            });
        }
        if format == Format::Csv {
            self.delimiter = keys
                .optional("delimiter", Self::read_character)
                .or(keys.optional("sep", Self::read_character));
            self.quote = keys.optional("quote", |value| {
                (!value.string()?.is_empty())
                    .then(|| Self::read_character(value))
                    .transpose()
            });
            self.keeps_empty_rows = keys.flag("keepEmptyRows", false);
            self.escape = keys.optional("escape", Self::read_character);
            self.comment = keys.optional("comment", Self::read_character);
        }
        if matches!(format, Format::Csv | Format::Excel) {
            self.header = keys.optional("header", Value::boolean);
            self.skip_rows = keys.optional("skipRows", Value::count);
            self.null_values = keys
                .optional("nullValue", |value| {
                    value
                        .string()
                        .map(|text| vec![text])
                        .or_else(|_| value.strings())
                })
                .unwrap_or_default();
        }
    }
}

fn read_pattern(value: &Value) -> Result<DatePattern, Fault> {
    let pattern = DatePattern::new(&value.string()?).map_err(|reason| value.fault(reason))?;
    pattern
        .check_readable(true)
        .map_err(|reason| value.fault(reason))?;
    Ok(pattern)
}
