//! Logging, HTTP and the component's own files.

use crate::{Error, Result};

/// How much a log line matters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Level {
    /// Shown with `--log-level debug`.
    Debug,
    /// Progress.
    Info,
    /// Something that the user should look at.
    Warn,
    /// Something went wrong.
    Error,
}

/// Writes a line to the run's log.
pub fn log(level: Level, message: impl std::fmt::Display) {
    #[cfg(target_family = "wasm")]
    {
        use crate::bindings::api::report::{self, Level as To};
        report::log(
            [To::Debug, To::Info, To::Warn, To::Error][level as usize],
            &message.to_string(),
        );
    }
    #[cfg(not(target_family = "wasm"))]
    eprintln!("{level:?}: {message}");
}

/// An HTTP request.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// `GET`, `POST`, …
    pub method: String,
    /// Where to.
    pub url: String,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

/// An HTTP response.
#[derive(Clone, Debug)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

/// Calls an origin in `grants.http`. Needs [`crate::Power::Http`]. The error, that the server was
/// not reached, is retryable.
pub fn fetch(request: Request) -> Result<Response> {
    #[cfg(target_family = "wasm")]
    {
        use crate::bindings::api::http;
        let Request {
            method,
            url,
            headers,
            body,
        } = request;
        let response = http::fetch(&http::Request {
            method,
            url,
            headers,
            body,
        })
        .map_err(Error::retryable)?;
        Ok(Response {
            status: response.status,
            headers: response.headers,
            body: response.body,
        })
    }
    #[cfg(not(target_family = "wasm"))]
    Err(Error::new(format!(
        "{} cannot be fetched outside the sandbox; use `host component test`",
        request.url
    )))
}

/// A file that the component carries: one under `files` in `component.conf`, by its path in the
/// project's folder.
pub fn read_file(path: &str) -> Result<Vec<u8>> {
    #[cfg(target_family = "wasm")]
    let bytes = crate::bindings::files::read(path);
    // `cargo test` runs in the project's folder.
    #[cfg(not(target_family = "wasm"))]
    let bytes = std::fs::read(path).ok();
    bytes.ok_or_else(|| {
        Error::new(format!(
            "it carries no file {path:?}; list it under `files` in component.conf"
        ))
    })
}
