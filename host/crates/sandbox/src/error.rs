use airlock_contract::{Mismatch, Violation};
use airlock_hocon::Faults;

use crate::guest_text::tamed;

/// Why a component could not be loaded, planned or run. The caller adds which component.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are no component of ours.
    #[error("it is not an Airlock component: {0}")]
    Invalid(String),
    /// Another process could not compile it, and has said why.
    #[error("{0}")]
    NotCompiled(String),
    /// It went past a limit.
    #[error("it exceeded its {limit} limit: {detail}")]
    Limit {
        /// The limit's name.
        limit: &'static str,
        /// The limit's value, and what to do.
        detail: String,
    },
    /// It needs, or tried, something that it was not granted.
    #[error("{0}")]
    Denied(String),
    /// It reported a failure itself.
    #[error("{message}")]
    Failed {
        /// Its message, capped and printable.
        message: String,
        /// Whether it says that a retry may help.
        retryable: bool,
    },
    /// It trapped, panicked, or let an exception go.
    #[error("it crashed: {0}")]
    Trap(String),
    /// It broke a rule of the interface.
    #[error("it violated the component interface: {0}")]
    Protocol(String),
    /// It handed over malformed data.
    #[error("its output is not valid Arrow data: {0}")]
    Malformed(String),
    /// Its config does not fit its config schema.
    #[error("{0}")]
    Config(Faults),
    /// A schema does not fit the component's own contract.
    #[error("its {side} does not fit its own contract\n{mismatch}")]
    Mismatch {
        /// `input`, `side input` or `output`.
        side: &'static str,
        /// The differences.
        mismatch: Mismatch,
    },
    /// A value of its input breaks the component's own contract.
    #[error("its input breaks its own contract: {0}")]
    Violation(Violation),
    /// The host failed it.
    #[error("{0}")]
    Io(#[from] std::io::Error),
    /// Nobody takes its output any more.
    #[error("its consumer has stopped")]
    Stopped,
}

impl Error {
    /// Adds a `place` in the data to what the guest itself has said.
    pub(crate) fn at(self, place: Option<String>) -> Self {
        match (self, place) {
            (Self::Trap(message), Some(place)) => Self::Trap(format!("{place}: {message}")),
            (Self::Failed { message, retryable }, Some(place)) => Self::Failed {
                message: format!("{message} ({place})"),
                retryable,
            },
            (other, _) => other,
        }
    }

    pub(crate) fn limit(limit: &'static str, detail: impl Into<String>) -> Self {
        Self::Limit {
            limit,
            detail: detail.into(),
        }
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::Malformed(tamed(&error.to_string()))
    }
}

pub(crate) fn invalid(reason: impl std::fmt::Display) -> Error {
    Error::Invalid(tamed(&format!("{reason:#}")))
}
