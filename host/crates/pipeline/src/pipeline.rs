use std::path::{Path, PathBuf};

use airlock_contract::Tz;
use airlock_hocon::{Fault, Faults, Keys, Value};

use crate::component::{read_name, read_tags};
use crate::overrides::ENVIRONMENTS;
use crate::{Catalog, Component, Function, SqlDialect, Trigger};

/// A group of components that starts once the layers before it have ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layer {
    /// Its name.
    pub name: String,
    /// How many of its branches run side by side.
    pub max_workers: Option<usize>,
    /// What it is for.
    pub description: Option<String>,
}

/// A pipeline file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pipeline {
    /// Its name.
    pub name: String,
    /// Its version.
    pub version: Option<String>,
    /// What it is for.
    pub description: Option<String>,
    /// Its labels.
    pub tags: Vec<String>,
    /// The file.
    pub file: PathBuf,
    /// The zone of timestamps that name none, and of today's date.
    pub timezone: Tz,
    /// That of all its SQL, but for a query that states its own.
    pub sql_dialect: SqlDialect,
    /// The components that its SQL can call.
    pub functions: Vec<Function>,
    /// The environment's name.
    pub environment: Option<String>,
    /// Where tables live.
    pub catalog: Catalog,
    /// When micro-batches start, in `mode: streaming`.
    pub trigger: Option<Trigger>,
    /// The components that could be read, in the file's order.
    pub components: Vec<Component>,
    /// The names of those that could not.
    pub unreadable: Vec<String>,
    /// The layers, in order.
    pub layers: Vec<Layer>,
    /// How many branches run side by side.
    pub max_workers: Option<usize>,
    /// `hooks`, still to be read.
    pub hooks: Option<Value>,
    /// `tests`, still to be read.
    pub tests: Option<Value>,
    /// What the user should know, though the file was read.
    pub notices: Vec<String>,
}

impl Pipeline {
    /// From the resolved `root` of `file`, in which the `referenced` keys are free.
    pub fn of(
        root: &Value,
        file: &Path,
        referenced: impl IntoIterator<Item = String>,
        faults: &Faults,
    ) -> Option<Self> {
        let mut keys = Keys::new(root, "the pipeline", faults);
        let mut notices = Vec::new();
        let referenced: Vec<String> = referenced.into_iter().collect();
        // Asking for a key is what keeps it from being reported as unknown.
        let referenced_keys = referenced.iter().map(String::as_str);
        for free in ["vars", "env", ENVIRONMENTS]
            .into_iter()
            .chain(referenced_keys)
        {
            keys.get(free);
        }
        if keys.get("spark").is_some() {
            notices.push("the `spark` block is ignored: Airlock runs the pipeline itself".into());
        }
        let listed = keys.need("components").and_then(|value| value.list().ok());
        let stated = root
            .get("components")
            .filter(|_| root.get("for_each").is_none());
        if let (Some([]), Some(value)) = (listed.as_deref(), stated) {
            faults.push(value.fault("`components` is empty"));
        }
        let sql_dialect = keys
            .optional("sql_dialect", SqlDialect::read)
            .unwrap_or_default();
        let components = keys.each("components", |keys| Component::read(keys, sql_dialect));
        let functions = keys
            .get("functions")
            .filter(|value| declares_functions(value, &referenced));
        let functions = functions.map_or_else(Vec::new, |value| Function::read_all(value, faults));
        let named = listed
            .into_iter()
            .flatten()
            .filter_map(|component| component.get("name")?.string().ok());
        Some(Self {
            name: keys
                .required("name", read_name)
                .map(|name| name.value)
                .unwrap_or_default(),
            version: keys.optional("version", Value::string),
            description: keys.optional("description", Value::string),
            tags: keys.optional("tags", read_tags).unwrap_or_default(),
            file: file.to_owned(),
            timezone: keys.optional("timezone", read_zone).unwrap_or(Tz::UTC),
            sql_dialect,
            functions,
            environment: keys.optional("environment", Value::string),
            catalog: keys.nested("catalog").map_or_else(
                || Catalog::at("warehouse"),
                |mut keys| Catalog::read(&mut keys),
            ),
            trigger: Trigger::read(&mut keys, &referenced),
            unreadable: named
                .filter(|name| {
                    components
                        .iter()
                        .all(|component| component.name.value != *name)
                })
                .collect(),
            layers: read_layers(&mut keys, &components),
            components,
            max_workers: keys.optional("max_workers", Value::positive),
            hooks: keys.get("hooks").cloned(),
            tests: keys.get("tests").cloned(),
            notices,
        })
    }

    /// The folder that relative paths start from.
    pub fn folder(&self) -> &Path {
        self.file
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."))
    }
}

/// A file may have a key `functions` of its own, for substitutions.
fn declares_functions(value: &Value, referenced: &[String]) -> bool {
    let mut entries = value.object().into_iter().flatten();
    let names_module = entries.any(|(_, entry)| entry.value.get("module").is_some());
    names_module || !referenced.iter().any(|key| key == "functions")
}

/// `layers` is a list of names or of objects, or an object of objects; `layer_order` can state the
/// order.
fn read_layers(keys: &mut Keys<'_>, components: &[Component]) -> Vec<Layer> {
    let faults = keys.faults();
    let stated = keys.get("layers");
    let mut layers = stated.map_or_else(Vec::new, |value| stated_layers(value, faults));
    // The layers of `layer_order` come first, whether or not `layers` has them.
    for (position, name) in keys.strings("layer_order").into_iter().enumerate() {
        let layer = match layers.iter().position(|layer| layer.name == name) {
            Some(index) => layers.remove(index),
            None => Layer::named(name),
        };
        layers.insert(position.min(layers.len()), layer);
    }
    // A pipeline that lists no layers may use any names.
    if layers.is_empty() {
        return layers;
    }
    let known = Vec::from_iter(layers.iter().map(|layer| layer.name.as_str()));
    for name in components
        .iter()
        .filter_map(|component| component.layer.as_ref())
    {
        if !known.contains(&name.value.as_str()) {
            let fault = name.fault(format!("`{}` is not among the `layers`", name.value));
            faults.push(fault.help(airlock_text::did_you_mean(&name.value, known.clone())));
        }
    }
    layers
}

/// `layers` is an object of layers by their names, or a list of names and layers.
fn stated_layers(value: &Value, faults: &Faults) -> Vec<Layer> {
    if let Ok(entries) = value.object() {
        let entries = entries.iter();
        let layers =
            entries.filter_map(|(name, entry)| Layer::read(Some(name), &entry.value, faults));
        return layers.collect();
    }
    let mut layers = Vec::new();
    for item in faults.keep(value.list()).unwrap_or_default() {
        match item.string() {
            Ok(name) => layers.push(Layer::named(name)),
            Err(_) => layers.extend(Layer::read(None, item, faults)),
        }
    }
    layers
}

impl Layer {
    fn named(name: String) -> Self {
        Self {
            name,
            max_workers: None,
            description: None,
        }
    }

    /// With no `name`, `value` has to state one.
    fn read(name: Option<&String>, value: &Value, faults: &Faults) -> Option<Self> {
        let mut keys = Keys::new(value, "a layer", faults);
        let max_workers = keys.optional("max_workers", Value::positive);
        let description = keys.optional("description", Value::string);
        let name = name
            .cloned()
            .or_else(|| keys.required("name", Value::string))?;
        Some(Self {
            name,
            max_workers,
            description,
        })
    }
}

fn read_zone(value: &Value) -> Result<Tz, Fault> {
    value.converted("a time zone such as \"Europe/Berlin\"", |name| {
        name.parse().ok()
    })
}
