//! A schema registry that speaks Confluent's REST protocol.

use std::collections::HashMap;
use std::time::Duration;

use airlock_dataflow::{Cause, Context, Failure, Result};
use airlock_pipeline::Policy;
use reqwest::{Client, StatusCode};
use serde_json::Value as Json;
use url::Url;

/// Bytes of an answer.
const LARGEST_ANSWER: usize = 16 << 20;
/// Other schemas that one may refer to, at any depth.
const MOST_REFERENCES: usize = 200;

/// Where the schemas of a topic's messages are kept.
pub struct SchemaRegistry {
    client: Client,
    url: Url,
    /// `USER:PASSWORD`.
    login: Option<String>,
}

/// An Avro schema, with all that it refers to written into it.
#[derive(Clone)]
#[non_exhaustive]
pub struct RegisteredSchema {
    /// What messages name it by. A later schema has a greater one.
    pub id: u32,
    /// As JSON.
    pub text: String,
}

/// The id of the schema that a message was written with, and its record. None if it is not in
/// Confluent's wire format.
pub fn unframe(message: &[u8]) -> Option<(u32, &[u8])> {
    let (id, record) = message.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), record))
}

impl SchemaRegistry {
    /// The one at `url`, if the policy allows it. Nothing is connected yet.
    pub fn new(url: &str, login: Option<String>, policy: Option<&Policy>) -> Result<Self> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or_else(|| {
            Failure::new("`schema.registry.url` must be one http:// or https:// address")
        })?;
        if let Some(policy) = policy {
            policy.check_origin(&url).map_err(Failure::new)?;
        }
        let client = Client::builder().redirect(reqwest::redirect::Policy::none());
        let client = client.timeout(Duration::from_secs(60)).build().at("HTTP")?;
        Ok(Self { client, url, login })
    }

    /// The schema with `id`, if there is one.
    pub async fn by_id(&self, id: u32) -> Result<Option<RegisteredSchema>> {
        match self.get(&["schemas", "ids", &id.to_string()]).await? {
            Some(entry) => self.whole(id, entry).await.map(Some),
            None => Ok(None),
        }
    }

    /// The newest schema of `subject`, if there is one.
    pub async fn latest(&self, subject: &str) -> Result<Option<RegisteredSchema>> {
        let Some(entry) = self
            .get(&["subjects", subject, "versions", "latest"])
            .await?
        else {
            return Ok(None);
        };
        let id = entry["id"].as_u64().and_then(|id| u32::try_from(id).ok());
        let id =
            id.ok_or_else(|| Failure::new("the schema registry gave a schema without an id"))?;
        self.whole(id, entry).await.map(Some)
    }

    async fn whole(&self, id: u32, entry: Json) -> Result<RegisteredSchema> {
        let mut schema = avro_of(&entry).at(format_args!("schema {id}"))?;
        let mut definitions = HashMap::new();
        let mut wanted = references_of(&entry);
        while let Some(reference) = wanted.pop() {
            let name = reference["name"].as_str().unwrap_or_default();
            if definitions.contains_key(name) {
                continue;
            }
            if definitions.len() == MOST_REFERENCES {
                return Err(Failure::new(format!(
                    "schema {id} refers to more than {MOST_REFERENCES} others"
                )));
            }
            let subject = reference["subject"].as_str().unwrap_or_default();
            let other = self
                .get(&[
                    "subjects",
                    subject,
                    "versions",
                    &reference["version"].to_string(),
                ])
                .await?;
            let other = other.ok_or_else(|| {
                Failure::new(format!(
                    "schema {id} refers to {name}, which the registry lacks"
                ))
            })?;
            wanted.extend(references_of(&other));
            definitions.insert(name.to_owned(), avro_of(&other)?);
        }
        define_at_first_use(&mut schema, "", &mut definitions);
        Ok(RegisteredSchema {
            id,
            text: schema.to_string(),
        })
    }

    /// None if it is not found.
    async fn get(&self, path: &[&str]) -> Result<Option<Json>> {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let mut request = self.client.get(url);
        if let Some(login) = &self.login {
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            request = request.basic_auth(user, Some(password));
        }
        let registry = format!(
            "the schema registry at {}",
            self.url.origin().ascii_serialization()
        );
        let mut response = request.send().await.map_err(lost).at(&registry)?;
        let mut body = Vec::new();
        while let Some(bytes) = response.chunk().await.map_err(lost).at(&registry)? {
            body.extend_from_slice(&bytes);
            if body.len() > LARGEST_ANSWER {
                return Err(Failure::new(format!(
                    "{registry} gave an answer of more than 16MiB"
                )));
            }
        }

        let status = response.status();
        let answer: Json = serde_json::from_slice(&body).unwrap_or_default();
        // Only the registry's own "not found" has a code. Any other means that the address is
        // wrong.
        let is_unknown = answer["error_code"]
            .as_u64()
            .is_some_and(|code| (40401..=40403).contains(&code));
        if status.is_success() || is_unknown {
            return Ok(Some(answer).filter(|_| !is_unknown));
        }
        let reason = match status {
            StatusCode::UNAUTHORIZED => {
                "; set the option `basic.auth.user.info` to USER:PASSWORD".into()
            }
            _ => format!(
                " {}",
                airlock_text::shortened(answer["message"].as_str().unwrap_or_default(), 500)
            ),
        };
        let is_transient = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        let cause = if is_transient {
            Cause::Transient
        } else {
            Cause::Permanent
        };
        Err(Failure::new(format!("{registry} answered {status}{reason}")).caused_by(cause))
    }
}

fn references_of(entry: &Json) -> Vec<Json> {
    entry["references"].as_array().cloned().unwrap_or_default()
}

fn avro_of(entry: &Json) -> Result<Json> {
    if let Some(other) = entry["schemaType"].as_str().filter(|kind| *kind != "AVRO") {
        return Err(Failure::new(format!(
            "it is {other}, and only Avro is read; `format: binary` gives the bytes"
        )));
    }
    serde_json::from_str(entry["schema"].as_str().unwrap_or_default())
        .at("the registry's answer has no schema")
}

/// Puts each of `definitions` where `schema` first names it, as Avro wants a type defined once.
fn define_at_first_use(
    schema: &mut Json,
    namespace: &str,
    definitions: &mut HashMap<String, Json>,
) {
    match schema {
        Json::String(name) => {
            let found = definitions
                .remove(&format!("{namespace}.{name}"))
                .or_else(|| definitions.remove(name));
            if let Some(definition) = found {
                *schema = definition;
                define_at_first_use(schema, "", definitions);
            }
        }
        Json::Array(items) => {
            for item in items {
                define_at_first_use(item, namespace, definitions);
            }
        }
        Json::Object(members) => {
            let text = |key| members.get(key).and_then(Json::as_str);
            let in_name = text("name")
                .and_then(|name| name.rsplit_once('.'))
                .map(|(space, _)| space);
            let namespace = in_name
                .or(text("namespace"))
                .unwrap_or(namespace)
                .to_owned();
            for key in ["type", "fields", "items", "values"] {
                if let Some(inner) = members.get_mut(key) {
                    define_at_first_use(inner, &namespace, definitions);
                }
            }
        }
        _ => {}
    }
}

fn lost(error: reqwest::Error) -> Failure {
    Failure::with_sources(&error.without_url()).caused_by(Cause::Transient)
}
