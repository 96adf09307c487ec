//! A table's columns, as its data files hold them.
//!
//! A column may have been renamed, moved, widened or added since a file was written, at any depth.
//! So each is looked up in each file, by its id or by the name that it is stored under.

use std::sync::Arc;

use airlock_contract::{Tz, convert, type_name};
use airlock_dataflow::{Failure, Result};
use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::ScalarValue;
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

/// A column, or a field within one, and how it is found in a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoredField {
    /// What it is read as.
    pub field: FieldRef,
    /// Its id. Where a file has ids too, nothing else counts.
    pub id: Option<i32>,
    /// The names that it may be stored under.
    pub names: Vec<String>,
    /// Whether those match in any letter case.
    pub ignores_case: bool,
    /// Its value in a file that lacks it, if that is not null.
    pub default: Option<ScalarValue>,
    /// One for each of [`children_of`] its type.
    pub children: Vec<StoredField>,
}

/// A struct's fields, a list's item, or a map's key and value.
pub fn children_of(data_type: &DataType) -> Vec<FieldRef> {
    match data_type {
        DataType::Struct(fields) => fields.to_vec(),
        DataType::List(item) => vec![Arc::clone(item)],
        DataType::Map(entry, _) => children_of(entry.data_type()),
        _ => Vec::new(),
    }
}

fn id_of(field: &Field) -> Option<i32> {
    field
        .metadata()
        .get(PARQUET_FIELD_ID_META_KEY)?
        .parse()
        .ok()
}

impl StoredField {
    /// One that is stored under its own name, at every depth.
    pub fn new(field: &FieldRef) -> Self {
        Self {
            field: Arc::clone(field),
            id: None,
            names: vec![field.name().clone()],
            ignores_case: false,
            default: None,
            children: children_of(field.data_type())
                .iter()
                .map(Self::new)
                .collect(),
        }
    }

    /// Where it is among a file's columns, or among the fields of one of its structs.
    pub(super) fn place_in(&self, stored: &Fields) -> Option<usize> {
        if self.id.is_some() && stored.iter().any(|field| id_of(field).is_some()) {
            return stored.iter().position(|field| id_of(field) == self.id);
        }
        let exact = stored
            .iter()
            .position(|field| self.names.contains(field.name()));
        if exact.is_some() || !self.ignores_case {
            return exact;
        }
        let names = Vec::from_iter(self.names.iter().map(|name| name.to_lowercase()));
        stored
            .iter()
            .position(|field| names.contains(&field.name().to_lowercase()))
    }

    /// Its values in `rows` rows of a file that lacks it.
    pub(super) fn absent(&self, rows: usize) -> Result<ArrayRef> {
        match &self.default {
            Some(value) => self.read(&value.to_array_of_size(rows)?),
            None => Ok(new_null_array(self.field.data_type(), rows)),
        }
    }

    /// The `stored` values, in its type.
    pub fn read(&self, stored: &ArrayRef) -> Result<ArrayRef> {
        let nulls = stored.nulls().cloned();
        Ok(match (stored.data_type(), self.field.data_type()) {
            (DataType::Struct(own), DataType::Struct(wanted)) => {
                let mut columns = Vec::new();
                for child in &self.children {
                    columns.push(match child.place_in(own) {
                        Some(place) => child.read(stored.as_struct().column(place))?,
                        None => child.absent(stored.len())?,
                    });
                }
                Arc::new(StructArray::try_new_with_length(
                    wanted.clone(),
                    columns,
                    nulls,
                    stored.len(),
                )?)
            }
            (DataType::List(_), DataType::List(item)) => {
                let list = stored.as_list::<i32>();
                let items = self.children[0].read(list.values())?;
                Arc::new(ListArray::try_new(
                    Arc::clone(item),
                    list.offsets().clone(),
                    items,
                    nulls,
                )?)
            }
            (DataType::Map(..), DataType::Map(entry, is_sorted)) => {
                let map = stored.as_map();
                let pairs = vec![
                    self.children[0].read(map.keys())?,
                    self.children[1].read(map.values())?,
                ];
                let entries =
                    StructArray::try_new(children_of(entry.data_type()).into(), pairs, None)?;
                Arc::new(MapArray::try_new(
                    Arc::clone(entry),
                    map.offsets().clone(),
                    entries,
                    nulls,
                    *is_sorted,
                )?)
            }
            _ => self.widen(stored)?,
        })
    }

    fn widen(&self, stored: &ArrayRef) -> Result<ArrayRef> {
        let found = stored.data_type();
        let wanted = self.field.data_type();
        let unfit = |reason: &str| {
            let name = self.field.name();
            Failure::new(format!(
                "`{name}` is {} in the table and {} in the file: {reason}",
                type_name(wanted),
                type_name(found)
            ))
        };
        // Arrow's casts would round these, or wrap a value in a list.
        let is_fraction = found.is_floating() || found.is_decimal();
        let is_rounded =
            (is_fraction && wanted.is_integer()) || (found.is_floating() && wanted.is_decimal());
        if is_rounded || (wanted.is_nested() && !found.is_null()) {
            return Err(unfit("values could change"));
        }
        convert(stored, wanted, Tz::UTC).map_err(|error| unfit(&error.reason))
    }
}
