//! `builtin:read_kafka`: which messages to read. `records` makes rows of them.

mod avro;
mod records;

use std::sync::{Arc, OnceLock};

use airlock_dataflow::{
    BatchSource, Failure, Operator, PhysicalPlan, Pushdown, Result, Rows, Workspace,
};
use airlock_hocon::{Keys, Value};
use airlock_kafka::{Offsets, SchemaRegistry, Settings, Topic, message_schema};
use airlock_pipeline::{Access, Located, Trigger};
use airlock_report::DatasetName;
use airlock_step::{
    Action, Arrivals, Arrived, DataVersion, Description, Follows, Position, Request, Step,
    StepContext, Views,
};
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;

use self::records::Records;

/// Messages of a micro-batch, unless `max_messages` says otherwise.
const MOST_MESSAGES: usize = 1_000_000;

struct ReadKafka {
    topic: Arc<Topic>,
    records: Arc<Records>,
    /// None if it depends on whether the sink can keep offsets.
    incremental: Option<bool>,
    starts_at_end: bool,
    accepts_loss: bool,
    most: usize,
    /// For a run that ends, the offsets that there were when it began.
    ends: Option<OnceLock<Offsets>>,
}

const REGISTRY_URL: &str = "schema.registry.url";
const REGISTRY_LOGIN: &str = "basic.auth.user.info";

/// The servers, and the `options` that are not theirs.
struct Connection {
    settings: Settings,
    registry: Option<Located<SchemaRegistry>>,
    text_options: Value,
}

/// The `options` of librdkafka and of the schema registry all have a dot.
fn connection(request: &Request<'_>, keys: &mut Keys<'_>) -> Option<Connection> {
    let timeout = keys.optional("timeout", Value::duration);
    let options = keys.get("options");
    let brokers = keys.required("brokers", |value| Located::read(value, Value::strings))?;
    let mut settings = request.keep(
        Settings::new(&brokers.value, request.run.project.policy.clone()),
        &brokers.origin,
    )?;
    settings.timeout = timeout.unwrap_or(settings.timeout);
    let mut others = options
        .cloned()
        .unwrap_or_else(|| Value::empty(&keys.value().origin));
    let mut registry_url = None;
    let mut registry_login = None;
    for (key, value) in request
        .faults
        .keep(others.flattened())?
        .into_iter()
        .filter(|(key, _)| key.contains('.'))
    {
        let locate = |path: &str| request.tables().storage.local_path(path, Access::Read);
        let key = key.strip_prefix("kafka.").unwrap_or(&key);
        let text = request.faults.keep(Located::string(value))?;
        match key {
            REGISTRY_URL => registry_url = Some(text),
            REGISTRY_LOGIN => registry_login = Some(text),
            _ => request.keep(settings.set(key, &text.value, locate), &text.origin)?,
        }
    }
    let registry = match (registry_url, registry_login) {
        (Some(url), login) => {
            let policy = request.run.project.policy.as_deref();
            let registry = SchemaRegistry::new(&url.value, login.map(|login| login.value), policy);
            Some(Located {
                value: request.keep(registry, &url.origin)?,
                origin: url.origin,
            })
        }
        (None, Some(login)) => {
            return request
                .refuse(login.fault(format!("`{REGISTRY_LOGIN}` needs `{REGISTRY_URL}`")));
        }
        (None, None) => None,
    };
    if let airlock_hocon::Kind::Object(entries) = &mut others.kind {
        entries.retain(|key, entry| !key.contains('.') && entry.value.object().is_err());
    }
    Some(Connection {
        settings,
        registry,
        text_options: others,
    })
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let trigger = request.run.project.pipeline.trigger;
    // Its connections, and the columns that it inferred, last from one micro-batch to the next.
    let lasting = request.run.project.lasting.lock().get(&request.id).cloned();
    if let Some(step) = lasting.and_then(|kept| kept.downcast::<ReadKafka>().ok()) {
        keys.allow_others();
        return Some(step.action());
    }
    let found = connection(request, &mut keys);
    let name = keys.required("topic", Located::string);
    let incremental = keys
        .optional("incremental", Value::boolean)
        .or(trigger.map(|_| true));
    let starts_at_end = keys.optional("starting_offsets", |value| {
        value.choice(&[("earliest", false), ("latest", true)])
    });
    let accepts_loss = keys.optional("on_data_loss", |value| {
        value.choice(&[("fail", false), ("warn", true)])
    });
    let most = keys
        .optional("max_messages", Value::positive)
        .or(trigger.map(|_| MOST_MESSAGES))
        .unwrap_or(usize::MAX);
    let stated = records::Stated::read(&mut keys);
    let Connection {
        settings,
        registry,
        text_options,
    } = found?;
    let name = name?;
    request.note_lineage(DatasetName::new(
        format!("kafka://{}", settings.first_broker()),
        &name.value,
    ));
    let topic = request.keep(Topic::new(&name.value, settings), &name.origin)?;
    request.note_dataset(format_args!("kafka:{}", name.value));
    let offsets = request.keep(request.with_retry(|| topic.offsets()).await, &name.origin)?;
    let step = Arc::new(ReadKafka {
        records: Arc::new(
            Records::plan(request, stated?, &text_options, registry, &topic, offsets).await?,
        ),
        topic,
        incremental,
        starts_at_end: starts_at_end.unwrap_or(false),
        accepts_loss: accepts_loss.unwrap_or(false),
        most,
        ends: (!matches!(trigger, Some(Trigger::Interval(_)))).then(OnceLock::new),
    });
    request
        .run
        .project
        .lasting
        .lock()
        .insert(request.id, Arc::clone(&step) as _);
    Some(step.action())
}

impl ReadKafka {
    fn action(self: Arc<Self>) -> Action {
        let is_followed = self.incremental != Some(false);
        let description = Description {
            judges_rows: true,
            quarantine_schema: self.records.quarantines(),
            data_version: DataVersion::EverChanging,
            follows: is_followed.then(|| Follows::Arrivals(Arc::clone(&self) as _)),
            ..Description::default()
        };
        Action::step(self, description)
    }

    /// Whether the target's offsets are of an earlier topic of this name, and the user accepts
    /// that.
    async fn was_made_anew(&self, position: &mut Position<'_>) -> Result<bool> {
        let Some(id) = self.topic.id().await? else {
            return Ok(false);
        };
        // A mark holds 63 bits. Offsets of format 1 have none, and get it with their next commit.
        let mark = ((id >> 64) as i64 ^ id as i64) & i64::MAX;
        let stored = position.get("topic_id").await?;
        position.marks.set("topic_id", mark).await?;
        if stored.is_none_or(|stored| stored == mark) {
            return Ok(false);
        }
        let finding = format!(
            "the topic {} was recreated, or is in another cluster, since it was last read",
            self.topic.name()
        );
        if !self.accepts_loss {
            return Err(Failure::new(format!(
                "{finding}; to read it from its start, set `on_data_loss: warn`"
            )));
        }
        if !position.is_glance {
            tracing::warn!("{finding}; it is read from its start");
        }
        Ok(true)
    }
}

/// Cuts `wanted` to about `most` messages, from all partitions alike. Tells whether any are left
/// out.
fn limit(wanted: &mut Offsets, most: usize) -> bool {
    let waiting = wanted.values().filter(|range| !range.is_empty()).count();
    let share = i64::try_from(most.div_ceil(waiting.max(1))).unwrap_or(i64::MAX);
    let mut is_cut = false;
    for range in wanted.values_mut() {
        let end = range.start.saturating_add(share);
        is_cut |= end < range.end;
        range.end = range.end.min(end);
    }
    is_cut
}

struct Messages {
    topic: Arc<Topic>,
    /// None stands for all that the topic holds when it is read.
    offsets: Option<Offsets>,
}

impl BatchSource for Messages {
    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn open(&self, _: &Pushdown) -> Rows {
        let topic = Arc::clone(&self.topic);
        let offsets = self.offsets.clone();
        Rows::deferred(&message_schema(), async move {
            let offsets = match offsets {
                Some(offsets) => offsets,
                None => topic.offsets().await?,
            };
            Ok(topic.read(offsets))
        })
    }
}

impl Step for ReadKafka {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.records.schema)
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        _: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let messages = match &context.increment {
                Some(increment) => Arc::clone(increment),
                None => Arc::new(Messages {
                    topic: Arc::clone(&self.topic),
                    offsets: None,
                }),
            };
            let messages = context.scan(messages, &Pushdown::default())?;
            let context = context.clone();
            let operator = Operator::new("ParseMessagesExec", self.topic.name(), &self.schema());
            Ok(operator.on_stream(messages, move |messages| {
                Ok(Arc::clone(&self.records).of(messages, context.clone()))
            }))
        })
    }
}

impl Arrivals for ReadKafka {
    fn identity(&self) -> String {
        format!("topic {}", self.topic.name())
    }

    fn is_optional(&self) -> bool {
        self.incremental.is_none() && !self.starts_at_end && self.most == usize::MAX
    }

    fn since<'a>(
        &'a self,
        position: &'a mut Position<'_>,
        _: &'a Workspace,
    ) -> BoxFuture<'a, Result<Arrived>> {
        Box::pin(async move {
            let held = self.topic.offsets().await?;
            let mut wanted = Offsets::new();
            let is_anew = self.was_made_anew(position).await?;
            let ends = self
                .ends
                .as_ref()
                .map_or(&held, |ends| ends.get_or_init(|| held.clone()));
            for (partition, held) in &held {
                let first = if self.starts_at_end && position.is_first {
                    held.end
                } else {
                    held.start
                };
                let mut next = position
                    .get(&format!("offset/{partition}"))
                    .await?
                    .unwrap_or(first);
                if is_anew {
                    next = held.start;
                }
                if next < held.start || next > held.end {
                    let topic = self.topic.name();
                    let std::ops::Range { start, end } = held;
                    let loss = format!(
                        "partition {partition} of {topic} was read up to offset {next}, but now holds {start} to {end}"
                    );
                    if !self.accepts_loss {
                        let advice = "messages expired unread, or the topic was recreated; to go on, set `on_data_loss: warn`";
                        return Err(Failure::new(format!("{loss}: {advice}")));
                    }
                    tracing::warn!("{loss}; it goes on from {start}");
                    next = held.start;
                }
                wanted.insert(
                    *partition,
                    next..ends
                        .get(partition)
                        .map_or(next, |range| range.end.max(next)),
                );
            }
            let more = limit(&mut wanted, self.most);
            for (partition, range) in &wanted {
                position
                    .marks
                    .set(&format!("offset/{partition}"), range.end)
                    .await?;
            }
            let any = is_anew || wanted.values().any(|range| !range.is_empty());
            Ok(Arrived {
                source: Arc::new(Messages {
                    topic: Arc::clone(&self.topic),
                    offsets: Some(wanted),
                }),
                any,
                more,
            })
        })
    }
}
