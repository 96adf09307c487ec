use std::fmt;

use airlock_hocon::{Fault, Origin, Value};

/// A setting and where it was written.
#[derive(Clone, Debug)]
pub struct Located<T> {
    /// The setting.
    pub value: T,
    /// Where it was written.
    pub origin: Origin,
}

impl<T> Located<T> {
    /// Reads `value` with `read`.
    pub fn read(
        value: &Value,
        read: impl FnOnce(&Value) -> Result<T, Fault>,
    ) -> Result<Self, Fault> {
        Ok(Self {
            value: read(value)?,
            origin: value.origin.clone(),
        })
    }

    /// A fault in this setting.
    pub fn fault(&self, message: impl fmt::Display) -> Fault {
        Fault::at(&self.origin, message)
    }
}

impl Located<String> {
    /// Reads a text.
    pub fn string(value: &Value) -> Result<Self, Fault> {
        Self::read(value, Value::string)
    }

    /// Reads a list of texts, or a lone one.
    pub fn strings(value: &Value) -> Result<Vec<Self>, Fault> {
        value.items()?.into_iter().map(Self::string).collect()
    }
}
