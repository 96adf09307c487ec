use std::io::Read;
use std::sync::Arc;

use airlock_connectors::delta::{At, Table, table_path};
use airlock_connectors::{Location, Storage, TableCatalog};
use airlock_dataflow::{Context, Failure, Result};
use airlock_pipeline::{Access, Catalog, Policy, Secrets};

/// Storage, and the names of the tables in it.
pub struct Tables {
    /// The one way to any path or URL.
    pub storage: Arc<Storage>,
    /// Where tables are, by name.
    pub catalog: Catalog,
    iceberg: Option<Arc<dyn TableCatalog>>,
}

impl Tables {
    /// The tables of `catalog`.
    #[cfg_attr(not(feature = "iceberg"), expect(unused_variables))]
    pub fn new(
        storage: Storage,
        catalog: Catalog,
        secrets: &Secrets,
        policy: Option<Arc<Policy>>,
    ) -> Arc<Self> {
        let storage = Arc::new(storage);
        let iceberg = cfg_select! {
            feature = "iceberg" => Some(Arc::new(airlock_iceberg::Iceberg::new(&storage, &catalog, secrets, policy)) as _),
            _ => None,
        };
        Arc::new(Self {
            storage,
            catalog,
            iceberg,
        })
    }

    /// Where the Delta table `name` is.
    pub fn locate(&self, name: &str, access: Access) -> Result<Location> {
        self.storage
            .locate(&table_path(&self.catalog, name)?, access)
    }

    /// The Iceberg catalog.
    pub fn iceberg(&self) -> Result<&Arc<dyn TableCatalog>> {
        self.iceberg
            .as_ref()
            .ok_or_else(|| Failure::new("this `host` was built without the feature `iceberg`"))
    }

    /// The Iceberg catalog, if that has `name` and no Delta table does.
    pub async fn iceberg_with(&self, name: &str) -> Result<Option<&Arc<dyn TableCatalog>>> {
        let Some(iceberg) = self
            .iceberg
            .as_ref()
            .filter(|_| name.contains('.') && !name.contains('/'))
        else {
            return Ok(None);
        };
        if Table::exists(&self.locate(name, Access::Read)?).await? {
            return Ok(None);
        }
        match iceberg.open(name, At::Latest).await {
            // Unless a catalog was named, it is the Delta table that is missing.
            Err(_) if self.catalog.iceberg.uri.is_none() => Ok(None),
            found => Ok(found?.map(|_| iceberg)),
        }
    }

    /// A text file that belongs to the pipeline, such as a query.
    pub fn read_text(&self, path: &str) -> Result<String> {
        const LONGEST: u64 = 16 << 20;
        let file = self.storage.local_path(path, Access::Read)?;
        let mut text = String::new();
        let opened = if file.is_file() {
            std::fs::File::open(file)
        } else {
            Err(std::io::Error::other("there is no such file"))
        };
        opened
            .and_then(|file| {
                airlock_text::Decoder::new(file.take(LONGEST), None).read_to_string(&mut text)
            })
            .at(path)?;
        Ok(text)
    }
}
