use std::fmt;

use airlock_contract::Contract;
use airlock_hocon::{Fault, Keys, Kind, Value};

use crate::module::is_sql_transform;
use crate::{CircuitBreaker, GrantSettings, LimitSettings, Located, ModuleName, Retry, SqlDialect};

/// Connections break, so these are tried again unless their `retry` says otherwise.
const WITH_SERVERS: [&str; 3] = [
    "builtin:read_database",
    "builtin:write_database",
    "builtin:read_kafka",
];

/// A component's place in the graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ComponentType {
    /// It has no input.
    Source,
    /// It has inputs and an output.
    Transformation,
    /// It has no output.
    Sink,
}

impl ComponentType {
    const NAMED: [(&'static str, Self); 3] = [
        ("source", Self::Source),
        ("transformation", Self::Transformation),
        ("sink", Self::Sink),
    ];
}

impl fmt::Display for ComponentType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMED[*self as usize].0)
    }
}

/// What becomes of a row that a component sets aside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnReject {
    /// The run fails.
    #[default]
    Fail,
    /// It is counted and left out.
    Drop,
    /// It is appended to the component's quarantine table.
    Quarantine,
}

impl OnReject {
    /// Each with its name in a pipeline.
    pub const NAMED: [(&'static str, Self); 3] = [
        ("fail", Self::Fail),
        ("drop", Self::Drop),
        ("quarantine", Self::Quarantine),
    ];
}

/// An entry of `components`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Component {
    /// Its unique name.
    pub name: Located<String>,
    /// Its place in the graph.
    pub component_type: ComponentType,
    /// Its code.
    pub module: Located<ModuleName>,
    /// Its inputs, and the sinks that it waits for.
    pub depends_on: Vec<Located<String>>,
    /// Its own settings, less `output_view` and `input_view`.
    pub config: Value,
    /// That of its query, if it is `builtin:sql`: its `dialect`, or its class's, or the pipeline's.
    pub query_dialect: SqlDialect,
    /// What SQL calls its output.
    pub output_view: Located<String>,
    /// Its main input.
    pub input_view: Option<Located<String>>,
    /// The pipeline's contract on its main input.
    pub input_schema: Option<Located<Contract>>,
    /// The pipeline's contract on its output.
    pub output_schema: Option<Located<Contract>>,
    /// Its quality checks, still to be read against its schema.
    pub quality_checks: Vec<Value>,
    /// Its limits, if any are stated.
    pub limits: Option<Located<LimitSettings>>,
    /// Its grants, if any are stated.
    pub grants: Option<Located<GrantSettings>>,
    /// What becomes of rows that it rejects, if that is stated.
    pub on_reject: Option<Located<OnReject>>,
    /// How it is tried again.
    pub retry: Option<Retry>,
    /// When it is left alone.
    pub circuit_breaker: Option<CircuitBreaker>,
    /// Whether it runs.
    pub enabled: bool,
    /// Its layer.
    pub layer: Option<Located<String>>,
    /// What it is for.
    pub description: Option<String>,
    /// Its labels.
    pub tags: Vec<String>,
    /// All that the file says of it, to tell whether that has changed.
    pub definition: serde_json::Value,
}

/// Names become folders and table names.
pub(crate) fn read_name(value: &Value) -> Result<Located<String>, Fault> {
    let name = Located::read(value, |value| {
        value.converted(
            "a name with no slash that does not start with a dot",
            |name| can_name_a_folder(name).then(|| name.to_owned()),
        )
    })?;
    // A name that is written out only happens to have a secret's letters.
    if airlock_text::redact(&name.value) != name.value && value.origin.lacks(&name.value) {
        let help = "names are stored in tables and in the run's state";
        return Err(value.fault("a name may not hold a secret").help(help));
    }
    Ok(name)
}

pub(crate) fn section<T>(
    keys: &mut Keys<'_>,
    key: &str,
    read: impl FnOnce(&mut Keys<'_>) -> T,
) -> Option<Located<T>> {
    let mut inner = keys.nested(key)?;
    Some(Located {
        value: read(&mut inner),
        origin: inner.value().origin.clone(),
    })
}

impl Component {
    /// Whether it is a built-in that connects to a database or a broker.
    pub fn has_server(&self) -> bool {
        WITH_SERVERS.contains(&self.module.value.to_string().as_str())
    }

    /// Its `output_schema`, or else a contract with no fields.
    pub fn declared_output(&self) -> Contract {
        self.output_schema
            .as_ref()
            .map(|contract| contract.value.clone())
            .unwrap_or_default()
    }

    pub(crate) fn read(keys: &mut Keys<'_>, dialect: SqlDialect) -> Option<Self> {
        let name = keys.required("name", read_name);
        if let Some(name) = &name {
            keys.call_it(format!("component `{}`", name.value));
        }
        let component_type = keys.required("component_type", |value| {
            value.choice(&ComponentType::NAMED)
        });
        let module = read_module(keys);
        let mut config = keys
            .optional("config", |value| value.object().map(|_| value.clone()))
            .unwrap_or_else(|| Value::empty(&keys.value().origin));
        let [output_view, input_view] = ["output_view", "input_view"].map(|key| {
            let Kind::Object(entries) = &mut config.kind else {
                return None;
            };
            keys.faults()
                .keep(Located::string(&entries.shift_remove(key)?.value))
        });
        let [input_schema, output_schema] = ["input_schema", "output_schema"].map(|key| {
            keys.get(key).map(|value| Located {
                value: Contract::read(value, keys.faults()),
                origin: value.origin.clone(),
            })
        });
        let retry = section(keys, "retry", Retry::read).map(|retry| retry.value);
        let has_server = module
            .as_ref()
            .is_some_and(|module| WITH_SERVERS.contains(&module.value.to_string().as_str()));
        let class = keys
            .value()
            .get("module")
            .or(keys.value().get("class_path"));
        let of_class = class
            .is_some_and(is_sql_transform)
            .then_some(SqlDialect::Spark);
        // The module tells what is wrong with its own key.
        let stated = config
            .get("dialect")
            .and_then(|value| SqlDialect::read(value).ok());
        Some(Self {
            query_dialect: stated.or(of_class).unwrap_or(dialect),
            depends_on: keys
                .optional("depends_on", Located::strings)
                .unwrap_or_default(),
            quality_checks: keys
                .optional("quality_checks", Value::list)
                .into_iter()
                .flatten()
                .cloned()
                .collect(),
            limits: section(keys, "limits", LimitSettings::read),
            grants: section(keys, "grants", GrantSettings::read),
            on_reject: keys.optional("on_reject", |value| {
                Located::read(value, |value| value.choice(&OnReject::NAMED))
            }),
            retry: retry.or(has_server.then(Retry::default)),
            circuit_breaker: section(keys, "circuit_breaker", CircuitBreaker::read)
                .map(|breaker| breaker.value),
            enabled: keys.flag("enabled", true),
            layer: keys.optional("layer", Located::string),
            description: keys.optional("description", Value::string),
            tags: keys.optional("tags", read_tags).unwrap_or_default(),
            definition: keys.value().to_json(),
            output_view: output_view.or_else(|| name.clone())?,
            name: name?,
            component_type: component_type?,
            module: module?,
            config,
            input_view,
            input_schema,
            output_schema,
        })
    }
}

/// A list, or an object whose entries become `key=value`.
pub(crate) fn read_tags(value: &Value) -> Result<Vec<String>, Fault> {
    match value.object() {
        Ok(entries) => entries
            .iter()
            .map(|(key, entry)| Ok(format!("{key}={}", entry.value.string()?)))
            .collect(),
        Err(_) => value.strings(),
    }
}

fn read_module(keys: &mut Keys<'_>) -> Option<Located<ModuleName>> {
    let module = keys.get("module");
    let class_path = keys.get("class_path");
    if let (Some(_), Some(class_path)) = (module, class_path) {
        keys.faults()
            .push(class_path.fault("`class_path` is another name for `module`; keep one of them"));
    }
    let key = if class_path.is_some() {
        "class_path"
    } else {
        "module"
    };
    keys.required(key, |value| Located::read(value, ModuleName::read))
}

/// Names become folders: a pipeline's that of its state, and a component's that of its quarantine.
fn can_name_a_folder(name: &str) -> bool {
    let is_plain = name.chars().all(|c| !c.is_control() && !"/\\".contains(c));
    is_plain && (1..=200).contains(&name.len()) && !name.starts_with('.')
}
