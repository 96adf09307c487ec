use std::fmt;

/// The result of a component's methods.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure that the user will read. Any standard error converts to it with `?`.
#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    /// What went wrong.
    pub message: String,
    /// Whether the same call may succeed later.
    pub retryable: bool,
}

impl Error {
    /// A failure that a retry would not mend.
    pub fn new(message: impl fmt::Display) -> Self {
        Self {
            message: message.to_string(),
            retryable: false,
        }
    }

    /// A failure that may pass, such as a service being down.
    pub fn retryable(message: impl fmt::Display) -> Self {
        Self {
            retryable: true,
            ..Self::new(message)
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}
