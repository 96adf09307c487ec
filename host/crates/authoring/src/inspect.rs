//! `host component inspect`.

use std::collections::BTreeMap;

use airlock_contract::{Contract, describe_fields, text_table};
use airlock_distribution::Bundle;
use airlock_sandbox::{Module, PROJECT_FOLDER};
use serde_json::{Value as Json, json};

/// A component's manifest, contracts, files, imports and digest.
pub fn inspect(module: &Module, bundle: &Bundle) -> Json {
    let manifest = module.manifest();
    json!({
        "name": manifest.name,
        "version": manifest.version,
        "kind": manifest.kind.to_string(),
        "description": manifest.description,
        "digest": module.digest(),
        "size": bundle.wasm.len(),
        "powers": manifest.powers.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "vetted": bundle.statement().is_ok(),
        "has_signature": bundle.signature.is_some(),
        "imports": module.imports(),
        "files": files(module),
        "input_schema": manifest.input_schema.as_ref().map(contract_json),
        "output_schema": manifest.output_schema.as_ref().map(contract_json),
        "config_schema": manifest.config_schema,
    })
}

/// The author's own files one by one, and those of the language's runtime by their top folder.
fn files(module: &Module) -> Json {
    let mut groups: BTreeMap<String, FileGroup> = BTreeMap::new();
    for (path, size) in module.files() {
        let name = match path.split_once('/') {
            Some((top, _)) if top != PROJECT_FOLDER => format!("/{top}/"),
            _ => format!("/{path}"),
        };
        let group = groups.entry(name).or_default();
        group.count += 1;
        group.size += size;
    }
    let groups = groups.into_iter();
    groups
        .map(|(path, group)| json!({"path": path, "count": group.count, "size": group.size}))
        .collect()
}

#[derive(Default)]
struct FileGroup {
    count: u64,
    /// Bytes, unpacked.
    size: u64,
}

fn files_text(files: &Json) -> String {
    let Some(files) = files.as_array().filter(|files| !files.is_empty()) else {
        return "none".into();
    };
    let rows = files
        .iter()
        .map(|file| ["path", "count", "size"].map(|part| plain(&file[part])));
    text_table(["path", "files", "bytes"], rows)
}

fn plain(value: &Json) -> String {
    match value {
        Json::Null => String::new(),
        Json::String(text) => text.clone(),
        Json::Array(items) if items.is_empty() => "none".into(),
        Json::Array(items) => items
            .iter()
            .filter(|item| *item != "null")
            .map(plain)
            .collect::<Vec<_>>()
            .join(", "),
        other => other.to_string(),
    }
}

/// What [`inspect`] found, for people.
pub fn inspection_text(facts: &Json) -> String {
    const HEAD: [&str; 9] = [
        "name",
        "version",
        "kind",
        "description",
        "digest",
        "size",
        "powers",
        "vetted",
        "has_signature",
    ];
    let mut text = String::new();
    for key in HEAD {
        text += &format!("{key:14}{}\n", plain(&facts[key]));
    }
    let sections = [
        ("config", config_text(&facts["config_schema"])),
        ("input contract", contract_text(&facts["input_schema"])),
        ("output contract", contract_text(&facts["output_schema"])),
        ("files", files_text(&facts["files"])),
        ("imports", plain(&facts["imports"]).replace(", ", "\n")),
    ];
    for (title, body) in sections {
        text += &format!("\n{title}\n  {}\n", body.replace('\n', "\n  "));
    }
    text
}

fn contract_json(contract: &Contract) -> Json {
    json!({"fields": describe_fields(&contract.fields)})
}

fn config_text(schema: &Json) -> String {
    let required = schema["required"].as_array().cloned().unwrap_or_default();
    let mut rows = Vec::new();
    for (key, about) in schema["properties"].as_object().into_iter().flatten() {
        let is_required = required.iter().any(|name| name == key);
        let mark = if is_required { "required" } else { "" };
        rows.push([
            key.clone(),
            plain(&about["type"]),
            mark.into(),
            plain(&about["description"]),
        ]);
    }
    text_table(["key", "type", "", ""], rows)
}

fn contract_text(contract: &Json) -> String {
    let Some(fields) = contract["fields"].as_array() else {
        return "it depends on the config".into();
    };
    let rows = fields
        .iter()
        .map(|field| ["name", "type", "nullable"].map(|part| plain(&field[part])));
    text_table(["column", "type", "nullable"], rows)
}
