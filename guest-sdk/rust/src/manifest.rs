use serde::Serialize;
use serde_json::{Value, json};

use crate::{Config, Field};

/// Something that a component cannot do unless the pipeline grants it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Power {
    /// Reading granted folders, through WASI.
    Read,
    /// Writing granted folders, through WASI.
    Write,
    /// Calling granted origins with [`crate::fetch`].
    Http,
    /// The real time.
    Clock,
    /// Real randomness.
    Random,
}

/// How a component describes itself. Name, version and description come from its `Cargo.toml`.
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Manifest {
    name: String,
    version: String,
    kind: String,
    description: String,
    config_schema: Value,
    powers: Vec<Power>,
    input_schema: Option<Value>,
    output_schema: Option<Value>,
    examples: Vec<Value>,
}

impl Manifest {
    #[doc(hidden)]
    pub fn of<T: Config>(kind: &str, [name, version, description]: [&str; 3]) -> Self {
        let settings = schemars::generate::SchemaSettings::default()
            .with(|settings| settings.inline_subschemas = true);
        Self {
            name: name.into(),
            version: version.into(),
            kind: kind.into(),
            description: description.into(),
            config_schema: settings
                .into_generator()
                .into_root_schema_for::<T>()
                .to_value(),
            powers: Vec::new(),
            input_schema: None,
            output_schema: None,
            examples: Vec::new(),
        }
    }

    /// Declares a power; a pipeline that does not grant it is refused.
    pub fn needs(mut self, power: Power) -> Self {
        self.powers.push(power);
        self
    }

    /// Declares columns that the main input must have, whatever the config.
    pub fn input(self, fields: &[Field]) -> Self {
        Self {
            input_schema: Some(json!({"fields": fields})),
            ..self
        }
    }

    /// Declares columns that the output always has.
    pub fn output(self, fields: &[Field]) -> Self {
        Self {
            output_schema: Some(json!({"fields": fields})),
            ..self
        }
    }

    /// Adds a test case that travels with the component, in the form of `tests.conf`;
    /// `host component vet` runs it.
    pub fn example(mut self, case: Value) -> Self {
        self.examples.push(case);
        self
    }
}
