//! The part of a plan that a call needs, to take what its guest emits.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use airlock_contract::{Tz, convert};
use arrow::array::ArrayRef;
use arrow::datatypes::{Fields, SchemaRef};

use crate::guest_text::tamed;
use crate::{Error, Kind, Limits};

pub(crate) struct OutputPlan {
    pub(crate) kind: Kind,
    pub(crate) shape: Shape,
    pub(crate) limits: Limits,
    pub(crate) zone: Tz,
    /// The columns that the guest emits.
    pub(crate) makes: Fields,
    /// Where each column of `emitted` comes from.
    pub(crate) places: Vec<ColumnSource>,
    pub(crate) emitted: SchemaRef,
    /// The bytes that all instances of the component have emitted.
    pub(crate) total_output: Arc<AtomicU64>,
}

impl OutputPlan {
    /// Brings emitted columns from the layout that the guest chose to the planned one.
    pub(crate) fn conform(&self, columns: Vec<ArrayRef>) -> Result<Vec<ArrayRef>, Error> {
        let mut conformed = Vec::new();
        for (column, field) in columns.iter().zip(&self.makes) {
            let converted = convert(column, field.data_type(), self.zone);
            conformed.push(converted.map_err(|error| {
                Error::Malformed(format!(
                    "column `{}`: {}",
                    field.name(),
                    tamed(&error.reason)
                ))
            })?);
        }
        Ok(conformed)
    }
}

/// How output rows relate to input rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// One for each, in order; the host carries the other columns.
    Columns,
    /// Each names its parent; the host carries the other columns.
    Rows,
    /// In no way that the host knows.
    Table,
}

/// Where an output column comes from.
#[derive(Clone, Copy)]
pub(crate) enum ColumnSource {
    Made(usize),
    Carried(usize),
}
