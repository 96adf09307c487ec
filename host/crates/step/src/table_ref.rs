//! Delta and Iceberg tables, as components name them.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::delta::{At, Table};
use airlock_connectors::files::Originals;
use airlock_connectors::{Location, Snapshot, TableCatalog};
use airlock_contract::{Contract, Tz};
use airlock_dataflow::{BatchSource, Failure, Result, Workspace, empty_source};
use airlock_pipeline::Access;
use airlock_sql::Point;
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;

use crate::request::name_in_store;
use crate::{Divided, Divisible, Request, StepContext};

/// The version that SQL names. `zone` is for a time that names none.
pub fn moment_of(point: &Point, zone: Tz) -> Result<At> {
    match point {
        Point::Version(version) => Ok(At::Version(*version)),
        Point::Time(text) => Point::instant(text, zone)
            .map(At::Time)
            .map_err(Failure::new),
    }
}

/// Which table.
#[derive(Clone)]
pub struct TablePlace {
    /// For an Iceberg table, only where a new one goes.
    pub location: Location,
    /// The catalog of an Iceberg table, and its name there.
    pub iceberg: Option<(Arc<dyn TableCatalog>, String)>,
}

impl TablePlace {
    /// The Iceberg table with this name, or whose metadata is in this file.
    pub fn iceberg(request: &Request<'_>, name: &str, access: Access) -> Result<Self> {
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
    async fn named(request: &Request<'_>, name: &str) -> Result<Self> {
        let delta = Self {
            location: request.tables().locate(name, Access::Read)?,
            iceberg: None,
        };
        let is_replaced = request.stand_ins.is_some_and(|all| {
            all.is_sealed || all.tables.contains_key(delta.location.url().as_str())
        });
        if is_replaced || delta.promised(request).is_some() {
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

    /// The rows that stand in for it, if any do.
    fn stand_in(&self, request: &Request<'_>) -> Result<Option<Arc<dyn BatchSource>>> {
        let Some(stand_ins) = request.stand_ins else {
            return Ok(None);
        };
        let location = match &self.iceberg {
            Some((_, name)) if !name.contains('/') => {
                request.tables().locate(name, Access::Read)?
            }
            _ => self.location.clone(),
        };
        match stand_ins.tables.get(location.url().as_str()) {
            None if stand_ins.is_sealed => Err(Failure::new(format!(
                "a test reads no stored table, such as that at {location}; add its rows to `given`, under the table's name or its source's"
            ))),
            rows => Ok(rows.cloned()),
        }
    }

    fn promised(&self, request: &Request<'_>) -> Option<SchemaRef> {
        request
            .promised(|written| written.url() == self.location.url())?
            .schema
    }

    /// The columns that the table has now, if it can be opened.
    pub async fn stored_schema(&self, workspace: &Workspace) -> Option<SchemaRef> {
        let (snapshot, _) = self.open(At::Latest, workspace).await.ok()?;
        Some(snapshot.feed.schema())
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

/// The newest version of a table: as it was at planning, unless an earlier sink of the same run
/// writes it.
#[derive(Clone)]
pub struct TableRef {
    /// Which table.
    pub place: TablePlace,
    pinned: Option<(Snapshot, Option<Table>)>,
    is_stand_in: bool,
    /// Its columns.
    pub schema: SchemaRef,
}

impl TableRef {
    /// The table at `place`, as it is `at` some version.
    pub async fn plan(request: &Request<'_>, place: TablePlace, at: At) -> Result<Self> {
        request.note_lineage(name_in_store(&place.location));
        if let Some(rows) = place.stand_in(request)? {
            return Ok(Self::standing_in(place, rows));
        }
        let seen = request
            .task
            .and_then(|task| task.versions.get(place.location.url().as_str()));
        let at = seen.map_or(at, |version| At::Version(*version));
        if let Some(schema) = (at == At::Latest)
            .then(|| place.promised(request))
            .flatten()
        {
            return Ok(Self {
                place,
                pinned: None,
                is_stand_in: false,
                schema,
            });
        }
        let pinned = place.open(at, request.workspace()).await?;
        Ok(Self {
            place,
            schema: pinned.0.feed.schema(),
            pinned: Some(pinned),
            is_stand_in: false,
        })
    }

    /// `rows`, in the place of the table at `place`.
    pub fn standing_in(place: TablePlace, rows: Arc<dyn BatchSource>) -> Self {
        let snapshot = Snapshot {
            feed: rows,
            version: "none".into(),
        };
        Self {
            place,
            schema: snapshot.feed.schema(),
            pinned: Some((snapshot, None)),
            is_stand_in: true,
        }
    }

    /// Whether its rows are not those of a stored table.
    pub fn is_stand_in(&self) -> bool {
        self.is_stand_in
    }

    /// The table of either format that has this name.
    pub async fn named(request: &Request<'_>, name: &str) -> Result<Self> {
        Self::named_at(request, name, At::Latest).await
    }

    /// Like [`Self::named`], as it is `at` some version.
    pub async fn named_at(request: &Request<'_>, name: &str, at: At) -> Result<Self> {
        Self::plan(request, TablePlace::named(request, name).await?, at).await
    }

    /// It is an error if it is not a Delta table.
    pub async fn table(&self) -> Result<Table> {
        match self.pinned.as_ref().and_then(|(_, table)| table.clone()) {
            Some(table) => Ok(table),
            None if self.is_stand_in => Err(Failure::new(
                "the table has no versions here; give the rows of its source instead",
            )),
            None => Table::open(&self.place.location, At::Latest).await,
        }
    }

    /// Its rows.
    pub async fn source(&self, context: &StepContext) -> Result<Arc<dyn BatchSource>> {
        if let Some((snapshot, _)) = &self.pinned {
            return Ok(Arc::clone(&snapshot.feed));
        }
        if context.is_outline {
            return Ok(empty_source(&self.schema));
        }
        let (written, _) = self.place.open(At::Latest, &context.workspace).await?;
        let planned = Contract {
            fields: self.schema.fields().clone(),
            ..Contract::default()
        };
        match planned.bind(&written.feed.schema(), context.workspace.zone()) {
            Ok(_) => Ok(written.feed),
            Err(mismatch) => Err(Failure::new(format!(
                "its schema has changed since the run was planned\n{mismatch}"
            ))),
        }
    }

    /// The files of a Delta table that is there already, if they are worth copying from.
    pub fn originals(&self, workspace: &Workspace) -> Option<Arc<dyn Originals>> {
        let (_, table) = self.pinned.as_ref()?;
        table.as_ref()?.originals(workspace)
    }

    /// Whether it is no Iceberg table.
    pub fn is_delta(&self) -> bool {
        self.place.iceberg.is_none()
    }

    /// The version of a Delta table, by its URL.
    pub async fn version(&self) -> Result<HashMap<String, u64>> {
        Ok([(
            self.place.location.url().into(),
            self.table().await?.version(),
        )]
        .into())
    }

    /// What names the version that is read, unless the table is yet to be written.
    pub fn pinned_version(&self) -> Option<&str> {
        let (snapshot, _) = self.pinned.as_ref()?;
        Some(&snapshot.version)
    }
}

impl Divisible for TableRef {
    fn divide(&self) -> BoxFuture<'_, Result<Divided>> {
        Box::pin(async move {
            let table = self.table().await?;
            Ok(Divided {
                division: table.divide()?,
                versions: [(self.place.location.url().into(), table.version())].into(),
            })
        })
    }
}
