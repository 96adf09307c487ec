use std::time::Duration;

use airlock_hocon::{format_duration, format_size};

use crate::Error;

/// Bytes of a component's file.
pub const MODULE_SIZE: u64 = 128 << 20;
/// Time to compile a component.
pub const COMPILE_TIME: Duration = Duration::from_secs(300);
/// Bytes of WebAssembly stack. The host's own frames have room beside it.
pub(crate) const STACK: usize = 2 << 20;
/// WASI handles (files, streams, timers, sockets) open at once in an instance.
pub(crate) const HANDLES: usize = 256;
/// Core instances in an instance; memories and tables each have the same limit.
pub(crate) const CORE_INSTANCES: usize = 256;
/// Bytes of a manifest or a plan.
pub(crate) const DOCUMENT_SIZE: usize = 1 << 20;
/// Levels of nesting in a column's Arrow type.
pub(crate) const SCHEMA_DEPTH: usize = 32;
/// Fields in a schema, nested ones included.
pub(crate) const SCHEMA_WIDTH: usize = 4_096;
/// Bytes of a column's name.
pub(crate) const NAME_SIZE: usize = 1_024;

/// Bytes of log from all instances of a component.
pub(crate) const LOG_SIZE: usize = 1 << 20;
/// Bytes of an HTTP request's or response's body.
pub(crate) const HTTP_BODY: usize = 16 << 20;

/// What a pipeline may set for a component.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// Bytes of linear memory and tables, an instance. Compiled code and the stack are not counted.
    pub memory: u64,
    /// Time a call, blocking WASI and HTTP calls included. Waiting for the consumer or a source's
    /// file is not counted.
    pub timeout: Duration,
    /// Bytes handed over a call, once dictionaries, views and repeated carried columns are spelled
    /// out.
    pub output: u64,
    /// Rows emitted or rejected a call.
    pub output_rows: u64,
    /// Bytes handed over in the whole run, by all instances, counted like `output`.
    pub total_output: u64,
    /// Time in all calls of an instance, counted like `timeout`.
    pub total_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory: 512 << 20,
            timeout: Duration::from_secs(60),
            output: 256 << 20,
            output_rows: 16 << 20,
            total_output: 1 << 40,
            total_time: Duration::from_secs(12 * 3_600),
        }
    }
}

impl Limits {
    /// Bytes of input a call. A guest needs room for its input, its output and what its language
    /// makes of both.
    pub(crate) fn batch_bytes(&self) -> u64 {
        (self.memory / 32).min(self.output / 8).min(1 << 20)
    }

    pub(crate) fn past_memory(&self) -> Error {
        Error::limit(
            "memory",
            format!(
                "it needs more than {}; see `limits.memory`",
                format_size(self.memory)
            ),
        )
    }

    pub(crate) fn past_file_memory(&self) -> Error {
        let detail = format!(
            "its open files need more than {}, or than the run has left; see `limits.memory` and \
             `--memory`",
            format_size(self.memory)
        );
        Error::limit("memory", detail)
    }

    pub(crate) fn past_timeout(&self, call: &str) -> Error {
        Error::limit(
            "timeout",
            format!(
                "`{call}` took more than {}; see `limits.timeout`",
                format_duration(self.timeout)
            ),
        )
    }

    pub(crate) fn past_total_time(&self) -> Error {
        Error::limit(
            "total time",
            format!(
                "it ran for more than {}; see `limits.total_time`",
                format_duration(self.total_time)
            ),
        )
    }

    pub(crate) fn past_output(&self) -> Error {
        Error::limit(
            "output",
            format!(
                "one call made more than {}; see `limits.output`",
                format_size(self.output)
            ),
        )
    }

    pub(crate) fn past_output_rows(&self) -> Error {
        Error::limit(
            "output rows",
            format!(
                "one call made more than {} rows; see `limits.output_rows`",
                self.output_rows
            ),
        )
    }

    pub(crate) fn past_total_output(&self) -> Error {
        Error::limit(
            "total output",
            format!(
                "it made more than {}; see `limits.total_output`",
                format_size(self.total_output)
            ),
        )
    }
}

/// Counts the fields of a schema against the limits on its depth and width.
#[derive(Default)]
pub(crate) struct SchemaSize(usize);

impl SchemaSize {
    pub(crate) fn add(&mut self, name: &str, depth: usize) -> Result<(), Error> {
        self.0 += 1;
        match () {
            () if depth > SCHEMA_DEPTH => Err(Error::limit(
                "schema depth",
                format!("types nest {SCHEMA_DEPTH} deep at most"),
            )),
            () if self.0 > SCHEMA_WIDTH => Err(Error::limit(
                "schema width",
                format!("a schema has {SCHEMA_WIDTH} fields at most"),
            )),
            () if name.len() > NAME_SIZE => Err(Error::limit(
                "name",
                format!("a field's name has {NAME_SIZE} bytes at most"),
            )),
            () => Ok(()),
        }
    }
}
