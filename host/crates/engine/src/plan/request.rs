use std::sync::{Mutex, MutexGuard, PoisonError};

use airlock_connectors::Location;
use airlock_dataflow::Workspace;
use airlock_hocon::{Fault, Faults, Origin, Value};
use airlock_pipeline::{Access, Component, Located};
use arrow::datatypes::{Schema, SchemaRef};

use super::{Plan, Tables};
use crate::step::{Action, Promise};
use crate::wasm::Provenance;

/// One of a component's inputs.
#[derive(Clone)]
pub(crate) struct Input {
    /// Its view's name and its component's.
    pub(crate) names: [String; 2],
    pub(crate) schema: SchemaRef,
}

/// What planning a component finds beside its action: the sinks that it reads after, its Wasm, and its file or table.
type Findings = (Vec<usize>, Provenance, Option<String>);

/// What a module is given to plan one component.
pub(crate) struct Request<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) number: usize,
    pub(crate) component: &'a Component,
    /// With the date filled in, and secrets still references.
    pub(crate) config: Value,
    pub(crate) faults: &'a Faults,
    inputs: Option<Vec<Input>>,
    findings: Mutex<Findings>,
}

impl<'a> Request<'a> {
    pub(super) fn new(
        plan: &'a Plan,
        number: usize,
        config: Value,
        inputs: Option<Vec<Input>>,
        faults: &'a Faults,
    ) -> Self {
        Self { plan, number, component: plan.component(number), config, faults, inputs, findings: Mutex::default() }
    }

    pub(super) fn into_findings(self) -> Findings {
        self.findings.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    fn findings(&self) -> MutexGuard<'_, Findings> {
        self.findings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn note_provenance(&self, provenance: Provenance) {
        self.findings().1 = provenance;
    }

    pub(crate) fn note_dataset(&self, location: &Location) {
        self.findings().2.get_or_insert_with(|| location.url().into());
    }

    pub(crate) fn workspace(&self) -> &'a Workspace {
        &self.plan.workspace
    }

    pub(crate) fn tables(&self) -> &'a Tables {
        &self.plan.project.tables
    }

    /// None after a fault upstream: a module then checks only what it can without them.
    pub(crate) fn inputs(&self) -> Option<&[Input]> {
        self.inputs.as_deref()
    }

    /// The schema of the input of a module that takes exactly one.
    pub(crate) fn only_input(&self) -> Option<&SchemaRef> {
        match self.inputs()? {
            [only] => Some(&only.schema),
            inputs => self.refuse(self.component.name.fault(format!(
                "{} takes one input, and `depends_on` gives it {}",
                self.component.module.value,
                inputs.len()
            ))),
        }
    }

    pub(crate) fn refuse<T>(&self, fault: Fault) -> Option<T> {
        self.faults.push(fault);
        None
    }

    /// The value, or nothing once the error is recorded as a fault at `origin`.
    pub(crate) fn keep<T>(&self, result: Result<T, impl std::fmt::Display>, origin: &Origin) -> Option<T> {
        self.faults.keep(result.map_err(|error| Fault::at(origin, error)))
    }

    pub(crate) fn locate(&self, path: &Located<String>, access: Access) -> Option<Location> {
        self.keep(self.tables().storage.locate(&path.value, access), &path.origin)
            .inspect(|location| self.note_dataset(location))
    }

    /// Where `column` is in `schema`.
    pub(crate) fn column(&self, schema: &Schema, column: &Located<String>) -> Option<usize> {
        schema.index_of(&column.value).ok().or_else(|| {
            let help =
                airlock_text::did_you_mean(&column.value, schema.fields().iter().map(|field| field.name().as_str()));
            self.refuse(column.fault(format!("there is no column `{}`", column.value)).help(help))
        })
    }

    /// Where each of `columns` is in `schema`; every one that is missing or repeated is a fault.
    pub(crate) fn columns(&self, schema: &Schema, columns: &[Located<String>]) -> Option<Vec<usize>> {
        let place = |(index, column): (usize, &Located<String>)| match columns[..index]
            .iter()
            .any(|earlier| earlier.value == column.value)
        {
            true => self.refuse(column.fault(format!("the column `{}` is listed twice", column.value))),
            false => self.column(schema, column),
        };
        columns.iter().enumerate().map(place).collect::<Vec<_>>().into_iter().collect()
    }

    /// What the last sink before this component will have written where `matches` says. The component then needs that sink.
    pub(crate) fn promised(&self, matches: impl Fn(&Location) -> bool) -> Option<Promise> {
        let before = self.plan.project.graph.before(self.number);
        let promises =
            self.plan.planned().filter(|(number, _)| before.contains(number)).filter_map(|(number, node)| match &node
                .action
            {
                Some(Action::Sink(sink)) => {
                    Some((number, sink.promise().filter(|promise| matches(&promise.location))?))
                }
                _ => None,
            });
        promises.inspect(|(number, _)| self.findings().0.push(*number)).fold(None, |_, (_, promise)| Some(promise))
    }

    /// Like [`Self::promised`], for a file, a folder or a glob.
    pub(crate) fn promised_files(&self, path: &str) -> Option<Promise> {
        let fixed = path
            .find(['*', '?', '[', '{'])
            .map_or(path, |wildcard| path[..wildcard].rsplit_once('/').map_or(".", |(folder, _)| folder));
        let place = self.tables().storage.locate(fixed, Access::Read).ok()?;
        self.note_dataset(&place);
        let within =
            |inner: &Location, outer: &Location| format!("{}/", inner.url()).starts_with(&format!("{}/", outer.url()));
        let extension = |name: &str| {
            name.rsplit_once('.')
                .map(|(_, extension)| extension.to_owned())
                .filter(|end| !end.contains(['*', '/', '{']))
        };
        let alike = |written: &Location| {
            extension(path).zip(extension(written.name())).is_none_or(|(read, written)| read == written)
        };
        self.promised(|written| within(&place, written) || (within(written, &place) && alike(written)))
    }
}
