use std::collections::HashMap;
use std::sync::Arc;

use airlock_connectors::Location;
use airlock_connectors::files::Sample;
use airlock_dataflow::{Failure, Workspace};
use airlock_hocon::{Fault, Faults, Origin, Value};
use airlock_pipeline::{Access, Component, ComponentType, Function, Located, fill_dates};
use airlock_project::{ComponentId, Provenance, RunSettings, Tables, next_attempt};
use airlock_report::DatasetName;
use airlock_sql::Environment;
use arrow::datatypes::{Fields, Schema, SchemaRef};
use parking_lot::Mutex;
use serde_json::Value as Json;

use crate::{Promise, StandIns};

/// One of a component's inputs.
#[derive(Clone)]
pub struct Input {
    /// Its view's name and its component's.
    pub names: [String; 2],
    /// Its columns, as the component will see them.
    pub schema: SchemaRef,
}

/// What planning a component finds beside its action.
#[derive(Default)]
pub struct Findings {
    /// The sinks whose output it reads from storage.
    pub reads_after: Vec<ComponentId>,
    /// Its Wasm.
    pub provenance: Provenance,
    /// Its file or table.
    pub dataset: Option<String>,
    /// Its table, as the user names it.
    pub table: Option<String>,
    /// All that it reads or writes outside the pipeline.
    pub lineage: Vec<DatasetName>,
    /// The pipeline's functions that its SQL calls.
    pub functions: Vec<CalledFunction>,
    /// The columns of a target that its input does not fit.
    pub unmet: Fields,
}

/// One of the pipeline's functions that a component calls.
#[derive(Clone)]
pub struct CalledFunction {
    /// As the file states it.
    pub function: Function,
    /// Its Wasm.
    pub provenance: Provenance,
}

/// What an executor's task reads, where the client would read all that is there now.
#[derive(Clone)]
pub struct TaskScope {
    /// What its source is to read.
    pub pieces: Option<TaskPieces>,
    /// The versions of tables that the client sees, by URL.
    pub versions: HashMap<String, u64>,
}

/// Some pieces of a divided source.
#[derive(Clone)]
pub struct TaskPieces {
    /// What all the source's pieces have in common.
    pub common: Json,
    /// Those of this task.
    pub own: Vec<Json>,
}

/// What a module is given to plan one component.
pub struct Request<'a> {
    /// The pipeline, and the run's date and workspace.
    pub run: &'a RunSettings,
    /// Which component it is.
    pub id: ComponentId,
    /// As the file states it.
    pub component: &'a Component,
    /// With the date filled in, and secrets still references.
    pub config: Value,
    /// Those of this component.
    pub faults: &'a Faults,
    /// The dialect and the functions of its SQL.
    pub sql: Environment,
    /// On an executor, what its task reads.
    pub task: Option<&'a TaskScope>,
    /// What the sinks that commit before it starts will have written, in their order.
    pub earlier_sinks: Vec<(ComponentId, &'a Promise)>,
    /// In a preview or a test, the rows that take the place of tables.
    pub stand_ins: Option<&'a StandIns>,
    /// Whether planning may wait for what is not there yet. Only a run does.
    pub may_wait: bool,
    /// If a source may infer its types from a sample, what it has to tell of that.
    pub note_sample: Option<&'a (dyn Fn(Arc<Sample>) + Sync)>,
    /// The types that later components expect of some columns, for a source that infers them.
    pub expected: Fields,
    inputs: Option<Vec<Input>>,
    findings: Mutex<Findings>,
}

impl<'a> Request<'a> {
    /// For a component whose `inputs` are known, unless there was a fault upstream.
    pub fn new(
        run: &'a RunSettings,
        id: ComponentId,
        inputs: Option<Vec<Input>>,
        faults: &'a Faults,
    ) -> Self {
        let component = run.project.component(id);
        let mut config = component.config.clone();
        fill_dates(&mut config, run.date);
        Self {
            run,
            id,
            component,
            config,
            faults,
            sql: Environment::default().in_dialect(run.project.pipeline.sql_dialect),
            task: None,
            earlier_sinks: Vec::new(),
            stand_ins: None,
            may_wait: true,
            note_sample: None,
            expected: Fields::empty(),
            inputs,
            findings: Mutex::default(),
        }
    }

    /// What the module has noted.
    pub fn into_findings(self) -> Findings {
        self.findings.into_inner()
    }

    /// Notes which Wasm the component runs.
    pub fn note_provenance(&self, provenance: Provenance) {
        self.findings.lock().provenance = provenance;
    }

    /// Notes the columns of a target that the component's input does not fit.
    pub fn note_unmet(&self, columns: Fields) {
        self.findings.lock().unmet = columns;
    }

    /// Notes what the component reads or writes, unless that is known already.
    pub fn note_dataset(&self, address: impl std::fmt::Display) {
        self.findings
            .lock()
            .dataset
            .get_or_insert_with(|| address.to_string());
    }

    /// Like [`Self::note_dataset`], for a file or a table in a store.
    pub fn note_location(&self, location: &Location) {
        self.note_dataset(location.url());
        self.note_lineage(name_in_store(location));
    }

    /// Notes the name of its table.
    pub fn note_table(&self, name: impl std::fmt::Display) {
        self.findings.lock().table = Some(name.to_string());
    }

    /// Notes one more thing that it reads or writes.
    pub fn note_lineage(&self, dataset: DatasetName) {
        let lineage = &mut self.findings.lock().lineage;
        if !lineage.contains(&dataset) {
            lineage.push(dataset);
        }
    }

    /// In a stream in which no source says that it is followed, the first one is.
    pub fn is_followed_by_default(&self) -> bool {
        let pipeline = &self.run.project.pipeline;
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
            && first == Some(self.id.index())
            && !pipeline.components.iter().any(says_so)
    }

    /// Asks a server or a store, as often as the component's `retry` allows.
    pub async fn with_retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        ask: impl Fn() -> F,
    ) -> Result<T, Failure> {
        for attempt in (1..).take_while(|_| self.may_wait) {
            let failure = match ask().await {
                Err(failure) => failure,
                answer => return answer,
            };
            tokio::time::sleep(next_attempt(self.component, &failure, attempt).ok_or(failure)?)
                .await;
        }
        ask().await
    }

    /// On an executor, what a source is to read.
    pub fn pieces(&self) -> Option<&'a TaskPieces> {
        self.task?.pieces.as_ref()
    }

    /// The run's memory, threads and time.
    pub fn workspace(&self) -> &'a Workspace {
        &self.run.workspace
    }

    /// The files and tables that the pipeline may reach.
    pub fn tables(&self) -> &'a Tables {
        &self.run.project.tables
    }

    /// None after a fault upstream: a module then checks only what it can without them.
    pub fn inputs(&self) -> Option<&[Input]> {
        self.inputs.as_deref()
    }

    /// The schema of the input of a module that takes exactly one.
    pub fn only_input(&self) -> Option<&SchemaRef> {
        match self.inputs()? {
            [only] => Some(&only.schema),
            inputs => self.refuse(self.component.name.fault(format!(
                "{} takes one input, and `depends_on` gives it {}",
                self.component.module.value,
                inputs.len()
            ))),
        }
    }

    /// Records `fault`, and gives nothing.
    pub fn refuse<T>(&self, fault: Fault) -> Option<T> {
        self.faults.push(fault);
        None
    }

    /// The value, or nothing once the error is recorded as a fault at `origin`.
    pub fn keep<T>(&self, result: Result<T, impl std::fmt::Display>, origin: &Origin) -> Option<T> {
        self.faults
            .keep(result.map_err(|error| Fault::at(origin, error)))
    }

    /// Where `path` is, if the policy allows `access` to it.
    pub fn locate(&self, path: &Located<String>, access: Access) -> Option<Location> {
        self.keep(
            self.tables().storage.locate(&path.value, access),
            &path.origin,
        )
        .inspect(|location| self.note_location(location))
    }

    /// Where `column` is in `schema`.
    pub fn column(&self, schema: &Schema, column: &Located<String>) -> Option<usize> {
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
    pub fn columns(&self, schema: &Schema, columns: &[Located<String>]) -> Option<Vec<usize>> {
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

    /// What the last sink before this component will have written where `matches` says. The
    /// component then needs that sink.
    pub fn promised(&self, matches: impl Fn(&Location) -> bool) -> Option<Promise> {
        let mut last = None;
        for (sink, promise) in &self.earlier_sinks {
            if matches(&promise.location) {
                self.findings.lock().reads_after.push(*sink);
                last = Some(Promise::clone(promise));
            }
        }
        last
    }

    /// Like [`Self::promised`], for a file, a folder or a glob.
    pub fn promised_files(&self, path: &str) -> Option<Promise> {
        let fixed = path.find(['*', '?', '[', '{']).map_or(path, |wildcard| {
            path[..wildcard]
                .rsplit_once('/')
                .map_or(".", |(folder, _)| folder)
        });
        let place = self.tables().storage.locate(fixed, Access::Read).ok()?;
        self.note_location(&place);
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

/// OpenLineage's name for what is at `location`.
pub(crate) fn name_in_store(location: &Location) -> DatasetName {
    if let Some(path) = location.on_disk() {
        return DatasetName::new("file", path.display().to_string());
    }
    let url = location.url();
    let key = percent_encoding::percent_decode_str(url.path().trim_start_matches('/'));
    DatasetName::new(&url[..url::Position::BeforePath], key.decode_utf8_lossy())
}
