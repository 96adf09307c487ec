//! The `http` key of a test case: the requests that a component should make, and their answers.

use std::sync::{Mutex, PoisonError};

use airlock_hocon::{Fault, Keys, Value};
use airlock_sandbox::{HttpMock, HttpRequest, HttpResponse};
use airlock_text::shortened;
use serde_json::Value as Json;
use url::Url;

use crate::own_folder::CaseFolder;

/// Characters of a body that a message shows.
const SHOWN: usize = 1_000;

/// One request, and its response.
#[derive(Clone)]
pub(crate) struct Exchange {
    method: String,
    pub(crate) url: Url,
    expected_headers: Vec<(String, String)>,
    expected_body: Option<String>,
    expected_json: Option<Json>,
    response: HttpResponse,
}

fn read_url(value: &Value) -> Result<Url, Fault> {
    value.converted("a URL that starts with http:// or https://", |text| {
        let url = Url::parse(text).ok();
        url.filter(|url| ["http", "https"].contains(&url.scheme()))
    })
}

fn read_status(value: &Value) -> Result<u16, Fault> {
    let status = u16::try_from(value.count()?).ok();
    let status = status.filter(|status| (100..600).contains(status));
    status.ok_or_else(|| value.expected("a status from 100 to 599"))
}

fn read_headers(value: &Value) -> Result<Vec<(String, String)>, Fault> {
    let mut headers = Vec::new();
    for (name, value) in value.flattened()? {
        headers.push((name.to_ascii_lowercase(), value.string()?));
    }
    Ok(headers)
}

/// The URL with its query's pairs in order, as servers do not care about theirs.
fn comparable(url: &Url) -> Url {
    let mut pairs: Vec<(String, String)> = url.query_pairs().into_owned().collect();
    pairs.sort_by(|left, right| left.0.cmp(&right.0));
    let mut url = url.clone();
    url.set_fragment(None);
    url.query_pairs_mut().clear().extend_pairs(pairs);
    url
}

impl Exchange {
    pub(crate) fn read(keys: &mut Keys<'_>, folder: Option<CaseFolder<'_>>) -> Option<Self> {
        let url = keys.required("url", read_url);
        let method = keys.optional("method", Value::string);
        let bodies = [
            keys.optional("body", Value::string).map(String::into_bytes),
            keys.get("json")
                .map(|json| json.to_json().to_string().into_bytes()),
            folder.and_then(|folder| keys.optional("body_from", |name| folder.read_file(name))),
        ];
        let mut bodies = bodies.into_iter().flatten();
        let response = HttpResponse {
            status: keys.optional("status", read_status).unwrap_or(200),
            headers: keys.optional("headers", read_headers).unwrap_or_default(),
            body: bodies.next().unwrap_or_default(),
        };
        if bodies.next().is_some() {
            let fault = keys
                .value()
                .fault("a response has only one of `body`, `json` and `body_from`");
            keys.faults().push(fault);
        }
        Some(Self {
            method: method.as_deref().unwrap_or("GET").to_ascii_uppercase(),
            expected_headers: keys
                .optional("expect_headers", read_headers)
                .unwrap_or_default(),
            expected_body: keys.optional("expect_body", Value::string),
            expected_json: keys.get("expect_json").map(Value::to_json),
            response,
            url: url?,
        })
    }

    fn is_for(&self, request: &HttpRequest) -> bool {
        let url = Url::parse(&request.url);
        self.method == request.method
            && url.is_ok_and(|url| comparable(&url) == comparable(&self.url))
    }

    fn check(&self, request: &HttpRequest) -> Result<(), String> {
        for (name, wanted) in &self.expected_headers {
            let mut headers = request.headers.iter();
            match headers.find(|(sent, _)| sent.eq_ignore_ascii_case(name)) {
                Some((_, found)) if found == wanted => {}
                Some((_, found)) => {
                    return Err(format!("the header {name} is {found:?}, not {wanted:?}"));
                }
                None => return Err(format!("it has no header {name}")),
            }
        }
        let body = String::from_utf8_lossy(&request.body);
        let shown = shortened(&body, SHOWN);
        if let Some(wanted) = self
            .expected_body
            .as_ref()
            .filter(|wanted| wanted.as_bytes() != request.body)
        {
            return Err(format!("its body is {shown:?}, not {wanted:?}"));
        }
        match &self.expected_json {
            Some(wanted)
                if serde_json::from_slice::<Json>(&request.body).ok().as_ref() != Some(wanted) =>
            {
                Err(format!("its body is {shown}, not {wanted}"))
            }
            _ => Ok(()),
        }
    }
}

/// Answers each request with the first unused exchange of its method and URL.
pub(crate) struct MockServer {
    unused: Mutex<Vec<Exchange>>,
}

impl MockServer {
    pub(crate) fn new(exchanges: &[Exchange]) -> Self {
        Self {
            unused: Mutex::new(exchanges.to_vec()),
        }
    }

    /// Fails if a request was not made.
    pub(crate) fn check_all_used(&self) -> Result<(), String> {
        let unused = self.unused.lock().unwrap_or_else(PoisonError::into_inner);
        match unused.first() {
            Some(exchange) => Err(format!(
                "it never asked for {} {}",
                exchange.method, exchange.url
            )),
            None => Ok(()),
        }
    }
}

impl HttpMock for MockServer {
    fn answer(&self, request: &HttpRequest) -> Result<HttpResponse, String> {
        let asked = format!("{} {}", request.method, request.url);
        let mut unused = self.unused.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(index) = unused.iter().position(|exchange| exchange.is_for(request)) else {
            return Err(format!("the case's `http` has no answer left for {asked}"));
        };
        let exchange = unused.remove(index);
        exchange
            .check(request)
            .map_err(|difference| format!("{asked}: {difference}"))?;
        Ok(exchange.response)
    }
}
