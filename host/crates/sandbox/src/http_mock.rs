//! Answers to HTTP requests, for tests. A component that has them reaches no network.

use std::sync::Arc;

use crate::http::{Failure, Request, Response};
use crate::transcript::tamed;
use crate::{Error, Module};

/// A request as a guest made it.
#[derive(Clone, Debug)]
pub struct HttpRequest {
    /// In upper case.
    pub method: String,
    /// As the guest wrote it.
    pub url: String,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

/// What a guest is told in return.
#[derive(Clone, Debug)]
pub struct HttpResponse {
    /// The status code.
    pub status: u16,
    /// Names, in lower case as a real response has them, and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

/// Stands in for every server.
pub trait HttpMock: Send + Sync {
    /// An error ends the guest's call.
    fn answer(&self, request: &HttpRequest) -> Result<HttpResponse, String>;
}

impl Module {
    /// The same component, whose requests to granted origins go to `mock`.
    pub fn with_http_mock(&self, mock: Arc<dyn HttpMock>) -> Self {
        let mut module = self.clone();
        module.program.http_mock = Some(mock);
        module
    }
}

pub(crate) fn ask(mock: &dyn HttpMock, request: Request) -> Result<Response, Failure> {
    let request = HttpRequest {
        method: request.method.to_ascii_uppercase(),
        url: request.url,
        headers: request.headers,
        body: request.body,
    };
    match mock.answer(&request) {
        Ok(response) => Ok(Response {
            status: response.status,
            headers: response.headers,
            body: response.body,
        }),
        Err(reason) => Err(Failure::Refused(Error::Denied(tamed(&reason)))),
    }
}
