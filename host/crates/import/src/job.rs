//! One job as three components.

use serde_json::{Map, Value as Json, json};

use crate::error::Reason;
use crate::hocon::split_at_variable;

/// A mapping whose keys are taken out as they are carried over.
struct Section {
    /// What its keys start with in messages, such as `source.`.
    prefix: &'static str,
    keys: Map<String, Json>,
}

impl Section {
    fn take(&mut self, key: &str) -> Option<Json> {
        self.keys.shift_remove(key).filter(|value| !value.is_null())
    }

    fn need(&mut self, key: &str) -> Result<Json, Reason> {
        self.take(key)
            .ok_or_else(|| Reason::MissingKey(format!("{}{key}", self.prefix)))
    }

    fn need_text(&mut self, key: &str) -> Result<String, Reason> {
        match self.need(key)? {
            Json::String(text) => Ok(text),
            Json::Number(number) => Ok(number.to_string()),
            _ => Err(Reason::NotText(format!("{}{key}", self.prefix))),
        }
    }

    fn need_section(&mut self, key: &str, prefix: &'static str) -> Result<Section, Reason> {
        match self.need(key)? {
            Json::Object(keys) => Ok(Section { prefix, keys }),
            _ => Err(Reason::NotAMapping(key.into())),
        }
    }

    /// Moves those of `keys` that it has into the object `to`.
    fn carry(&mut self, keys: &[&str], to: &mut Json) {
        for key in keys {
            if let Some(value) = self.take(key) {
                to[key] = value;
            }
        }
    }

    /// The name of the table that its `schema` and `table` give. The `catalog` has no counterpart.
    fn table_name(&mut self, notes: &mut Vec<String>) -> Result<String, Reason> {
        let name = format!("{}.{}", self.need_text("schema")?, self.need_text("table")?);
        if self.take("catalog").is_some() {
            notes.push(format!(
                "`{}catalog` is left out: {name} is in the pipeline's own `catalog`",
                self.prefix
            ));
        }
        Ok(name)
    }

    fn note_the_rest(self, notes: &mut Vec<String>) {
        notes.extend(
            self.keys
                .keys()
                .map(|key| format!("`{}{key}` has no counterpart, and is left out", self.prefix)),
        );
    }
}

pub(crate) struct Job {
    pub(crate) name: String,
    /// The last part of its target's name.
    pub(crate) table: String,
    pub(crate) components: Vec<Json>,
    /// The variables that named a bucket, and now name a folder or a URL.
    pub(crate) buckets: Vec<String>,
    pub(crate) notes: Vec<String>,
}

impl Job {
    pub(crate) fn read(document: Json) -> Result<Self, Reason> {
        let Json::Object(keys) = document else {
            return Err(Reason::NotAJob);
        };
        let mut root = Section { prefix: "", keys };
        let name = root.need_text("pipeline_name")?;
        let mut source = root.need_section("source", "source.")?;
        let mut target = root.need_section("target", "target.")?;
        let mut job = Self {
            table: target
                .keys
                .get("table")
                .and_then(Json::as_str)
                .unwrap_or(&name)
                .to_owned(),
            name,
            components: Vec::new(),
            buckets: Vec::new(),
            notes: Vec::new(),
        };
        let mut columns = job.columns(&mut source, &mut target)?;
        root.carry(&["description"], &mut columns);
        if let Some(provider) = root.take("provider") {
            columns["tags"] = json!({"provider": provider});
        }
        job.components = vec![job.source(&mut source)?, columns, job.sink(&mut target)?];
        for section in [root, source, target] {
            section.note_the_rest(&mut job.notes);
        }
        Ok(job)
    }

    fn component(&self, role: &str, component_type: &str, module: &str) -> Json {
        json!({"name": format!("{}_{role}", self.name), "component_type": component_type, "module": module})
    }

    /// `gs://` goes into the variable that names the bucket, so that a folder can take its place.
    fn place(&mut self, path: String) -> String {
        match split_at_variable(&path) {
            Some(("gs://", bucket, rest)) => {
                self.buckets.push(bucket.into());
                format!("${{{bucket}}}{rest}")
            }
            _ => path,
        }
    }

    fn source(&mut self, source: &mut Section) -> Result<Json, Reason> {
        let kind = source.need_text("type")?.to_lowercase();
        let (module, config) = match kind.as_str() {
            "iceberg" | "delta" | "bigquery" => {
                let name = source.table_name(&mut self.notes)?;
                (
                    "builtin:read_table",
                    json!({"table_name": name, "table_type": self.table_type(&kind, &name)}),
                )
            }
            _ if source.keys.contains_key("path") => ("builtin:read_file", self.files(source)?),
            _ => {
                return Err(Reason::SourceType(kind));
            }
        };
        let mut component = self.component("read", "source", module);
        component["config"] = config;
        Ok(component)
    }

    fn files(&mut self, source: &mut Section) -> Result<Json, Reason> {
        let mut config = json!({"path": self.place(source.need_text("path")?)});
        source.carry(&["format", "options"], &mut config);
        if !(config["options"].is_null() || config["options"].is_object()) {
            return Err(Reason::NotAMapping("source.options".into()));
        }
        // Spark infers nothing unless it is told to.
        if config["format"] == "csv" && config["options"]["inferSchema"].is_null() {
            config["options"]["inferSchema"] = false.into();
        }
        if let Some(members) = config.as_object_mut() {
            members.retain(|_, value| !value.is_null());
        }
        Ok(config)
    }

    fn table_type<'a>(&mut self, stated: &'a str, table: &str) -> &'a str {
        if stated != "bigquery" {
            return stated;
        }
        self.notes.push(format!(
            "{table} is a Delta table, not one in BigQuery; `builtin:write_database` and `read_database` reach that with its ADBC driver"
        ));
        "delta"
    }

    fn columns(&mut self, source: &mut Section, target: &mut Section) -> Result<Json, Reason> {
        let mut config = json!({});
        source.carry(&["transformations"], &mut config);
        config["columns"] = target.need("columns")?;
        target.carry(&["technical_columns"], &mut config);
        let schema = target.keys.get("schema").and_then(Json::as_str);
        if schema.is_some_and(|schema| schema.starts_with("discovery")) {
            self.keep_as_text(&mut config);
        }
        self.localize_boundaries(&mut config);

        let mut component = self.component("columns", "transformation", "builtin:columns");
        component["depends_on"] = json!([format!("{}_read", self.name)]);
        component["config"] = config;
        target.carry(&["quality_checks"], &mut component);
        Ok(component)
    }

    /// The discovery zone stores every column as text, but for technical ones.
    fn keep_as_text(&mut self, config: &mut Json) {
        let technical = config["technical_columns"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        for column in config["columns"]
            .as_array_mut()
            .into_iter()
            .flatten()
            .filter(|column| column.is_object())
        {
            if column["type"] != "string"
                && technical
                    .iter()
                    .all(|other| other["name"] != column["name"])
            {
                self.notes.push(format!(
                    "the column {} is a string, as all are in the discovery zone",
                    column["name"]
                ));
                column["type"] = "string".into();
            }
        }
    }

    /// A table of boundaries is looked up by its schema and name, in whichever format it has.
    fn localize_boundaries(&mut self, value: &mut Json) {
        if let Some(boundary) = value.get_mut("boundary").and_then(Json::as_object_mut) {
            boundary.shift_remove("type");
            if boundary.shift_remove("catalog").is_some() {
                self.notes.push("`boundary.catalog` is left out: the boundaries must be in the pipeline's own `catalog`".into());
            }
        }
        match value {
            Json::Array(items) => items
                .iter_mut()
                .for_each(|item| self.localize_boundaries(item)),
            Json::Object(members) => members
                .values_mut()
                .for_each(|member| self.localize_boundaries(member)),
            _ => {}
        }
    }

    fn sink(&mut self, target: &mut Section) -> Result<Json, Reason> {
        let name = target.table_name(&mut self.notes)?;
        let stated = target.need_text("table_type")?.to_lowercase();
        let mut config =
            json!({"output_table": name, "table_type": self.table_type(&stated, &name)});
        if stated == "iceberg" && target.keys.contains_key("location") {
            config["location"] = self.place(target.need_text("location")?).into();
        }
        config["load_type"] = target.need("load_type")?;
        if config["load_type"] == "merge" {
            config["merge_keys"] = target.need("merge_keys")?;
        }
        target.carry(&["partition_columns", "description"], &mut config);

        let mut component = self.component("write", "sink", "builtin:write_table");
        component["depends_on"] = json!([format!("{}_columns", self.name)]);
        component["config"] = config;
        Ok(component)
    }
}
