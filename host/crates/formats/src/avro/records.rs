//! Avro's records, as rows.

use std::io::Read;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use arrow_avro::reader::{Decoder, ReaderBuilder};
use arrow_avro::schema::{AvroSchema, Fingerprint, FingerprintAlgorithm, SchemaStore};
use serde_json::{Value as Json, json};

use super::plain;
use crate::{Error, Parsed};

/// The library wants Confluent's five bytes before each record. These name the only schema it has.
const PREFIX: [u8; 5] = [0; 5];
const MARKER: [u8; 16] = [0; 16];

/// Decodes records of one schema.
pub struct AvroDecoder {
    writer: AvroSchema,
    reader: Option<AvroSchema>,
    schema: SchemaRef,
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::new(format!("its Avro schema cannot be read: {error}"))
}

/// A schema of records with the same bytes as `text`'s, which the library turns into plain types.
fn prepared(text: &str) -> Result<AvroSchema, Error> {
    let mut schema: Json = serde_json::from_str(text).map_err(unreadable)?;
    simplify(&mut schema);
    if schema["type"] != "record" {
        schema = json!({"type": "record", "name": "airlock_row", "fields": [{"name": "value", "type": schema}]});
    }
    Ok(AvroSchema::new(schema.to_string()))
}

/// UUIDs stay text. A full name becomes a name and a namespace, as only so does the library find it
/// again.
fn simplify(schema: &mut Json) {
    let is_named = ["record", "enum", "fixed"]
        .iter()
        .any(|kind| schema["type"] == *kind);
    let parts = schema["name"]
        .as_str()
        .filter(|_| is_named)
        .and_then(|name| name.rsplit_once('.'));
    if let Some((namespace, name)) = parts.map(|(namespace, name)| (json!(namespace), json!(name)))
    {
        schema["namespace"] = namespace;
        schema["name"] = name;
    }
    let is_uuid = schema["type"] == "string" && schema["logicalType"] == "uuid";
    if let Some(members) = schema.as_object_mut().filter(|_| is_uuid) {
        members.remove("logicalType");
    }
    match schema {
        Json::Array(items) => items.iter_mut().for_each(simplify),
        Json::Object(members) => members.values_mut().for_each(simplify),
        _ => {}
    }
}

/// Appends a `long` that is not negative.
fn put_count(count: u64, out: &mut Vec<u8>) {
    let mut bits = count << 1;
    while bits >= 0x80 {
        out.push(bits as u8 | 0x80);
        bits >>= 7;
    }
    out.push(bits as u8);
}

fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_count(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

fn builder(reader: Option<&AvroSchema>, batch_size: usize) -> ReaderBuilder {
    let builder = ReaderBuilder::new().with_batch_size(batch_size);
    match reader {
        Some(reader) => builder.with_reader_schema(reader.clone()),
        None => builder,
    }
}

fn message_decoder(writer: &AvroSchema, reader: Option<&AvroSchema>) -> Result<Decoder, Error> {
    let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
    store
        .set(Fingerprint::Id(0), writer.clone())
        .map_err(unreadable)?;
    let builder = builder(reader, usize::MAX).with_writer_schema_store(store);
    builder.build_decoder().map_err(unreadable)
}

impl AvroDecoder {
    /// For records that were written with the schema `writer`. With a `reader` schema they get its
    /// fields, by Avro's rules for defaults, aliases and wider types.
    pub fn new(writer: &str, reader: Option<&str>) -> Result<Self, Error> {
        let writer = prepared(writer)?;
        let reader = reader.map(prepared).transpose()?;
        let empty = RecordBatch::new_empty(message_decoder(&writer, reader.as_ref())?.schema());
        Ok(Self {
            schema: plain::batch(&empty)?.schema(),
            writer,
            reader,
        })
    }

    /// The columns of its rows.
    pub fn schema(&self) -> SchemaRef {
        SchemaRef::clone(&self.schema)
    }

    /// `count` records that fill `bytes`.
    pub(super) fn decode_block(&self, bytes: &[u8], count: u64) -> Result<RecordBatch, Error> {
        let miscounted =
            || Error::new("its records do not fit their count, so the file is damaged");
        if count > bytes.len() as u64 || (count == 0 && !bytes.is_empty()) {
            return Err(miscounted());
        }
        // A container of this one block. It claims one more record, as the library would else loop
        // for ever over bytes that are left.
        let mut start = b"Obj\x01".to_vec();
        put_count(1, &mut start);
        put_bytes(b"avro.schema", &mut start);
        put_bytes(self.writer.json_string.as_bytes(), &mut start);
        put_count(0, &mut start);
        start.extend(MARKER);
        put_count(count + 1, &mut start);
        put_count(bytes.len() as u64, &mut start);
        let container = start.as_slice().chain(bytes).chain(MARKER.as_slice());

        let mut reader = builder(self.reader.as_ref(), count.max(1) as usize).build(container)?;
        let Some(batch) = reader.next().transpose()? else {
            return Ok(RecordBatch::new_empty(self.schema()));
        };
        if batch.num_rows() as u64 != count || reader.next().is_some() {
            return Err(miscounted());
        }
        plain::batch(&batch)
    }

    /// A row for each of `messages` that is exactly one record.
    pub fn decode_messages(&self, messages: &[&[u8]]) -> Result<Parsed, Error> {
        let mut batches = Vec::new();
        let mut bad = Vec::new();
        let mut start = 0;
        while start < messages.len() {
            let mut run = &messages[start..];
            let mut decoded = self.decode_run(run)?;
            // A fault leaves half a row in the decoder, so the rows before it are decoded again.
            if let Err((index, reason)) = decoded {
                bad.push((start + index, reason));
                run = &run[..index];
                decoded = self.decode_run(run)?;
                start += 1;
            }
            match decoded {
                Ok(batch) => batches.push(batch),
                Err((_, reason)) => return Err(Error::new(reason)),
            }
            start += run.len();
        }
        Ok(Parsed {
            rows: concat_batches(&self.schema, &batches)?,
            bad,
        })
    }

    /// The rows of all `messages`, or the place and the fault of the first that is no record.
    fn decode_run(
        &self,
        messages: &[&[u8]],
    ) -> Result<Result<RecordBatch, (usize, String)>, Error> {
        let mut decoder = message_decoder(&self.writer, self.reader.as_ref())?;
        for (index, message) in messages.iter().enumerate() {
            let framed = [&PREFIX, *message].concat();
            let room = decoder.capacity();
            let is_whole = decoder
                .decode(&framed)
                .is_ok_and(|read| read == framed.len());
            if !is_whole || decoder.capacity() + 1 != room {
                return Ok(Err((
                    index,
                    "it is not one record of its Avro schema".into(),
                )));
            }
        }
        match (decoder.flush(), messages) {
            (Ok(Some(batch)), _) => Ok(Ok(plain::batch(&batch)?)),
            (Ok(None), _) => Ok(Ok(RecordBatch::new_empty(self.schema()))),
            (Err(error), [_]) => Ok(Err((
                0,
                format!("it does not fit its Avro schema: {error}"),
            ))),
            // Text is checked only now, so the message at fault has to be looked for.
            (Err(error), _) => {
                for (index, message) in messages.iter().enumerate() {
                    if let Err((_, reason)) = self.decode_run(&[message])? {
                        return Ok(Err((index, reason)));
                    }
                }
                Err(Error::new(error))
            }
        }
    }
}
