//! Messages in Confluent's wire format: a schema's id, and one Avro record.
//!
//! All are read by one schema, the topic's newest when the run began, so that older messages get
//! its defaults and newer ones its columns.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use airlock_contract::{Contract, Enforcer, ExtraColumns, Tz};
use airlock_dataflow::{Context, Failure, Result};
use airlock_formats::{AvroDecoder, Parsed};
use airlock_kafka::{RegisteredSchema, SchemaRegistry, unframe};
use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use parking_lot::Mutex;

/// Unknown ids that are remembered. Messages that are not Avro could name any number of them.
const MOST_UNKNOWN_IDS: usize = 1_000;

/// How messages with one id are decoded, or why they cannot be.
type Decoding = Result<Arc<AvroDecoder>, String>;

pub(super) struct AvroMessages {
    registry: SchemaRegistry,
    reader: RegisteredSchema,
    /// The columns of `reader`.
    columns: SchemaRef,
    /// From those to the columns that are wanted.
    enforcer: Enforcer,
    /// Whether the user has said that a field which is not wanted may be left out.
    drops_new_fields: bool,
    decodings: Mutex<HashMap<u32, Decoding>>,
}

/// The newest schema that any of `messages` names.
pub(super) async fn newest_named(
    registry: &SchemaRegistry,
    messages: Vec<&[u8]>,
) -> Result<Option<RegisteredSchema>> {
    let ids: BTreeSet<u32> = messages
        .into_iter()
        .filter_map(|message| Some(unframe(message)?.0))
        .collect();
    for id in ids.into_iter().rev() {
        if let Some(schema) = registry.by_id(id).await? {
            return Ok(Some(schema));
        }
    }
    Ok(None)
}

impl AvroMessages {
    pub(super) fn new(
        registry: SchemaRegistry,
        reader: RegisteredSchema,
        declared: &Contract,
        zone: Tz,
    ) -> Result<Self> {
        let place = format!("schema {}", reader.id);
        let columns = AvroDecoder::new(&reader.text, None).at(&place)?.schema();
        let wanted = if declared.fields.is_empty() {
            columns.fields()
        } else {
            &declared.fields
        };
        // Any field is null in a tombstone's row.
        let wanted = wanted
            .iter()
            .map(|field| Field::clone(field).with_nullable(true));
        let wanted = Schema::new(wanted.collect::<Vec<_>>());
        let unfit =
            |mismatch| Failure::new(format!("{place} does not fit `output_schema`\n{mismatch}"));
        if !declared.fields.is_empty() {
            declared.bind(&columns, zone).map_err(unfit)?;
        }
        Ok(Self {
            registry,
            reader,
            columns,
            enforcer: Enforcer::new(Arc::new(wanted), zone),
            drops_new_fields: !declared.fields.is_empty()
                && declared.extra_columns != ExtraColumns::Fail,
            decodings: Mutex::default(),
        })
    }

    pub(super) fn schema(&self) -> &SchemaRef {
        self.enforcer.schema()
    }

    /// Fetches the schemas that `messages` name. It must come before [`Self::parse`] of the same.
    pub(super) async fn fetch_schemas(&self, messages: Vec<&[u8]>) -> Result<()> {
        let ids: BTreeSet<u32> = messages
            .into_iter()
            .filter_map(|message| Some(unframe(message)?.0))
            .collect();
        for id in ids {
            if self.decodings.lock().contains_key(&id) {
                continue;
            }
            let found = self.registry.by_id(id).await?;
            let mut decodings = self.decodings.lock();
            match found {
                Some(writer) => _ = decodings.insert(id, self.decoding(&writer)),
                None if decodings.len() < MOST_UNKNOWN_IDS => {
                    _ = decodings.insert(id, Err(unknown(id)))
                }
                None => {}
            }
        }
        Ok(())
    }

    fn decoding(&self, writer: &RegisteredSchema) -> Decoding {
        let placed = |error| format!("schema {}: {error}", writer.id);
        let own = AvroDecoder::new(&writer.text, None).map_err(placed)?;
        if writer.text == self.reader.text {
            return Ok(Arc::new(own));
        }
        let columns = own.schema();
        let new = columns
            .fields()
            .iter()
            .find(|field| self.columns.fields().find(field.name()).is_none());
        if let Some(new) = new.filter(|_| writer.id > self.reader.id && !self.drops_new_fields) {
            return Err(format!(
                "schema {} has the new field `{}`; start the run again to read it",
                writer.id,
                new.name()
            ));
        }
        AvroDecoder::new(&writer.text, Some(&self.reader.text))
            .map(Arc::new)
            .map_err(placed)
    }

    /// A row for each message that can be read, in their order.
    pub(super) fn parse<'a>(&self, messages: impl Iterator<Item = &'a [u8]>) -> Result<Parsed> {
        let mut bad = Vec::new();
        let mut by_id: BTreeMap<u32, (Vec<usize>, Vec<&[u8]>)> = BTreeMap::new();
        for (place, message) in messages.enumerate() {
            let Some((id, record)) = unframe(message) else {
                bad.push((
                    place,
                    "it does not start with a zero byte and a schema's id".to_owned(),
                ));
                continue;
            };
            let (places, records) = by_id.entry(id).or_default();
            places.push(place);
            records.push(record);
        }

        let mut batches: Vec<RecordBatch> = Vec::new();
        let mut row_places = Vec::new();
        for (id, (places, records)) in by_id {
            let decoding = self.decodings.lock().get(&id).cloned();
            let parsed = match decoding.unwrap_or_else(|| Err(unknown(id))) {
                Ok(decoder) => decoder.decode_messages(&records).map_err(Failure::new)?,
                Err(reason) => {
                    bad.extend(places.into_iter().map(|place| (place, reason.clone())));
                    continue;
                }
            };
            batches.push(self.enforcer.apply(&parsed.rows, 0).map_err(Failure::new)?);
            let mut reasons: HashMap<usize, String> = parsed.bad.into_iter().collect();
            for (index, place) in places.into_iter().enumerate() {
                match reasons.remove(&index) {
                    Some(reason) => bad.push((place, reason)),
                    None => row_places.push(place),
                }
            }
        }
        let mut order = Vec::from_iter(0..row_places.len() as u32);
        order.sort_by_key(|row| row_places[*row as usize]);
        let rows = take_record_batch(
            &concat_batches(self.schema(), &batches)?,
            &UInt32Array::from(order),
        )?;
        Ok(Parsed { rows, bad })
    }
}

fn unknown(id: u32) -> String {
    format!("the registry has no schema {id}")
}
