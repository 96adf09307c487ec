use std::collections::BTreeMap;

use airlock_hocon::{Fault, Keys, Value};

use crate::Located;

/// Where tables live.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Catalog {
    /// A folder or a URL.
    pub warehouse: String,
    /// What a table name's first part may stand for.
    pub routes: BTreeMap<String, String>,
    /// Settings of object stores, such as `aws_endpoint`; values may be secret references.
    pub storage_options: Vec<(String, Located<String>)>,
    /// The catalog of Iceberg tables.
    pub iceberg: IcebergSettings,
}

/// `catalog.iceberg`. Values may be secret references.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct IcebergSettings {
    /// A REST catalog's URL, or `sqlite:///PATH`.
    pub uri: Option<String>,
    /// A SQL catalog's name.
    pub name: Option<String>,
    /// Which of a REST catalog's warehouses.
    pub warehouse: Option<String>,
    /// A bearer token.
    pub token: Option<String>,
    /// `ID:SECRET` of an OAuth client.
    pub credential: Option<String>,
    /// What that client asks for.
    pub scope: Option<String>,
    /// Where it does, if not at the catalog.
    pub oauth2_server_uri: Option<String>,
}

impl IcebergSettings {
    fn read(keys: &mut Keys<'_>) -> Self {
        let uri = keys.optional("uri", read_uri);
        let is_rest = uri.as_ref().is_some_and(|uri| !uri.starts_with("sqlite:"));
        let for_rest = |value: &Value| string_if(is_rest, value, "it is for a REST catalog");
        let for_sql = |value: &Value| string_if(!is_rest, value, "it is for a SQL catalog");
        Self {
            uri,
            warehouse: keys.optional("warehouse", for_rest),
            token: keys.optional("token", for_rest),
            credential: keys.optional("credential", for_rest),
            scope: keys.optional("scope", for_rest),
            oauth2_server_uri: keys.optional("oauth2_server_uri", for_rest),
            name: keys.optional("name", for_sql),
        }
    }
}

impl Catalog {
    /// A catalog with no routes.
    pub fn at(warehouse: impl Into<String>) -> Self {
        let (routes, storage_options, iceberg) = Default::default();
        Self {
            warehouse: warehouse.into(),
            routes,
            storage_options,
            iceberg,
        }
    }

    pub(crate) fn read(keys: &mut Keys<'_>) -> Self {
        let routes = keys.optional("routes", read_texts).into_iter().flatten();
        Self {
            routes: routes.map(|(name, route)| (name, route.value)).collect(),
            storage_options: keys
                .optional("storage_options", read_texts)
                .unwrap_or_default(),
            iceberg: keys
                .nested("iceberg")
                .map(|mut keys| IcebergSettings::read(&mut keys))
                .unwrap_or_default(),
            warehouse: keys
                .optional("warehouse", Value::string)
                .unwrap_or_else(|| "warehouse".into()),
        }
    }
}

fn read_uri(value: &Value) -> Result<String, Fault> {
    const SCHEMES: [&str; 4] = ["http://", "https://", "sqlite:///", "secret://"];
    value.converted("the URL of a REST catalog, or sqlite:///PATH", |uri| {
        let is_known = SCHEMES.iter().any(|scheme| uri.starts_with(scheme));
        is_known.then(|| uri.to_owned())
    })
}

fn string_if(is_allowed: bool, value: &Value, why_not: &str) -> Result<String, Fault> {
    if is_allowed {
        value.string()
    } else {
        Err(value.fault(why_not))
    }
}

/// An object of strings, as its keys and values.
fn read_texts(value: &Value) -> Result<Vec<(String, Located<String>)>, Fault> {
    let mut texts = Vec::new();
    for (key, entry) in value.object()? {
        texts.push((key.clone(), Located::string(&entry.value)?));
    }
    Ok(texts)
}
