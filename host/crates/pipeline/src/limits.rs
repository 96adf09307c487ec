use std::time::Duration;

use airlock_hocon::{Fault, Keys, Origin, Value};

use crate::Located;

/// The limits that a file states; `docs/security.md` has their meanings and defaults.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LimitSettings {
    /// Bytes an instance.
    pub memory: Option<Located<u64>>,
    /// Time a call.
    pub timeout: Option<Located<Duration>>,
    /// Bytes a call.
    pub output: Option<Located<u64>>,
    /// Rows a call.
    pub output_rows: Option<Located<u64>>,
    /// Bytes a run.
    pub total_output: Option<Located<u64>>,
    /// Time an instance.
    pub total_time: Option<Located<Duration>>,
}

pub(crate) fn above_zero<T: Default + PartialEq>(
    read: fn(&Value) -> Result<T, Fault>,
) -> impl Fn(&Value) -> Result<Located<T>, Fault> {
    move |value| match read(value)? {
        amount if amount == T::default() => Err(value.expected("more than zero")),
        amount => Ok(Located {
            value: amount,
            origin: Origin::clone(&value.origin),
        }),
    }
}

impl LimitSettings {
    /// Reads the keys of `limits`.
    pub fn read(keys: &mut Keys<'_>) -> Self {
        Self {
            memory: keys.optional("memory", above_zero(Value::size)),
            timeout: keys.optional("timeout", above_zero(Value::duration)),
            output: keys.optional("output", above_zero(Value::size)),
            output_rows: keys.optional("output_rows", above_zero(Value::count)),
            total_output: keys.optional("total_output", above_zero(Value::size)),
            total_time: keys.optional("total_time", above_zero(Value::duration)),
        }
    }
}
