//! Messages to rows, and what becomes of those that cannot be.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_contract::{Contract, ExtraColumns, value_text};
use airlock_dataflow::{Context, Failure, Result, Rows};
use airlock_formats::{Format, Options, infer_messages, parse_messages};
use airlock_hocon::{Keys, Value};
use airlock_kafka::{
    KEY, OFFSET, Offsets, PARTITION, RegisteredSchema, SchemaRegistry, TIMESTAMP, Topic, VALUE,
    message_schema,
};
use airlock_pipeline::{Located, OnReject};
use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, RecordBatch, RecordBatchOptions,
    StringArray, UInt32Array,
};
use arrow::compute::{filter_record_batch, take_arrays};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use futures::TryStreamExt;

use airlock_step::{Request, StepContext};

use super::avro::{AvroMessages, newest_named};

/// Messages that columns are inferred from.
const SAMPLE: usize = 1_000;
const ABOUT: [&str; 4] = [KEY, PARTITION, OFFSET, TIMESTAMP];

#[derive(Clone, PartialEq)]
enum Content {
    Record(Format),
    /// One column, `value`, of this type.
    Whole(DataType),
}

pub(super) struct Stated {
    content: Content,
    on_error: OnReject,
    with_metadata: bool,
}

impl Stated {
    pub(super) fn read(keys: &mut Keys<'_>) -> Option<Self> {
        let [json, csv] = [Format::Json, Format::Csv].map(Content::Record);
        let [text, binary] = [DataType::Utf8, DataType::Binary].map(Content::Whole);
        let content = keys.optional("format", |value| {
            value.choice(&[
                ("json", json.clone()),
                ("csv", csv),
                ("avro", Content::Record(Format::Avro)),
                ("text", text),
                ("binary", binary),
            ])
        });
        let on_error = keys
            .optional("on_error", |value| value.choice(&OnReject::NAMED))
            .unwrap_or_default();
        let with_metadata = keys.flag("metadata", false);
        Some(Self {
            content: content.or(keys.value().get("format").is_none().then_some(json))?,
            on_error,
            with_metadata,
        })
    }
}

pub(super) struct Records {
    topic: String,
    stated: Stated,
    /// It declares the columns of a message's value.
    options: Options,
    avro: Option<AvroMessages>,
    pub(super) schema: SchemaRef,
}

fn raw<'a>(messages: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    Ok(messages.column(messages.schema_ref().index_of(name)?))
}

/// The messages that were set aside: as text, and as bytes too where they are not UTF-8.
fn set_aside(messages: &RecordBatch) -> Result<RecordBatch> {
    let bytes = raw(messages, VALUE)?
        .as_binary::<i32>()
        .iter()
        .map(|bytes| bytes.filter(|bytes| str::from_utf8(bytes).is_err()));
    let own = |name| raw(messages, name).cloned();
    let columns = [
        (KEY, lossy_text(raw(messages, KEY)?)),
        (PARTITION, own(PARTITION)?),
        (OFFSET, own(OFFSET)?),
        (TIMESTAMP, own(TIMESTAMP)?),
        ("_message", lossy_text(raw(messages, VALUE)?)),
        ("_bytes", Arc::new(bytes.collect::<BinaryArray>())),
    ];
    Ok(RecordBatch::try_from_iter_with_nullable(
        columns.map(|(name, column)| (name, column, true)),
    )?)
}

/// The values of the first messages, by batch.
async fn sample(topic: &Arc<Topic>, offsets: Offsets) -> Result<Vec<ArrayRef>> {
    let mut values = Vec::new();
    let mut first = offsets.clone();
    let has_more = super::limit(&mut first, SAMPLE);
    add_values(topic.read(first), &mut values).await?;
    // In a compacted topic, the first offsets may all be gone.
    if has_more && values.iter().all(|batch| batch.null_count() == batch.len()) {
        add_values(topic.read(offsets), &mut values).await?;
    }
    Ok(values)
}

/// Stops when it has a sample's worth.
async fn add_values(mut messages: Rows, values: &mut Vec<ArrayRef>) -> Result<()> {
    let mut bytes = 0;
    let mut count = 0;
    while let Some(batch) = messages.try_next().await? {
        let column = raw(&batch, VALUE)?;
        bytes += airlock_dataflow::bytes_of(&batch);
        count += column.len() - column.null_count();
        values.push(Arc::clone(column));
        if bytes >= 64 << 20 || count >= 2 * SAMPLE {
            break;
        }
    }
    Ok(())
}

async fn inferred(topic: &Arc<Topic>, offsets: Offsets, options: &Options) -> Result<SchemaRef> {
    let values = sample(topic, offsets).await?;
    let found = infer_messages(
        values
            .iter()
            .flat_map(|values| values.as_binary::<i32>().iter().flatten()),
        options,
    );
    let unknown = "the topic has no JSON object yet, so its columns are not known; declare them in `output_schema`";
    found.at(topic.name())?.ok_or_else(|| Failure::new(unknown))
}

/// That of the topic's subject; with another naming strategy, the newest among its first messages.
async fn newest_schema(
    registry: &SchemaRegistry,
    topic: &Arc<Topic>,
    offsets: Offsets,
) -> Result<RegisteredSchema> {
    let subject = format!("{}-value", topic.name());
    if let Some(schema) = registry.latest(&subject).await? {
        return Ok(schema);
    }
    let values = sample(topic, offsets).await?;
    let messages = values
        .iter()
        .flat_map(|values| values.as_binary::<i32>().iter().flatten())
        .collect();
    let unknown =
        format!("the registry has no subject {subject}, and no message names a schema that it has");
    newest_named(registry, messages)
        .await?
        .ok_or_else(|| Failure::new(unknown))
}

impl Records {
    pub(super) async fn plan(
        request: &Request<'_>,
        stated: Stated,
        options: &Value,
        registry: Option<Located<SchemaRegistry>>,
        topic: &Arc<Topic>,
        offsets: Offsets,
    ) -> Option<Self> {
        let declared = request.component.declared_output();
        let own = declared
            .fields
            .iter()
            .filter(|field| !ABOUT.contains(&field.name().as_str()));
        let contract = Contract {
            fields: own.cloned().collect(),
            ..declared.clone()
        };
        let mut read = Options::new(contract, request.workspace().zone());
        let origin = &request.component.name.origin;
        let mut keys = Keys::new(options, "the options", request.faults);
        match &stated.content {
            Content::Whole(data_type) => {
                read.declared.fields = [Field::new("value", data_type.clone(), true)]
                    .into_iter()
                    .collect()
            }
            Content::Record(Format::Avro) => {}
            Content::Record(format) => read.read(&mut keys, *format),
        }
        let avro = match (registry, stated.content == Content::Record(Format::Avro)) {
            (None, false) => None,
            (None, true) => {
                return request.refuse(
                    request
                        .config
                        .fault("`format: avro` needs the option `schema.registry.url`"),
                );
            }
            (Some(registry), false) => {
                return request.refuse(registry.fault("a schema registry is for `format: avro`"));
            }
            (Some(registry), true) => {
                let newest =
                    request.with_retry(|| newest_schema(&registry.value, topic, offsets.clone()));
                let newest = request.keep(newest.await, &registry.origin)?;
                let avro =
                    AvroMessages::new(registry.value, newest, &read.declared, read.spelling.zone);
                let avro = request.keep(avro, origin)?;
                read.declared.fields = avro.schema().fields().clone();
                Some(avro)
            }
        };
        if read.declared.fields.is_empty() {
            let is_json = stated.content == Content::Record(Format::Json);
            request.keep(
                is_json
                    .then_some(())
                    .ok_or("CSV messages have no header; declare the columns in `output_schema`"),
                origin,
            )?;
            let schema = request.keep(
                request
                    .with_retry(|| inferred(topic, offsets.clone(), &read))
                    .await,
                origin,
            )?;
            // Nobody has said that a new field may be left out.
            read.declared = Contract {
                fields: schema.fields().clone(),
                extra_columns: ExtraColumns::Fail,
            };
        }
        let about = |name: &str| {
            let stated_type = declared
                .fields
                .find(name)
                .map(|(_, field)| field.data_type());
            let is_text = name == KEY && stated_type != Some(&DataType::Binary);
            let own = message_schema().field_with_name(name).ok()?.clone();
            let field = if is_text {
                own.with_data_type(DataType::Utf8)
            } else {
                own
            };
            (stated.with_metadata || stated_type.is_some()).then(|| Arc::new(field))
        };
        let fields: Vec<FieldRef> = read
            .declared
            .fields
            .iter()
            .cloned()
            .chain(ABOUT.into_iter().filter_map(about))
            .collect();
        Some(Self {
            topic: topic.name().into(),
            stated,
            options: read,
            avro,
            schema: Arc::new(Schema::new(fields)),
        })
    }

    pub(super) fn quarantines(&self) -> Option<SchemaRef> {
        let schema = set_aside(&RecordBatch::new_empty(message_schema()))
            .ok()?
            .schema();
        (self.stated.on_error == OnReject::Quarantine).then_some(schema)
    }

    /// The columns of the `values` that are not `bad` and can be read. The others are added to
    /// `bad`.
    fn parse_records(
        &self,
        values: &BinaryArray,
        format: Format,
        bad: &mut BTreeMap<usize, String>,
    ) -> Result<Vec<ArrayRef>> {
        // A tombstone is a row of nulls. JSON has a text for that, and the others have none.
        let text_at = |place: usize| match values.is_valid(place) {
            true => Some(values.value(place)),
            false => (format == Format::Json).then_some(&b"{}"[..]),
        };
        let places =
            (0..values.len()).filter(|place| !bad.contains_key(place) && text_at(*place).is_some());
        let places: Vec<usize> = places.collect();
        let texts = places.iter().filter_map(|place| text_at(*place));
        let parsed = match &self.avro {
            Some(avro) => avro.parse(texts).at(&self.topic)?,
            None => parse_messages(texts, format, &self.options).at(&self.topic)?,
        };
        bad.extend(
            parsed
                .bad
                .into_iter()
                .map(|(index, reason)| (places[index], reason)),
        );

        let mut parsed_rows = 0..;
        let kept = (0..values.len()).filter(|place| !bad.contains_key(place));
        let rows: UInt32Array = kept
            .map(|place| text_at(place).and_then(|_| parsed_rows.next()))
            .collect();
        Ok(take_arrays(parsed.rows.columns(), &rows, None)?)
    }

    /// The rows, and the messages that give none, with the reasons.
    fn parse(&self, messages: &RecordBatch) -> Result<(RecordBatch, RecordBatch, Vec<String>)> {
        let mut bad = BTreeMap::new();
        for (column, name, what) in [(KEY, KEY, "its key"), (VALUE, "value", "it")] {
            let is_text = self
                .schema
                .field_with_name(name)
                .is_ok_and(|field| *field.data_type() == DataType::Utf8);
            let cells = raw(messages, column)?
                .as_binary::<i32>()
                .iter()
                .enumerate()
                .filter(|_| is_text);
            let broken = cells
                .filter(|(_, bytes)| bytes.is_some_and(|bytes| str::from_utf8(bytes).is_err()));
            bad.extend(broken.map(|(place, _)| (place, format!("{what} is not UTF-8"))));
        }
        let mut columns = match &self.stated.content {
            Content::Whole(data_type) => vec![arrow::compute::cast(
                raw(&rows_where(messages, |row| !bad.contains_key(&row))?, VALUE)?,
                data_type,
            )?],
            Content::Record(format) => {
                let values = raw(messages, VALUE)?.as_binary::<i32>();
                self.parse_records(values, *format, &mut bad)?
            }
        };
        let good = rows_where(messages, |row| !bad.contains_key(&row))?;
        for field in self.schema.fields().iter().skip(columns.len()) {
            columns.push(arrow::compute::cast(
                raw(&good, field.name())?,
                field.data_type(),
            )?);
        }
        let count = RecordBatchOptions::new().with_row_count(Some(good.num_rows()));
        let rows = RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &count)?;
        let broken = rows_where(messages, |row| bad.contains_key(&row))?;
        Ok((rows, set_aside(&broken)?, bad.into_values().collect()))
    }

    async fn with_schemas_fetched(self: Arc<Self>, messages: RecordBatch) -> Result<RecordBatch> {
        if let Some(avro) = &self.avro {
            let values = raw(&messages, VALUE)?.as_binary::<i32>();
            avro.fetch_schemas(values.iter().flatten().collect())
                .await?;
        }
        Ok(messages)
    }

    pub(super) fn of(self: Arc<Self>, messages: Rows, context: StepContext) -> Rows {
        let parallelism = context.parallelism();
        let records = Arc::clone(&self);
        let schema = Arc::clone(&self.schema);
        let fetcher = Arc::clone(&self);
        let messages =
            messages.and_then(move |batch| Arc::clone(&fetcher).with_schemas_fetched(batch));
        let parsed = parallelism.map(messages, move |batch| records.parse(&batch));
        let rows = parsed.and_then(move |(rows, bad, reasons)| {
            let records = Arc::clone(&self);
            let context = context.clone();
            async move {
                records.reject(bad, reasons, &context).await?;
                Ok(rows)
            }
        });
        Rows::new(&schema, rows)
    }

    /// Does with the `bad` messages what `on_error` says.
    async fn reject(
        &self,
        bad: RecordBatch,
        reasons: Vec<String>,
        context: &StepContext,
    ) -> Result<()> {
        if let (OnReject::Fail, Some(reason)) = (self.stated.on_error, reasons.first()) {
            let topic = &self.topic;
            let partition = value_text(raw(&bad, PARTITION)?, 0).replace('"', "");
            let offset = value_text(raw(&bad, OFFSET)?, 0).replace('"', "");
            let message = value_text(raw(&bad, "_message")?, 0);
            let advice = "to go on, set `on_error: quarantine`";
            return Err(Failure::new(format!(
                "topic {topic}, partition {partition}, offset {offset}, {message}: {reason}; {advice}"
            )));
        }
        let quarantines = self.stated.on_error == OnReject::Quarantine;
        context
            .rejections
            .set_aside(bad, reasons, quarantines)
            .await
    }
}

fn lossy_text(bytes: &ArrayRef) -> ArrayRef {
    let values = bytes.as_binary::<i32>().iter();
    let texts = values.map(|bytes| bytes.map(String::from_utf8_lossy));
    Arc::new(texts.collect::<StringArray>())
}

fn rows_where(batch: &RecordBatch, is_kept: impl Fn(usize) -> bool) -> Result<RecordBatch> {
    let kept: BooleanArray = (0..batch.num_rows()).map(is_kept).collect();
    Ok(filter_record_batch(batch, &kept)?)
}
