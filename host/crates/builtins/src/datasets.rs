//! What each built-in reads and writes, from its config alone. Faults in that are told when it is
//! planned.

use airlock_hocon::Value;
use airlock_pipeline::{Access, Component, ModuleName};
use airlock_project::{Dataset, DatasetKind, Tables};

use crate::{columns, sql};

/// The tables and files that a component's config names. An earlier version of a table is left out,
/// as no run changes it, and so are files that are followed as they arrive.
pub fn mentioned_datasets(component: &Component, tables: &Tables) -> Vec<Dataset> {
    let ModuleName::Builtin(module) = &component.module.value else {
        return Vec::new();
    };
    let config = &component.config;
    let has = |key: &str| config.get(key).is_some();
    let is_followed = config
        .get("incremental")
        .is_some_and(|flag| flag.boolean().unwrap_or(true));
    let read_tables = |names: Vec<String>| {
        names
            .into_iter()
            .filter_map(|name| Dataset::table(&name, Access::Read, tables))
    };
    match module.as_str() {
        "read_table" if !has("version") && !has("timestamp") => {
            Vec::from_iter(table(config, "table_name", Access::Read, tables))
        }
        "write_table" => Vec::from_iter(table(config, "output_table", Access::Write, tables)),
        "read_file" if !is_followed => Vec::from_iter(located(
            config,
            "path",
            DatasetKind::Files,
            Access::Read,
            tables,
        )),
        "write_file" => Vec::from_iter(located(
            config,
            "path",
            DatasetKind::Files,
            Access::Write,
            tables,
        )),
        "read_database" => in_database(config, Access::Read),
        "write_database" => in_database(config, Access::Write),
        "sql" => read_tables(sql::mentioned_tables(component, tables)).collect(),
        "columns" => read_tables(columns::mentioned_tables(config)).collect(),
        _ => Vec::new(),
    }
}

fn text(config: &Value, key: &str) -> Option<String> {
    config.get(key)?.string().ok()
}

fn table(config: &Value, name_key: &str, access: Access, tables: &Tables) -> Option<Dataset> {
    match text(config, name_key) {
        Some(name) => Dataset::table(&name, access, tables),
        None => located(
            config,
            "location",
            DatasetKind::LocatedTable,
            access,
            tables,
        ),
    }
}

fn located(
    config: &Value,
    key: &str,
    kind: DatasetKind,
    access: Access,
    tables: &Tables,
) -> Option<Dataset> {
    let name = text(config, key)?;
    Some(Dataset {
        kind,
        address: tables.storage.locate(&name, access).ok()?.url().into(),
        name,
        access,
    })
}

/// A table is known by its last part, in any letter case, and any word of a query may be one.
/// Taking too much for the same table only makes a reader wait.
fn in_database(config: &Value, access: Access) -> Vec<Dataset> {
    let file = config
        .get("options")
        .and_then(|options| text(options, "path"));
    let server = text(config, "url")
        .or(file)
        .or(text(config, "driver"))
        .unwrap_or_default();
    let dataset = |name: &str, last_part: &str| Dataset {
        kind: DatasetKind::Database,
        name: name.into(),
        address: format!("{server} {}", last_part.trim_matches('"').to_lowercase()),
        access,
    };
    if let Some(name) = text(config, "table") {
        return vec![dataset(&name, name.rsplit('.').next().unwrap_or_default())];
    }
    let query = text(config, "query").unwrap_or_default();
    let words = query.split(|character: char| !character.is_alphanumeric() && character != '_');
    words
        .filter(|word| !word.is_empty())
        .map(|word| dataset("", word))
        .collect()
}
