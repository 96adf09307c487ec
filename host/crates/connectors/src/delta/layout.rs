//! The schema, partitioning and settings that a table has once a write is done.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use airlock_contract::{DESCRIPTION_KEY, Difference, Mismatch, type_name};
use airlock_dataflow::{Context, Failure, Result};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use deltalake::kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use deltalake::kernel::transaction::PROTOCOL;
use deltalake::kernel::{Action, Metadata, MetadataExt, Protocol, StructType, new_metadata};
use serde_json::json;

use super::types::{joined, stored};
use super::{LoadType, Table, TableTarget};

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
    fn new_column(&self, field: &Field) -> Result<Field> {
        let lacking = || {
            let found = type_name(field.data_type());
            Failure::new(format!(
                "column `{}` is {found}, which Delta lacks; convert it first, with SQL's CAST",
                field.name()
            ))
        };
        let column = Field::new(
            field.name(),
            stored(field.data_type()).ok_or_else(lacking)?,
            !self.required.contains(field.name()),
        );
        Ok(described(column, field))
    }

    /// The table's columns once they have taken `input`'s, or the ways in which they cannot.
    fn evolved(&self, existing: &Schema, input: &Schema) -> Result<Result<Vec<Field>, Mismatch>> {
        let (mut fields, mut differences) = (Vec::new(), Vec::new());
        let mut differs = |column: &Field, expected: Option<&Field>, found: Option<&Field>, reason: &str| {
            let [expected, found] =
                [expected, found].map(|field| field.map_or("-".into(), |field| type_name(field.data_type())));
            differences.push(Difference { column: column.name().clone(), expected, found, reason: reason.into() });
        };
        for known in existing.fields() {
            let Ok(arriving) = input.field_with_name(known.name()) else {
                if !known.is_nullable() || (self.load_type == LoadType::Overwrite && !self.merge_schema) {
                    differs(known, Some(known), None, "missing, and the table requires it");
                }
                fields.push(known.as_ref().clone());
                continue;
            };
            match joined(known.data_type(), arriving.data_type()) {
                Some(wider) if wider == *known.data_type() || self.merge_schema => {
                    fields.push(described(known.as_ref().clone().with_data_type(wider), arriving));
                }
                Some(_) => differs(
                    known,
                    Some(known),
                    Some(arriving),
                    "it has new fields; set `merge_schema: true` to add them",
                ),
                None if matches!(known.data_type(), DataType::Timestamp(_, None)) => {
                    differs(known, Some(known), Some(arriving), "the table's has no time zone; convert it first");
                }
                None => differs(known, Some(known), Some(arriving), "another type; convert it first"),
            }
        }
        for new in input.fields().iter().filter(|field| existing.fields().find(field.name()).is_none()) {
            fields.push(self.new_column(new)?.with_nullable(true));
            if !self.merge_schema {
                differs(new, None, Some(new), "not in the table; set `merge_schema: true` to add it");
            }
        }
        Ok(if differences.is_empty() { Ok(fields) } else { Err(Mismatch(differences)) })
    }

    /// The layout after rows of `input` are written to `table`, or to a new one.
    pub(super) fn layout(&self, table: Option<&Table>, input: &Schema) -> Result<Layout> {
        let location = &self.location;
        let fresh = || input.fields().iter().map(|field| self.new_column(field)).collect::<Result<Vec<_>>>();
        let (fields, replaces_schema) =
            match table.map(|table| self.evolved(&table.snapshot.arrow_schema(), input)).transpose()? {
                None => (fresh()?, false),
                Some(Ok(fields)) => (fields, false),
                Some(Err(_)) if self.load_type == LoadType::Overwrite => (fresh()?, true),
                Some(Err(mismatch)) => {
                    return Err(Failure::new(format!("its input does not fit the table at {location}\n{mismatch}")));
                }
            };
        let schema = Schema::new(fields);
        let partitions = self.partitions(table, &schema)?;
        let mut names = HashSet::new();
        if let Some(twice) = schema.fields().iter().find(|field| !names.insert(field.name().to_lowercase())) {
            return Err(Failure::new(format!(
                "{location} would have two columns that differ only in case from `{}`; rename one",
                twice.name()
            )));
        }
        let kernel: StructType = (&schema).try_into_kernel().at(location)?;
        let metadata = self.metadata(table, &kernel, &schema, &partitions)?;
        let change_feed =
            metadata.configuration().get(CHANGE_FEED).is_some_and(|setting| setting.eq_ignore_ascii_case("true"));
        let reserved = ["_change_type", "_commit_version", "_commit_timestamp"];
        if let Some(name) = reserved.iter().find(|name| change_feed && names.contains(**name)) {
            return Err(Failure::new(format!("a table with a change feed cannot have a column `{name}`; rename it")));
        }
        let constraint =
            |(key, sql): (&String, &String)| Some((key.strip_prefix("delta.constraints.")?.to_owned(), sql.clone()));
        let constraints = metadata.configuration().iter().filter_map(constraint).collect();
        let protocol = protocol(table.map(|table| table.snapshot.protocol()), &schema, change_feed).at(location)?;
        let changed = table.is_none_or(|table| *table.snapshot.metadata() != metadata);
        let actions =
            protocol.map(Action::Protocol).into_iter().chain(changed.then_some(Action::Metadata(metadata))).collect();
        Ok(Layout {
            schema: Arc::new((&kernel).try_into_arrow().at(location)?),
            partitions,
            change_feed,
            constraints,
            actions,
            replaces_schema,
        })
    }

    fn partitions(&self, table: Option<&Table>, schema: &Schema) -> Result<Vec<String>> {
        let existing = table.map(|table| table.snapshot.metadata().partition_columns().to_vec());
        let partitions = match (self.partition_columns.clone(), existing) {
            (Some(stated), Some(existing)) if stated != existing && self.load_type != LoadType::Overwrite => {
                let (location, existing) = (&self.location, existing.join(", "));
                return Err(Failure::new(format!(
                    "{location} is partitioned by [{existing}]; only `load_type: overwrite` can change `partition_columns`"
                )));
            }
            (Some(stated), _) => stated,
            (None, existing) => {
                existing.into_iter().flatten().filter(|name| schema.fields().find(name).is_some()).collect()
            }
        };
        let unfit = |field: &&Arc<Field>| {
            partitions.contains(field.name())
                && (field.data_type().is_nested() || *field.data_type() == DataType::Binary)
        };
        let fault = match schema.fields().iter().find(unfit) {
            Some(field) => {
                format!("`{}` is {}, and cannot be a partition column", field.name(), type_name(field.data_type()))
            }
            None if partitions.len() >= schema.fields().len() => {
                "`partition_columns` leaves no column for the data files".into()
            }
            None if partitions.is_empty() && self.load_type == LoadType::PartitionOverwrite => {
                "`partition_overwrite` needs `partition_columns`".into()
            }
            None => match self.zorder_by.iter().find(|name| partitions.contains(name)) {
                Some(name) => format!("`{name}` is a partition column, so `zorder_by` cannot have it"),
                None => return Ok(partitions),
            },
        };
        Err(Failure::new(fault))
    }

    fn metadata(
        &self,
        table: Option<&Table>,
        kernel: &StructType,
        schema: &Schema,
        partitions: &[String],
    ) -> Result<Metadata> {
        let existing = table.map(|table| table.snapshot.metadata());
        let mut settings: HashMap<String, String> =
            existing.map(|metadata| metadata.configuration().clone()).unwrap_or_default();
        if let Some(wanted) = self.change_feed.filter(|wanted| *wanted != table.is_some_and(Table::has_change_feed)) {
            settings.insert(CHANGE_FEED.into(), wanted.to_string());
        }
        let description = self.description.as_deref().or(existing.and_then(Metadata::description));
        if let (Some(table), Some(existing)) = (table, existing) {
            check_writable(table)?;
            let same_columns =
                table.snapshot.arrow_schema().fields() == schema.fields() && existing.partition_columns() == partitions;
            if same_columns && *existing.configuration() == settings && existing.description() == description {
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
            .fold(metadata, |metadata, text| metadata?.with_description((*text).into()))
            .at(&self.location)
    }
}

fn described(mut column: Field, from: &Field) -> Field {
    column
        .metadata_mut()
        .extend(from.metadata().get(DESCRIPTION_KEY).map(|text| (DESCRIPTION_KEY.into(), text.clone())));
    column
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
    let keys: Vec<&String> = schema.flattened_fields().into_iter().flat_map(|field| field.metadata().keys()).collect();
    match rules.iter().find(|(prefix, _)| keys.iter().any(|key| key.starts_with(prefix))) {
        Some((_, rule)) => Err(Failure::new(format!(
            "{} has {rule}; Airlock reads such tables, but does not write them",
            table.location
        ))),
        None => PROTOCOL.can_write_to(&table.snapshot).at(&table.location),
    }
}

/// The protocol that the layout needs, unless the `current` one will do.
fn protocol(current: Option<&Protocol>, schema: &Schema, change_feed: bool) -> serde_json::Result<Option<Protocol>> {
    /// What each older writer version implies, from version 2.
    const IMPLIED: [&[&str]; 5] = [
        &["appendOnly", "invariants"],
        &["checkConstraints"],
        &["changeDataFeed", "generatedColumns"],
        &["columnMapping"],
        &["identityColumns"],
    ];
    let before = current.map_or(Ok(json!({"minReaderVersion": 1, "minWriterVersion": 2})), serde_json::to_value)?;
    let mut after = before.clone();
    let writer = before["minWriterVersion"].as_u64().unwrap_or(2) as usize;
    let mut require = |key: &str, features: &[&str]| {
        let known = after[key].as_array().into_iter().flatten().filter_map(|feature| feature.as_str());
        let known: BTreeSet<&str> = known.collect();
        if features.iter().any(|feature| !known.contains(feature)) {
            after[key] = json!(known.into_iter().chain(features.iter().copied()).collect::<BTreeSet<_>>());
        }
    };
    let zoneless =
        schema.flattened_fields().iter().any(|field| matches!(field.data_type(), DataType::Timestamp(_, None)));
    if zoneless {
        require("readerFeatures", &["timestampNtz"]);
        require("writerFeatures", &["timestampNtz"]);
        require("writerFeatures", &IMPLIED[..if writer < 7 { writer.saturating_sub(1) } else { 0 }].concat());
    }
    if change_feed && (zoneless || writer == 7) {
        require("writerFeatures", &["changeDataFeed"]);
    }
    if zoneless {
        (after["minReaderVersion"], after["minWriterVersion"]) = (3.into(), 7.into());
    } else if change_feed {
        after["minWriterVersion"] = writer.max(4).into();
    }
    (current.is_none() || after != before).then(|| serde_json::from_value(after)).transpose()
}
