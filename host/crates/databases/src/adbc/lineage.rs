//! OpenLineage's names for a warehouse's tables, as far as a driver's options tell where they are.

use url::Url;

use super::Adbc;
use crate::{Dialect, TableName};

/// The namespace, and the name of `table` or else of the whole database.
pub(super) fn name_of(server: &Adbc, table: Option<&TableName>) -> (String, String) {
    let uri = option_ending_in(server, "uri").and_then(|uri| Url::parse(uri).ok());
    let host = uri.as_ref().and_then(Url::host_str).unwrap_or_default();
    let in_query = uri
        .as_ref()
        .and_then(|uri| uri.query_pairs().find(|(key, _)| key == "database"));
    let (namespace, defaults) = match server.dialect {
        Dialect::BigQuery => (
            "bigquery".into(),
            [
                option_ending_in(server, ".project_id"),
                option_ending_in(server, ".dataset_id"),
            ],
        ),
        Dialect::Snowflake => (
            format!(
                "snowflake://{}",
                option_ending_in(server, ".account").unwrap_or(host)
            ),
            [
                option_ending_in(server, ".db"),
                option_ending_in(server, ".schema"),
            ],
        ),
        Dialect::SqlServer => {
            let port = uri.as_ref().and_then(Url::port).unwrap_or(1433);
            let database = in_query.as_ref().map(|(_, name)| name.as_ref());
            (format!("mssql://{host}:{port}"), [database, Some("dbo")])
        }
        _ => (server.to_string(), [None, None]),
    };
    let name = match table {
        Some(table) => server.dialect.qualified(table, defaults),
        None => defaults[0].unwrap_or("main").to_owned(),
    };
    (namespace, name)
}

/// Drivers put prefixes of their own before the names of options.
fn option_ending_in<'a>(server: &'a Adbc, ending: &str) -> Option<&'a str> {
    let (_, value) = server
        .options
        .iter()
        .find(|(key, _)| key.ends_with(ending))?;
    Some(value)
}
