//! A catalog that speaks Iceberg's REST protocol.

use std::sync::Arc;
use std::time::{Duration, Instant};

use airlock_dataflow::{Cause, Context, Failure, Result};
use airlock_pipeline::{IcebergSettings, Policy, Secrets};
use iceberg::spec::{MAIN_BRANCH, TableMetadata, TableMetadataBuildResult};
use iceberg::{TableIdent, TableRequirement, TableUpdate};
use reqwest::{Client, RequestBuilder, StatusCode};
use serde_json::{Value as Json, json};
use url::Url;

use super::Catalog;
use crate::files::Files;
use crate::metadata::Version;

/// A token is asked for again after this long, well before the hour that most last.
const SESSION_TIME: Duration = Duration::from_secs(600);

pub(super) struct Rest {
    settings: IcebergSettings,
    secrets: Secrets,
    policy: Option<Arc<Policy>>,
    session: tokio::sync::Mutex<Option<(Session, Instant)>>,
}

#[derive(Clone)]
struct Session {
    client: Client,
    /// With `v1`, and the catalog's prefix.
    base: Url,
    token: Option<String>,
}

/// An answer that is not a success.
struct Refused(StatusCode, Failure);

/// What the protocol puts between the levels of a namespace.
const LEVELS: &str = "\u{1f}";

impl Session {
    /// The items under `key` in each page of a listing.
    async fn all_pages(&self, first: Url, key: &str) -> Result<Vec<Json>> {
        let mut items = Vec::new();
        let mut url = first.clone();
        loop {
            let page = self.ask(|client| client.get(url.clone())).await?;
            let page = page.map_err(|refused| refused.1)?;
            items.extend(page[key].as_array().into_iter().flatten().cloned());
            let Some(token) = page["next-page-token"]
                .as_str()
                .filter(|token| !token.is_empty())
            else {
                return Ok(items);
            };
            url = first.clone();
            url.query_pairs_mut().append_pair("pageToken", token);
        }
    }

    /// Those right below `parent`. A catalog with one level gives the same for any parent.
    async fn namespaces(&self, parent: &[String]) -> Result<Vec<Vec<String>>> {
        let mut url = self.url(&["namespaces"]);
        if !parent.is_empty() {
            url.query_pairs_mut()
                .append_pair("parent", &parent.join(LEVELS));
        }
        let listed = Json::Array(self.all_pages(url, "namespaces").await?);
        let mut found: Vec<Vec<String>> =
            serde_json::from_value(listed).at("the catalog's answer")?;
        found.retain(|namespace| namespace.len() > parent.len() && namespace.starts_with(parent));
        Ok(found)
    }

    fn url(&self, parts: &[&str]) -> Url {
        let mut url = self.base.clone();
        url.path_segments_mut()
            .into_iter()
            .for_each(|mut path| _ = path.pop_if_empty().extend(parts));
        url
    }

    fn tables(&self, table: &TableIdent, name: Option<&str>) -> Url {
        self.url(
            &[
                &["namespaces", &table.namespace().to_url_string(), "tables"],
                name.as_slice(),
            ]
            .concat(),
        )
    }

    async fn send(&self, request: RequestBuilder) -> Result<Result<Json, Refused>> {
        let lost =
            |error: reqwest::Error| Failure::with_sources(&error).caused_by(Cause::Transient);
        let response = self
            .token
            .iter()
            .fold(request, RequestBuilder::bearer_auth)
            .send()
            .await
            .map_err(lost)?;
        let status = response.status();
        let body: Json =
            serde_json::from_slice(&response.bytes().await.map_err(lost)?).unwrap_or_default();
        let reason = body["error"]["message"]
            .as_str()
            .or(body["error_description"].as_str())
            .unwrap_or_default();
        let failure = Failure::new(format!(
            "the catalog answered {status} {}",
            airlock_text::shortened(reason, 500)
        ));
        let cause = if status.is_server_error() {
            Cause::Transient
        } else {
            Cause::Permanent
        };
        Ok(if status.is_success() {
            Ok(body)
        } else {
            Err(Refused(status, failure.caused_by(cause)))
        })
    }

    /// For requests that do no harm if they are repeated.
    async fn ask(
        &self,
        request: impl Fn(&Client) -> RequestBuilder,
    ) -> Result<Result<Json, Refused>> {
        for wait in [200, 1_000, 3_000] {
            match self.send(request(&self.client)).await {
                Ok(Err(Refused(status, _)))
                    if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {}
                Err(_) => {}
                answer => return answer,
            }
            tokio::time::sleep(Duration::from_millis(wait)).await;
        }
        self.send(request(&self.client)).await
    }
}

impl Rest {
    pub(super) fn new(
        settings: IcebergSettings,
        secrets: Secrets,
        policy: Option<Arc<Policy>>,
    ) -> Self {
        Self {
            settings,
            secrets,
            policy,
            session: Default::default(),
        }
    }

    fn setting(&self, setting: &Option<String>) -> Result<Option<String>> {
        setting
            .as_deref()
            .map(|text| self.secrets.resolve(text))
            .transpose()
            .map_err(Failure::new)
    }

    fn allowed(&self, text: &str) -> Result<Url> {
        let url = Url::parse(text).at("`catalog.iceberg`")?;
        self.policy
            .iter()
            .try_for_each(|policy| policy.check_origin(&url))
            .map_err(Failure::new)
            .map(|()| url)
    }

    async fn open(&self) -> Result<Session> {
        let IcebergSettings {
            uri,
            warehouse,
            token,
            credential,
            scope,
            oauth2_server_uri,
            ..
        } = &self.settings;
        let client = Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(60));
        let base = self.allowed(&format!(
            "{}/v1",
            self.setting(uri)?.unwrap_or_default().trim_end_matches('/')
        ))?;
        let mut session = Session {
            client: client.build().at("HTTP")?,
            base,
            token: self.setting(token)?,
        };
        if let Some(credential) = self.setting(credential)? {
            let (id, secret) = credential.split_once(':').unwrap_or(("", &credential));
            let server = self.setting(oauth2_server_uri)?;
            let url = server.map_or_else(
                || Ok(session.url(&["oauth", "tokens"])),
                |url| self.allowed(&url),
            )?;
            let scope = scope.as_deref().unwrap_or("catalog");
            let pairs = [
                ("grant_type", "client_credentials"),
                ("client_id", id),
                ("client_secret", secret),
                ("scope", scope),
            ];
            let form = url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs(pairs)
                .finish();
            let kind = "application/x-www-form-urlencoded";
            let answer = session
                .ask(|client| {
                    client
                        .post(url.clone())
                        .header("content-type", kind)
                        .body(form.clone())
                })
                .await?;
            session.token = answer.map_err(|refused| refused.1)?["access_token"]
                .as_str()
                .map(Into::into);
        }
        session
            .token
            .iter()
            .for_each(|token| airlock_text::remember_secret(token));
        let mut url = session.url(&["config"]);
        self.setting(warehouse)?
            .iter()
            .for_each(|name| _ = url.query_pairs_mut().append_pair("warehouse", name));
        let config = session
            .ask(|client| client.get(url.clone()))
            .await?
            .map_err(|refused| refused.1)?;
        if let Some(prefix) = config["overrides"]["prefix"]
            .as_str()
            .or(config["defaults"]["prefix"].as_str())
        {
            session
                .base
                .set_path(&format!("{}/{prefix}", session.base.path()));
        }
        Ok(session)
    }

    async fn session(&self) -> Result<Session> {
        let mut slot = self.session.lock().await;
        match slot
            .as_ref()
            .filter(|(_, since)| since.elapsed() < SESSION_TIME)
        {
            Some((session, _)) => Ok(session.clone()),
            None => Ok(slot.insert((self.open().await?, Instant::now())).0.clone()),
        }
    }
}

fn metadata_in(mut answer: Json) -> Result<TableMetadata> {
    serde_json::from_value(
        answer
            .get_mut("metadata")
            .map(Json::take)
            .unwrap_or_default(),
    )
    .at("the catalog's answer")
}

/// All that makes a table out of nothing.
fn creation(draft: &TableMetadata) -> Vec<TableUpdate> {
    const LAST_ADDED: i32 = -1;
    vec![
        TableUpdate::AssignUuid { uuid: draft.uuid() },
        TableUpdate::UpgradeFormatVersion {
            format_version: draft.format_version(),
        },
        TableUpdate::AddSchema {
            schema: draft.current_schema().as_ref().clone(),
        },
        TableUpdate::SetCurrentSchema {
            schema_id: LAST_ADDED,
        },
        TableUpdate::AddSpec {
            spec: draft
                .default_partition_spec()
                .as_ref()
                .clone()
                .into_unbound(),
        },
        TableUpdate::SetDefaultSpec {
            spec_id: LAST_ADDED,
        },
        TableUpdate::AddSortOrder {
            sort_order: draft.default_sort_order().as_ref().clone(),
        },
        TableUpdate::SetDefaultSortOrder {
            sort_order_id: LAST_ADDED.into(),
        },
        TableUpdate::SetLocation {
            location: draft.location().into(),
        },
        TableUpdate::SetProperties {
            updates: draft.properties().clone(),
        },
    ]
}

#[async_trait::async_trait]
impl Catalog for Rest {
    async fn list(&self) -> Result<Vec<String>> {
        let session = self.session().await?;
        let mut names = Vec::new();
        let mut namespaces = session.namespaces(&[]).await?;
        while let Some(namespace) = namespaces.pop() {
            let url = session.url(&["namespaces", &namespace.join(LEVELS), "tables"]);
            for table in session.all_pages(url, "identifiers").await? {
                let name = table["name"].as_str().unwrap_or_default();
                names.push(format!("{}.{name}", namespace.join(".")));
            }
            namespaces.extend(session.namespaces(&namespace).await?);
        }
        Ok(names)
    }

    async fn load(&self, table: &TableIdent, _: &Files) -> Result<Option<Version>> {
        let session = self.session().await?;
        match session
            .ask(|client| client.get(session.tables(table, Some(table.name()))))
            .await?
        {
            Ok(answer) => {
                let file = answer["metadata-location"].as_str().unwrap_or_default();
                Version::of(answer["metadata"].clone(), file.into()).map(Some)
            }
            Err(Refused(StatusCode::NOT_FOUND, _)) => Ok(None),
            Err(Refused(_, failure)) => Err(failure),
        }
    }

    async fn draft(
        &self,
        table: &TableIdent,
        wanted: TableMetadata,
        is_placed: bool,
    ) -> Result<TableMetadata> {
        let session = self.session().await?;
        let mut body = json!({
            "name": table.name(),
            "schema": wanted.current_schema().as_ref(),
            "partition-spec": wanted.default_partition_spec().as_ref(),
            "stage-create": true,
            "properties": {},
        });
        if is_placed {
            body["location"] = wanted.location().into();
        }
        let create = |client: &Client| client.post(session.tables(table, None)).json(&body);
        let mut answer = session.ask(create).await?;
        if matches!(answer, Err(Refused(StatusCode::NOT_FOUND, _))) {
            let namespace = json!({"namespace": table.namespace(), "properties": {}});
            // If it cannot be made, the table's own answer says so.
            let _ = session
                .ask(|client| client.post(session.url(&["namespaces"])).json(&namespace))
                .await?;
            answer = session.ask(create).await?;
        }
        metadata_in(answer.map_err(|refused| refused.1)?)
    }

    async fn commit(
        &self,
        table: &TableIdent,
        old: &Version,
        new: &TableMetadataBuildResult,
        _: Option<String>,
    ) -> Result<bool> {
        let session = self.session().await?;
        let was = &old.metadata;
        let (requirements, first) = match old.file {
            None => (vec![TableRequirement::NotExist], creation(was)),
            Some(_) => {
                let unchanged = vec![
                    TableRequirement::UuidMatch { uuid: was.uuid() },
                    TableRequirement::RefSnapshotIdMatch {
                        r#ref: MAIN_BRANCH.into(),
                        snapshot_id: was.current_snapshot_id(),
                    },
                    TableRequirement::CurrentSchemaIdMatch {
                        current_schema_id: was.current_schema_id(),
                    },
                    TableRequirement::LastAssignedFieldIdMatch {
                        last_assigned_field_id: was.last_column_id(),
                    },
                    TableRequirement::LastAssignedPartitionIdMatch {
                        last_assigned_partition_id: was.last_partition_id(),
                    },
                    TableRequirement::DefaultSpecIdMatch {
                        default_spec_id: was.default_partition_spec_id(),
                    },
                ];
                (unchanged, Vec::new())
            }
        };
        let mut changes = new.changes.clone();
        for change in &mut changes {
            // The manifests are written already, with the ids that the fields got here.
            if let TableUpdate::AddSpec { spec } = change {
                *spec = new
                    .metadata
                    .default_partition_spec()
                    .as_ref()
                    .clone()
                    .into_unbound();
            }
        }
        let mut updates = Vec::from_iter(first.iter().chain(&changes).map(|update| json!(update)));
        for update in updates
            .iter_mut()
            .filter(|update| update["action"] == "add-spec")
        {
            old.restore_sources(&mut update["spec"]["fields"]);
        }
        let body = json!({"identifier": table, "requirements": requirements, "updates": updates});
        match session
            .send(
                session
                    .client
                    .post(session.tables(table, Some(table.name())))
                    .json(&body),
            )
            .await?
        {
            Ok(_) => Ok(true),
            Err(Refused(StatusCode::CONFLICT | StatusCode::TOO_MANY_REQUESTS, _)) => Ok(false),
            Err(Refused(_, failure)) => Err(failure),
        }
    }
}
