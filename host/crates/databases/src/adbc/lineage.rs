//! OpenLineage's names for a warehouse's tables, as far as a driver's options tell where they are.

use url::Url;

use super::Adbc;
use crate::{Dialect, TableName};

/// The namespace, and the name of `table` or else of the whole database.
pub(super) fn name_of(server: &Adbc, table: Option<&TableName>) -> (String, String) {
    let option = |ending: &str| {
        let mut options = server.options.iter();
        options
            .find(|(key, _)| key.ends_with(ending))
            .map(|(_, value)| value.as_str())
    };
    let uri = option("uri").and_then(|uri| Url::parse(uri).ok());
    let host = uri.as_ref().and_then(Url::host_str).unwrap_or_default();
    let in_query = uri
        .as_ref()
        .and_then(|uri| uri.query_pairs().find(|(key, _)| key == "database"));
    let (namespace, defaults) = match server.dialect {
        Dialect::BigQuery => (
            "bigquery".into(),
            [option(".project_id"), option(".dataset_id")],
        ),
        Dialect::Snowflake => (
            format!("snowflake://{}", option(".account").unwrap_or(host)),
            [option(".db"), option(".schema")],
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
