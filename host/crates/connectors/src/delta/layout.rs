//! The schema, partitioning and settings that a table has once a write is done.

use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result};
use arrow::datatypes::{Schema, SchemaRef};
use serde_json::json;

use super::Table;
use super::actions::{Action, CHANGE_FEED, Metadata};
use super::columns::{Column, Columns, Mapping};
use super::evolution::Evolution;
use super::protocol::Protocol;
use crate::load::{TableTarget, stored};

pub(super) const LAST_COLUMN_ID: &str = "delta.columnMapping.maxColumnId";
const CHANGE_COLUMNS: [&str; 3] = ["_change_type", "_commit_version", "_commit_timestamp"];
/// How the keys of a column's metadata start that bind a writer to a rule, and what that is called.
const COLUMN_RULES: [(&str, &str); 4] = [
    ("delta.generationExpression", "a generated column"),
    ("delta.identity.", "an identity column"),
    ("delta.invariants", "a column with an invariant"),
    ("CURRENT_DEFAULT", "a column with a default"),
];

pub(super) struct Layout {
    pub(super) metadata: Metadata,
    pub(super) columns: Arc<Columns>,
    /// What the log must record, if any of this is new.
    pub(super) actions: Vec<Action>,
    /// Whether an overwrite puts another schema in the place of the table's.
    pub(super) replaces_schema: bool,
}

impl Layout {
    /// That of `table` as it is.
    pub(super) fn of(table: &Table) -> Result<Self> {
        table.protocol.check_writable().at(&table.location)?;
        Ok(Self {
            metadata: Metadata::clone(&table.metadata),
            columns: Arc::clone(&table.columns),
            actions: Vec::new(),
            replaces_schema: false,
        })
    }

    pub(super) fn schema(&self) -> &SchemaRef {
        &self.columns.exact
    }

    /// The name and SQL of each CHECK constraint.
    pub(super) fn constraints(&self) -> Vec<(&str, &str)> {
        let settings = self.metadata.configuration.iter();
        settings
            .filter_map(|(key, sql)| {
                Some((key.strip_prefix("delta.constraints.")?, sql.as_deref()?))
            })
            .collect()
    }

    /// Whether files that were written for `staged` are right for this one.
    pub(super) fn takes_files_of(&self, staged: &Self) -> bool {
        let stored = |layout: &Self| layout.columns.root.data_type(layout.columns.mapping).ok();
        let logical = |layout: &Self| layout.columns.root.data_type(Mapping::None).ok();
        stored(self) == stored(staged)
            && logical(self) == logical(staged)
            && self.metadata.partition_columns == staged.metadata.partition_columns
            && self.constraints() == staged.constraints()
    }
}

impl TableTarget {
    /// The layout after rows of `input` are written to `table`, or to a new one. Under column
    /// mapping, new columns get physical names that depend on nothing but `write_id` and their ids.
    pub(super) fn layout(
        &self,
        table: Option<&Table>,
        input: &Schema,
        write_id: uuid::Uuid,
    ) -> Result<Layout> {
        if let Some(table) = table {
            check_writable(table).at(&self.location)?;
        }
        let old = table.map(|table| table.columns.as_ref());
        let (schema, replaces_schema) =
            self.schema_after(old.map(|old| old.exact.as_ref()), input, ("Delta", stored))?;
        let mut metadata =
            table.map_or_else(new_metadata, |table| Metadata::clone(&table.metadata));
        metadata.partition_columns =
            self.partitions_after(table.map(|_| metadata.partition_columns.clone()), &schema)?;
        if let Some(wanted) = self
            .change_feed
            .filter(|wanted| *wanted != metadata.is_on(CHANGE_FEED))
        {
            metadata.set(CHANGE_FEED, wanted);
        }
        metadata.description = self.description.clone().or(metadata.description);

        let known_id = last_column_id(&metadata, old);
        let mut evolution = Evolution {
            mapping: old.map(|old| old.mapping).unwrap_or_default(),
            last_id: known_id,
            replaces: replaces_schema,
            write_id,
        };
        let columns = evolution.columns(&schema, old).at(&self.location)?;
        if old.is_none_or(|old| old.root != columns.root) {
            metadata.schema_string = json!(columns.root).to_string();
        }
        if evolution.last_id > known_id {
            metadata.set(LAST_COLUMN_ID, evolution.last_id);
        }
        let protocol = protocol_for(table, &metadata, &columns)?;

        let mut actions = Vec::new();
        if table.is_none_or(|table| table.protocol != protocol) {
            actions.push(Action::Protocol(protocol));
        }
        if table.is_none_or(|table| *table.metadata != metadata) {
            actions.push(Action::MetaData(metadata.clone()));
        }
        Ok(Layout {
            metadata,
            columns: Arc::new(columns),
            actions,
            replaces_schema,
        })
    }
}

fn new_metadata() -> Metadata {
    Metadata {
        id: uuid::Uuid::new_v4().to_string(),
        format: json!({"provider": "parquet", "options": {}}),
        created_time: Some(chrono::Utc::now().timestamp_millis()),
        ..Metadata::default()
    }
}

fn last_column_id(metadata: &Metadata, columns: Option<&Columns>) -> i32 {
    let stated = metadata
        .setting(LAST_COLUMN_ID)
        .and_then(|id| id.parse().ok());
    let fields = columns
        .into_iter()
        .flat_map(|columns| columns.root.all_fields());
    fields
        .filter_map(Column::id)
        .chain(stated)
        .max()
        .unwrap_or(0)
}

/// The table's own, or the least above it that this metadata needs.
fn protocol_for(table: Option<&Table>, metadata: &Metadata, columns: &Columns) -> Result<Protocol> {
    let mut protocol = table
        .map(|table| table.protocol.clone())
        .unwrap_or_default();
    if metadata.is_on(CHANGE_FEED) {
        let mut names = columns.root.fields().iter().map(|column| &column.name);
        if let Some(name) =
            names.find(|name| CHANGE_COLUMNS.contains(&name.to_lowercase().as_str()))
        {
            return Err(Failure::new(format!(
                "a table with a change feed cannot have a column `{name}`; rename it"
            )));
        }
        protocol.require_change_feed();
    }
    if columns.root.contains("timestamp_ntz") {
        protocol.require("timestampNtz");
    }
    Ok(protocol)
}

/// Refuses tables whose rules new rows would break.
fn check_writable(table: &Table) -> Result<()> {
    for column in table.columns.root.all_fields() {
        for (prefix, rule) in COLUMN_RULES {
            if column.metadata.keys().any(|key| key.starts_with(prefix)) {
                return Err(Failure::new(format!(
                    "`{}` is {rule}; Airlock reads such tables, but does not write them",
                    column.name
                )));
            }
        }
    }
    table.protocol.check_writable()
}
