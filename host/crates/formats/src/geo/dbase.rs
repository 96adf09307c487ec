//! A Shapefile's attributes. The `dbase` crate reads every number as a double, which would lose
//! digits of long ids.

use std::io::Read;

use airlock_text::Encoding;
use arrow::datatypes::DataType;

use super::error::FeatureError;

pub(super) struct Attributes<R> {
    input: R,
    /// Name, type and width.
    pub(super) fields: Vec<(String, DataType, usize)>,
    encoding: Option<&'static Encoding>,
    record: Vec<u8>,
    left: u32,
}

/// One record; a deleted one has no cells.
pub(super) enum Record {
    Live(Vec<Option<String>>),
    Deleted,
}

fn decode(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<String, FeatureError> {
    let mut text = String::new();
    let decoded = match encoding {
        Some(encoding) => encoding
            .decode_without_bom_handling_and_without_replacement(bytes)
            .map(|decoded| text = decoded.into()),
        None => std::str::from_utf8(bytes)
            .ok()
            .map(|decoded| text = decoded.into()),
    };
    decoded.map(|()| text).ok_or(FeatureError::Encoding)
}

impl<R: Read> Attributes<R> {
    pub(super) fn new(
        mut input: R,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self, FeatureError> {
        let mut head = [0; 32];
        input
            .read_exact(&mut head)
            .map_err(|_| FeatureError::AttributesCutShort)?;
        let header_length = usize::from(u16::from_le_bytes([head[8], head[9]]));
        let record_length = usize::from(u16::from_le_bytes([head[10], head[11]]));
        // The language driver ids for Windows-1252.
        let encoding = encoding.or_else(|| {
            airlock_text::encoding_named("1252").filter(|_| matches!(head[29], 0x03 | 0x57))
        });
        let mut descriptors = vec![0; header_length.saturating_sub(head.len())];
        input
            .read_exact(&mut descriptors)
            .map_err(|_| FeatureError::AttributesCutShort)?;
        let fields: Vec<_> = descriptors
            .chunks_exact(32)
            .take_while(|d| d[0] != b'\r')
            .map(|descriptor| read_field(descriptor, encoding))
            .collect::<Result<_, _>>()?;
        if fields.iter().map(|(.., width)| width).sum::<usize>() >= record_length {
            return Err(FeatureError::FieldsTooWide);
        }
        Ok(Self {
            input,
            fields,
            encoding,
            record: vec![0; record_length],
            left: u32::from_le_bytes([head[4], head[5], head[6], head[7]]),
        })
    }

    pub(super) fn next(&mut self) -> Result<Option<Record>, FeatureError> {
        let Some(left) = self.left.checked_sub(1) else {
            return Ok(None);
        };
        self.left = left;
        self.input
            .read_exact(&mut self.record)
            .map_err(|_| FeatureError::AttributesCutShort)?;
        if self.record[0] == b'*' {
            return Ok(Some(Record::Deleted));
        }
        let mut rest = &self.record[1..];
        let mut cells = Vec::new();
        for (_, data_type, width) in &self.fields {
            let padded = decode(rest.split_off(..*width).unwrap_or_default(), self.encoding)?;
            let text = padded.trim_end_matches([' ', '\0']);
            cells.push((!is_null(text, data_type)).then(|| text.to_owned()));
        }
        Ok(Some(Record::Live(cells)))
    }
}

/// dBASE has no null. Its writers fill such a cell with one of these marks.
fn is_null(text: &str, data_type: &DataType) -> bool {
    match data_type {
        DataType::Utf8 => text.is_empty(),
        DataType::Date32 => text.trim_matches('0').is_empty(),
        _ => text.trim_matches(['*', '?', ' ']).is_empty(),
    }
}

/// The name, type and width in the 32 bytes of `descriptor`.
fn read_field(
    descriptor: &[u8],
    encoding: Option<&'static Encoding>,
) -> Result<(String, DataType, usize), FeatureError> {
    let name = descriptor[..11].split(|byte| *byte == 0).next();
    let name = decode(name.unwrap_or_default(), encoding)?;
    let width = usize::from(descriptor[16]);
    let decimals = descriptor[17];
    let data_type = match char::from(descriptor[11]) {
        'N' if width <= 20 && decimals == 0 => DataType::Int64,
        'N' | 'F' => DataType::Float64,
        'L' => DataType::Boolean,
        'D' => DataType::Date32,
        'C' => DataType::Utf8,
        kind => return Err(FeatureError::AttributeType { name, kind }),
    };
    Ok((name, data_type, width))
}
