//! `builtin:read_kafka`: which messages to read. `records` makes rows of them.

mod records;

use std::sync::{Arc, OnceLock};

use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows, Workspace};
use airlock_hocon::{Keys, Value};
use airlock_kafka::{Offsets, Settings, Topic, message_schema};
use airlock_pipeline::{Access, Located, Trigger};
use arrow::datatypes::SchemaRef;

use self::records::Records;
use crate::incremental::{Arrivals, Arrived, Position};
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Step};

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

/// Sets the `options` that are librdkafka's, which all have a dot, and gives the others.
fn settings(request: &Request<'_>, keys: &mut Keys<'_>) -> Option<(Settings, Value)> {
    let (timeout, options) = (
        keys.optional("timeout", Value::duration),
        keys.get("options"),
    );
    let brokers = keys.required("brokers", |value| Located::read(value, Value::strings))?;
    let mut settings = request.keep(
        Settings::new(&brokers.value, request.plan.project.policy.clone()),
        &brokers.origin,
    )?;
    settings.timeout = timeout.unwrap_or(settings.timeout);
    let mut others = options
        .cloned()
        .unwrap_or_else(|| Value::empty(&keys.value().origin));
    for (key, value) in request
        .faults
        .keep(others.flattened())?
        .into_iter()
        .filter(|(key, _)| key.contains('.'))
    {
        let locate = |path: &str| request.tables().storage.local_path(path, Access::Read);
        let key = key.strip_prefix("kafka.").unwrap_or(&key);
        request.keep(
            settings.set(key, &request.faults.keep(value.string())?, locate),
            &value.origin,
        )?;
    }
    if let airlock_hocon::Kind::Object(entries) = &mut others.kind {
        entries.retain(|key, entry| !key.contains('.') && entry.value.object().is_err());
    }
    Some((settings, others))
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let trigger = request.plan.project.pipeline.trigger;
    // Its connections, and the columns that it inferred, last from one micro-batch to the next.
    if let Some(step) = request.plan.project.lasting.lock().get(&request.number) {
        keys.allow_others();
        return Some(Action::Step(Arc::clone(step)));
    }
    let (found, name) = (
        settings(request, &mut keys),
        keys.required("topic", Located::string),
    );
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
    let ((settings, options), name) = (found?, name?);
    let topic = request.keep(Topic::new(&name.value, settings), &name.origin)?;
    request.note_dataset(format_args!("kafka:{}", name.value));
    let offsets = request.keep(request.with_retry(|| topic.offsets()).await, &name.origin)?;
    let step = Arc::new(ReadKafka {
        records: Arc::new(Records::plan(request, stated?, &options, &topic, offsets).await?),
        topic,
        incremental,
        starts_at_end: starts_at_end.unwrap_or(false),
        accepts_loss: accepts_loss.unwrap_or(false),
        most,
        ends: (!matches!(trigger, Some(Trigger::Interval(_)))).then(OnceLock::new),
    });
    request
        .plan
        .project
        .lasting
        .lock()
        .insert(request.number, Arc::clone(&step) as _);
    Some(Action::Step(step))
}

/// Cuts `wanted` to about `most` messages, from all partitions alike. Tells whether any are left out.
fn limit(wanted: &mut Offsets, most: usize) -> bool {
    let share = most.div_ceil(
        wanted
            .values()
            .filter(|range| !range.is_empty())
            .count()
            .max(1),
    );
    let cut = |range: &mut std::ops::Range<i64>| {
        let end = range
            .start
            .saturating_add(share.try_into().unwrap_or(i64::MAX))
            .min(range.end);
        std::mem::replace(&mut range.end, end) > end
    };
    wanted
        .values_mut()
        .map(cut)
        .filter(|is_cut| *is_cut)
        .count()
        > 0
}

struct Messages(Arc<Topic>, Offsets);

impl BatchSource for Messages {
    fn schema(&self) -> SchemaRef {
        message_schema()
    }

    fn open(&self, _: &Pushdown) -> Rows {
        self.0.read(self.1.clone())
    }
}

impl Step for ReadKafka {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.records.schema)
    }

    fn open(self: Arc<Self>, _: Vec<Arc<dyn BatchSource>>, _: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            let messages = match site.increment() {
                Some(feed) => feed.open(&Pushdown::default()),
                None => self.topic.read(self.topic.offsets().await?),
            };
            Ok(Arc::clone(&self.records).of(messages, site))
        })
    }

    fn judges_rows(&self) -> bool {
        true
    }

    fn quarantines(&self) -> Option<SchemaRef> {
        self.records.quarantines()
    }

    fn data_version(&self) -> String {
        crate::step::ever_changing()
    }

    fn arrivals(&self) -> Option<&dyn Arrivals> {
        (self.incremental != Some(false)).then_some(self)
    }
}

#[async_trait::async_trait]
impl Arrivals for ReadKafka {
    fn identity(&self) -> String {
        format!("topic {}", self.topic.name())
    }

    fn is_optional(&self) -> bool {
        self.incremental.is_none() && !self.starts_at_end && self.most == usize::MAX
    }

    async fn since(&self, position: &mut Position<'_>, _: &Workspace) -> Result<Arrived> {
        let (held, mut wanted) = (self.topic.offsets().await?, Offsets::new());
        let ends = self
            .ends
            .as_ref()
            .map_or(&held, |ends| ends.get_or_init(|| held.clone()));
        for (partition, held) in &held {
            let first = if self.starts_at_end && position.is_first() {
                held.end
            } else {
                held.start
            };
            let mut next = position
                .get(&format!("offset/{partition}"))
                .await?
                .unwrap_or(first);
            if next < held.start || next > held.end {
                let (topic, std::ops::Range { start, end }) = (self.topic.name(), held);
                let loss = format!(
                    "partition {partition} of {topic} was read up to offset {next}, but now holds {start} to {end}"
                );
                if !self.accepts_loss {
                    let advice = "messages expired unread, or the topic was made anew; to go on, set `on_data_loss: warn`";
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
                .set(&format!("offset/{partition}"), range.end)
                .await?;
        }
        let any = wanted.values().any(|range| !range.is_empty());
        Ok(Arrived {
            feed: Arc::new(Messages(Arc::clone(&self.topic), wanted)),
            any,
            more,
        })
    }
}
