use schemars::JsonSchema;
use serde::de::DeserializeOwned;

/// A struct that is read from the pipeline's `config`. Mark the fields that hold state with
/// `#[serde(skip)]`.
pub trait Config: DeserializeOwned + JsonSchema + 'static {}

impl<T: DeserializeOwned + JsonSchema + 'static> Config for T {}
