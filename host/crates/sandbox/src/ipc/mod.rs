//! Arrow IPC across the sandbox's wall.
//!
//! Arrow's decoder trusts its input: it allocates declared lengths and panics on odd schemas and
//! short buffers. So nothing from a guest reaches it. `frames` splits the message, `schema` checks
//! the types, and `arrays` builds each array from buffers of exactly the right size, which Arrow
//! then validates in full.

mod arrays;
mod frames;
mod schema;

use std::collections::HashMap;

use airlock_contract::type_name;
use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::{FieldRef, Fields};
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{MessageHeader, MetadataVersion};
use bytes::Bytes;
use wasmtime::component::{ComponentType, Lift, Lower};

use self::arrays::Assembler;
use self::frames::Frames;
use crate::weight::weight;
use crate::{Error, Limits, batch_weight};

fn malformed(reason: impl Into<String>) -> Error {
    Error::Malformed(reason.into())
}

#[derive(Clone, Copy, ComponentType, Lift, Lower)]
#[component(record)]
pub(crate) struct Node {
    length: u32,
    #[component(name = "null-count")]
    null_count: u32,
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Span {
    offset: u32,
    length: u32,
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Layout {
    rows: u32,
    nodes: Vec<Node>,
    spans: Vec<Span>,
}

pub(crate) fn encode(batch: &RecordBatch) -> Result<Bytes, Error> {
    let mut message = Vec::with_capacity(
        batch_weight(batch) as usize + batch.num_columns() * (batch.num_rows() / 8 + 256) + 1_024,
    );
    let options = IpcWriteOptions::try_new(16, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(&mut message, batch.schema_ref(), options)?;
    writer.write(batch)?;
    writer.finish()?;
    drop(writer);
    Ok(message.into())
}

/// Where the buffers are in a message that [`encode`] wrote.
pub(crate) fn layout_of(message: &[u8]) -> Result<Layout, Error> {
    let mut frames = Frames::new(message);
    while let Some(frame) = frames.next()? {
        let Some(batch) = frame.message.header_as_record_batch() else {
            continue;
        };
        let body = frames::Body::of(batch, &frame.body)?;
        let spans = body
            .buffers
            .iter()
            .map(|range| Span {
                offset: range.start as u32,
                length: range.len() as u32,
            })
            .collect();
        return Ok(Layout {
            rows: body.rows,
            nodes: body.nodes,
            spans,
        });
    }
    Err(malformed("it has no batch"))
}

/// Valid arrays from a guest, in the layouts that it chose.
pub(crate) struct Columns {
    pub(crate) arrays: Vec<ArrayRef>,
    pub(crate) rows: usize,
    /// Bytes as they came.
    pub(crate) size: u64,
    /// Bytes once spelled out.
    pub(crate) weight: u64,
}

pub(crate) struct Decoder<'a> {
    pub(crate) planned: &'a Fields,
    pub(crate) limits: &'a Limits,
    pub(crate) rows_left: u64,
}

impl Decoder<'_> {
    pub(crate) fn decode(&self, message: &Buffer) -> Result<Columns, Error> {
        let mut frames = Frames::new(message);
        let fields = schema::read(&mut frames)?;
        self.check_schema(&fields)?;
        let mut assembler = Assembler::new(self.limits);
        let dictionary_fields: HashMap<i64, FieldRef> = schema::dictionaries(&fields)?;
        let frame = loop {
            let frame = frames
                .next()?
                .ok_or_else(|| malformed("it has no record batch"))?;
            if frame.message.header_type() != MessageHeader::DictionaryBatch {
                break frame;
            }
            let dictionary = frame
                .message
                .header_as_dictionary_batch()
                .filter(|dictionary| !dictionary.isDelta());
            let (id, batch) = dictionary
                .and_then(|d| Some((d.id(), d.data()?)))
                .ok_or_else(|| malformed("a dictionary is a delta, or empty"))?;
            let field = dictionary_fields
                .get(&id)
                .ok_or_else(|| malformed(format!("no field has dictionary {id}")))?;
            assembler.dictionary(
                id,
                field,
                frames::Body::of(batch, &frame.body)?.parts(message),
            )?;
        };
        let batch = frame
            .message
            .header_as_record_batch()
            .ok_or_else(|| malformed("a record batch must follow the schema"))?;
        let parts = frames::Body::of(batch, &frame.body)?.parts(message);
        if frames.next()?.is_some() {
            return Err(malformed("it has more than one batch"));
        }
        self.columns(&fields, assembler, parts, message.len())
    }

    /// For `emit-buffers`.
    pub(crate) fn assemble(
        &self,
        rows: u32,
        nodes: &[Node],
        buffers: Vec<Buffer>,
    ) -> Result<Columns, Error> {
        let size = buffers.iter().map(Buffer::len).sum();
        let parts = arrays::Parts {
            rows,
            nodes: nodes.iter().copied().collect(),
            buffers: buffers.into(),
            view_buffers: Default::default(),
        };
        self.columns(self.planned, Assembler::new(self.limits), parts, size)
    }

    fn columns(
        &self,
        fields: &Fields,
        mut assembler: Assembler<'_>,
        parts: arrays::Parts,
        size: usize,
    ) -> Result<Columns, Error> {
        let rows = parts.rows as usize;
        if rows as u64 > self.rows_left {
            return Err(self.limits.past_output_rows());
        }
        let arrays = assembler.batch(fields, parts)?;
        let mut total = 0u64;
        for array in &arrays {
            total = total.saturating_add(weight(array, 0..rows, self.limits.output));
            if total > self.limits.output {
                return Err(self.limits.past_output());
            }
        }
        Ok(Columns {
            arrays,
            rows,
            size: size as u64,
            weight: total,
        })
    }

    /// Any layout of the planned types will do.
    fn check_schema(&self, fields: &Fields) -> Result<(), Error> {
        let mut pairs = fields.iter().zip(self.planned);
        if fields.len() == self.planned.len()
            && pairs.all(|(found, planned)| is_as_planned(found, planned))
        {
            return Ok(());
        }
        let emitted = described(fields);
        let planned = described(self.planned);
        let text = format!("it emitted ({emitted}), but its plan makes ({planned})");
        Err(Error::Protocol(crate::guest_text::tamed(&text)))
    }
}

/// Decodes one untrusted message of any schema within `limits`, and brings it to plain layouts: the
/// guard on its own.
pub fn decode_untrusted(message: &[u8], limits: &Limits) -> Result<Vec<ArrayRef>, Error> {
    let planned = schema::read(&mut Frames::new(message))?;
    let columns = Decoder {
        planned: &planned,
        limits,
        rows_left: limits.output_rows,
    }
    .decode(&Buffer::from(message))?;
    let mut plain = Vec::new();
    for array in &columns.arrays {
        let layout = airlock_contract::canonical(array.data_type());
        let converted = airlock_contract::convert(array, &layout, Default::default());
        plain.push(converted.map_err(|error| malformed(error.reason))?);
    }
    Ok(plain)
}

/// Any of Arrow's layouts of the planned type will do.
fn is_as_planned(found: &FieldRef, planned: &FieldRef) -> bool {
    let has_type = found.data_type() == planned.data_type()
        || type_name(found.data_type()) == type_name(planned.data_type());
    found.name() == planned.name() && has_type
}

fn described(fields: &Fields) -> String {
    let columns = fields
        .iter()
        .map(|field| format!("{}: {}", field.name(), type_name(field.data_type())));
    Vec::from_iter(columns).join(", ")
}
