//! Answers to HTTP requests, for tests. A component that has them reaches no network.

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
