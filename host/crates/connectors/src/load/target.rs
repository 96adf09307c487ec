//! A table to be written, and the columns that it has afterwards, whatever its format.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_contract::{DESCRIPTION_KEY, Difference, Mismatch, type_name};
use airlock_dataflow::{Failure, Result};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};

use super::LoadType;
use super::types::joined;
use crate::Location;
use crate::files::children_of;

/// A format's name, and its type for each of Arrow's that it can hold.
pub type Types = (&'static str, fn(&DataType) -> Option<DataType>);

/// A table to be written, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TableTarget {
    /// Where it is.
    pub location: Location,
    /// Whether the user chose that, and not only its name.
    pub has_stated_location: bool,
    /// What becomes of its rows.
    pub load_type: LoadType,
    /// Its partition columns; if not stated, those that it has.
    pub partition_columns: Option<Vec<String>>,
    /// The columns that tell rows apart.
    pub merge_keys: Vec<String>,
    /// Whether new columns are added.
    pub merge_schema: bool,
    /// Whether it records a change feed; if not stated, as it does now.
    pub change_feed: Option<bool>,
    /// Whether small files are joined after the write.
    pub optimize: bool,
    /// The columns to cluster files by after the write.
    pub zorder_by: Vec<String>,
    /// Its comment.
    pub description: Option<String>,
    /// The columns that a new table has as NOT NULL.
    pub required: Vec<String>,
}

impl TableTarget {
    /// A target with no settings but these.
    pub fn new(location: Location, load_type: LoadType) -> Self {
        Self {
            location,
            has_stated_location: false,
            load_type,
            partition_columns: None,
            merge_keys: Vec::new(),
            merge_schema: false,
            change_feed: None,
            optimize: false,
            zorder_by: Vec::new(),
            description: None,
            required: Vec::new(),
        }
    }

    /// Fails if the table `exists`, and must not.
    pub fn check_absent(&self, exists: bool) -> Result<()> {
        if exists && self.load_type == LoadType::ErrorIfExists {
            return Err(Failure::new(format!(
                "the table at {} exists already, and `load_type` is error_if_exists",
                self.location
            )));
        }
        Ok(())
    }

    fn new_column(&self, field: &Field, (format, stored): Types) -> Result<Field> {
        let lacking = || {
            let found = type_name(field.data_type());
            Failure::new(format!(
                "column `{}` is {found}, which {format} lacks; convert it first, with SQL's CAST",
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
    fn evolved(
        &self,
        existing: &Schema,
        input: &Schema,
        types: Types,
    ) -> Result<Result<Vec<Field>, Mismatch>> {
        let mut fields = Vec::new();
        let mut differences = Vec::new();
        let mut differs =
            |column: &Field, expected: Option<&Field>, found: Option<&Field>, reason: &str| {
                let [expected, found] = [expected, found]
                    .map(|field| field.map_or("-".into(), |field| type_name(field.data_type())));
                differences.push(Difference {
                    column: column.name().clone(),
                    expected,
                    found,
                    reason: reason.into(),
                });
            };
        for known in existing.fields() {
            let Ok(arriving) = input.field_with_name(known.name()) else {
                if !known.is_nullable()
                    || (self.load_type == LoadType::Overwrite && !self.merge_schema)
                {
                    differs(
                        known,
                        Some(known),
                        None,
                        "missing, and the table requires it",
                    );
                }
                fields.push(known.as_ref().clone());
                continue;
            };
            match joined(known.data_type(), arriving.data_type()) {
                None if airlock_contract::is_marked_for(arriving, known.data_type()) => {
                    fields.push(described(known.as_ref().clone(), arriving));
                }
                Some(wider) if wider == *known.data_type() || self.merge_schema => {
                    fields.push(described(
                        known.as_ref().clone().with_data_type(wider),
                        arriving,
                    ));
                }
                Some(_) => differs(
                    known,
                    Some(known),
                    Some(arriving),
                    "it has new fields; set `merge_schema: true` to add them",
                ),
                None if matches!(known.data_type(), DataType::Timestamp(_, None)) => {
                    differs(
                        known,
                        Some(known),
                        Some(arriving),
                        "the table's has no time zone; convert it first",
                    );
                }
                None => differs(
                    known,
                    Some(known),
                    Some(arriving),
                    "another type; convert it first, or declare it in a text file's `output_schema`",
                ),
            }
        }
        for new in input
            .fields()
            .iter()
            .filter(|field| existing.fields().find(field.name()).is_none())
        {
            fields.push(self.new_column(new, types)?.with_nullable(true));
            if !self.merge_schema {
                differs(
                    new,
                    None,
                    Some(new),
                    "not in the table; set `merge_schema: true` to add it",
                );
            }
        }
        Ok(if differences.is_empty() {
            Ok(fields)
        } else {
            Err(Mismatch(differences))
        })
    }

    /// The columns after rows of `input` are written, and whether an overwrite put them in the
    /// place of the `existing`.
    pub fn schema_after(
        &self,
        existing: Option<&Schema>,
        input: &Schema,
        types: Types,
    ) -> Result<(Schema, bool)> {
        let (schema, replaces) = self.columns_after(existing, input, types)?;
        // Spark could no longer read the table. One that is so already gets no worse.
        let was_so = existing.is_some_and(|existing| repeated_name(existing.fields()).is_some());
        match repeated_name(schema.fields()).filter(|_| !was_so) {
            Some(name) => Err(Failure::new(format!(
                "{} would have two columns that differ only in case from `{name}`; rename one",
                self.location
            ))),
            None => Ok((schema, replaces)),
        }
    }

    fn columns_after(
        &self,
        existing: Option<&Schema>,
        input: &Schema,
        types: Types,
    ) -> Result<(Schema, bool)> {
        let fresh = || {
            input
                .fields()
                .iter()
                .map(|field| self.new_column(field, types))
                .collect::<Result<Vec<_>>>()
        };
        match existing
            .map(|existing| self.evolved(existing, input, types))
            .transpose()?
        {
            None => Ok((Schema::new(fresh()?), false)),
            Some(Ok(fields)) => Ok((Schema::new(fields), false)),
            Some(Err(_)) if self.load_type == LoadType::Overwrite => {
                Ok((Schema::new(fresh()?), true))
            }
            Some(Err(mismatch)) => Err(Failure::new(format!(
                "its input does not fit the table at {}\n{mismatch}",
                self.location
            ))),
        }
    }

    /// The partition columns after a write, given the `existing` table's.
    pub fn partitions_after(
        &self,
        existing: Option<Vec<String>>,
        schema: &Schema,
    ) -> Result<Vec<String>> {
        let partitions = match (self.partition_columns.clone(), existing) {
            (Some(stated), Some(existing))
                if stated != existing && self.load_type != LoadType::Overwrite =>
            {
                let location = &self.location;
                let existing = existing.join(", ");
                return Err(Failure::new(format!(
                    "{location} is partitioned by [{existing}]; only `load_type: overwrite` can change `partition_columns`"
                )));
            }
            (Some(stated), _) => stated,
            (None, existing) => existing
                .into_iter()
                .flatten()
                .filter(|name| schema.fields().find(name).is_some())
                .collect(),
        };
        let unfit = |field: &&Arc<Field>| {
            partitions.contains(field.name())
                && (field.data_type().is_nested() || *field.data_type() == DataType::Binary)
        };
        let fault = match schema.fields().iter().find(unfit) {
            Some(field) => {
                format!(
                    "`{}` is {}, and cannot be a partition column",
                    field.name(),
                    type_name(field.data_type())
                )
            }
            None if partitions.len() >= schema.fields().len() => {
                "`partition_columns` leaves no column for the data files".into()
            }
            None if partitions.is_empty() && self.load_type == LoadType::PartitionOverwrite => {
                "`partition_overwrite` needs `partition_columns`".into()
            }
            None => match self.zorder_by.iter().find(|name| partitions.contains(name)) {
                Some(name) => {
                    format!("`{name}` is a partition column, so `zorder_by` cannot have it")
                }
                None => return Ok(partitions),
            },
        };
        Err(Failure::new(fault))
    }
}

fn described(mut column: Field, from: &Field) -> Field {
    column.metadata_mut().extend(
        from.metadata()
            .get(DESCRIPTION_KEY)
            .map(|text| (DESCRIPTION_KEY.into(), text.clone())),
    );
    column
}

/// A name that two of `fields`, or two fields of a struct in them, have in any letter case.
fn repeated_name(fields: &[FieldRef]) -> Option<String> {
    let mut names = HashSet::new();
    fields
        .iter()
        .find_map(|field| match names.insert(field.name().to_lowercase()) {
            true => repeated_name(&children_of(field.data_type())),
            false => Some(field.name().clone()),
        })
}
