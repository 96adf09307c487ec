//! `host component vet`.

use std::path::Path;

use airlock_contract::{Mismatch, parse_type};
use airlock_distribution::{Outcome as Verdict, Trial};
use airlock_hocon::{Origin, Value};
use airlock_sandbox::{Error, Folder, Grants, Kind, Limits, Module, Power, Run};
use arrow::array::RecordBatch;
use arrow::datatypes::Fields;
use arrow::datatypes::{DataType, Field, FieldRef, Schema};

use crate::Case;
use crate::drive::{Inputs, Outcome, Pace};
use crate::generate::{FLAVOURS, generate};

/// Configs that generated data is tried with.
const MOST_CONFIGS: usize = 4;
/// For each power, the start of the imports that it takes.
const IMPORTS: [(Power, &str); 5] = [
    (Power::Read, "wasi:filesystem/"),
    (Power::Write, "wasi:filesystem/"),
    (Power::Http, "airlock:pipeline/http"),
    (Power::Clock, "wasi:clocks/"),
    (Power::Random, "wasi:random/"),
];

struct Vetter<'a> {
    module: &'a Module,
    grants: Grants,
    trials: Vec<Trial>,
}

/// Tries `module` on its `cases` and on generated data, with none of the cases' own grants or
/// limits.
pub async fn vet(module: &Module, cases: &[Case]) -> Vec<Trial> {
    let scratch = tempfile::tempdir().ok();
    let mut vetter = Vetter {
        module,
        grants: harmless_grants(module, scratch.as_ref().map(|folder| folder.path())),
        trials: Vec::new(),
    };
    vetter.note(
        "interface",
        Verdict::Passed,
        format!(
            "it is valid WebAssembly, and a {} of airlock:pipeline@1.0.0",
            module.manifest().kind
        ),
    );
    vetter.imports();
    for case in cases {
        vetter.case(case).await;
    }
    let mut seeds: Vec<Inputs> = Vec::new();
    for case in cases.iter().filter(|case| !case.expects_error()) {
        let inputs = vetter.confined(&case.inputs);
        vetter.data("its own input", &inputs).await;
        if seeds.len() < MOST_CONFIGS
            && seeds
                .iter()
                .all(|seed| seed.config.to_json() != inputs.config.to_json())
        {
            seeds.push(inputs);
        }
    }
    if seeds.is_empty() {
        vetter.note(
            "test cases",
            Verdict::NotTried,
            "it has no test case that gives an output",
        );
        seeds.push(vetter.guessed_inputs());
    }
    for seed in seeds {
        vetter.generated(&seed).await;
    }
    vetter.trials
}

/// Each power that it declares, on nothing: an empty folder, and an origin that is never looked up,
/// as any other is refused first.
fn harmless_grants(module: &Module, scratch: Option<&Path>) -> Grants {
    let powers = &module.manifest().powers;
    let mut grants = Grants {
        clock: powers.contains(&Power::Clock),
        random: powers.contains(&Power::Random),
        ..Grants::default()
    };
    let folder = scratch.map(|path| Folder {
        name: "scratch".into(),
        path: path.to_owned(),
    });
    if powers.contains(&Power::Read) {
        grants.read.extend(folder.clone());
    }
    if powers.contains(&Power::Write) {
        grants.write.extend(folder);
    }
    // A URL of this scheme has an origin that equals no other.
    if powers.contains(&Power::Http)
        && let Ok(nowhere) = "vetting:nowhere".parse()
    {
        grants.http.push(nowhere);
    }
    grants
}

impl Vetter<'_> {
    fn note(&mut self, name: impl Into<String>, outcome: Verdict, detail: impl Into<String>) {
        let trial = Trial {
            name: name.into(),
            outcome,
            detail: detail.into(),
        };
        if !self
            .trials
            .iter()
            .any(|known| (&known.name, &known.detail) == (&trial.name, &trial.detail))
        {
            self.trials.push(trial);
        }
    }

    fn declares(&self, powers: &[Power]) -> bool {
        powers
            .iter()
            .any(|power| self.module.manifest().powers.contains(power))
    }

    fn imports(&mut self) {
        let mut findings = Vec::new();
        for (power, start) in IMPORTS {
            match (
                self.declares(&[power]),
                self.module
                    .imports()
                    .iter()
                    .any(|import| import.starts_with(start)),
            ) {
                (true, true) => findings.push(format!("{power} is declared and imported")),
                (true, false) => findings.push(format!(
                    "{power} is declared, but nothing that uses it is imported"
                )),
                (false, true) => findings.push(format!(
                    "{power} is imported but not declared, so it has no effect"
                )),
                (false, false) => {}
            }
        }
        self.note(
            "imports",
            Verdict::Passed,
            if findings.is_empty() {
                "it neither imports nor declares a power".into()
            } else {
                findings.join("; ")
            },
        );
    }

    fn confined(&self, inputs: &Inputs) -> Inputs {
        Inputs {
            grants: Grants {
                columns: inputs.grants.columns.clone(),
                ..self.grants.clone()
            },
            limits: Limits::default(),
            ..inputs.clone()
        }
    }

    async fn case(&mut self, case: &Case) {
        let name = format!("test case \"{}\"", case.name());
        let needs_more = self.declares(&[Power::Read, Power::Write])
            || (self.declares(&[Power::Http]) && !case.has_mocks());
        match case
            .test_with(self.module, self.confined(&case.inputs))
            .await
        {
            Ok(()) => self.note(name, Verdict::Passed, "as expected"),
            Err(_) if needs_more => self.note(
                name,
                Verdict::NotTried,
                "it may need real files or a server, which vetting does not grant",
            ),
            Err(difference) => self.note(name, Verdict::Failed, difference),
        }
    }

    /// With no case: no config, and the input of its manifest or else one column.
    fn guessed_inputs(&self) -> Inputs {
        let stated = self
            .module
            .manifest()
            .input_schema
            .as_ref()
            .map(|contract| contract.fields.clone());
        let fields = stated.unwrap_or_else(|| {
            vec![arrow::datatypes::Field::new(
                "id",
                arrow::datatypes::DataType::Int64,
                true,
            )]
            .into()
        });
        let takes_rows = matches!(
            self.module.manifest().kind,
            Kind::Transformation | Kind::Sink
        );
        let tables = takes_rows
            .then(|| {
                arrow::array::RecordBatch::new_empty(arrow::datatypes::Schema::new(fields).into())
            })
            .into_iter()
            .collect();
        let config = Value::empty(&Origin::named("an empty config"));
        let event =
            serde_json::json!({"event": "pipeline_start", "pipeline": "vetting", "run_id": "0"});
        Inputs {
            config,
            limits: Limits::default(),
            grants: self.grants.clone(),
            tables,
            file: Default::default(),
            event,
        }
    }

    /// The main input's columns as the component's contract has them.
    async fn contract(&self, seed: &Inputs) -> Result<Fields, Error> {
        let mut seed = seed.clone();
        let plan = match (seed.plan(self.module).await, seed.tables.first()) {
            // With no case to show them, the mismatch itself tells which columns it reads.
            (
                Err(Error::Mismatch {
                    side: "input",
                    mismatch,
                }),
                Some(main),
            ) => {
                seed.tables[0] = with_missing_columns(main, &mismatch);
                seed.plan(self.module).await?
            }
            (planned, _) => planned?,
        };
        let own = self.module.manifest().input_schema.as_ref();
        let mut contracts = Vec::from_iter(own.map(|contract| &contract.fields));
        contracts.push(plan.reads(0).fields());
        let columns = seed.tables[0].schema_ref().fields().iter();
        Ok(columns.map(|field| strictest(field, &contracts)).collect())
    }

    async fn generated(&mut self, seed: &Inputs) {
        match self.module.manifest().kind {
            Kind::Hook => {
                self.data(
                    "an event with no details",
                    &Inputs {
                        event: self.guessed_inputs().event,
                        ..seed.clone()
                    },
                )
                .await
            }
            Kind::Source => {
                let files = [
                    ("an empty file", Vec::new()),
                    (
                        "a file that is cut short",
                        seed.file[..seed.file.len() / 2].to_vec(),
                    ),
                    ("a file of all byte values", (0..=255).collect()),
                ];
                for (name, file) in files {
                    self.data(
                        name,
                        &Inputs {
                            file: file.into(),
                            ..seed.clone()
                        },
                    )
                    .await;
                }
            }
            Kind::Transformation | Kind::Sink => {
                let fields = self.contract(seed).await;
                for (name, flavour) in FLAVOURS {
                    match fields.as_ref().map(|fields| generate(fields, flavour)) {
                        Ok(Ok(main)) => {
                            self.data(
                                name,
                                &Inputs {
                                    tables: [&[main], &seed.tables[1..]].concat(),
                                    ..seed.clone()
                                },
                            )
                            .await
                        }
                        Ok(Err(error)) => {
                            self.note("generated data", Verdict::NotTried, error.to_string())
                        }
                        Err(error) => self.trouble("generated data", error),
                    }
                }
            }
        }
    }

    /// A failure that the component itself reports is a fair answer to odd data. A crash or a
    /// broken rule is not.
    fn trouble(&mut self, name: &str, error: &Error) {
        match error {
            Error::Config(_) => self.note(
                name,
                Verdict::NotTried,
                "it needs a config; give it a test case that has one",
            ),
            Error::Denied(_) if self.declares(&[Power::Http]) => self.note(
                name,
                Verdict::NotTried,
                "it calls a server, which vetting does not grant",
            ),
            Error::Trap(_) if self.declares(&[Power::Read, Power::Write]) => self.note(
                name,
                Verdict::NotTried,
                format!("with an empty folder granted, {error}"),
            ),
            Error::Failed { message, .. } => self.note(
                name,
                Verdict::Passed,
                format!(
                    "it refused them with a message: {}",
                    airlock_text::shortened(message, 200)
                ),
            ),
            other => self.note(name, Verdict::Failed, other.to_string()),
        }
    }

    /// Runs it on `inputs`, then again, then in other batches and instances.
    async fn data(&mut self, name: &str, inputs: &Inputs) {
        let first = match inputs.run(self.module, Pace::Whole).await {
            Ok(outcome) => outcome,
            Err(error) => return self.trouble(name, &error),
        };
        self.note(name, Verdict::Passed, "its output kept its contract");
        if self.declares(&[Power::Clock, Power::Random]) {
            return self.note(
                "repeatability",
                Verdict::NotTried,
                "it declares the clock or randomness",
            );
        }
        self.compare("repeatability", "a second run", inputs, Pace::Whole, &first)
            .await;
        let stateless = inputs
            .plan(self.module)
            .await
            .is_ok_and(|plan| plan.run() == Run::Stateless);
        if self.module.manifest().kind == Kind::Transformation && inputs.tables[0].num_rows() > 1 {
            for size in [1, 7] {
                self.compare(
                    "other batch sizes",
                    "smaller batches",
                    inputs,
                    Pace::Batches(size),
                    &first,
                )
                .await;
            }
            if stateless {
                let size = inputs.tables[0].num_rows().div_ceil(4);
                self.compare(
                    "stateless, as it declares",
                    "rows shared among instances",
                    inputs,
                    Pace::Instances(size),
                    &first,
                )
                .await;
            }
        }
    }

    async fn compare(
        &mut self,
        name: &str,
        change: &str,
        inputs: &Inputs,
        pace: Pace,
        first: &Outcome,
    ) {
        match inputs.run(self.module, pace).await {
            Ok(outcome) if outcome == *first => self.note(
                name,
                Verdict::Passed,
                format!("{change} gave the same output"),
            ),
            Ok(_) => self.note(
                name,
                Verdict::Failed,
                format!(
                    "{change} gave another output: it keeps state that its plan does not declare"
                ),
            ),
            Err(error) => self.note(name, Verdict::Failed, format!("with {change}, {error}")),
        }
    }
}

/// No rows, in the columns of `batch` and those that `mismatch` misses in it.
fn with_missing_columns(batch: &RecordBatch, mismatch: &Mismatch) -> RecordBatch {
    let mut fields = batch.schema_ref().fields().to_vec();
    for difference in &mismatch.0 {
        let data_type = parse_type(&difference.expected).unwrap_or(DataType::Utf8);
        fields.push(Field::new(&difference.column, data_type, true).into());
    }
    RecordBatch::new_empty(Schema::new(fields).into())
}

/// `field` as `contracts` state it. One that forbids nulls wins.
fn strictest(field: &FieldRef, contracts: &[&Fields]) -> FieldRef {
    let stated = contracts
        .iter()
        .filter_map(|fields| Some(fields.find(field.name())?.1));
    stated
        .min_by_key(|stated| stated.is_nullable())
        .unwrap_or(field)
        .clone()
}
