use std::any::Any;
use std::error::Error;
use std::fmt;
use std::io::ErrorKind;
use std::sync::Arc;

use airlock_contract::Violation;
use datafusion::error::DataFusionError;
use serde::{Deserialize, Serialize};

/// The result of anything that moves rows.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// What could mend a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// Only a change to the data or the pipeline.
    #[default]
    Permanent,
    /// Trying again later.
    Transient,
    /// More memory, or a plan that needs less.
    Memory,
    /// Finding out whether a commit whose answer was lost has happened.
    CommitUnknown,
    /// Nothing is wrong: the run is being stopped.
    Stopped,
}

/// What it was that failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FailureKind {
    /// A value broke a contract.
    Contract,
    /// A quality check.
    Check,
    /// A Wasm component failed, trapped, or went past a limit.
    Guest,
    /// A query could not be planned or computed.
    Query,
    /// Data could not be decoded or converted.
    Data,
    /// A disk, a store or a connection.
    Storage,
    /// The run's memory ran out.
    Memory,
    /// Anything else.
    #[default]
    Other,
}

/// Why rows stopped moving. The library's error behind it, if any, is its [`Error::source`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// For the user.
    pub message: String,
    /// What could mend it.
    pub cause: Cause,
    /// The component at fault, once that is known. It stays as the failure travels downstream.
    pub component: Option<String>,
    /// What it was that failed.
    pub kind: FailureKind,
    source: Option<Arc<dyn Error + Send + Sync>>,
}

/// Failures that tell the user the same are equal.
impl PartialEq for Failure {
    fn eq(&self, other: &Self) -> bool {
        self.message == other.message
            && self.cause == other.cause
            && self.component == other.component
    }
}

impl Failure {
    /// An error of a library that tells the reason only in its sources.
    pub fn with_sources(error: &dyn Error) -> Self {
        let errors = std::iter::successors(Some(error), |&error| error.source());
        Self::new(
            errors
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(": "),
        )
    }

    /// A permanent failure.
    pub fn new(message: impl fmt::Display) -> Self {
        Self {
            message: message.to_string(),
            cause: Cause::Permanent,
            component: None,
            kind: FailureKind::Other,
            source: None,
        }
    }

    /// What ends work that the run no longer needs.
    pub fn stopped() -> Self {
        Self::new("it was stopped").caused_by(Cause::Stopped)
    }

    /// The same with another kind.
    pub fn of_kind(self, kind: FailureKind) -> Self {
        Self { kind, ..self }
    }

    /// The same, with the error behind it.
    pub fn with_source(mut self, source: impl Error + Send + Sync + 'static) -> Self {
        self.source = Some(Arc::new(source));
        self
    }

    /// A value that breaks a contract; `what` says whose.
    pub fn of_violation(what: &str, violation: Violation) -> Self {
        Self::new(format!("{what}: {violation}"))
            .of_kind(FailureKind::Contract)
            .with_source(violation)
    }

    /// The same with another cause.
    pub fn caused_by(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    /// Blames `component`, unless another is blamed already.
    pub fn blame(mut self, component: &str) -> Self {
        self.component.get_or_insert_with(|| component.to_owned());
        self
    }

    /// A library's error: one of ours that it wraps, or else its message and the cause that its
    /// chain shows.
    pub fn of(error: &(dyn Error + 'static)) -> Self {
        let chain = || std::iter::successors(Some(error), |error| inner(*error));
        if let Some(ours) = chain().find_map(|error| error.downcast_ref::<Self>()) {
            return ours.clone();
        }
        let message = match error.downcast_ref::<DataFusionError>() {
            Some(error) => error.find_root().message().into_owned(),
            None => error.to_string(),
        };
        let cause = chain().find_map(cause_of).unwrap_or_default();
        let failure = if cause == Cause::Memory {
            let message = format!("the run is out of memory; see `--memory`\n{message}");
            Self::new(message).of_kind(FailureKind::Memory)
        } else {
            Self::new(message).of_kind(chain().find_map(kind_of).unwrap_or_default())
        };
        failure.caused_by(cause).with_source(Recorded::of(error))
    }

    /// Like [`Self::of`], and keeps `error` itself as the source if its type is one that we know.
    fn of_owned<E: Error + 'static>(error: E) -> Self {
        let mut failure = Self::of(&error);
        let mut errors = std::iter::successors(Some(&error as &dyn Error), |error| inner(*error));
        if errors.any(|error| error.is::<Self>()) {
            return failure;
        }
        let mut slot = Some(error);
        let known = take_as::<std::io::Error>(&mut slot)
            .or_else(|| take_as::<arrow::error::ArrowError>(&mut slot))
            .or_else(|| take_as::<parquet::errors::ParquetError>(&mut slot))
            .or_else(|| take_as::<object_store::Error>(&mut slot))
            .or_else(|| take_as::<DataFusionError>(&mut slot));
        failure.source = known.or(failure.source);
        failure
    }
}

/// Takes the error out of `slot`, if that is an `Option<E>`.
fn take_as<E: Error + Send + Sync + 'static>(
    slot: &mut dyn Any,
) -> Option<Arc<dyn Error + Send + Sync>> {
    let error = slot.downcast_mut::<Option<E>>()?.take()?;
    Some(Arc::new(error))
}

/// The messages of an error and its sources, where the error itself cannot be kept.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Recorded {
    message: String,
    source: Option<Box<Recorded>>,
}

impl Recorded {
    fn of(error: &dyn Error) -> Self {
        Self {
            message: error.to_string(),
            source: error.source().map(Self::of).map(Box::new),
        }
    }
}

fn kind_of(error: &(dyn Error + 'static)) -> Option<FailureKind> {
    if let Some(error) = error.downcast_ref::<DataFusionError>() {
        return Some(match error.find_root() {
            DataFusionError::IoError(_) | DataFusionError::ObjectStore(_) => FailureKind::Storage,
            DataFusionError::ParquetError(_) => FailureKind::Data,
            _ => FailureKind::Query,
        });
    }
    if error.is::<std::io::Error>() || error.is::<object_store::Error>() {
        return Some(FailureKind::Storage);
    }
    if error.is::<arrow::error::ArrowError>() || error.is::<parquet::errors::ParquetError>() {
        return Some(FailureKind::Data);
    }
    error.is::<Violation>().then_some(FailureKind::Contract)
}

/// An `io::Error` skips the error that it wraps when asked for its source.
fn inner<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    let wrapped = error
        .downcast_ref::<std::io::Error>()
        .and_then(|error| error.get_ref());
    wrapped
        .map(|wrapped| wrapped as _)
        .or_else(|| error.source())
}

fn cause_of(error: &(dyn Error + 'static)) -> Option<Cause> {
    use ErrorKind::*;
    if let Some(DataFusionError::ResourcesExhausted(_)) = error.downcast_ref() {
        return Some(Cause::Memory);
    }
    // A remote store reports what it has no name for, such as a time-out or a status of 5xx, as
    // generic.
    let remote = matches!(error.downcast_ref(), Some(object_store::Error::Generic { store, .. }) if *store != "LocalFileSystem");
    let kind = error
        .downcast_ref::<std::io::Error>()
        .map(std::io::Error::kind);
    let transient = matches!(
        kind,
        Some(
            TimedOut
                | Interrupted
                | ConnectionRefused
                | ConnectionReset
                | ConnectionAborted
                | StaleNetworkFileHandle
        )
    );
    (remote || transient).then_some(Cause::Transient)
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.component
            .iter()
            .try_for_each(|name| write!(f, "component `{name}`: "))?;
        f.write_str(&self.message)
    }
}

impl Error for Failure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

macro_rules! from_libraries {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::of_owned(error)
            }
        }
    )*};
}

from_libraries!(
    std::io::Error,
    arrow::error::ArrowError,
    parquet::errors::ParquetError,
    object_store::Error,
    DataFusionError
);

impl From<Failure> for DataFusionError {
    fn from(failure: Failure) -> Self {
        Self::External(Box::new(failure))
    }
}

/// Says where a failure happened.
pub trait Context<T> {
    /// Puts `place` before the message, unless the failure is another component's.
    fn at(self, place: impl fmt::Display) -> Result<T>;
}

impl<T, E: Error + 'static> Context<T> for Result<T, E> {
    fn at(self, place: impl fmt::Display) -> Result<T> {
        self.map_err(|error| match Failure::of_owned(error) {
            failure if failure.component.is_some() => failure,
            failure => Failure {
                message: format!("{place}: {}", failure.message),
                ..failure
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_keeps_its_source_and_kind_on_the_way_through_datafusion() {
        let missing: Result<(), _> = Err(std::io::Error::from(ErrorKind::NotFound));
        let wrapped = DataFusionError::from(missing.at("a.csv").unwrap_err());
        let failure = Failure::from(wrapped);
        assert_eq!(failure.message, "a.csv: entity not found");
        assert_eq!(failure.kind, FailureKind::Storage);
        let source = failure.source().unwrap().downcast_ref::<std::io::Error>();
        assert_eq!(source.unwrap().kind(), ErrorKind::NotFound);
    }
}
