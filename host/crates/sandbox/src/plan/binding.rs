//! Holds a guest's plan against its inputs, its grants and its manifest.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_contract::{Contract, Enforcer, ExtraColumns, Mismatch, canonical};
use airlock_text::{did_you_mean, quoted};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use super::answer::{Answer, Column};
use super::{Place, Setup, Shape};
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
        let granted = self.setup.inputs[input]
            .fields()
            .iter()
            .filter(|field| self.setup.grants.shows(field.name()));
        let declared = self.manifest.input_schema.as_ref().filter(|_| input == 0);
        let shown = |field: &FieldRef| match declared
            .and_then(|contract| contract.fields.find(field.name()))
        {
            Some((_, own)) => Field::new(own.name(), own.data_type().clone(), own.is_nullable()),
            None => Field::new(
                field.name(),
                bare(&canonical(field.data_type())),
                field.is_nullable(),
            ),
        };
        granted.map(shown).collect()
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

    /// Checks the manifest's contract on the main input; the enforcer checks the same columns of each batch.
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
        let is_read = |name: &&String| {
            answer
                .reads
                .iter()
                .any(|column| column.input == 0 && column.name == **name)
        };
        match answer
            .keys
            .iter()
            .chain(answer.order_by.iter().map(|key| &key.column))
            .find(|name| !is_read(name))
        {
            Some(name) => Err(Error::Protocol(format!(
                "its plan is keyed or ordered by {}, which it does not read",
                quoted(name)
            ))),
            None => Ok(readings),
        }
    }

    fn reading(&self, input: usize, answer: &Answer) -> Result<Reading, Error> {
        let columns: Vec<&Column> = answer
            .reads
            .iter()
            .filter(|column| column.input == input)
            .collect();
        no_repeats(columns.iter().map(|column| &column.name), "reads")?;
        columns
            .iter()
            .try_for_each(|column| self.check_granted(input, &column.name, "reads"))?;
        let granted = self.granted_schema(input);
        let shown = self.shown(input);
        let field = |column: &&Column| {
            let as_it_is = if answer.exact_layouts {
                granted.fields()
            } else {
                &shown
            };
            let as_it_is = as_it_is
                .find(&column.name)
                .map_or(DataType::Null, |(_, field)| field.data_type().clone());
            Field::new(
                &column.name,
                column.data_type.clone().unwrap_or(as_it_is),
                column.nullable,
            )
        };
        let contract = Contract {
            fields: columns.iter().map(field).collect(),
            extra_columns: ExtraColumns::Drop,
        };
        contract
            .bind(&granted, self.setup.zone)
            .map_err(|mut found| {
                found
                    .0
                    .iter_mut()
                    .filter(|difference| difference.expected == "null")
                    .for_each(|d| d.expected = "any type".into());
                mismatch(if input == 0 { "input" } else { "side input" })(found)
            })?;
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
        let field = |column: &Column| {
            let read = |name: &String| {
                Some(bare(
                    reads
                        .first()?
                        .enforcer
                        .schema()
                        .field_with_name(name)
                        .ok()?
                        .data_type(),
                ))
            };
            let data_type = column
                .data_type
                .clone()
                .or_else(|| column.like.as_ref().and_then(read));
            let fault = |what: &str| {
                Error::Protocol(format!(
                    "its plan makes the column {} {what}",
                    quoted(&column.name)
                ))
            };
            if column.name.is_empty() || airlock_text::printable(&column.name) != column.name {
                return Err(fault("whose name is empty or has control characters"));
            }
            let data_type = data_type
                .ok_or_else(|| fault("with no `type`, and `like` no column that it reads"))?;
            Ok(Field::new(&column.name, data_type, column.nullable))
        };
        answer.makes.iter().map(field).collect()
    }

    /// Where each output column comes from; their schema as emitted; and the contract on them.
    pub(super) fn output(
        &self,
        answer: &Answer,
        makes: &Fields,
    ) -> Result<(Vec<Place>, SchemaRef, Enforcer), Error> {
        let mut columns: Vec<(Place, FieldRef)> = Vec::new();
        if let (Some(input), false) = (self.setup.inputs.first(), answer.shape == Shape::Table) {
            answer
                .drops
                .iter()
                .try_for_each(|name| self.check_dropped(name))?;
            makes
                .iter()
                .try_for_each(|field| self.check_granted(0, field.name(), "would replace"))?;
            let kept = input
                .fields()
                .iter()
                .enumerate()
                .filter(|(_, field)| !answer.drops.contains(field.name()));
            columns.extend(kept.map(|(index, field)| (Place::Carried(index), Arc::clone(field))));
        }
        for (index, field) in makes.iter().enumerate() {
            let made = (Place::Made(index), Arc::clone(field));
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
        let loose = |(place, field): &(Place, FieldRef)| {
            field
                .as_ref()
                .clone()
                .with_nullable(field.is_nullable() || matches!(place, Place::Made(_)))
        };
        let emitted = Arc::new(Schema::new(columns.iter().map(loose).collect::<Fields>()));
        let (places, fields): (Vec<Place>, Vec<FieldRef>) = columns.into_iter().unzip();
        // The columns that the host carries are not the component's to drop or to object to.
        let extra = |contract: &Contract| {
            if answer.shape == Shape::Table {
                contract.extra_columns
            } else {
                ExtraColumns::Keep
            }
        };
        let own = self
            .manifest
            .output_schema
            .as_ref()
            .map(|contract| Contract {
                extra_columns: extra(contract),
                ..contract.clone()
            });
        if let (Some(contract), false) = (&own, answer.shape == Shape::Table) {
            contract
                .fields
                .iter()
                .try_for_each(|field| self.check_granted(0, field.name(), "has a contract on"))?;
        }
        let output = own
            .unwrap_or_default()
            .bind(&Schema::new(fields), self.setup.zone)
            .map_err(mismatch("output"))?;
        Ok((places, emitted, output))
    }
}
