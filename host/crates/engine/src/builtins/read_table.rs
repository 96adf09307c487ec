use std::sync::Arc;

use airlock_connectors::delta::{At, Changes, Table};
use airlock_dataflow::{BatchSource, Pushdown, Result, Rows};
use airlock_hocon::{Fault, Keys, Value};
use airlock_pipeline::{Access, Located};
use airlock_values::{Spelling, parse_column};
use arrow::array::AsArray;
use arrow::datatypes::{SchemaRef, TimestampMicrosecondType};
use chrono::{DateTime, Utc};

use super::row_filter::RowFilter;
use super::table_keys::{TableRef, locate};
use crate::cluster::Spread;
use crate::incremental;
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Step};

struct ReadTable {
    table: TableRef,
    /// What it reads, if not the whole table: changes, or a task's pieces.
    part: Option<Arc<dyn BatchSource>>,
    date_filter: Option<RowFilter>,
    /// The stated `keys`, if it is incremental.
    incremental: Option<Vec<String>>,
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

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let found = locate(request, &mut keys, "table_name", Access::Read);
    let version = keys.optional("version", Value::count).map(At::Version);
    let time = keys
        .optional("timestamp", |value| read_time(value, request))
        .map(At::Time);
    let changes = keys
        .nested("changes")
        .and_then(|mut keys| read_changes(&mut keys, request));
    let incremental = keys.flag("incremental", request.is_followed_by_default());
    let (filtered, key_columns) = (
        keys.flag("date_filter", !incremental),
        keys.optional("keys", Located::strings),
    );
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
            .then_some("an incremental read follows the whole table, so it has no `date_filter`"),
    };
    request.keep(conflict.map_or(Ok(()), Err), &keys.value().origin)?;
    let table = request.keep(
        TableRef::plan(request, place, version.or(time).unwrap_or(At::Latest)).await,
        &origin,
    )?;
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
            (_, Some((_, pieces))) => table
                .table()
                .await?
                .scan_pieces(pieces, request.workspace())
                .await
                .map(Some),
            _ => Ok(None),
        }
    };
    let part = request.keep(part.await, &origin)?;
    let incremental = incremental.then(|| key_columns.into_iter().map(|key| key.value).collect());
    let mut step = ReadTable {
        table,
        part,
        date_filter: None,
        incremental,
    };
    step.date_filter = RowFilter::by_date(request, filtered, &step.schema())?;
    Some(Action::Step(Arc::new(step)))
}

impl Step for ReadTable {
    fn schema(&self) -> SchemaRef {
        self.part
            .as_ref()
            .map_or_else(|| Arc::clone(&self.table.schema), |part| part.schema())
    }

    fn open(self: Arc<Self>, _: Vec<Arc<dyn BatchSource>>, pushdown: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            let feed = match site.increment().or_else(|| self.part.clone()) {
                Some(feed) => feed,
                None => self.table.feed(&site).await?,
            };
            Ok(RowFilter::open(
                self.date_filter.as_ref(),
                feed.as_ref(),
                pushdown,
            ))
        })
    }

    fn spread(&self) -> Spread<'_> {
        match (&self.part, self.table.is_delta()) {
            (Some(_), _) => Spread::Client("a change feed is not split".into()),
            (_, false) => Spread::Client("an Iceberg scan is not split".into()),
            _ => Spread::Pieces(&self.table),
        }
    }

    fn size(&self) -> Option<u64> {
        self.table.size()
    }

    fn data_version(&self) -> String {
        self.table.data_version()
    }

    fn incremental(&self) -> Option<&dyn incremental::Source> {
        self.incremental.as_ref().map(|_| self as _)
    }
}

#[async_trait::async_trait]
impl incremental::Source for ReadTable {
    fn keys(&self) -> &[String] {
        self.incremental.as_deref().unwrap_or_default()
    }

    fn location(&self) -> &airlock_connectors::Location {
        &self.table.place.location
    }

    async fn table(&self) -> Result<Table> {
        self.table.table().await
    }
}
