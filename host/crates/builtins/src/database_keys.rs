//! The keys that name a database, held to the policy.

use std::collections::BTreeMap;

use airlock_databases::{Adbc, Database, Dialect, Postgres, TableName};
use airlock_hocon::{Fault, Keys, Value};
use airlock_pipeline::{Access, Located, driver_in};

use airlock_report::DatasetName;
use airlock_step::Request;

pub(crate) fn read_table_name(value: &Value) -> Result<TableName, Fault> {
    value.converted(
        "a table's name, such as orders or sales.orders",
        TableName::parse,
    )
}

pub(crate) fn database(
    request: &Request<'_>,
    keys: &mut Keys<'_>,
    access: Access,
) -> Option<Database> {
    match (keys.value().get("url"), keys.value().get("driver")) {
        (Some(_), None) => postgres(request, keys),
        (None, Some(_)) => adbc(request, keys, access),
        _ => {
            keys.allow_others();
            request.refuse(
                keys.value()
                    .fault("set either `url`, for PostgreSQL, or an ADBC `driver`"),
            )
        }
    }
}

fn postgres(request: &Request<'_>, keys: &mut Keys<'_>) -> Option<Database> {
    let login = ["user", "password"].map(|key| keys.optional(key, Value::string));
    let url = keys.required("url", Located::string)?;
    let locate = |path: &str| request.tables().storage.local_path(path, Access::Read);
    // The environment and the password file are the operator's, not a tenant's.
    let server = match request.run.project.policy {
        Some(_) => Postgres::new(&url.value, login, locate),
        None => Postgres::with_environment(&url.value, login, locate),
    };
    let server = request.keep(server, &url.origin)?;
    if let Some(policy) = &request.run.project.policy {
        request.keep(
            server
                .servers()
                .iter()
                .try_for_each(|(host, port)| policy.check_server(host, *port)),
            &url.origin,
        )?;
    }
    Some(server.into())
}

fn adbc(request: &Request<'_>, keys: &mut Keys<'_>, access: Access) -> Option<Database> {
    let project = &request.run.project;
    let folder = request.run.project.pipeline.folder();
    let options = keys.optional("options", driver_options).unwrap_or_default();
    let entrypoint = keys.optional("entrypoint", Value::string);
    let stated = keys.optional("dialect", |value| value.choice(&Dialect::NAMED));
    let driver = keys.required("driver", |value| {
        Located::read(value, |value| driver_in(folder, value))
    })?;
    let name = driver
        .value
        .rsplit(['/', '\\'])
        .next()
        .unwrap_or_default()
        .to_lowercase();
    let shown = Dialect::NAMED
        .iter()
        .find(|(known, _)| name.contains(known))
        .map(|(_, dialect)| *dialect);
    if let Some(policy) = &project.policy {
        request.keep(policy.check_driver(&driver.value, &options), &driver.origin)?;
        // Another entry point is other code, and another dialect would not be confined.
        if entrypoint.is_some()
            || stated
                .zip(shown)
                .is_some_and(|(stated, shown)| stated != shown)
        {
            return request.refuse(
                driver.fault(policy.refusal("an `entrypoint` or `dialect` of its own choosing")),
            );
        }
    }
    let unknown = "this driver's name does not show its SQL; set `dialect` to duckdb, sqlite, bigquery, snowflake or sqlserver";
    let dialect = request.keep(stated.or(shown).ok_or(unknown), &driver.origin)?;
    let place = options.get("path").or(options.get("uri")).cloned();
    let is_named_twice = options.contains_key("path") && options.contains_key("uri");
    if is_named_twice && matches!(dialect, Dialect::DuckDb | Dialect::Sqlite) {
        let message = "`options.path` and `options.uri` both name its file; keep one";
        return request.refuse(driver.fault(message));
    }
    let mut server = Adbc::new(driver.value.clone(), dialect, options, folder);
    // `allow.read` and `allow.write` cannot judge such a place, so the operator has to have named
    // it.
    if let Some((policy, place)) = project.policy.as_ref().zip(place)
        && server.is_elsewhere()
        && !policy.names_database(&driver.value, &place)
    {
        let what = format!("the database {place}, which is no file; name a file by its path");
        return request.refuse(driver.fault(policy.refusal(what)));
    }
    server.entrypoint = entrypoint;
    server.confined = project.policy.is_some();
    if let Some(file) = server.file() {
        request.keep(
            request
                .tables()
                .storage
                .local_path(&file.to_string_lossy(), access),
            &driver.origin,
        )?;
    } else if access == Access::Write && server.is_in_memory() {
        return request
            .refuse(driver.fault("a database in memory would lose the rows; set `options.path`"));
    }
    Some(server.opened_for(access).into())
}

/// Notes that the component reads or writes `table`, or else reads a query. The server is asked
/// for the whole name only if a hook is to tell it.
pub(crate) async fn note_names(
    request: &Request<'_>,
    database: &Database,
    table: Option<&TableName>,
) {
    table.inspect(|table| request.note_table(table));
    let hooks = request.run.project.pipeline.hooks.as_ref();
    if hooks.is_some_and(|hooks| hooks.get("openlineage").is_some()) {
        let (namespace, name) = database.lineage_name(table).await.unwrap_or_else(|_| {
            (
                database.to_string(),
                table.map(TableName::to_string).unwrap_or_default(),
            )
        });
        request.note_lineage(DatasetName::new(namespace, name));
    }
}

/// HOCON nests a key with dots, and a driver wants it whole.
fn driver_options(value: &Value) -> Result<BTreeMap<String, String>, airlock_hocon::Fault> {
    let mut options = BTreeMap::new();
    for (key, value) in value.flattened()? {
        options.insert(key, value.string()?);
    }
    Ok(options)
}
