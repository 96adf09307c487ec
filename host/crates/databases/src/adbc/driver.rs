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
use parking_lot::Mutex;

use super::{execute, failure};
use crate::{Database, Dialect};

type Options = BTreeMap<String, String>;
type Key = (String, Options);

/// DuckDB lets a process open a file just once, so components that name one database share it.
static OPEN: LazyLock<Mutex<HashMap<Key, Weak<ManagedDatabase>>>> = LazyLock::new(Mutex::default);

/// How to reach a database through an ADBC driver, which is native code and is trusted as the host is.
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
    database: Arc<OnceLock<Arc<ManagedDatabase>>>,
}

/// DuckDB's driver on PyPI is a Python extension, which loads only beside Python's own library.
fn load_python_for(driver: &Path) -> Result<()> {
    let name = driver.file_name().unwrap_or_default().to_string_lossy();
    let Some((_, tag)) = name.split_once(".cpython-3") else {
        return Ok(());
    };
    let library = format!(
        "libpython3.{}.so.1.0",
        tag.split('-').next().unwrap_or_default()
    );
    #[cfg(target_os = "linux")]
    {
        use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_LAZY};
        // The interpreter that the package was installed for, or that its environment was made from.
        let homes = driver.ancestors().take(5).flat_map(|folder| {
            [
                folder.to_owned(),
                folder
                    .join("bin/python")
                    .canonicalize()
                    .unwrap_or_default()
                    .join("../.."),
            ]
        });
        let beside = homes
            .filter_map(|home| airlock_pipeline::real_path(&home.join("lib").join(&library)).ok());
        for path in beside
            .filter(|path| path.exists())
            .chain([PathBuf::from(&library)])
        {
            // SAFETY: Python's library runs nothing as it is loaded, and it is never unloaded.
            if unsafe { Library::open(Some(path), RTLD_LAZY | RTLD_GLOBAL) }
                .map(std::mem::forget)
                .is_ok()
            {
                return Ok(());
            }
        }
    }
    Err(Failure::new(format!(
        "{name} is a Python extension, and needs {library}; install that, or DuckDB's own libduckdb"
    )))
}

impl Adbc {
    /// The file of a DuckDB or SQLite database is given as `path` or `uri`, relative to `folder`.
    pub fn new(driver: String, dialect: Dialect, mut options: Options, folder: &Path) -> Self {
        if let Some(key) = Self::file_key(dialect)
            && let Some(place) = options.remove("path").or_else(|| options.remove("uri"))
        {
            let real = (!place.contains(':'))
                .then(|| airlock_pipeline::real_path(&folder.join(&place)).ok())
                .flatten();
            options.insert(
                key.into(),
                real.map_or(place, |path| path.display().to_string()),
            );
        }
        Self {
            driver,
            entrypoint: None,
            dialect,
            options,
            confined: false,
            database: Arc::default(),
        }
    }

    fn file_key(dialect: Dialect) -> Option<&'static str> {
        [(Dialect::DuckDb, "path"), (Dialect::Sqlite, "uri")]
            .into_iter()
            .find(|(own, _)| *own == dialect)
            .map(|(_, key)| key)
    }

    /// Whether its rows would be gone with the process.
    pub fn is_in_memory(&self) -> bool {
        Self::file_key(self.dialect).is_some_and(|key| {
            self.options
                .get(key)
                .is_none_or(|place| place.contains(":memory:"))
        })
    }

    /// Its file, if it is one on this machine.
    pub fn file(&self) -> Option<PathBuf> {
        self.options
            .get(Self::file_key(self.dialect)?)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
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

    pub(super) fn connect(&self) -> Result<ManagedConnection> {
        let (mut open, key) = (OPEN.lock(), (self.driver.clone(), self.options.clone()));
        let database = match open.get(&key).and_then(Weak::upgrade) {
            Some(database) => database,
            None => {
                self.file()
                    .as_deref()
                    .and_then(Path::parent)
                    .map(std::fs::create_dir_all)
                    .transpose()?;
                let options = self
                    .options
                    .iter()
                    .map(|(key, value)| (key.as_str().into(), value.as_str().into()));
                Arc::new(
                    self.driver()?
                        .new_database_with_opts(options)
                        .map_err(failure)?,
                )
            }
        };
        open.insert(key, Arc::downgrade(&database));
        drop(open);
        let mut connection = self
            .database
            .get_or_init(|| database)
            .new_connection()
            .map_err(failure)?;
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
