//! The one way from a file's bytes to its text.

use std::io::{BufRead, BufReader, Read};

use airlock_text::Decoder;

use crate::{Error, Format, Options};

pub(crate) type Text = Decoder<Box<dyn Read + Send>>;

pub(crate) const GUESSED_ENCODING: &str =
    "it is not UTF-8, and is read as Windows-1252; set the option `encoding` if that is wrong";

/// What to do with a file of a format that no built-in reads.
pub const OTHER_FORMATS: &str = "unpack it or save it as CSV, or read it with a source of your own: `host component new --kind source`";

fn is_markup(text: &[u8]) -> bool {
    const OPENINGS: [&[u8]; 4] = [b"<?xml", b"<!doctype", b"<!--", b"<html"];
    const TAG_ENDS: [&[u8]; 2] = [b"</", b"/>"];
    let text = text.trim_ascii_start();
    for opening in OPENINGS {
        let start = text.get(..opening.len());
        if start.is_some_and(|start| start.eq_ignore_ascii_case(opening)) {
            return true;
        }
    }
    // A header may start with a name in angle brackets, but then no tag is closed after it.
    let is_tag = matches!(text, [b'<', letter, ..] if letter.is_ascii_alphabetic());
    is_tag
        && TAG_ENDS
            .iter()
            .any(|end| memchr::memmem::find(text, end).is_some())
}

pub(crate) fn open_text(
    bytes: impl Read + Send + 'static,
    format: Format,
    options: &Options,
) -> Result<Text, Error> {
    let mut bytes = BufReader::new(bytes);
    let unpacked: Box<dyn Read + Send> = match bytes.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(bytes)?),
        [b'P', b'K', 3, 4, ..] => {
            let advice = "name an archive .zip, or set `format: excel`";
            return Err(misnamed("a zip archive or a workbook", format, advice));
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err(misnamed("an Excel workbook", format, "set `format: excel`"));
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => {
            return Err(misnamed("Parquet", format, "set `format: parquet`"));
        }
        [b'O', b'b', b'j', 1, ..] => return Err(misnamed("Avro", format, "set `format: avro`")),
        _ => Box::new(bytes),
    };
    let mut text = Decoder::new(unpacked, options.encoding);
    if is_markup(text.fill_buf()?) {
        return Err(misnamed("XML or HTML", format, OTHER_FORMATS));
    }
    Ok(text)
}

fn misnamed(found: &str, expected: Format, advice: &str) -> Error {
    Error::new(format!("it is {found}, not {}; {advice}", expected.name()))
}
