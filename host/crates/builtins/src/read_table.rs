use std::sync::Arc;

use airlock_connectors::delta::{At, Changes};
use airlock_dataflow::{BatchSource, PhysicalPlan, Pushdown, Result};
use airlock_hocon::{Fault, Keys, Value};
use airlock_pipeline::{Access, Located};
use airlock_step::{
    Action, Carrying, DataVersion, Description, Distribution, Follows, Request, Rescan, Step,
    StepContext, TableRef, Views,
};
use airlock_values::{Spelling, parse_column};
use arrow::array::AsArray;
use arrow::datatypes::{Schema, SchemaRef, TimestampMicrosecondType};
use chrono::{DateTime, Utc};
use futures::future::BoxFuture;

use crate::own_target::Unwritten;
use crate::row_filter::RowFilter;
use crate::table_keys::locate;

struct ReadTable {
    table: TableRef,
    /// What it reads, if not the whole table: changes, or a task's pieces.
    part: Option<Arc<dyn BatchSource>>,
    date_filter: Option<RowFilter>,
}

fn read_time(value: &Value, request: &Request<'_>) -> Result<DateTime<Utc>, Fault> {
    value.converted("a time such as \"2024-01-15T10:00:00Z\"", |text| {
        let spelling = Spelling {
            zone: request.workspace().zone(),
            ..Spelling::default()
        };
        let parsed = parse_column(
            [Some(text)].into_iter(),
            &airlock_contract::timestamp(),
            &spelling,
            &mut Err,
        )
        .ok()?;
        DateTime::from_timestamp_micros(
            parsed
                .as_primitive::<TimestampMicrosecondType>()
                .iter()
                .next()??,
        )
    })
}

fn read_changes(keys: &mut Keys<'_>, request: &Request<'_>) -> Option<Changes> {
    let versions = ["from_version", "to_version"].map(|key| keys.optional(key, Value::count));
    match (
        versions,
        ["from_timestamp", "to_timestamp"]
            .map(|key| keys.optional(key, |value| read_time(value, request))),
    ) {
        ([Some(from), to], [None, None]) => Some(Changes::Versions(from, to)),
        ([None, None], [Some(from), to]) => Some(Changes::Times(from, to)),
        _ => request.refuse(keys.value().fault(
            "`changes` needs `from_version` or `from_timestamp`, and may have the matching `to_…`",
        )),
    }
}

/// No rows of the declared columns, if the table is the source's own target and has yet to be
/// written.
async fn empty_target(request: &Request<'_>, keys: &Keys<'_>) -> Option<TableRef> {
    let declared = request.component.output_schema.as_ref()?;
    let name = keys.value().get("table_name")?.string().ok()?;
    let schema = Arc::new(Schema::new(declared.value.fields.clone()));
    Some(Unwritten::find(request, &name).await?.empty(&schema))
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let found = locate(request, &mut keys, "table_name", Access::Read);
    let version = keys.optional("version", Value::count).map(At::Version);
    let time = keys
        .optional("timestamp", |value| read_time(value, request))
        .map(At::Time);
    let changes = keys
        .nested("changes")
        .and_then(|mut keys| read_changes(&mut keys, request));
    let incremental = keys.flag("incremental", request.is_followed_by_default());
    let filtered = keys.flag("date_filter", !incremental);
    let key_columns = keys.optional("keys", Located::strings);
    let (place, origin) = found?;
    let conflict = match () {
        () if [
            version.is_some(),
            time.is_some(),
            changes.is_some(),
            incremental,
        ]
        .iter()
        .filter(|set| **set)
        .count()
            > 1 =>
        {
            Some("`version`, `timestamp`, `changes` and `incremental` exclude one another")
        }
        () if place.iceberg.is_some() && (incremental || changes.is_some()) => {
            Some("an Iceberg table has no change feed, which `changes` and `incremental` need")
        }
        () if key_columns.is_some() && !incremental => Some("`keys` needs `incremental: true`"),
        () => (incremental && filtered)
            .then_some("`incremental: true` cannot be combined with `date_filter`; remove one"),
    };
    request.keep(conflict.map_or(Ok(()), Err), &keys.value().origin)?;
    let at = version.or(time).unwrap_or(At::Latest);
    let is_plain = at == At::Latest && changes.is_none() && !incremental;
    let table = match empty_target(request, &keys).await.filter(|_| is_plain) {
        Some(empty) => empty,
        None => request.keep(TableRef::plan(request, place, at).await, &origin)?,
    };
    let key_columns = key_columns.unwrap_or_default();
    request.columns(&table.schema, &key_columns)?;
    let part = async {
        match (changes, request.pieces()) {
            (Some(range), _) => table
                .table()
                .await?
                .changes(range, request.workspace())
                .await
                .map(Some),
            (_, Some(pieces)) => table
                .table()
                .await?
                .scan_pieces(&pieces.own, request.workspace())
                .await
                .map(Some),
            _ => Ok(None),
        }
    };
    let part = request.keep(part.await, &origin)?;
    let mut step = ReadTable {
        table,
        part,
        date_filter: None,
    };
    step.date_filter = RowFilter::by_date(request, filtered, &step.schema())?;
    let mut description = step.describe();
    if step.part.is_none()
        && let Some(originals) = step.table.originals(request.workspace())
    {
        description.carrying = Carrying::From(originals);
    }
    description.follows = incremental.then(|| Follows::Changes {
        table: Box::new(step.table.clone()),
        keys: key_columns.into_iter().map(|key| key.value).collect(),
    });
    Some(Action::step(Arc::new(step), description))
}

impl ReadTable {
    fn describe(&self) -> Description {
        let distribution = if self.part.is_some() {
            Distribution::Client("a change feed is not split".into())
        } else if self.table.is_stand_in() {
            Distribution::Client("its table does not exist yet".into())
        } else if self.table.is_delta() {
            Distribution::Pieces(Arc::new(self.table.clone()))
        } else {
            Distribution::Client("an Iceberg scan is not split".into())
        };
        // A table that an earlier sink writes is opened anew for each scan, and could move on.
        let is_one_version = self.table.pinned_version().is_some();
        Description {
            rescan: if is_one_version {
                Rescan::Always
            } else {
                Rescan::Never
            },
            data_version: DataVersion::of_tables([&self.table]),
            distribution,
            ..Description::default()
        }
    }
}

impl Step for ReadTable {
    fn schema(&self) -> SchemaRef {
        match &self.part {
            Some(part) => part.schema(),
            None => Arc::clone(&self.table.schema),
        }
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let source = match context.increment.as_ref().or(self.part.as_ref()) {
                Some(source) => Arc::clone(source),
                None => self.table.source(context).await?,
            };
            context.scan(
                RowFilter::apply(self.date_filter.as_ref(), source),
                pushdown,
            )
        })
    }
}
