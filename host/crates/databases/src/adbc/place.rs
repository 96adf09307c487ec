//! What the `path` or `uri` of a DuckDB or SQLite database names.

use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::Dialect;

/// What would end the path of a SQLite URI, or start an escape in it.
const SPECIAL_IN_URI: &AsciiSet = &CONTROLS.add(b'%').add(b'?').add(b'#');

/// Where such a database is.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum DatabaseLocation {
    /// In a file. The driver is given this real path and never the user's spelling, so it cannot
    /// take that for another file than the one that was checked.
    File {
        path: PathBuf,
        /// Those of a SQLite URI, each `KEY=VALUE`.
        parameters: Vec<String>,
    },
    Memory,
    /// Somewhere that only the driver knows, such as `md:sales`.
    Elsewhere,
}

impl DatabaseLocation {
    /// A plain path starts at `folder`. One with a prefix starts where the driver would start it.
    pub(super) fn parse(text: &str, dialect: Dialect, folder: &Path) -> Self {
        if text.is_empty() || text.starts_with(":memory:") {
            return Self::Memory;
        }
        if !text.contains(':') || Path::new(text).is_absolute() {
            return Self::file(&folder.join(text), Vec::new());
        }
        match (dialect, text.split_once(':')) {
            (Dialect::DuckDb, Some(("duckdb", path))) => Self::parse(path, dialect, Path::new("")),
            (_, Some(("file", rest))) => Self::of_uri(rest, dialect),
            _ => Self::Elsewhere,
        }
    }

    /// `rest` is what follows `file:`.
    fn of_uri(rest: &str, dialect: Dialect) -> Self {
        let rest = rest.split('#').next().unwrap_or_default();
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let parameters = query.split('&').filter(|pair| !pair.is_empty());
        let parameters: Vec<String> = parameters.map(str::to_owned).collect();
        if path.is_empty() || path == ":memory:" || query.contains("mode=memory") {
            return Self::Memory;
        }
        if dialect == Dialect::DuckDb && !parameters.is_empty() {
            return Self::Elsewhere;
        }
        let path = match path.strip_prefix("//") {
            Some(address) => match address.strip_prefix("localhost").unwrap_or(address) {
                local if local.starts_with('/') => local,
                _ => return Self::Elsewhere,
            },
            None => path,
        };
        match percent_decode_str(path).decode_utf8() {
            // SQLite would end the name at a NUL.
            Ok(path) if !path.contains('\0') => Self::file(Path::new(&*path), parameters),
            _ => Self::Elsewhere,
        }
    }

    fn file(path: &Path, parameters: Vec<String>) -> Self {
        match airlock_pipeline::real_path(path) {
            Ok(path) => Self::File { path, parameters },
            Err(_) => Self::Elsewhere,
        }
    }
}

/// The URI by which SQLite opens `path`.
pub(super) fn sqlite_uri(path: &Path, parameters: &[String], is_read_only: bool) -> String {
    let mut parameters: Vec<&str> = parameters.iter().map(String::as_str).collect();
    if is_read_only {
        parameters.retain(|pair| !pair.starts_with("mode="));
        parameters.push("mode=ro");
    }
    let path = path.to_string_lossy();
    let path = utf8_percent_encode(&path, SPECIAL_IN_URI);
    format!("file:{path}?{}", parameters.join("&"))
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn place(text: &str, dialect: Dialect) -> DatabaseLocation {
        DatabaseLocation::parse(text, dialect, Path::new("/no/folder"))
    }

    fn file(path: &str, parameters: &[&str]) -> DatabaseLocation {
        DatabaseLocation::File {
            path: path.into(),
            parameters: parameters.iter().map(ToString::to_string).collect(),
        }
    }

    /// The URIs are those of https://sqlite.org/uri.html.
    #[test]
    fn each_spelling_of_a_file_gives_its_path() {
        for text in [
            "../a b.db",
            "/no/a b.db",
            "file:/no/a%20b.db",
            "file:///no/x/%2E%2E/a b.db",
            "file://localhost/no/a b.db#part",
        ] {
            assert_eq!(place(text, Dialect::Sqlite), file("/no/a b.db", &[]));
            assert_eq!(place(text, Dialect::DuckDb), file("/no/a b.db", &[]));
        }
        assert_eq!(place("duckdb:/no/a", Dialect::DuckDb), file("/no/a", &[]));
        assert_eq!(
            place("file:/no/a?mode=rw&cache=private", Dialect::Sqlite),
            file("/no/a", &["mode=rw", "cache=private"])
        );
        assert_eq!(
            place("/no/a:memory:", Dialect::DuckDb),
            file("/no/a:memory:", &[])
        );
    }

    #[test]
    fn what_is_no_file_is_told_apart() {
        for text in ["", ":memory:", "file::memory:", "file:a?mode=memory"] {
            assert_eq!(place(text, Dialect::Sqlite), DatabaseLocation::Memory);
        }
        for text in [
            "md:a",
            "sqlite:/a",
            "s3://b/a",
            "file://far/a",
            "file:/a%00",
        ] {
            assert_eq!(place(text, Dialect::DuckDb), DatabaseLocation::Elsewhere);
        }
    }
}
