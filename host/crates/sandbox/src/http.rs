//! HTTP to granted origins only.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use airlock_text::quoted;
use reqwest::header::LOCATION;
use reqwest::{Client, Method, StatusCode};
use url::{Host, Origin, Url};
use wasmtime::component::{ComponentType, Lift, Lower};

use crate::guest_text::tamed;
use crate::limits::HTTP_BODY;
use crate::{Error, HttpMock, HttpRequest};

const REDIRECTS: usize = 5;
const RECENT_PAGES: usize = 64;
const HEADER_BYTES: usize = 64 << 10;
/// Headers that choose the server or frame the message are the host's to set.
const RESERVED: [&str; 5] = [
    "host",
    "content-length",
    "transfer-encoding",
    "connection",
    "upgrade",
];

/// Whether an HTTP header says where a request goes or ends, and so is the host's alone to set.
pub fn is_reserved_header(name: &str) -> bool {
    RESERVED.contains(&name.to_ascii_lowercase().as_str())
}

#[derive(ComponentType, Hash, Lift)]
#[component(record)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) url: String,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
}

/// A refusal ends the call; a server that cannot be reached is the guest's to handle.
pub(crate) enum Failure {
    Refused(Error),
    Unreachable(String),
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
            error.source()
        });
        Self::Unreachable(
            causes
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(": "),
        )
    }
}

pub(crate) fn hash_of(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn denied(message: String) -> Failure {
    Failure::Refused(Error::Denied(message))
}

fn too_large(what: &str) -> Failure {
    Failure::Refused(Error::limit(
        "HTTP size",
        format!("{what} is too large: a body has 16MiB at most, and headers 64KiB"),
    ))
}

pub(crate) struct Http {
    granted: Vec<Url>,
    mock: Option<Arc<dyn HttpMock>>,
    /// A client for each origin, pinned to the addresses that were checked.
    clients: HashMap<Origin, Client>,
    /// Hashes of the latest pages that were served, the newest last.
    recent_pages: VecDeque<u64>,
}

impl Http {
    pub(crate) fn new(granted: &[Url], mock: Option<Arc<dyn HttpMock>>) -> Self {
        Self {
            granted: granted.to_vec(),
            mock,
            clients: HashMap::new(),
            recent_pages: VecDeque::new(),
        }
    }

    /// Whether `response` to the request with this hash is progress: a success, and not that of a
    /// guest that polls or goes round in a circle.
    pub(crate) fn is_new_page(&mut self, request: u64, response: &Response) -> bool {
        // A cursor that the server keeps gives a new body for the same request.
        let page = hash_of(&(request, &response.body));
        if response.status >= 400 || self.recent_pages.contains(&page) {
            return false;
        }
        if self.recent_pages.len() == RECENT_PAGES {
            self.recent_pages.pop_front();
        }
        self.recent_pages.push_back(page);
        true
    }

    pub(crate) async fn fetch(&mut self, mut request: Request) -> Result<Response, Failure> {
        let header_bytes: usize = request
            .headers
            .iter()
            .map(|(name, value)| name.len() + value.len() + 4)
            .sum();
        if request.body.len() > HTTP_BODY
            || header_bytes + request.url.len() + request.method.len() > HEADER_BYTES
        {
            return Err(too_large("its request"));
        }
        if let Some((name, _)) = request
            .headers
            .iter()
            .find(|(name, _)| is_reserved_header(name))
        {
            return Err(denied(format!(
                "it may not set the HTTP header {}",
                quoted(name)
            )));
        }
        let method = Method::from_bytes(request.method.to_ascii_uppercase().as_bytes())
            .ok()
            .filter(|m| m != Method::CONNECT);
        let mut method = method.ok_or_else(|| {
            denied(format!(
                "it may not use the HTTP method {}",
                quoted(&request.method)
            ))
        })?;
        let mut url = Url::parse(&request.url)
            .map_err(|error| denied(format!("{} is no URL: {error}", quoted(&request.url))))?;
        if let Some(mock) = &self.mock {
            self.check_granted(&url)?;
            return ask_mock(mock.as_ref(), request);
        }
        for _ in 0..=REDIRECTS {
            let call = self
                .client(&url)
                .await?
                .request(method.clone(), url.clone())
                .body(request.body.clone());
            let response = request
                .headers
                .iter()
                .fold(call, |call, (name, value)| call.header(name, value))
                .send()
                .await?;
            let location = response
                .headers()
                .get(LOCATION)
                .filter(|_| response.status().is_redirection());
            let Some(next) = location.and_then(|location| url.join(location.to_str().ok()?).ok())
            else {
                return read(response).await;
            };
            if !matches!(
                response.status(),
                StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
            ) {
                method = Method::GET;
                request.body = Vec::new();
            }
            if next.origin() != url.origin() {
                request.headers.clear();
            }
            url = next;
        }
        Err(Failure::Refused(Error::limit(
            "HTTP redirect",
            format!("a request follows {REDIRECTS} at most"),
        )))
    }

    fn check_granted(&self, url: &Url) -> Result<(), Failure> {
        let origin = url.origin();
        if !self
            .granted
            .iter()
            .any(|granted| granted.origin() == origin)
        {
            let origin = quoted(&origin.ascii_serialization());
            return Err(denied(format!(
                "it called, or was redirected to, {origin}, which is not in its `grants.http`"
            )));
        }
        Ok(())
    }

    async fn client(&mut self, url: &Url) -> Result<Client, Failure> {
        self.check_granted(url)?;
        let origin = url.origin();
        if let Some(client) = self.clients.get(&origin) {
            return Ok(client.clone());
        }
        let mut builder = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        if let (Some(Host::Domain(name)), Some(port)) = (url.host(), url.port_or_known_default()) {
            builder = builder.resolve_to_addrs(name, &self.addresses(name, port).await?);
        }
        Ok(self
            .clients
            .entry(origin)
            .or_insert(builder.build()?)
            .clone())
    }

    async fn addresses(&self, name: &str, port: u16) -> Result<Vec<SocketAddr>, Failure> {
        let listed = Vec::from_iter(self.granted.iter().filter_map(literal_address));
        let found = tokio::net::lookup_host((name, port))
            .await
            .map_err(|error| Failure::Unreachable(format!("{name}: {error}")))?;
        let (allowed, refused): (Vec<_>, Vec<_>) = found
            .partition(|address| is_public(address.ip()) || listed.contains(&(address.ip(), port)));
        match refused.first().filter(|_| allowed.is_empty()) {
            Some(private) => Err(denied(format!(
                "{name} resolves to the private address {private}; to allow that, list the address in `grants.http` too"
            ))),
            None => Ok(allowed),
        }
    }
}

async fn read(mut response: reqwest::Response) -> Result<Response, Failure> {
    let mut headers = Vec::new();
    for (name, value) in response.headers() {
        let text = String::from_utf8_lossy(value.as_bytes());
        headers.push((name.to_string(), text.into_owned()));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > HTTP_BODY {
            return Err(too_large("a response"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Response {
        status: response.status().as_u16(),
        headers,
        body,
    })
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let special = matches!(
                v4.octets(),
                [0 | 224.., ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            !(special
                || v4.is_private()
                || v4.is_loopback()
                || v4.is_link_local()
                || v4.is_documentation())
        }
        // Global unicast, less the ranges that tunnel to IPv4 or serve documentation.
        IpAddr::V6(v6) => {
            !matches!(v6.segments(), [..=0x1fff | 0x4000.. | 0x2002, ..] | [0x2001, ..0x200 | 0xdb8, ..])
        }
    }
}

/// The address and port of a URL whose host is an IP address.
fn literal_address(url: &Url) -> Option<(IpAddr, u16)> {
    let address = url.host_str()?.trim_matches(['[', ']']).parse().ok()?;
    Some((address, url.port_or_known_default()?))
}

fn ask_mock(mock: &dyn HttpMock, request: Request) -> Result<Response, Failure> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_global_addresses_are_public() {
        let public = |text: &str| is_public(text.parse().unwrap());
        let private = "127.0.0.1 10.0.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1 0.0.0.0 255.255.255.255 ::1 :: fc00::1 \
                       fe80::1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1::1";
        assert_eq!(private.split(' ').find(|text| public(text)), None);
        assert!(public("93.184.215.14") && public("2606:2800::1"));
    }
}
