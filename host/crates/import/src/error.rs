use std::path::PathBuf;

use airlock_text::quoted;

/// A file that cannot be imported.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", file.display())]
pub struct Error {
    pub(crate) file: PathBuf,
    pub(crate) reason: Reason,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Reason {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it is larger than 1MiB")]
    TooLarge,
    #[error("it nests more than {0} deep, or its aliases make it larger than 16MiB")]
    TooComplex(usize),
    #[error("line {}: this is not valid YAML: {}", .0.marker().line(), .0.info())]
    Syntax(#[from] yaml_rust2::ScanError),
    #[error("it has {0} YAML documents, and a job is one")]
    Documents(usize),
    #[error("a value that starts with `{{{{` needs quotes")]
    UnquotedPlaceholder,
    #[error("a job is a mapping with `pipeline_name`, `source` and `target`")]
    NotAJob,
    #[error("it has no `{0}`")]
    MissingKey(String),
    #[error("`{0}` must be text")]
    NotText(String),
    #[error("`{0}` must be a mapping")]
    NotAMapping(String),
    #[error("`source.type` is {}, and only files and tables can be imported", quoted(.0))]
    SourceType(String),
    #[error("another file has the `pipeline_name` {}", quoted(.0))]
    RepeatedName(String),
}
