//! Webhooks, Slack's incoming webhooks, and PagerDuty's Events API v2.

use std::time::Duration;

use airlock_dataflow::{Cause, Failure, Result};
use airlock_hocon::{Fault, Keys, Value};
use airlock_text::{quoted, shortened};
use chrono::{DateTime, Utc};
use reqwest::header::RETRY_AFTER;
use reqwest::{Client, Method, RequestBuilder, StatusCode};
use serde_json::json;
use url::Url;

use super::notice::Severity;
use super::read::Reading;
use super::{Event, Listener, Notice, Undelivered};

const PAGERDUTY: &str = "https://events.pagerduty.com/v2/enqueue";

/// Sends a request that `fill` completes. No redirect is followed: the policy allowed this origin,
/// and no other.
pub(crate) async fn send(
    method: Method,
    url: &Url,
    fill: impl FnOnce(RequestBuilder) -> RequestBuilder,
) -> Result<(), Undelivered> {
    // The rest of a webhook's URL is often its secret, so messages name only this.
    let origin = url.origin().ascii_serialization();
    let client = client_for(url).map_err(|error| not_reached(&origin, error))?;
    let sent = fill(client.request(method, url.clone())).send().await;
    let mut response = sent.map_err(|error| not_reached(&origin, error))?;
    let status = response.status();
    if status.is_success() {
        return Ok(());
    }
    let retry_after = response.headers().get(RETRY_AFTER);
    let retry_after = retry_after.and_then(|header| wait_of(header.to_str().ok()?));
    let start = response.chunk().await.ok().flatten().unwrap_or_default();
    let body = quoted(&String::from_utf8_lossy(&start));
    let is_busy = status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error();
    let cause = if is_busy {
        Cause::Transient
    } else {
        Cause::Permanent
    };
    Err(Undelivered {
        failure: Failure::new(format!("{origin} answered {status}: {body}")).caused_by(cause),
        retry_after,
    })
}

fn client_for(url: &Url) -> reqwest::Result<Client> {
    // A redirect could lead past the policy's `allow.http`.
    let mut client = Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("airlock/", env!("CARGO_PKG_VERSION")));
    // Plain HTTP needs no certificates, so the system's are not loaded.
    if url.scheme() == "http" {
        client = client.tls_certs_only([]);
    }
    client.build()
}

fn not_reached(origin: &str, error: reqwest::Error) -> Failure {
    let error = error.without_url();
    let mut root: &dyn std::error::Error = &error;
    while let Some(source) = root.source() {
        root = source;
    }
    Failure::new(format!("{origin} was not reached: {root}"))
}

/// `Retry-After` is a number of seconds, or a date.
fn wait_of(header: &str) -> Option<Duration> {
    if let Ok(seconds) = header.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let until = DateTime::parse_from_rfc2822(header).ok()?;
    Some((until.to_utc() - Utc::now()).to_std().unwrap_or_default())
}

struct Webhook(Url, Vec<(String, String)>);

fn read_headers(reading: &Reading<'_>, value: &Value) -> Result<Vec<(String, String)>, Fault> {
    let mut headers = Vec::new();
    for (name, entry) in value.object()? {
        // Behind a proxy, `Host` would choose another site than the origin that was allowed.
        if airlock_sandbox::is_reserved_header(name) {
            let message = format!("a webhook may not set the header `{name}`");
            return Err(entry
                .value
                .fault(message)
                .help("it is set from the URL and the body"));
        }
        headers.push((name.clone(), reading.text(&entry.value)?));
    }
    Ok(headers)
}

pub(crate) fn webhook(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let headers = keys.optional("headers", |value| read_headers(reading, value));
    Some(Box::new(Webhook(
        keys.required("webhook", |value| reading.url(value))?,
        headers.unwrap_or_default(),
    )))
}

#[async_trait::async_trait]
impl Listener for Webhook {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        send(Method::POST, &self.0, |request| {
            self.1
                .iter()
                .fold(request.json(&notice.payload()), |request, (name, value)| {
                    request.header(name, value)
                })
        })
        .await
    }
}

struct Slack(Url);

pub(crate) fn slack(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    Some(Box::new(Slack(
        keys.required("slack", |value| reading.url(value))?,
    )))
}

#[async_trait::async_trait]
impl Listener for Slack {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        /// Slack advises 4,000 characters, and takes 3,000 in a block.
        const LONGEST: usize = 2_900;
        // These three are all that Slack reads as markup once `mrkdwn` is off: `<!channel>` would
        // page everybody.
        let severity = notice.severity();
        let mark = match severity {
            Severity::Info => "🟢",
            Severity::Warning => "🟡",
            Severity::Error => "🔴",
        };
        let escaped = format!(
            "{mark} {}: {}",
            severity.name().to_uppercase(),
            notice.text()
        )
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
        let mut text = shortened(&escaped, LONGEST).into_owned();
        if let Some(entity) = text
            .rfind('&')
            .filter(|start| !text[*start..].contains(';'))
        {
            text.replace_range(entity.., "…");
        }
        send(Method::POST, &self.0, |request| {
            request.json(&json!({"text": text, "mrkdwn": false}))
        })
        .await
    }
}

struct PagerDuty {
    url: Url,
    routing_key: String,
    severity: &'static str,
}

pub(crate) fn pagerduty(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let mut keys = keys.nested("pagerduty")?;
    let severity = keys
        .optional("severity", |value| {
            value.choice(&["critical", "error", "warning", "info"].map(|name| (name, name)))
        })
        .unwrap_or("error");
    let default = Value::from_json(&PAGERDUTY.into(), &keys.value().origin);
    let url = keys
        .faults()
        .keep(reading.url(keys.get("url").unwrap_or(&default)));
    Some(Box::new(PagerDuty {
        routing_key: keys.required("routing_key", |value| reading.text(value))?,
        url: url?,
        severity,
    }))
}

#[async_trait::async_trait]
impl Listener for PagerDuty {
    /// A pipeline has one incident: an error triggers it, and the end of a good run resolves it
    /// once nothing else is broken.
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let report = &notice.report;
        let error = notice.error();
        let resolves = notice.event == Event::PipelineEnd && error.is_none();
        if resolves && !report.unresolved.is_empty() {
            return Ok(());
        }
        let incident = ["airlock"]
            .into_iter()
            .chain(report.tenant.as_deref())
            .chain([report.pipeline.as_str()])
            .chain(report.environment.as_deref());
        let summary = error.iter().fold(notice.headline(), |headline, error| {
            format!("{headline}: {}", error.replace('\n', " "))
        });
        let mut details = notice.payload();
        details["error"] = error
            .as_deref()
            .map(|error| shortened(error, 100_000))
            .into();
        let payload = json!({
            "summary": shortened(&summary, 1_020),
            "source": report.pipeline,
            "severity": if error.is_some() { self.severity } else { "info" },
            "timestamp": details["time"],
            "component": notice.component().map_or(&report.pipeline, |component| &component.name),
            "custom_details": details,
        });
        let event = json!({
            "routing_key": self.routing_key,
            "event_action": if resolves { "resolve" } else { "trigger" },
            "dedup_key": shortened(&incident.collect::<Vec<_>>().join("/"), 250),
            "client": "Airlock",
            "payload": payload,
        });
        send(Method::POST, &self.url, |request| request.json(&event)).await
    }
}
