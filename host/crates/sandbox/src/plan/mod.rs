//! What a component will read and make, checked against its inputs before any row moves.

mod answer;
mod binding;
mod narrowing;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use airlock_contract::{Enforcer, Tz, describe_fields};
use airlock_hocon::Value;
use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, SchemaRef};
use serde_json::{Value as Json, json};

use self::answer::Answer;
use self::binding::{Binder, Reading};
use crate::guest::{Guest, LIFECYCLE, Surroundings};
use crate::input_file::describe_file;
use crate::output_plan::{ColumnSource, OutputPlan, Shape};
use crate::transcript::Transcript;
use crate::{Error, Grants, InputFile, Kind, Limits, MemoryPool, Module, Unlimited, config};

/// How a component may be run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Run {
    /// Any batch to any instance.
    Stateless,
    /// All rows of a key to one instance, one after another.
    Keyed,
    /// All rows to one instance.
    Single,
}

/// A column to sort the main input by, nulls last.
#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    /// The column.
    pub column: String,
    /// Whether the largest comes first.
    pub descending: bool,
}

/// How a pipeline uses a component.
#[derive(Clone)]
pub struct Setup {
    /// What its log lines are marked with.
    pub label: String,
    /// Its config, with secrets still references.
    pub config: Value,
    /// The schemas of its inputs, the main one first.
    pub inputs: Vec<SchemaRef>,
    /// A source's first file.
    pub first_file: Option<Arc<dyn InputFile>>,
    /// Its limits.
    pub limits: Limits,
    /// Its grants.
    pub grants: Grants,
    /// The zone of timestamps that name none.
    pub zone: Tz,
}

/// A component, ready to be opened.
#[derive(Clone)]
pub struct Plan {
    module: Module,
    setup: Setup,
    config: Json,
    answer: Arc<Answer>,
    /// The columns that a batch of each input must have.
    batch_schemas: Vec<SchemaRef>,
    /// The manifest's contract on the main input.
    input: Option<Enforcer>,
    pub(crate) reads: Vec<Reading>,
    pub(crate) makes: Fields,
    pub(crate) places: Vec<ColumnSource>,
    emitted: SchemaRef,
    output: Enforcer,
    transcript: Arc<Transcript>,
    pub(crate) total_output: Arc<AtomicU64>,
}

impl Module {
    /// Asks the component for its plan, on an instance that has no powers, and checks the answer.
    pub async fn plan(&self, setup: Setup) -> Result<Arc<Plan>, Error> {
        self.plan_within(setup, Arc::new(Unlimited)).await
    }

    /// Like [`Self::plan`], with that instance's memory taken from `pool`.
    pub async fn plan_within(
        &self,
        mut setup: Setup,
        pool: Arc<dyn MemoryPool>,
    ) -> Result<Arc<Plan>, Error> {
        let manifest = self.manifest();
        setup.grants = setup.grants.narrowed(&manifest.powers, &setup.label)?;
        // The host opens a source's or a sink's `path`, so a component need not list it.
        let is_the_hosts = matches!(manifest.kind, Kind::Source | Kind::Sink)
            && manifest.config_schema.pointer("/properties/path").is_none();
        if let (true, airlock_hocon::Kind::Object(keys)) = (is_the_hosts, &mut setup.config.kind) {
            keys.retain(|key, _| key != "path");
        }
        let config =
            config::conform(&setup.config, &manifest.config_schema).map_err(Error::Config)?;
        let binder = Binder {
            setup: &setup,
            manifest,
        };
        let input = binder.own_input()?;
        let surroundings = Surroundings::bare(&setup.label, &setup.limits, pool);
        let mut guest = Guest::start(&self.program, surroundings).await?;
        guest.state().file = setup.first_file.clone();
        guest.restart_timeout();
        let answer: String = guest
            .call(
                LIFECYCLE,
                "plan",
                (binder.request(&config).to_string().as_str(),),
            )
            .await?;
        let mut answer = Answer::parse(&answer, manifest.kind)?;
        // A sink has no columns carried past it, so one that named none would write nothing.
        if manifest.kind == Kind::Sink && answer.reads.is_empty() && !setup.inputs.is_empty() {
            answer.read_all(&binder.shown(0));
        }
        let reads = binder.reads(&answer)?;
        let makes = binder.makes(&answer, &reads)?;
        let (places, emitted, output) = binder.output(&answer, &makes)?;
        let transcript = Arc::new(Transcript::new(&setup.label));

        Ok(Arc::new(Plan {
            module: self.clone(),
            batch_schemas: setup.inputs.clone(),
            setup,
            config,
            answer: Arc::new(answer),
            input,
            reads,
            makes,
            places,
            emitted,
            output,
            transcript,
            total_output: Arc::default(),
        }))
    }
}

impl Plan {
    /// The component.
    pub fn module(&self) -> &Module {
        &self.module
    }

    /// Its config as JSON, with secrets still references.
    pub fn config(&self) -> &Json {
        &self.config
    }

    /// Its limits.
    pub fn limits(&self) -> &Limits {
        &self.setup.limits
    }

    /// How its output rows relate to its input rows.
    pub fn shape(&self) -> Shape {
        self.answer.shape
    }

    /// How it may be run.
    pub fn run(&self) -> Run {
        self.answer.run
    }

    /// The columns whose values make a key, if it is keyed.
    pub fn keys(&self) -> &[String] {
        &self.answer.keys
    }

    /// The order in which the main input must arrive: by the keys, then as the component asked.
    pub fn order(&self) -> Vec<SortKey> {
        let keys = self.keys().iter().map(|column| SortKey {
            column: column.clone(),
            descending: false,
        });
        keys.chain(self.answer.order_by.iter().cloned()).collect()
    }

    /// The most rows of the main input that it gets in a call.
    pub(crate) fn batch_rows(&self) -> usize {
        self.answer.batch_rows.map_or(usize::MAX, usize::from)
    }

    /// The columns that it sees of input number `input`.
    pub fn reads(&self, input: usize) -> &SchemaRef {
        self.reads[input].enforcer.schema()
    }

    /// The columns that it makes.
    pub fn makes(&self) -> &Fields {
        &self.makes
    }

    /// The schema of [`crate::Emitted::Rows`], in which made columns may still be null.
    pub fn emitted_schema(&self) -> &SchemaRef {
        &self.emitted
    }

    /// The component's own contract on its output. The caller applies it, as only the caller can
    /// number the rows.
    pub fn output(&self) -> &Enforcer {
        &self.output
    }

    pub(crate) fn output_plan(&self) -> OutputPlan {
        OutputPlan {
            kind: self.module.manifest().kind,
            shape: self.shape(),
            limits: self.setup.limits,
            zone: self.setup.zone,
            makes: self.makes.clone(),
            places: self.places.clone(),
            emitted: Arc::clone(&self.emitted),
            total_output: Arc::clone(&self.total_output),
        }
    }

    pub(crate) fn surroundings(&self) -> Surroundings {
        let Setup { limits, grants, .. } = &self.setup;
        let transcript = Arc::clone(&self.transcript);
        Surroundings {
            limits: *limits,
            grants: grants.clone(),
            pool: Arc::new(Unlimited),
            transcript,
            seed: 0,
        }
    }

    pub(crate) fn open_request(&self, config: &Json) -> String {
        let table = |fields: &Fields| json!({"fields": describe_fields(fields)});
        let mut request = Binder {
            setup: &self.setup,
            manifest: self.module.manifest(),
        }
        .request(config);
        request["reads"] = self
            .reads
            .iter()
            .map(|reading| table(reading.enforcer.schema().fields()))
            .collect();
        request["makes"] = table(&self.makes);
        request.to_string()
    }

    pub(crate) fn check_input(&self, batch: &RecordBatch, rows_before: u64) -> Result<(), Error> {
        self.input.iter().try_for_each(|contract| {
            contract
                .apply(batch, rows_before)
                .map(drop)
                .map_err(Error::Violation)
        })
    }
}

impl Binder<'_> {
    fn request(&self, config: &Json) -> Json {
        let inputs: Vec<Json> = (0..self.setup.inputs.len())
            .map(|input| json!({"fields": describe_fields(&self.shown(input))}))
            .collect();
        let file = self.setup.first_file.as_deref().map(describe_file);
        json!({"config": config, "inputs": inputs, "file": file, "timezone": self.setup.zone.name()})
    }
}
