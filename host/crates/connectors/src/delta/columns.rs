//! A table's schema as its log has it, and what that is in Arrow and in the data files.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_contract::{DESCRIPTION_KEY, parse_type, timestamp, type_name};
use airlock_dataflow::{Context, Failure, Result};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::actions::Metadata;
use super::protocol::Protocol;
use crate::files::StoredField;

pub(super) const MAPPED_ID: &str = "delta.columnMapping.id";
pub(super) const MAPPED_NAME: &str = "delta.columnMapping.physicalName";
pub(super) const VARIANT: &str = "variant";

/// `delta.columnMapping.mode`: how a column is found in a data file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Mapping {
    /// By its own name.
    #[default]
    None,
    Name,
    Id,
}

impl Mapping {
    pub(super) fn of(metadata: &Metadata, protocol: &Protocol) -> Result<Self> {
        let mode = metadata
            .setting("delta.columnMapping.mode")
            .filter(|_| protocol.maps_columns());
        match mode.map(str::to_ascii_lowercase).as_deref() {
            None | Some("none") => Ok(Self::None),
            Some("name") => Ok(Self::Name),
            Some("id") => Ok(Self::Id),
            Some(other) => Err(Failure::new(format!(
                "its column mapping mode `{other}` is not known"
            ))),
        }
    }
}

/// A column, or a field of a struct.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    pub(super) name: String,
    #[serde(rename = "type")]
    pub(super) kind: Kind,
    pub(super) nullable: bool,
    #[serde(default)]
    pub(super) metadata: Map<String, Json>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Kind {
    Primitive(String),
    Nested(Box<Nested>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    tag = "type",
    rename_all = "lowercase",
    rename_all_fields = "camelCase"
)]
pub(super) enum Nested {
    Struct {
        fields: Vec<Column>,
    },
    Array {
        element_type: Kind,
        contains_null: bool,
    },
    Map {
        key_type: Kind,
        value_type: Kind,
        value_contains_null: bool,
    },
}

/// Those but decimals and variants.
fn primitives() -> [(&'static str, DataType); 13] {
    [
        ("string", DataType::Utf8),
        ("long", DataType::Int64),
        ("integer", DataType::Int32),
        ("short", DataType::Int16),
        ("byte", DataType::Int8),
        ("float", DataType::Float32),
        ("double", DataType::Float64),
        ("boolean", DataType::Boolean),
        ("binary", DataType::Binary),
        ("date", DataType::Date32),
        ("timestamp", timestamp()),
        (
            "timestamp_ntz",
            DataType::Timestamp(TimeUnit::Microsecond, None),
        ),
        ("void", DataType::Null),
    ]
}

fn primitive_type(name: &str) -> Result<DataType> {
    if name == VARIANT {
        let parts = ["metadata", "value"].map(|part| Field::new(part, DataType::Binary, false));
        return Ok(DataType::Struct(parts.to_vec().into()));
    }
    let plain = primitives().into_iter().find(|(known, _)| *known == name);
    let decimal = || parse_type(name).ok().filter(DataType::is_decimal);
    let found = plain.map(|(_, data_type)| data_type).or_else(decimal);
    found.ok_or_else(|| Failure::new(format!("Airlock does not know the type `{name}`")))
}

impl Kind {
    pub(super) fn of_primitive(data_type: &DataType) -> Result<Self> {
        if let DataType::Decimal128(precision, scale) = data_type {
            return Ok(Self::Primitive(format!("decimal({precision},{scale})")));
        }
        let found = primitives()
            .into_iter()
            .find(|(_, known)| known == data_type);
        let (name, _) = found
            .ok_or_else(|| Failure::new(format!("Delta has no type {}", type_name(data_type))))?;
        Ok(Self::Primitive(name.into()))
    }

    pub(super) fn is(&self, primitive: &str) -> bool {
        matches!(self, Self::Primitive(name) if name == primitive)
    }

    pub(super) fn nested(&self) -> Option<&Nested> {
        match self {
            Self::Nested(nested) => Some(nested),
            Self::Primitive(_) => None,
        }
    }

    /// Its fields, if it is a struct.
    pub(super) fn fields(&self) -> &[Column] {
        match self.nested() {
            Some(Nested::Struct { fields }) => fields,
            _ => &[],
        }
    }

    /// The types of a struct's fields, of a list's item, or of a map's key and value.
    pub(super) fn children(&self) -> Vec<&Self> {
        match self.nested() {
            Some(Nested::Array { element_type, .. }) => vec![element_type],
            Some(Nested::Map {
                key_type,
                value_type,
                ..
            }) => vec![key_type, value_type],
            _ => self.fields().iter().map(|field| &field.kind).collect(),
        }
    }

    /// Whether it is `primitive`, or has that at any depth.
    pub(super) fn contains(&self, primitive: &str) -> bool {
        self.is(primitive)
            || self
                .children()
                .into_iter()
                .any(|child| child.contains(primitive))
    }

    /// The fields of all structs in it, at any depth.
    pub(super) fn all_fields(&self) -> Vec<&Column> {
        let below = self.children().into_iter().flat_map(Self::all_fields);
        self.fields().iter().chain(below).collect()
    }

    /// The way to each of [`Self::all_fields`]: by their names, and by their physical names.
    pub(super) fn paths(&self, mapping: Mapping) -> Vec<(Vec<&str>, Vec<&str>)> {
        if self.fields().is_empty() {
            return self
                .children()
                .into_iter()
                .flat_map(|child| child.paths(mapping))
                .collect();
        }
        let mut paths = Vec::new();
        for column in self.fields() {
            for (mut names, mut stored) in [(Vec::new(), Vec::new())]
                .into_iter()
                .chain(column.kind.paths(mapping))
            {
                names.insert(0, column.name.as_str());
                stored.insert(0, column.physical_name(mapping));
                paths.push((names, stored));
            }
        }
        paths
    }

    /// With the names and ids that data files have under `mapping`.
    pub(super) fn data_type(&self, mapping: Mapping) -> Result<DataType> {
        let nested = match self {
            Self::Primitive(name) => return primitive_type(name),
            Self::Nested(nested) => nested.as_ref(),
        };
        Ok(match nested {
            Nested::Struct { fields } => DataType::Struct(
                fields
                    .iter()
                    .map(|field| field.field(mapping))
                    .collect::<Result<Fields>>()?,
            ),
            Nested::Array {
                element_type,
                contains_null,
            } => DataType::List(Arc::new(Field::new(
                "element",
                element_type.data_type(mapping)?,
                *contains_null,
            ))),
            Nested::Map {
                key_type,
                value_type,
                value_contains_null,
            } => {
                let key = Field::new("key", key_type.data_type(mapping)?, false);
                let value = Field::new(
                    "value",
                    value_type.data_type(mapping)?,
                    *value_contains_null,
                );
                DataType::Map(
                    Arc::new(Field::new_struct("key_value", vec![key, value], false)),
                    false,
                )
            }
        })
    }

    /// Tells the fields within `stored`, which has this type, how they are found.
    fn locate_children(&self, stored: &mut StoredField, mapping: Mapping) {
        for (column, child) in self.fields().iter().zip(&mut stored.children) {
            column.locate(child, mapping);
        }
        for (kind, child) in self.children().into_iter().zip(&mut stored.children) {
            kind.locate_children(child, mapping);
        }
    }
}

impl Column {
    pub(super) fn physical_name(&self, mapping: Mapping) -> &str {
        let mapped = self.metadata.get(MAPPED_NAME).and_then(Json::as_str);
        mapped
            .filter(|_| mapping != Mapping::None)
            .unwrap_or(&self.name)
    }

    pub(super) fn id(&self) -> Option<i32> {
        self.metadata.get(MAPPED_ID)?.as_i64()?.try_into().ok()
    }

    fn field(&self, mapping: Mapping) -> Result<Field> {
        let data_type = self
            .kind
            .data_type(mapping)
            .at(format_args!("column `{}`", self.name))?;
        let id = self.id().filter(|_| mapping != Mapping::None);
        let metadata = id.map(|id| (PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string()));
        Ok(
            Field::new(self.physical_name(mapping), data_type, self.nullable)
                .with_metadata(HashMap::from_iter(metadata)),
        )
    }

    fn locate(&self, stored: &mut StoredField, mapping: Mapping) {
        stored.names = vec![self.physical_name(mapping).into()];
        stored.ignores_case = true;
        stored.id = self.id().filter(|_| mapping == Mapping::Id);
    }
}

/// A table's columns.
#[derive(Clone, Debug)]
pub(super) struct Columns {
    /// A struct.
    pub(super) root: Kind,
    pub(super) mapping: Mapping,
    /// In Arrow, as strict as the table is, with the columns' descriptions.
    pub(super) exact: SchemaRef,
}

impl Columns {
    pub(super) fn of(metadata: &Metadata, protocol: &Protocol) -> Result<Self> {
        let root = serde_json::from_str(&metadata.schema_string).at("its schema")?;
        Self::new(root, Mapping::of(metadata, protocol)?)
    }

    pub(super) fn new(root: Kind, mapping: Mapping) -> Result<Self> {
        let mut fields = Vec::new();
        for column in root.fields() {
            let description = column.metadata.get(DESCRIPTION_KEY).and_then(Json::as_str);
            let metadata = description.map(|text| (DESCRIPTION_KEY.to_owned(), text.to_owned()));
            fields.push(
                column
                    .field(Mapping::None)?
                    .with_metadata(HashMap::from_iter(metadata)),
            );
        }
        Ok(Self {
            root,
            mapping,
            exact: Arc::new(Schema::new(fields)),
        })
    }

    /// In the types that pipelines see.
    pub(super) fn plain(&self) -> SchemaRef {
        let fields =
            self.exact
                .fields()
                .iter()
                .map(|field| match crate::load::stored(field.data_type()) {
                    Some(plain) => Arc::new(field.as_ref().clone().with_data_type(plain)),
                    None => Arc::clone(field),
                });
        Arc::new(Schema::new(Vec::from_iter(fields)))
    }

    fn find(&self, name: &str) -> Option<&Column> {
        self.root.fields().iter().find(|column| column.name == name)
    }

    pub(super) fn physical_name<'a>(&'a self, name: &'a str) -> &'a str {
        self.find(name)
            .map_or(name, |column| column.physical_name(self.mapping))
    }

    /// Whether no name has moved from one of the `earlier` columns to another, at any depth.
    pub(super) fn continues(&self, earlier: &Self) -> bool {
        let now = self.root.paths(self.mapping);
        let then = earlier.root.paths(earlier.mapping);
        now.iter().all(|(name, stored)| {
            then.iter()
                .all(|(old_name, old_stored)| (name == old_name) == (stored == old_stored))
        })
    }

    /// How `field` is read. One that is no column of the table is stored under its own name.
    pub(super) fn reader(&self, field: &FieldRef) -> StoredField {
        let mut stored = StoredField::new(field);
        if let Some(column) = self.find(field.name()) {
            column.locate(&mut stored, self.mapping);
            column.kind.locate_children(&mut stored, self.mapping);
        }
        stored
    }

    /// What turns values of `field` into those of a data file.
    pub(super) fn writer(&self, field: &FieldRef) -> Result<StoredField> {
        let Some(column) = self.find(field.name()) else {
            return Ok(StoredField::new(field));
        };
        let mut stored = StoredField::new(&Arc::new(column.field(self.mapping)?));
        take_names(&mut stored, StoredField::new(field));
        Ok(stored)
    }
}

/// Has `stored` look for the names of `other`, which has the same shape.
fn take_names(stored: &mut StoredField, other: StoredField) {
    stored.names = other.names;
    for (child, other) in stored.children.iter_mut().zip(other.children) {
        take_names(child, other);
    }
}
