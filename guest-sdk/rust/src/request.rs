//! What the host asks with `plan` and `open`.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::{Config, Error, Input, Result};

/// What an instance knows of its run.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Context {
    /// The columns that will arrive, for each input.
    pub reads: Vec<Input>,
    /// The columns that it has planned to make.
    pub makes: Input,
    /// The pipeline's zone, such as `Europe/Berlin`.
    pub timezone: String,
}

pub(crate) fn configured<T: Config>(config: &serde_json::Value) -> Result<T> {
    serde_path_to_error::deserialize(config).map_err(|error| Error::new(format!("config: {error}")))
}

/// A duration in a config. Users write `30m` or `2 hours`; the host passes milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(from = "u64")]
pub struct Span(pub Duration);

impl From<u64> for Span {
    fn from(milliseconds: u64) -> Self {
        Self(Duration::from_millis(milliseconds))
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({"type": "integer", "format": "duration"})
    }
}
