use airlock_connectors::Location;
use airlock_dataflow::{Failure, Workspace};
use airlock_hocon::{Fault, Faults, Origin, Value};
use airlock_pipeline::{Access, Component, ComponentType, Located};
use arrow::datatypes::{Schema, SchemaRef};
use parking_lot::Mutex;

use super::{Plan, Tables};
use crate::cluster::Assignment;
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
        Self {
            plan,
            number,
            component: plan.component(number),
            config,
            faults,
            inputs,
            findings: Mutex::default(),
        }
    }

    pub(super) fn into_findings(self) -> Findings {
        self.findings.into_inner()
    }

    pub(crate) fn note_provenance(&self, provenance: Provenance) {
        self.findings.lock().1 = provenance;
    }

    pub(crate) fn note_dataset(&self, address: impl std::fmt::Display) {
        self.findings
            .lock()
            .2
            .get_or_insert_with(|| address.to_string());
    }

    /// In a stream in which no source says that it is followed, the first one is.
    pub(crate) fn is_followed_by_default(&self) -> bool {
        let pipeline = &self.plan.project.pipeline;
        let says_so = |component: &Component| {
            component.module.value.to_string() == "builtin:read_kafka"
                || component.config.get("cursor_column").is_some()
                || component
                    .config
                    .get("incremental")
                    .is_some_and(|flag| flag.boolean().unwrap_or(false))
        };
        let first = pipeline
            .components
            .iter()
            .position(|component| component.component_type == ComponentType::Source);
        pipeline.trigger.is_some()
            && first == Some(self.number)
            && !pipeline.components.iter().any(says_so)
    }

    /// Asks a server, as often as the component's `retry` allows.
    pub(crate) async fn with_retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        ask: impl Fn() -> F,
    ) -> Result<T, Failure> {
        for attempt in 1.. {
            let failure = match ask().await {
                Err(failure) => failure,
                answer => return answer,
            };
            tokio::time::sleep(
                crate::run::next_attempt(self.component, &failure, attempt).ok_or(failure)?,
            )
            .await;
        }
        ask().await
    }

    /// On an executor, what its task has beside the pipeline.
    pub(crate) fn assignment(&self) -> Option<&'a Assignment> {
        self.plan.assignment()
    }

    /// On an executor, what a source is to read: what its pieces have in common, and those of this task.
    pub(crate) fn pieces(&self) -> Option<&'a (serde_json::Value, Vec<serde_json::Value>)> {
        self.assignment()?.pieces.as_ref()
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
    pub(crate) fn keep<T>(
        &self,
        result: Result<T, impl std::fmt::Display>,
        origin: &Origin,
    ) -> Option<T> {
        self.faults
            .keep(result.map_err(|error| Fault::at(origin, error)))
    }

    pub(crate) fn locate(&self, path: &Located<String>, access: Access) -> Option<Location> {
        self.keep(
            self.tables().storage.locate(&path.value, access),
            &path.origin,
        )
        .inspect(|location| self.note_dataset(location.url()))
    }

    /// Where `column` is in `schema`.
    pub(crate) fn column(&self, schema: &Schema, column: &Located<String>) -> Option<usize> {
        schema.index_of(&column.value).ok().or_else(|| {
            let help = airlock_text::did_you_mean(
                &column.value,
                schema.fields().iter().map(|field| field.name().as_str()),
            );
            self.refuse(
                column
                    .fault(format!("there is no column `{}`", column.value))
                    .help(help),
            )
        })
    }

    /// Where each of `columns` is in `schema`; every one that is missing or repeated is a fault.
    pub(crate) fn columns(
        &self,
        schema: &Schema,
        columns: &[Located<String>],
    ) -> Option<Vec<usize>> {
        let place = |(index, column): (usize, &Located<String>)| match columns[..index]
            .iter()
            .any(|earlier| earlier.value == column.value)
        {
            true => {
                self.refuse(column.fault(format!("the column `{}` is listed twice", column.value)))
            }
            false => self.column(schema, column),
        };
        columns
            .iter()
            .enumerate()
            .map(place)
            .collect::<Vec<_>>()
            .into_iter()
            .collect()
    }

    /// What the last sink before this component will have written where `matches` says. The component then needs that sink.
    pub(crate) fn promised(&self, matches: impl Fn(&Location) -> bool) -> Option<Promise> {
        let before = self.plan.project.graph.before(self.number);
        let promises = self
            .plan
            .planned()
            .filter(|(number, _)| before.contains(number))
            .filter_map(|(number, node)| match &node.action {
                Some(Action::Sink(sink)) => Some((
                    number,
                    sink.promise()
                        .filter(|promise| matches(&promise.location))?,
                )),
                _ => None,
            });
        promises
            .inspect(|(number, _)| self.findings.lock().0.push(*number))
            .fold(None, |_, (_, promise)| Some(promise))
    }

    /// Like [`Self::promised`], for a file, a folder or a glob.
    pub(crate) fn promised_files(&self, path: &str) -> Option<Promise> {
        let fixed = path.find(['*', '?', '[', '{']).map_or(path, |wildcard| {
            path[..wildcard]
                .rsplit_once('/')
                .map_or(".", |(folder, _)| folder)
        });
        let place = self.tables().storage.locate(fixed, Access::Read).ok()?;
        self.note_dataset(place.url());
        let within = |inner: &Location, outer: &Location| {
            format!("{}/", inner.url()).starts_with(&format!("{}/", outer.url()))
        };
        let extension = |name: &str| {
            name.rsplit_once('.')
                .map(|(_, extension)| extension.to_owned())
                .filter(|end| !end.contains(['*', '/', '{']))
        };
        let alike = |written: &Location| {
            extension(path)
                .zip(extension(written.name()))
                .is_none_or(|(read, written)| read == written)
        };
        self.promised(|written| {
            within(&place, written) || (within(written, &place) && alike(written))
        })
    }
}
