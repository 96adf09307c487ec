//! The schema, partitioning and settings that a table has once a write is done.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use deltalake::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use deltalake::kernel::transaction::PROTOCOL;
use deltalake::kernel::{Action, Metadata, MetadataExt, Protocol, StructType, new_metadata};
use serde_json::json;

use super::Table;
use crate::load::{TableTarget, stored};

pub(super) const CHANGE_FEED: &str = "delta.enableChangeDataFeed";

pub(super) struct Layout {
    /// As `deltalake` spells it.
    pub(super) schema: SchemaRef,
    pub(super) partitions: Vec<String>,
    pub(super) change_feed: bool,
    /// The name and SQL of each CHECK constraint.
    pub(super) constraints: Vec<(String, String)>,
    /// What the log must record, if any of this is new.
    pub(super) actions: Vec<Action>,
    /// Whether an overwrite puts another schema in the place of the table's.
    pub(super) replaces_schema: bool,
}

impl TableTarget {
    /// The layout after rows of `input` are written to `table`, or to a new one.
    pub(super) fn layout(&self, table: Option<&Table>, input: &Schema) -> Result<Layout> {
        let location = &self.location;
        let existing = table.map(|table| table.snapshot.arrow_schema());
        let (schema, replaces_schema) =
            self.schema_after(existing.as_deref(), input, ("Delta", stored))?;
        let partitions = self.partitions_after(
            table.map(|table| table.snapshot.metadata().partition_columns().to_vec()),
            &schema,
        )?;
        let mut names = HashSet::new();
        if let Some(twice) = schema
            .fields()
            .iter()
            .find(|field| !names.insert(field.name().to_lowercase()))
        {
            return Err(Failure::new(format!(
                "{location} would have two columns that differ only in case from `{}`; rename one",
                twice.name()
            )));
        }
        let kernel: StructType = (&schema).try_into_kernel().at(location)?;
        let metadata = self.metadata(table, &kernel, &schema, &partitions)?;
        let change_feed = metadata
            .configuration()
            .get(CHANGE_FEED)
            .is_some_and(|setting| setting.eq_ignore_ascii_case("true"));
        let reserved = ["_change_type", "_commit_version", "_commit_timestamp"];
        if let Some(name) = reserved
            .iter()
            .find(|name| change_feed && names.contains(**name))
        {
            return Err(Failure::new(format!(
                "a table with a change feed cannot have a column `{name}`; rename it"
            )));
        }
        let constraint = |(key, sql): (&String, &String)| {
            Some((
                key.strip_prefix("delta.constraints.")?.to_owned(),
                sql.clone(),
            ))
        };
        let constraints = metadata
            .configuration()
            .iter()
            .filter_map(constraint)
            .collect();
        let protocol = protocol(
            table.map(|table| table.snapshot.protocol()),
            &schema,
            change_feed,
        )
        .at(location)?;
        let changed = table.is_none_or(|table| *table.snapshot.metadata() != metadata);
        let actions = protocol
            .map(Action::Protocol)
            .into_iter()
            .chain(changed.then_some(Action::Metadata(metadata)))
            .collect();
        Ok(Layout {
            schema: Arc::new((&kernel).try_into_arrow().at(location)?),
            partitions,
            change_feed,
            constraints,
            actions,
            replaces_schema,
        })
    }

    fn metadata(
        &self,
        table: Option<&Table>,
        kernel: &StructType,
        schema: &Schema,
        partitions: &[String],
    ) -> Result<Metadata> {
        let existing = table.map(|table| table.snapshot.metadata());
        let mut settings: HashMap<String, String> = existing
            .map(|metadata| metadata.configuration().clone())
            .unwrap_or_default();
        if let Some(wanted) = self
            .change_feed
            .filter(|wanted| *wanted != table.is_some_and(Table::has_change_feed))
        {
            settings.insert(CHANGE_FEED.into(), wanted.to_string());
        }
        let description = self
            .description
            .as_deref()
            .or(existing.and_then(Metadata::description));
        if let (Some(table), Some(existing)) = (table, existing) {
            check_writable(table)?;
            let same_columns = table.snapshot.arrow_schema().fields() == schema.fields()
                && existing.partition_columns() == partitions;
            if same_columns
                && *existing.configuration() == settings
                && existing.description() == description
            {
                return Ok(existing.clone());
            }
        }
        let mut metadata = new_metadata(kernel, partitions, settings);
        if let Some(existing) = existing {
            metadata = metadata.and_then(|metadata| metadata.with_table_id(existing.id().into()));
        }
        if let Some(name) = existing.and_then(Metadata::name) {
            metadata = metadata.and_then(|metadata| metadata.with_name(name.into()));
        }
        description
            .iter()
            .fold(metadata, |metadata, text| {
                metadata?.with_description((*text).into())
            })
            .at(&self.location)
    }
}

/// Refuses tables whose rules a write would break.
fn check_writable(table: &Table) -> Result<()> {
    let rules = [
        ("delta.columnMapping.", "column mapping"),
        ("delta.generationExpression", "generated columns"),
        ("delta.identity.", "identity columns"),
        ("delta.invariants", "column invariants"),
    ];
    let schema = table.snapshot.arrow_schema();
    let keys: Vec<&String> = schema
        .flattened_fields()
        .into_iter()
        .flat_map(|field| field.metadata().keys())
        .collect();
    match rules
        .iter()
        .find(|(prefix, _)| keys.iter().any(|key| key.starts_with(prefix)))
    {
        Some((_, rule)) => Err(Failure::new(format!(
            "{} has {rule}; Airlock reads such tables, but does not write them",
            table.location
        ))),
        None => PROTOCOL.can_write_to(&table.snapshot).at(&table.location),
    }
}

/// The protocol that the layout needs, unless the `current` one will do.
fn protocol(
    current: Option<&Protocol>,
    schema: &Schema,
    change_feed: bool,
) -> serde_json::Result<Option<Protocol>> {
    /// What each older writer version implies, from version 2.
    const IMPLIED: [&[&str]; 5] = [
        &["appendOnly", "invariants"],
        &["checkConstraints"],
        &["changeDataFeed", "generatedColumns"],
        &["columnMapping"],
        &["identityColumns"],
    ];
    let before = current.map_or(
        Ok(json!({"minReaderVersion": 1, "minWriterVersion": 2})),
        serde_json::to_value,
    )?;
    let mut after = before.clone();
    let writer = before["minWriterVersion"].as_u64().unwrap_or(2) as usize;
    let mut require = |key: &str, features: &[&str]| {
        let known = after[key]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|feature| feature.as_str());
        let known: BTreeSet<&str> = known.collect();
        if features.iter().any(|feature| !known.contains(feature)) {
            after[key] = json!(
                known
                    .into_iter()
                    .chain(features.iter().copied())
                    .collect::<BTreeSet<_>>()
            );
        }
    };
    let zoneless = schema
        .flattened_fields()
        .iter()
        .any(|field| matches!(field.data_type(), DataType::Timestamp(_, None)));
    if zoneless {
        require("readerFeatures", &["timestampNtz"]);
        require("writerFeatures", &["timestampNtz"]);
        require(
            "writerFeatures",
            &IMPLIED[..if writer < 7 {
                writer.saturating_sub(1)
            } else {
                0
            }]
                .concat(),
        );
    }
    if change_feed && (zoneless || writer == 7) {
        require("writerFeatures", &["changeDataFeed"]);
    }
    if zoneless {
        (after["minReaderVersion"], after["minWriterVersion"]) = (3.into(), 7.into());
    } else if change_feed {
        after["minWriterVersion"] = writer.max(4).into();
    }
    (current.is_none() || after != before)
        .then(|| serde_json::from_value(after))
        .transpose()
}
