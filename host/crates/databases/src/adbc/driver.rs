//! Loading a driver, and connecting through it.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, OnceLock, Weak};

use adbc_core::options::AdbcVersion;
use adbc_core::{
    Database as _, Driver, LOAD_FLAG_SEARCH_ENV, LOAD_FLAG_SEARCH_SYSTEM, LOAD_FLAG_SEARCH_USER,
};
use adbc_driver_manager::{ManagedConnection, ManagedDatabase, ManagedDriver};
use airlock_dataflow::{Failure, Result};
use airlock_pipeline::Access;
use parking_lot::Mutex;

use super::libraries::load_python_for;
use super::place::{DatabaseLocation, sqlite_uri};
use super::{execute, failure};
use crate::{Database, Dialect};

type Options = BTreeMap<String, String>;
type Key = (String, Options);

/// DuckDB lets a process open a file just once, so components that name one database share it.
static OPEN: LazyLock<Mutex<HashMap<Key, Weak<Mutex<Shared>>>>> = LazyLock::new(Mutex::default);

/// One database, for all the components that name it.
#[derive(Default)]
struct Shared {
    database: Option<ManagedDatabase>,
    /// Whether `database` was opened so.
    is_read_only: bool,
    has_writer: bool,
}

/// How to reach a database through an ADBC driver, which is native code and is trusted as the host
/// is.
#[derive(Clone)]
#[non_exhaustive]
pub struct Adbc {
    /// The path of a library or a manifest, or the name of an installed driver.
    pub driver: String,
    /// The library's first function, if not the usual one.
    pub entrypoint: Option<String>,
    /// Its SQL.
    pub dialect: Dialect,
    /// The driver's own settings.
    pub options: Options,
    /// Whether DuckDB's SQL is kept from other files and from the network.
    pub confined: bool,
    /// None unless it is DuckDB or SQLite.
    place: Option<DatabaseLocation>,
    is_source: bool,
    shared: Arc<OnceLock<Arc<Mutex<Shared>>>>,
}

impl Adbc {
    /// The file of a DuckDB or SQLite database is given as `path` or `uri`, relative to `folder`.
    pub fn new(driver: String, dialect: Dialect, mut options: Options, folder: &Path) -> Self {
        let mut place = None;
        if let Some(key) = Self::file_key(dialect) {
            let path = options.remove("path");
            let uri = options.remove("uri");
            let text = path.or(uri);
            let found =
                DatabaseLocation::parse(text.as_deref().unwrap_or_default(), dialect, folder);
            let spelled = match &found {
                DatabaseLocation::File { path, .. } => Some(path.display().to_string()),
                _ => text,
            };
            options.extend(spelled.map(|text| (key.into(), text)));
            place = Some(found);
        }
        Self {
            driver,
            entrypoint: None,
            dialect,
            options,
            confined: false,
            place,
            is_source: false,
            shared: Arc::default(),
        }
    }

    /// The same for a source, whose file is opened read-only, or for a sink.
    pub fn opened_for(mut self, access: Access) -> Self {
        self.is_source = access == Access::Read;
        // DuckDB cannot have a file open in two ways. Sinks are planned before any row is read, so
        // no source is using the handle that is given up here.
        if !self.is_source {
            let mut shared = self.shared().lock();
            if shared.is_read_only {
                *shared = Shared::default();
            }
            shared.has_writer = true;
        }
        self
    }

    fn file_key(dialect: Dialect) -> Option<&'static str> {
        [(Dialect::DuckDb, "path"), (Dialect::Sqlite, "uri")]
            .into_iter()
            .find(|(own, _)| *own == dialect)
            .map(|(_, key)| key)
    }

    /// Whether its rows would be gone with the process.
    pub fn is_in_memory(&self) -> bool {
        self.place == Some(DatabaseLocation::Memory)
    }

    /// Whether it is a DuckDB or SQLite database in a place that only its driver can make out.
    pub fn is_elsewhere(&self) -> bool {
        self.place == Some(DatabaseLocation::Elsewhere)
    }

    /// Its file, if it is one on this machine.
    pub fn file(&self) -> Option<PathBuf> {
        match &self.place {
            Some(DatabaseLocation::File { path, .. }) => Some(path.clone()),
            _ => None,
        }
    }

    pub(super) fn driver(&self) -> Result<ManagedDriver> {
        load_python_for(Path::new(&self.driver))?;
        let usual = (self.dialect == Dialect::DuckDb).then_some("duckdb_adbc_init");
        let entrypoint = self.entrypoint.as_deref().or(usual).map(str::as_bytes);
        let installed = LOAD_FLAG_SEARCH_ENV | LOAD_FLAG_SEARCH_USER | LOAD_FLAG_SEARCH_SYSTEM;
        let load = |version| {
            ManagedDriver::load_from_name(&self.driver, entrypoint, version, installed, None)
        };
        load(AdbcVersion::V110)
            .or_else(|_| load(AdbcVersion::V100))
            .map_err(|error| {
                let advice =
                    "`driver` is the path of an ADBC library, or the name of an installed manifest";
                Failure::new(format!(
                    "cannot load the driver {}: {}; {advice}",
                    self.driver, error.message
                ))
            })
    }

    fn shared(&self) -> &Mutex<Shared> {
        self.shared.get_or_init(|| {
            // SQLite's connections are independent, so each component has its own rights.
            if self.dialect == Dialect::Sqlite && self.file().is_some() {
                return Arc::default();
            }
            let mut open = OPEN.lock();
            let key = (self.driver.clone(), self.options.clone());
            let shared = open.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            open.insert(key, Arc::downgrade(&shared));
            shared
        })
    }

    /// The options as the driver gets them.
    fn driver_options(&self, is_read_only: bool) -> Options {
        let mut options = self.options.clone();
        let Some(DatabaseLocation::File { path, parameters }) = &self.place else {
            return options;
        };
        if self.dialect == Dialect::Sqlite {
            options.insert("uri".into(), sqlite_uri(path, parameters, is_read_only));
        } else if is_read_only {
            options.insert("access_mode".into(), "READ_ONLY".into());
            // It would spill beside the file, where a source has no right to write.
            let spill = std::env::temp_dir().join(format!("duckdb-{}", uuid::Uuid::new_v4()));
            let stated = options.entry("temp_directory".into());
            stated.or_insert(spill.display().to_string());
        }
        options
    }

    fn new_connection(&self) -> Result<ManagedConnection> {
        let mut shared = self.shared().lock();
        if let Some(database) = &shared.database {
            return database.new_connection().map_err(failure);
        }
        let is_read_only = self.is_source && !shared.has_writer && self.file().is_some();
        if let Some(folder) = self.file().as_deref().and_then(Path::parent)
            && !is_read_only
        {
            std::fs::create_dir_all(folder)?;
        }
        let options = self.driver_options(is_read_only).into_iter();
        let options = options.map(|(key, value)| (key.as_str().into(), value.into()));
        let database = self.driver()?.new_database_with_opts(options);
        shared.is_read_only = is_read_only;
        let database = shared.database.insert(database.map_err(failure)?);
        database.new_connection().map_err(failure)
    }

    pub(super) fn connect(&self) -> Result<ManagedConnection> {
        let mut connection = self.new_connection()?;
        // Its handle may be a sink's too, and so be open for writing.
        if self.is_source && self.dialect == Dialect::DuckDb && self.shared().lock().has_writer {
            execute(&mut connection, self.dialect, "BEGIN TRANSACTION READ ONLY")?;
        }
        let settings: &[&str] = match self.dialect {
            Dialect::DuckDb if self.confined => &["SET enable_external_access = false"],
            Dialect::Sqlite => &["PRAGMA busy_timeout = 30000"],
            Dialect::SqlServer => &["SET XACT_ABORT ON"],
            _ => &[],
        };
        settings
            .iter()
            .try_for_each(|setting| execute(&mut connection, self.dialect, setting))
            .map(|()| connection)
    }
}

impl fmt::Display for Adbc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Dialect::NAMED
            .iter()
            .find(|(_, dialect)| *dialect == self.dialect)
            .map_or("adbc", |(name, _)| name);
        write!(
            f,
            "{name}:{}",
            self.file()
                .map_or("database".into(), |file| file.display().to_string())
        )
    }
}

impl From<Adbc> for Database {
    fn from(server: Adbc) -> Self {
        Self(Arc::new(server))
    }
}
