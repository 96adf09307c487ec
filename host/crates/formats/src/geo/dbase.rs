//! A Shapefile's attributes. The `dbase` crate reads every number as a double, which would lose digits of long ids.

use std::io::Read;

use airlock_text::Encoding;
use arrow::datatypes::DataType;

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

fn decode(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<String, String> {
    let mut text = String::new();
    let decoded = match encoding {
        Some(encoding) => encoding
            .decode_without_bom_handling_and_without_replacement(bytes)
            .map(|decoded| text = decoded.into()),
        None => std::str::from_utf8(bytes)
            .ok()
            .map(|decoded| text = decoded.into()),
    };
    decoded
        .map(|()| text)
        .ok_or("its text is in another encoding than was taken; set the option `encoding`".into())
}

impl<R: Read> Attributes<R> {
    pub(super) fn new(mut input: R, encoding: Option<&'static Encoding>) -> Result<Self, String> {
        let mut head = [0; 32];
        input
            .read_exact(&mut head)
            .map_err(|_| "its .dbf is cut short")?;
        let length = |at: usize| usize::from(u16::from_le_bytes([head[at], head[at + 1]]));
        // The language driver ids for Windows-1252.
        let encoding = encoding.or_else(|| {
            airlock_text::encoding_named("1252").filter(|_| matches!(head[29], 0x03 | 0x57))
        });
        let mut descriptors = vec![0; length(8).saturating_sub(head.len())];
        input
            .read_exact(&mut descriptors)
            .map_err(|_| "its .dbf is cut short")?;
        let field = |descriptor: &[u8]| {
            let name = decode(
                descriptor[..11]
                    .split(|byte| *byte == 0)
                    .next()
                    .unwrap_or_default(),
                encoding,
            )?;
            let data_type = match (descriptor[11], descriptor[16], descriptor[17]) {
                (b'N', ..=20, 0) => DataType::Int64,
                (b'N' | b'F', ..) => DataType::Float64,
                (b'L', ..) => DataType::Boolean,
                (b'D', ..) => DataType::Date32,
                (b'C', ..) => DataType::Utf8,
                (other, ..) => {
                    return Err(format!(
                        "the attribute `{name}` has the dBASE type {:?}, which Shapefiles lack",
                        char::from(other)
                    ));
                }
            };
            Ok((name, data_type, usize::from(descriptor[16])))
        };
        let fields: Vec<_> = descriptors
            .chunks_exact(32)
            .take_while(|d| d[0] != b'\r')
            .map(field)
            .collect::<Result<_, _>>()?;
        if fields.iter().map(|(.., width)| width).sum::<usize>() >= length(10) {
            return Err("its .dbf has fields wider than its records".into());
        }
        Ok(Self {
            input,
            fields,
            encoding,
            record: vec![0; length(10)],
            left: u32::from_le_bytes([head[4], head[5], head[6], head[7]]),
        })
    }

    pub(super) fn next(&mut self) -> Result<Option<Record>, String> {
        let Some(left) = self.left.checked_sub(1) else {
            return Ok(None);
        };
        self.left = left;
        self.input
            .read_exact(&mut self.record)
            .map_err(|_| "the .dbf is cut short")?;
        let mut rest = &self.record[1..];
        let cell = |(_, data_type, width): &(String, DataType, usize)| {
            let text = decode(rest.split_off(..*width).unwrap_or_default(), self.encoding)?;
            let text = text.trim_end_matches([' ', '\0']);
            let null = match data_type {
                DataType::Utf8 => text.is_empty(),
                DataType::Date32 => text.trim_matches('0').is_empty(),
                _ => text.trim_matches(['*', '?', ' ']).is_empty(),
            };
            Ok((!null).then(|| text.to_owned()))
        };
        Ok(Some(if self.record[0] == b'*' {
            Record::Deleted
        } else {
            Record::Live(
                self.fields
                    .iter()
                    .map(cell)
                    .collect::<Result<_, String>>()?,
            )
        }))
    }
}
