use std::fmt;
use std::io::ErrorKind;

use datafusion::error::DataFusionError;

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

/// Why rows stopped moving.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Failure {
    /// For the user.
    pub message: String,
    /// What could mend it.
    pub cause: Cause,
    /// The component at fault, once that is known. It stays as the failure travels downstream.
    pub component: Option<String>,
}

impl Failure {
    /// An error of a library that tells the reason only in its sources.
    pub fn with_sources(error: &dyn std::error::Error) -> Self {
        let errors = std::iter::successors(Some(error), |error| error.source());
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
        }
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

    /// A library's error: one of ours that it wraps, or else its message and the cause that its chain shows.
    pub fn of(error: &(dyn std::error::Error + 'static)) -> Self {
        let chain = || std::iter::successors(Some(error), |error| inner(*error));
        if let Some(ours) = chain().find_map(|error| error.downcast_ref::<Self>()) {
            return ours.clone();
        }
        let message = match error.downcast_ref::<DataFusionError>() {
            Some(error) => error.find_root().message().into_owned(),
            None => error.to_string(),
        };
        match chain().find_map(cause_of).unwrap_or_default() {
            Cause::Memory => Self::new(format!(
                "the run is out of memory; see `--memory`\n{message}"
            ))
            .caused_by(Cause::Memory),
            cause => Self::new(message).caused_by(cause),
        }
    }
}

/// An `io::Error` skips the error that it wraps when asked for its source.
fn inner<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> Option<&'a (dyn std::error::Error + 'static)> {
    let wrapped = error
        .downcast_ref::<std::io::Error>()
        .and_then(|error| error.get_ref());
    wrapped
        .map(|wrapped| wrapped as _)
        .or_else(|| error.source())
}

fn cause_of(error: &(dyn std::error::Error + 'static)) -> Option<Cause> {
    use ErrorKind::*;
    if let Some(DataFusionError::ResourcesExhausted(_)) = error.downcast_ref() {
        return Some(Cause::Memory);
    }
    // A remote store reports what it has no name for, such as a time-out or a status of 5xx, as generic.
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

impl std::error::Error for Failure {}

macro_rules! from_libraries {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::of(&error)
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

impl<T, E: std::error::Error + 'static> Context<T> for Result<T, E> {
    fn at(self, place: impl fmt::Display) -> Result<T> {
        self.map_err(|error| match Failure::of(&error) {
            failure if failure.component.is_some() => failure,
            failure => Failure {
                message: format!("{place}: {}", failure.message),
                ..failure
            },
        })
    }
}
