//! What the components that read or write tables share.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::delta::{At, Table};
use airlock_connectors::{Division, Location, Snapshot, TableCatalog};
use airlock_dataflow::{BatchSource, Failure, Result, Workspace};
use airlock_hocon::{Keys, Origin};
use airlock_pipeline::{Access, Located};
use arrow::datatypes::SchemaRef;

use crate::cluster::Divisible;
use crate::plan::Request;
use crate::run::Site;

/// Which table.
#[derive(Clone)]
pub(crate) struct Place {
    /// For an Iceberg table, only where a new one goes.
    pub(crate) location: Location,
    /// The catalog of an Iceberg table, and its name there.
    pub(super) iceberg: Option<(Arc<dyn TableCatalog>, String)>,
}

impl Place {
    fn iceberg(request: &Request<'_>, name: &str, access: Access) -> Result<Self> {
        let catalog = request.tables().iceberg()?;
        let location = if name.contains('/') {
            request.tables().storage.locate(name, access)
        } else {
            catalog.place(name, access)
        };
        Ok(Self {
            location: location?,
            iceberg: Some((Arc::clone(catalog), name.into())),
        })
    }

    /// The table of either format that has this name, or that an earlier sink will give it.
    pub(super) async fn named(request: &Request<'_>, name: &str) -> Result<Self> {
        let delta = Self {
            location: request.tables().locate(name, Access::Read)?,
            iceberg: None,
        };
        if delta.promised(request).is_some() {
            return Ok(delta);
        }
        match Self::iceberg(request, name, Access::Read) {
            Ok(iceberg)
                if iceberg.promised(request).is_some()
                    || request.tables().iceberg_with(name).await?.is_some() =>
            {
                Ok(iceberg)
            }
            _ => Ok(delta),
        }
    }

    fn promised(&self, request: &Request<'_>) -> Option<SchemaRef> {
        request
            .promised(|written| written.url() == self.location.url())?
            .schema
    }

    async fn open(&self, at: At, workspace: &Workspace) -> Result<(Snapshot, Option<Table>)> {
        if let Some((catalog, name)) = &self.iceberg {
            let missing = || Failure::new(format!("the Iceberg catalog has no table {name}"));
            return Ok((catalog.open(name, at).await?.ok_or_else(missing)?, None));
        }
        let table = Table::open(&self.location, at).await?;
        let version = format!("{}@{}", table.id(), table.version());
        Ok((
            Snapshot {
                feed: table.scan(workspace).await?,
                version,
            },
            Some(table),
        ))
    }
}

/// The table that `name_key` or `location` names, and where that was written. An Iceberg table to be written may have
/// both; its `location` is then left to the caller.
pub(super) fn locate(
    request: &Request<'_>,
    keys: &mut Keys<'_>,
    name_key: &str,
    access: Access,
) -> Option<(Place, Origin)> {
    let is_iceberg = keys.optional("table_type", |value| {
        value.choice(&[("delta", false), ("iceberg", true)])
    });
    let (name, path) = (
        keys.optional(name_key, Located::string),
        keys.optional("location", Located::string),
    );
    let is_iceberg = is_iceberg.or(keys.value().get("table_type").is_none().then_some(false))?;
    let delta = |location| Place {
        location,
        iceberg: None,
    };
    let place = match (&name, &path) {
        (Some(name), _) if is_iceberg && (path.is_none() || access == Access::Write) => request
            .keep(
                request
                    .tables()
                    .locate(&name.value, access)
                    .and_then(|_| Place::iceberg(request, &name.value, access)),
                &name.origin,
            )?,
        (Some(_), Some(path)) => {
            return request.refuse(path.fault(format!(
                "`location` and `{name_key}` both name the table; keep one"
            )));
        }
        (None, Some(path))
            if is_iceberg && access == Access::Read && path.value.ends_with(".metadata.json") =>
        {
            let file = if path.value.contains('/') {
                path.value.clone()
            } else {
                format!("./{}", path.value)
            };
            request.keep(Place::iceberg(request, &file, access), &path.origin)?
        }
        (None, Some(path)) if is_iceberg => {
            let message = format!(
                "an Iceberg table is found by `{name_key}`, or read from a `location` that ends in .metadata.json"
            );
            return request.refuse(path.fault(message));
        }
        (None, Some(path)) => delta(request.locate(path, access)?),
        (Some(name), None) => {
            delta(request.keep(request.tables().locate(&name.value, access), &name.origin)?)
        }
        (None, None) => return keys.need(name_key).and(None),
    };
    request.note_dataset(place.location.url());
    Some((place, name.or(path)?.origin))
}

/// The newest version of a table: as it was at planning, unless an earlier sink of the same run writes it.
#[derive(Clone)]
pub(crate) struct TableRef {
    pub(crate) place: Place,
    pinned: Option<(Snapshot, Option<Table>)>,
    pub(crate) schema: SchemaRef,
}

impl TableRef {
    pub(super) async fn plan(request: &Request<'_>, place: Place, at: At) -> Result<Self> {
        let seen = request
            .assignment()
            .and_then(|task| task.versions.get(place.location.url().as_str()));
        let at = seen.map_or(at, |version| At::Version(*version));
        if let Some(schema) = (at == At::Latest)
            .then(|| place.promised(request))
            .flatten()
        {
            return Ok(Self {
                place,
                pinned: None,
                schema,
            });
        }
        let pinned = place.open(at, request.workspace()).await?;
        Ok(Self {
            place,
            schema: pinned.0.feed.schema(),
            pinned: Some(pinned),
        })
    }

    pub(super) async fn named(request: &Request<'_>, name: &str) -> Result<Self> {
        Self::plan(request, Place::named(request, name).await?, At::Latest).await
    }

    /// It is an error if it is not a Delta table.
    pub(crate) async fn table(&self) -> Result<Table> {
        match self.pinned.as_ref().and_then(|(_, table)| table.clone()) {
            Some(table) => Ok(table),
            None => Table::open(&self.place.location, At::Latest).await,
        }
    }

    pub(crate) async fn feed(&self, site: &Site) -> Result<Arc<dyn BatchSource>> {
        if let Some((snapshot, _)) = &self.pinned {
            return Ok(Arc::clone(&snapshot.feed));
        }
        let feed = self.place.open(At::Latest, site.workspace()).await?.0.feed;
        site.check_promise(&self.schema, &feed.schema())
            .map(|()| feed)
    }

    pub(crate) fn is_delta(&self) -> bool {
        self.place.iceberg.is_none()
    }

    /// The version of a Delta table, by its URL.
    pub(crate) async fn version(&self) -> Result<HashMap<String, u64>> {
        Ok([(
            self.place.location.url().into(),
            self.table().await?.version(),
        )]
        .into())
    }

    pub(super) fn size(&self) -> Option<u64> {
        self.pinned.as_ref()?.0.feed.size()
    }

    /// A table that is yet to be written counts as changed.
    pub(super) fn data_version(&self) -> String {
        self.pinned
            .as_ref()
            .map_or_else(crate::step::ever_changing, |(snapshot, _)| {
                snapshot.version.clone()
            })
    }
}

#[async_trait::async_trait]
impl Divisible for TableRef {
    async fn divide(&self) -> Result<(Division, HashMap<String, u64>)> {
        let table = self.table().await?;
        Ok((
            table.divide()?,
            [(self.place.location.url().into(), table.version())].into(),
        ))
    }
}
