use std::fmt;

/// Why a file cannot be read. The caller adds which file.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// Its content is at fault; the message has the line.
    Content(String),
    /// Its bytes could not be had.
    Io(std::io::Error),
}

impl Error {
    pub(crate) fn at(line: u64, message: impl fmt::Display) -> Self {
        Self::Content(format!("line {line}: {message}"))
    }

    /// The message, for a reader that tells the place in its own way.
    pub(crate) fn without_line(&self) -> String {
        let text = self.to_string();
        let placed = text
            .strip_prefix("line ")
            .and_then(|rest| rest.split_once(": "));
        placed
            .map_or(text.as_str(), |(_, message)| message)
            .to_owned()
    }

    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self::Content(message.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Content(message) => f.write_str(message),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::new(error)
    }
}
