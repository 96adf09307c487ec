use std::fmt;

use airlock_hocon::{Fault, Value};

const EXAMPLE_CLASSES: &str = "pyspark_pipeline_framework.examples.batch.";

/// Where a component's code comes from.
#[derive(Clone, Debug, PartialEq)]
pub enum ModuleName {
    /// `builtin:NAME`: trusted host code.
    Builtin(String),
    /// `std:NAME`: Wasm shipped inside the host.
    Standard(String),
    /// `oci://REFERENCE`.
    Registry(String),
    /// The path of a `.wasm` file, or of a component project's folder.
    File(String),
}

/// Whether `value` names the class whose SQL is Spark's.
pub(crate) fn is_sql_transform(value: &Value) -> bool {
    let class = value.string().unwrap_or_default();
    class.strip_prefix(EXAMPLE_CLASSES) == Some("SqlTransform")
}

impl ModuleName {
    /// Reads the value of `module`.
    pub fn read(value: &Value) -> Result<Self, Fault> {
        let text = value.string()?;
        let builtin = |name: &str| Ok(Self::Builtin(name.into()));
        match text.strip_prefix(EXAMPLE_CLASSES) {
            Some("ReadTable") => builtin("read_table"),
            Some("SqlTransform") => builtin("sql"),
            Some("WriteTable") => builtin("write_table"),
            _ => Self::parse(&text).or_else(|| Self::folder(&text)).ok_or_else(|| {
                value.expected("`builtin:NAME`, `std:NAME`, `oci://…`, or the path of a .wasm file or of a component's folder")
            }),
        }
    }

    /// Whether there is such a folder is found out when it is loaded.
    fn folder(text: &str) -> Option<Self> {
        (!text.is_empty() && !text.contains(':')).then(|| Self::File(text.into()))
    }

    /// Reads a module's name as given on a command line.
    pub fn parse(text: &str) -> Option<Self> {
        match text.split_once(':') {
            Some(("builtin", name)) => Some(Self::Builtin(name.into())),
            Some(("std", name)) => Some(Self::Standard(name.into())),
            // A dot segment would let a name that starts like an allowed one lead elsewhere.
            Some(("oci", rest)) => rest
                .strip_prefix("//")
                .filter(|rest| !rest.contains(".."))
                .map(|rest| Self::Registry(rest.into())),
            _ => {
                (text.ends_with(".wasm") && !text.contains("://")).then(|| Self::File(text.into()))
            }
        }
    }
}

impl fmt::Display for ModuleName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Builtin(name) => write!(f, "builtin:{name}"),
            Self::Standard(name) => write!(f, "std:{name}"),
            Self::Registry(reference) => write!(f, "oci://{reference}"),
            Self::File(path) => f.write_str(path),
        }
    }
}
