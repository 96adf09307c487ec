//! Trades the identity token that `docker login` stored for an access token, by OAuth 2's refresh
//! grant.

use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use reqwest::{Client, StatusCode, Url};
use serde_json::Value as Json;

use crate::{Error, Result, because};

/// The value of `name` in a header such as `Bearer realm="…",service="…"`.
fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let (scheme, parameters) = challenge.split_once(' ')?;
    let (_, rest) = parameters.split_once(&format!("{name}=\""))?;
    rest.split('"')
        .next()
        .filter(|_| scheme.eq_ignore_ascii_case("bearer"))
}

/// A token for `scope` of the registry at `origin`. None if that has no OAuth 2 server.
pub(crate) async fn access_token(
    origin: &str,
    scope: &str,
    identity_token: &str,
) -> Result<Option<String>> {
    // A redirect would take the token along to wherever it leads.
    let client = Client::builder().redirect(reqwest::redirect::Policy::none());
    let client = client
        .timeout(Duration::from_secs(60))
        .build()
        .map_err(because("HTTP"))?;
    let greeting = client.get(format!("{origin}/v2/")).send().await;
    let greeting = greeting.map_err(because("the registry cannot be reached"))?;
    let challenge = greeting
        .headers()
        .get(WWW_AUTHENTICATE)
        .and_then(|header| header.to_str().ok());
    let challenge = challenge.unwrap_or_default();
    let Some(realm) = parameter(challenge, "realm") else {
        return Ok(None);
    };
    let realm = Url::parse(realm).map_err(because("the registry's token server"))?;
    if realm.scheme() != "https" && origin.starts_with("https:") {
        return Err(Error(format!(
            "the registry's token server, {realm}, has no TLS"
        )));
    }

    let form = url::form_urlencoded::Serializer::new(String::new())
        .append_pair("grant_type", "refresh_token")
        .append_pair("refresh_token", identity_token)
        .append_pair(
            "service",
            parameter(challenge, "service").unwrap_or_default(),
        )
        .append_pair("scope", scope)
        .append_pair("client_id", "airlock")
        .finish();
    let request = client
        .post(realm)
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    let answer = request
        .body(form)
        .send()
        .await
        .map_err(because("the registry's token server"))?;
    let status = answer.status();
    if [StatusCode::NOT_FOUND, StatusCode::METHOD_NOT_ALLOWED].contains(&status) {
        return Ok(None);
    }
    let body: Json = answer.json().await.unwrap_or_default();
    match body["access_token"]
        .as_str()
        .filter(|_| status.is_success())
    {
        Some(token) => Ok(Some(token.to_owned())),
        None => Err(Error(format!(
            "the registry's token server answered {status} to the stored login; log in again"
        ))),
    }
}
