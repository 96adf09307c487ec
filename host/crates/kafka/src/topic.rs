use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use airlock_dataflow::{Cause, Failure, Result, Rows, blocking, on_thread};
use arrow::array::{
    ArrayBuilder, ArrayRef, BinaryBuilder, Int32Builder, Int64Builder, RecordBatch,
    TimestampMicrosecondBuilder,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};

use crate::Settings;
use crate::topic_id::topic_id;

/// A message's key.
pub const KEY: &str = "_key";
/// Its value.
pub const VALUE: &str = "_value";
/// Its partition.
pub const PARTITION: &str = "_partition";
/// Its place in that.
pub const OFFSET: &str = "_offset";
/// The time that it states.
pub const TIMESTAMP: &str = "_timestamp";

const BATCH_MESSAGES: usize = 8_192;
const BATCH_BYTES: usize = 1 << 20;

/// A range of offsets, by partition.
pub type Offsets = BTreeMap<i32, Range<i64>>;

/// The columns of raw messages.
pub fn message_schema() -> SchemaRef {
    static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
        let types = [
            DataType::Binary,
            DataType::Binary,
            DataType::Int32,
            DataType::Int64,
            airlock_contract::timestamp(),
        ];
        let fields = [KEY, VALUE, PARTITION, OFFSET, TIMESTAMP]
            .into_iter()
            .zip(types);
        Arc::new(Schema::new(
            fields
                .map(|(name, data_type)| Field::new(name, data_type, true))
                .collect::<Vec<_>>(),
        ))
    });
    Arc::clone(&SCHEMA)
}

/// Keeps the last complaint about a connection: a request that times out does not say why.
#[derive(Default)]
struct Complaints(Mutex<Option<String>>);

impl ClientContext for Complaints {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("Kafka: {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if !matches!(
            error,
            KafkaError::PartitionEOF(_)
                | KafkaError::Global(Code::AllBrokersDown | Code::PartitionEOF)
        ) {
            *self.0.lock() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for Complaints {}

type Client = BaseConsumer<Complaints>;

/// One topic. Its connections last as long as it does.
pub struct Topic {
    name: String,
    settings: Settings,
    /// Clients that are not in use: each read needs one of its own.
    idle: Mutex<Vec<Client>>,
}

#[derive(Default)]
struct Messages {
    keys: BinaryBuilder,
    values: BinaryBuilder,
    partitions: Int32Builder,
    offsets: Int64Builder,
    times: TimestampMicrosecondBuilder,
}

impl Messages {
    /// Tells whether they are enough for a batch.
    fn add(&mut self, message: &BorrowedMessage<'_>) -> bool {
        self.keys.append_option(message.key());
        self.values.append_option(message.payload());
        self.partitions.append_value(message.partition());
        self.offsets.append_value(message.offset());
        self.times.append_option(
            message
                .timestamp()
                .to_millis()
                .and_then(|time| time.checked_mul(1_000)),
        );
        self.offsets.len() >= BATCH_MESSAGES
            || self.keys.values_slice().len() + self.values.values_slice().len() >= BATCH_BYTES
    }

    fn finish(&mut self) -> Result<RecordBatch> {
        let times = self
            .times
            .finish()
            .with_data_type(airlock_contract::timestamp());
        let keys = self.keys.finish();
        let values = self.values.finish();
        let partitions = self.partitions.finish();
        let offsets = self.offsets.finish();
        let columns: Vec<ArrayRef> = vec![
            Arc::new(keys),
            Arc::new(values),
            Arc::new(partitions),
            Arc::new(offsets),
            Arc::new(times),
        ];
        Ok(RecordBatch::try_new(message_schema(), columns)?)
    }
}

/// Whether no second try could mend it.
fn lasts(error: &KafkaError) -> bool {
    use Code::*;
    matches!(
        error.rdkafka_error_code(),
        Some(
            UnknownTopicOrPartition
                | InvalidTopic
                | TopicAuthorizationFailed
                | Authentication
                | SaslAuthenticationFailed
                | AutoOffsetReset
                | NotImplemented
                | BadCompression
                | BadMessage
                | InvalidMessage
                | Fatal
        )
    )
}

impl Topic {
    /// The topic called `name`. Nothing is connected yet.
    pub fn new(name: &str, settings: Settings) -> Result<Arc<Self>> {
        if name.is_empty()
            || name.len() > 249
            || !name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        {
            return Err(Failure::new(
                "`topic` must be one name, of letters, digits, dots, hyphens and underscores",
            ));
        }
        Ok(Arc::new(Self {
            name: name.into(),
            settings,
            idle: Mutex::default(),
        }))
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A client that failed is not used again.
    fn with_client<T>(&self, work: impl FnOnce(&Client) -> Result<T>) -> Result<T> {
        let idle = self.idle.lock().pop();
        let client = match idle {
            Some(client) => client,
            None => {
                let config = self.settings.client_config();
                config
                    .create_with_context(Complaints::default())
                    .map_err(Failure::new)?
            }
        };
        let outcome = work(&client);
        let complaint = last_complaint(&client).map(|text| format!("; {text}"));
        let complaint = complaint.unwrap_or_default();
        let name = &self.name;
        let brokers = &self.settings.brokers;
        let done = outcome.map_err(|failure| {
            Failure::new(format!("topic {name} at {brokers}: {failure}{complaint}"))
                .caused_by(failure.cause)
        })?;
        // Only a client that has not failed is used again.
        self.idle.lock().push(client);
        Ok(done)
    }

    /// The offsets that each partition has now, up to its first open transaction.
    pub async fn offsets(self: &Arc<Self>) -> Result<Offsets> {
        let topic = Arc::clone(self);
        blocking(move || topic.with_client(|client| topic.fetch_offsets(client))).await
    }

    fn fetch_offsets(&self, client: &Client) -> Result<Offsets> {
        let timeout = self.settings.timeout;
        let metadata = client
            .fetch_metadata(Some(&self.name), timeout)
            .map_err(failure)?;
        // The first broker names the others.
        if let Some(policy) = &self.settings.policy {
            for broker in metadata.brokers() {
                let allowed = policy.check_server(broker.host(), broker.port() as u16);
                allowed.map_err(Failure::new)?;
            }
        }
        let Some(found) = metadata.topics().first() else {
            return Err(Failure::new("the topic does not exist"));
        };
        if let Some(code) = found.error() {
            return Err(failure(KafkaError::MetadataFetch(code.into())));
        }
        let mut offsets = Offsets::new();
        for partition in found.partitions() {
            let watermarks = client.fetch_watermarks(&self.name, partition.id(), timeout);
            let (first, end) = watermarks.map_err(failure)?;
            offsets.insert(partition.id(), first..end);
        }
        Ok(offsets)
    }

    /// What tells it from an earlier topic of its name, if the brokers have such a thing.
    pub async fn id(self: &Arc<Self>) -> Result<Option<u128>> {
        let topic = Arc::clone(self);
        blocking(move || topic.with_client(|client| topic.ask_for_id(client))).await
    }

    fn ask_for_id(&self, client: &Client) -> Result<Option<u128>> {
        let timeout = self.settings.timeout;
        let metadata = client
            .fetch_metadata(Some(&self.name), timeout)
            .map_err(failure)?;
        let partitions = metadata
            .topics()
            .iter()
            .flat_map(|topic| topic.partitions());
        let leader = partitions
            .map(|partition| partition.leader())
            .find(|leader| *leader >= 0);
        let leader = leader
            .ok_or_else(|| Failure::new("no partition has a leader").caused_by(Cause::Transient))?;
        topic_id(client.client(), &self.name, leader, timeout)
    }

    /// The messages in `wanted`, each partition's in order.
    pub fn read(self: &Arc<Self>, mut wanted: Offsets) -> Rows {
        let topic = Arc::clone(self);
        wanted.retain(|_, range| !range.is_empty());
        let batches = on_thread(2, move |send| {
            topic.with_client(|client| {
                topic.poll(client, wanted, send)?;
                client.unassign().map_err(failure)
            })
        });
        Rows::new(&message_schema(), batches)
    }

    /// Whether a partition may have ended only on a follower, which has yet to get the messages
    /// that are `left`. Only a client with a rack reads from followers.
    fn may_lag(&self, client: &Client, partition: i32, left: &Offsets) -> bool {
        let has_rack = self
            .settings
            .config
            .get("client.rack")
            .is_some_and(|rack| !rack.is_empty());
        let Some(range) = left.get(&partition).filter(|_| has_rack) else {
            return false;
        };
        // The position also moves past a transaction's markers, which are no messages.
        let positions = client.position().unwrap_or_default();
        let position = positions
            .find_partition(&self.name, partition)
            .map(|found| found.offset());
        !matches!(position, Some(Offset::Offset(next)) if next >= range.end)
    }

    fn poll(
        &self,
        client: &Client,
        mut left: Offsets,
        send: &dyn Fn(RecordBatch) -> bool,
    ) -> Result<()> {
        let mut assigned = TopicPartitionList::new();
        for (partition, range) in &left {
            assigned
                .add_partition_offset(&self.name, *partition, Offset::Offset(range.start))
                .map_err(failure)?;
        }
        client.assign(&assigned).map_err(failure)?;
        let mut messages = Messages::default();
        let mut heard = Instant::now();
        while !left.is_empty() {
            let ended = match client.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    let Some(range) = left
                        .get_mut(&message.partition())
                        .filter(|range| range.start <= message.offset())
                    else {
                        continue;
                    };
                    range.start = message.offset() + 1;
                    if message.offset() < range.end
                        && messages.add(&message)
                        && !send(messages.finish()?)
                    {
                        return Ok(());
                    }
                    range.is_empty().then_some(message.partition())
                }
                Some(Err(KafkaError::PartitionEOF(partition)))
                    if self.may_lag(client, partition, &left) =>
                {
                    continue;
                }
                // The last offsets may be a transaction's markers, or aborted.
                Some(Err(KafkaError::PartitionEOF(partition))) if left.contains_key(&partition) => {
                    let (_, end) = client
                        .fetch_watermarks(&self.name, partition, self.settings.timeout)
                        .map_err(failure)?;
                    if end < left[&partition].end {
                        let message = format!("partition {partition} has lost its last messages");
                        return Err(Failure::new(message).caused_by(Cause::Transient));
                    }
                    Some(partition)
                }
                Some(Err(error)) if lasts(&error) => return Err(failure(error)),
                _ if heard.elapsed() < self.settings.timeout => continue,
                _ => {
                    return Err(Failure::new("no message came within `timeout`")
                        .caused_by(Cause::Transient));
                }
            };
            if let Some(partition) = ended {
                left.remove(&partition);
                let mut done = TopicPartitionList::new();
                done.add_partition(&self.name, partition);
                client.incremental_unassign(&done).map_err(failure)?;
            }
            heard = Instant::now();
        }
        send(messages.finish()?);
        Ok(())
    }
}

fn failure(error: KafkaError) -> Failure {
    Failure::new(&error).caused_by(if lasts(&error) {
        Cause::Permanent
    } else {
        Cause::Transient
    })
}

/// Complaints arrive only while the client is polled.
fn last_complaint(client: &Client) -> Option<String> {
    for _ in 0..100 {
        if client.poll(Duration::from_millis(1)).is_none() {
            break;
        }
    }
    client.context().0.lock().take()
}
