//! Holds a guest's plan against its inputs, its grants and its manifest.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_contract::{Contract, Enforcer, ExtraColumns, Mismatch, canonical};
use airlock_text::{did_you_mean, quoted};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use super::answer::{Answer, Column};
use super::{ColumnSource, Setup, Shape};
use crate::compact::bare;
use crate::{Error, Kind, Manifest};

/// What a guest sees of one input.
#[derive(Clone)]
pub(crate) struct Reading {
    /// Where its columns are in the input.
    pub(crate) indices: Vec<usize>,
    pub(crate) enforcer: Enforcer,
}

pub(super) struct Binder<'a> {
    pub(super) setup: &'a Setup,
    pub(super) manifest: &'a Manifest,
}

fn mismatch(side: &'static str) -> impl Fn(Mismatch) -> Error {
    move |mismatch| Error::Mismatch { side, mismatch }
}

fn no_repeats<'a>(names: impl IntoIterator<Item = &'a String>, verb: &str) -> Result<(), Error> {
    let mut seen = HashSet::new();
    match names.into_iter().find(|name| !seen.insert(*name)) {
        Some(name) => Err(Error::Protocol(format!(
            "its plan {verb} the column {} twice",
            quoted(name)
        ))),
        None => Ok(()),
    }
}

impl Binder<'_> {
    /// The columns that the guest may know of, in the types in which it would get them.
    pub(super) fn shown(&self, input: usize) -> Fields {
        // The component's own contract is on its main input alone.
        let contract = self.manifest.input_schema.as_ref().filter(|_| input == 0);
        let mut shown = Vec::new();
        for field in self.setup.inputs[input].fields() {
            if !self.setup.grants.shows(field.name()) {
                continue;
            }
            let declared = contract.and_then(|contract| contract.fields.find(field.name()));
            shown.push(match declared {
                Some((_, own)) => {
                    Field::new(own.name(), own.data_type().clone(), own.is_nullable())
                }
                None => {
                    let data_type = bare(&canonical(field.data_type()));
                    Field::new(field.name(), data_type, field.is_nullable())
                }
            });
        }
        shown.into()
    }

    fn check_granted(&self, input: usize, name: &str, verb: &str) -> Result<(), Error> {
        if !self.setup.grants.shows(name) && self.setup.inputs[input].fields().find(name).is_some()
        {
            return Err(Error::Denied(format!(
                "it {verb} the column `{name}`, which is not in its `grants.columns`"
            )));
        }
        Ok(())
    }

    /// A name that misses its column would leave that column in the output.
    fn check_dropped(&self, name: &str) -> Result<(), Error> {
        self.check_granted(0, name, "drops")?;
        let shown = self.shown(0);
        if shown.find(name).is_some() {
            return Ok(());
        }
        let names = shown.iter().map(|field| field.name().as_str());
        Err(Error::Denied(format!(
            "it drops the column {}, which its input does not have; {}",
            quoted(name),
            did_you_mean(name, names)
        )))
    }

    fn granted_schema(&self, input: usize) -> Schema {
        let fields = self.setup.inputs[input]
            .fields()
            .iter()
            .filter(|field| self.setup.grants.shows(field.name()));
        Schema::new(fields.cloned().collect::<Fields>())
    }

    /// Checks the manifest's contract on the main input; the enforcer checks the same columns of
    /// each batch.
    pub(super) fn own_input(&self) -> Result<Option<Enforcer>, Error> {
        let (Some(contract), false) = (&self.manifest.input_schema, self.setup.inputs.is_empty())
        else {
            return Ok(None);
        };
        contract
            .fields
            .iter()
            .try_for_each(|field| self.check_granted(0, field.name(), "reads"))?;
        contract
            .bind(&self.granted_schema(0), self.setup.zone)
            .map_err(mismatch("input"))?;
        Ok(Some(Enforcer::new(
            Arc::new(Schema::new(contract.fields.clone())),
            self.setup.zone,
        )))
    }

    pub(super) fn reads(&self, answer: &Answer) -> Result<Vec<Reading>, Error> {
        let count = self.setup.inputs.len();
        if let Some(column) = answer.reads.iter().find(|column| column.input >= count) {
            let message = format!(
                "it reads input number {}, counted from 0, but `depends_on` gives it {count}",
                column.input
            );
            return Err(Error::Denied(message));
        }
        let readings = (0..count)
            .map(|input| self.reading(input, answer))
            .collect::<Result<Vec<_>, _>>()?;
        // Sorting by a column tells of its values, so it has to be one that the guest reads.
        let ordered_by = answer.order_by.iter().map(|key| &key.column);
        for name in answer.keys.iter().chain(ordered_by) {
            let mut reads = answer.reads.iter();
            if !reads.any(|column| column.input == 0 && column.name == *name) {
                return Err(Error::Protocol(format!(
                    "its plan is keyed or ordered by {}, which it does not read",
                    quoted(name)
                )));
            }
        }
        Ok(readings)
    }

    fn reading(&self, input: usize, answer: &Answer) -> Result<Reading, Error> {
        let columns: Vec<&Column> = answer
            .reads
            .iter()
            .filter(|column| column.input == input)
            .collect();
        no_repeats(columns.iter().map(|column| &column.name), "reads")?;
        for column in &columns {
            self.check_granted(input, &column.name, "reads")?;
        }
        let granted = self.granted_schema(input);
        let available = if answer.exact_layouts {
            granted.fields().clone()
        } else {
            self.shown(input)
        };
        let contract = Contract {
            fields: columns
                .iter()
                .map(|column| read_field(column, &available))
                .collect(),
            extra_columns: ExtraColumns::Drop,
        };
        if let Err(mut found) = contract.bind(&granted, self.setup.zone) {
            for difference in &mut found.0 {
                if difference.expected == "null" {
                    difference.expected = "any type".into();
                }
            }
            let side = if input == 0 { "input" } else { "side input" };
            return Err(mismatch(side)(found));
        }
        let indices = columns
            .iter()
            .filter_map(|column| self.setup.inputs[input].index_of(&column.name).ok())
            .collect();
        Ok(Reading {
            indices,
            enforcer: Enforcer::new(Arc::new(Schema::new(contract.fields)), self.setup.zone),
        })
    }

    pub(super) fn makes(&self, answer: &Answer, reads: &[Reading]) -> Result<Fields, Error> {
        no_repeats(answer.makes.iter().map(|column| &column.name), "makes")?;
        let main = reads
            .first()
            .map(|reading| reading.enforcer.schema().as_ref());
        answer
            .makes
            .iter()
            .map(|column| made_field(column, main))
            .collect()
    }

    /// Where each output column comes from; their schema as emitted; and the contract on them.
    pub(super) fn output(
        &self,
        answer: &Answer,
        makes: &Fields,
    ) -> Result<(Vec<ColumnSource>, SchemaRef, Enforcer), Error> {
        let mut columns = self.carried_columns(answer, makes)?;
        // A made column takes the place of a carried one of its name.
        for (index, field) in makes.iter().enumerate() {
            let made = (ColumnSource::Made(index), Arc::clone(field));
            match columns
                .iter_mut()
                .find(|(_, carried)| carried.name() == field.name())
            {
                Some(replaced) => *replaced = made,
                None => columns.push(made),
            }
        }
        if columns.is_empty() && matches!(self.manifest.kind, Kind::Source | Kind::Transformation) {
            return Err(Error::Protocol("its plan leaves no columns".into()));
        }
        // What a guest makes may hold nulls until the output's contract has looked at it.
        let mut emitted = Vec::new();
        for (place, field) in &columns {
            let is_nullable = field.is_nullable() || matches!(place, ColumnSource::Made(_));
            emitted.push(field.as_ref().clone().with_nullable(is_nullable));
        }
        let (places, fields): (Vec<ColumnSource>, Vec<FieldRef>) = columns.into_iter().unzip();
        let contract = self.output_contract(answer.shape)?;
        let output = contract.bind(&Schema::new(fields), self.setup.zone);
        let output = output.map_err(mismatch("output"))?;
        Ok((places, Arc::new(Schema::new(emitted)), output))
    }

    /// The columns of the main input that it does not drop. A new table has none.
    fn carried_columns(
        &self,
        answer: &Answer,
        makes: &Fields,
    ) -> Result<Vec<(ColumnSource, FieldRef)>, Error> {
        let Some(input) = self
            .setup
            .inputs
            .first()
            .filter(|_| answer.shape != Shape::Table)
        else {
            return Ok(Vec::new());
        };
        for name in &answer.drops {
            self.check_dropped(name)?;
        }
        for field in makes {
            self.check_granted(0, field.name(), "would replace")?;
        }
        let mut carried = Vec::new();
        for (index, field) in input.fields().iter().enumerate() {
            if !answer.drops.contains(field.name()) {
                carried.push((ColumnSource::Carried(index), Arc::clone(field)));
            }
        }
        Ok(carried)
    }

    fn output_contract(&self, shape: Shape) -> Result<Contract, Error> {
        let mut contract = self.manifest.output_schema.clone().unwrap_or_default();
        if shape != Shape::Table {
            // The columns that the host carries are not the component's to drop or to object to.
            contract.extra_columns = ExtraColumns::Keep;
            for field in &contract.fields {
                self.check_granted(0, field.name(), "has a contract on")?;
            }
        }
        Ok(contract)
    }
}

/// With no stated type, `column` has the one that it has among the `available` fields. If it is
/// missing there, the null type stands for any.
fn read_field(column: &Column, available: &Fields) -> Field {
    let found = available
        .find(&column.name)
        .map(|(_, field)| field.data_type());
    let data_type = column
        .data_type
        .as_ref()
        .or(found)
        .unwrap_or(&DataType::Null);
    Field::new(&column.name, data_type.clone(), column.nullable)
}

/// `main` has the columns that the guest reads of its main input.
fn made_field(column: &Column, main: Option<&Schema>) -> Result<Field, Error> {
    let refused = |why: &str| {
        Error::Protocol(format!(
            "its plan makes the column {} {why}",
            quoted(&column.name)
        ))
    };
    if column.name.is_empty() || airlock_text::printable(&column.name) != column.name {
        return Err(refused("whose name is empty or has control characters"));
    }
    let like = column
        .like
        .as_ref()
        .and_then(|name| main?.field_with_name(name).ok());
    let data_type = match (&column.data_type, like) {
        (Some(stated), _) => stated.clone(),
        (None, Some(like)) => bare(like.data_type()),
        (None, None) => {
            return Err(refused(
                "with no `type`, and `like` no column that it reads",
            ));
        }
    };
    Ok(Field::new(&column.name, data_type, column.nullable))
}
