//! Gives a text to the reader of its format.

use std::io::Read;
use std::sync::Arc;

use crate::text::open_text;
use crate::{Chunks, Error, Format, Options, csv, json};

/// The chunks of a CSV, JSON or GeoJSON file. gzip and Zstandard are known by their first bytes.
pub fn read_text(
    bytes: impl Read + Send + 'static,
    format: Format,
    options: &Arc<Options>,
) -> Result<Chunks, Error> {
    let text = open_text(bytes, format, options)?;
    match format {
        Format::Csv => csv::chunks(text, options),
        _ => json::chunks(text, format == Format::GeoJson, options),
    }
}
