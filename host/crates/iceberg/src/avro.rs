//! Avro files whose fields are known by their Iceberg ids.
//!
//! Writers escape names in different ways or not at all, and the Avro library drops the attributes
//! of a schema that it does not know. So it only ever sees a schema with the same encoding and
//! names of our own, and a file's own schema is kept as it is.

use std::collections::HashMap;

use airlock_dataflow::{Context, Failure, Result};
use apache_avro::types::Value;
use apache_avro::{Codec, Schema, from_avro_datum, to_avro_datum};
use serde_json::{Value as Json, json};

const MAGIC: &[u8] = b"Obj\x01";
const SCHEMA_KEY: &str = "avro.schema";
const CODEC_KEY: &str = "avro.codec";
const SYNC_BYTES: usize = 16;
/// Of types within types, and of all types of a schema. No manifest comes near.
const MOST_LEVELS: usize = 16;
const MOST_TYPES: usize = 100_000;

/// What a record calls the field with this `id`.
pub(crate) fn field_name(id: i32) -> String {
    format!("f{id}")
}

/// The value within a union; none if it is null.
pub(crate) fn present(value: &Value) -> Option<&Value> {
    match value {
        Value::Null => None,
        Value::Union(_, inner) => present(inner),
        other => Some(other),
    }
}

/// A record's fields, or none of anything else.
pub(crate) fn fields_of(record: &Value) -> &[(String, Value)] {
    match record {
        Value::Record(fields) => fields,
        _ => &[],
    }
}

/// A record's field, unless it is missing or null.
pub(crate) fn field(record: &Value, id: i32) -> Option<&Value> {
    let name = field_name(id);
    let (_, value) = fields_of(record).iter().find(|(own, _)| *own == name)?;
    present(value)
}

pub(crate) fn record(fields: impl IntoIterator<Item = (i32, Value)>) -> Value {
    Value::Record(
        fields
            .into_iter()
            .map(|(id, value)| (field_name(id), value))
            .collect(),
    )
}

pub(crate) fn integer(value: &Value) -> Option<i64> {
    match value {
        Value::Int(number) => Some((*number).into()),
        Value::Long(number) => Some(*number),
        _ => None,
    }
}

/// Makes a schema with the same encoding, no logical types, and fields that are named by their ids.
#[derive(Default)]
struct Simplifier {
    /// The types that the schema has named so far.
    named: HashMap<String, Json>,
    count: usize,
}

fn short_name(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

impl Simplifier {
    fn schema(original: &Json) -> Result<Schema> {
        Schema::parse(&Self::default().simplify(original, 0)?).at("its schema")
    }

    fn simplify(&mut self, own: &Json, level: usize) -> Result<Json> {
        self.count += 1;
        if level > MOST_LEVELS || self.count > MOST_TYPES {
            return Err(Failure::new("its schema is nested too deeply"));
        }
        let name = format!("t{}", self.count);
        if let Some(known) = own
            .as_str()
            .and_then(|text| self.named.get(short_name(text)))
            .cloned()
        {
            return self.simplify(&known, level + 1);
        }
        if let Some(variants) = own.as_array() {
            return variants
                .iter()
                .map(|variant| self.simplify(variant, level + 1))
                .collect();
        }
        if let Some(own_name) = own["name"].as_str() {
            self.named.insert(short_name(own_name).into(), own.clone());
        }
        Ok(match own["type"].as_str() {
            _ if !own.is_object() => own.clone(),
            Some("record") => {
                json!({"type": "record", "name": name, "fields": self.fields(&own["fields"], level + 1)?})
            }
            Some("fixed") => json!({"type": "fixed", "name": name, "size": own["size"]}),
            Some("array") => {
                json!({"type": "array", "items": self.simplify(&own["items"], level + 1)?})
            }
            Some("map") => {
                json!({"type": "map", "values": self.simplify(&own["values"], level + 1)?})
            }
            _ => self.simplify(&own["type"], level + 1)?,
        })
    }

    fn fields(&mut self, fields: &Json, level: usize) -> Result<Vec<Json>> {
        let mut simple = Vec::new();
        for (place, own) in fields.as_array().into_iter().flatten().enumerate() {
            let id = own["field-id"].as_i64().and_then(|id| id.try_into().ok());
            let name = id.map_or_else(|| format!("unnumbered{place}"), field_name);
            let mut field = json!({"name": name, "type": self.simplify(&own["type"], level)?});
            if field["type"][0] == "null" {
                field["default"] = Json::Null;
            }
            simple.push(field);
        }
        Ok(simple)
    }
}

fn header_schema() -> Schema {
    Schema::map(Schema::Bytes)
}

fn read_count(bytes: &mut &[u8]) -> Result<usize> {
    let value = from_avro_datum(&Schema::Long, bytes, None).at("a block")?;
    integer(&value)
        .and_then(|count| count.try_into().ok())
        .ok_or_else(damaged)
}

fn damaged() -> Failure {
    Failure::new("it is no Avro file, or is cut short")
}

/// What a file says of its records.
#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) schema: Json,
    /// Beside the schema.
    pub(crate) metadata: HashMap<String, Vec<u8>>,
}

impl Header {
    /// Gives each record of the file `bytes` to `take`.
    pub(crate) fn read(bytes: &[u8], mut take: impl FnMut(Value) -> Result<()>) -> Result<Self> {
        let mut rest = bytes.strip_prefix(MAGIC).ok_or_else(damaged)?;
        let Value::Map(entries) =
            from_avro_datum(&header_schema(), &mut rest, None).at("its header")?
        else {
            return Err(damaged());
        };
        let mut metadata = HashMap::new();
        for (key, value) in entries {
            if let Value::Bytes(bytes) = value {
                metadata.insert(key, bytes);
            }
        }
        let schema = serde_json::from_slice(&metadata.remove(SCHEMA_KEY).unwrap_or_default())
            .at("its schema")?;
        let codec = metadata.remove(CODEC_KEY).unwrap_or_else(|| "null".into());
        let codec: Codec = String::from_utf8_lossy(&codec)
            .parse()
            .map_err(|_| Failure::new("its compression is not known"))?;
        let simple = Simplifier::schema(&schema)?;

        let sync = rest.split_off(..SYNC_BYTES).ok_or_else(damaged)?;
        while !rest.is_empty() {
            let count = read_count(&mut rest)?;
            let size = read_count(&mut rest)?;
            let mut block = rest.split_off(..size).ok_or_else(damaged)?.to_vec();
            rest = rest.strip_prefix(sync).ok_or_else(damaged)?;
            codec.decompress(&mut block).at("a block")?;
            let mut records = block.as_slice();
            for _ in 0..count {
                take(from_avro_datum(&simple, &mut records, None).at("a record")?)?;
            }
        }
        Ok(Self { schema, metadata })
    }

    /// A file of `records`, which may leave out their null fields.
    pub(crate) fn write(&self, records: Vec<Value>) -> Result<Vec<u8>> {
        let simple = Simplifier::schema(&self.schema)?;
        let count = records.len();
        let mut block = Vec::new();
        for record in records {
            let encoded = record
                .resolve(&simple)
                .and_then(|record| to_avro_datum(&simple, record));
            block.extend(encoded.at("a record")?);
        }
        Codec::Deflate(Default::default())
            .compress(&mut block)
            .at("a block")?;

        let mut metadata = self.metadata.clone();
        metadata.insert(SCHEMA_KEY.into(), self.schema.to_string().into());
        metadata.insert(CODEC_KEY.into(), "deflate".into());
        let metadata = Value::Map(
            metadata
                .into_iter()
                .map(|(key, bytes)| (key, Value::Bytes(bytes)))
                .collect(),
        );
        let sync = uuid::Uuid::new_v4().into_bytes();
        let mut file = MAGIC.to_vec();
        file.extend(to_avro_datum(&header_schema(), metadata).at("its header")?);
        file.extend(sync);
        for number in [count, block.len()] {
            file.extend(to_avro_datum(&Schema::Long, number as i64).at("a block")?);
        }
        file.extend(block);
        file.extend(sync);
        Ok(file)
    }
}
