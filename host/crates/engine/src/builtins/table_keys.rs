//! What the components that read or write tables share.

use std::sync::Arc;

use airlock_connectors::Location;
use airlock_connectors::delta::{At, Table};
use airlock_dataflow::{Feed, Result};
use airlock_hocon::{Keys, Origin};
use airlock_pipeline::{Access, Located};
use arrow::datatypes::SchemaRef;

use crate::plan::Request;
use crate::run::Site;
use crate::step::table_version;

/// The table that `name_key` or `location` names, and where that was written.
pub(super) fn locate(
    request: &Request<'_>,
    keys: &mut Keys<'_>,
    name_key: &str,
    access: Access,
) -> Option<(Location, Origin)> {
    keys.optional("table_type", |value| value.choice(&[("delta", ())]));
    let (name, place) = (keys.optional(name_key, Located::string), keys.optional("location", Located::string));
    let location = match (&name, &place) {
        (Some(_), Some(place)) => {
            return request.refuse(place.fault(format!("`location` and `{name_key}` both name the table; keep one")));
        }
        (None, Some(place)) => request.locate(place, access)?,
        (Some(name), None) => request.keep(request.tables().locate(&name.value, access), &name.origin)?,
        (None, None) => return keys.need(name_key).and(None),
    };
    request.note_dataset(&location);
    Some((location, name.or(place)?.origin))
}

/// The newest version of a table: as it was at planning, unless an earlier sink of the same run writes it.
#[derive(Clone)]
pub(super) struct Latest {
    location: Location,
    pinned: Option<(Table, Arc<dyn Feed>)>,
    pub(super) schema: SchemaRef,
}

impl Latest {
    pub(super) async fn plan(request: &Request<'_>, location: Location, at: At) -> Result<Self> {
        let promised =
            if at == At::Latest { request.promised(|written| written.url() == location.url()) } else { None };
        if let Some(schema) = promised.and_then(|promise| promise.schema) {
            return Ok(Self { location, pinned: None, schema });
        }
        let table = Table::open(&location, at).await?;
        let feed = table.scan(request.workspace()).await?;
        Ok(Self { location, schema: feed.schema(), pinned: Some((table, feed)) })
    }

    pub(super) async fn table(&self) -> Result<Table> {
        match &self.pinned {
            Some((table, _)) => Ok(table.clone()),
            None => Table::open(&self.location, At::Latest).await,
        }
    }

    pub(super) async fn feed(&self, site: &Site) -> Result<Arc<dyn Feed>> {
        if let Some((_, feed)) = &self.pinned {
            return Ok(Arc::clone(feed));
        }
        let feed = self.table().await?.scan(site.workspace()).await?;
        site.check_promise(&self.schema, &feed.schema()).map(|()| feed)
    }

    pub(super) fn size(&self) -> Option<u64> {
        self.pinned.as_ref()?.1.size()
    }

    /// A table that is yet to be written counts as changed.
    pub(super) fn data_version(&self) -> String {
        self.pinned.as_ref().map_or_else(|| uuid::Uuid::new_v4().to_string(), |(table, _)| table_version(table))
    }
}
