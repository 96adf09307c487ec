use std::path::Path;
use std::sync::Arc;

use airlock_contract::{Contract, Tz};
use airlock_formats::{batch_from_rows, diff_rows, read_rows};
use airlock_hocon::{Fault, Faults, Keys, Origin, Value};
use airlock_pipeline::{GrantSettings, LimitSettings, Located};
use airlock_sandbox::{Folder, Grants, Kind, Limits, Module};
use arrow::array::RecordBatch;

use crate::drive::{Inputs, Outcome, Pace};
use crate::mock_server::{Exchange, MockServer};
use crate::own_folder::CaseFolder;
use crate::{Author, Project};

const FILE: &str = "tests.conf";

/// What a component is given, and what should come of it.
#[derive(Clone)]
pub struct Case {
    name: String,
    pub(crate) inputs: Inputs,
    rows: Option<Vec<String>>,
    file: Option<Vec<u8>>,
    /// With any of these, it reaches no network.
    exchanges: Vec<Exchange>,
    rejected: Vec<u64>,
    error: Option<String>,
}

fn read_grants(stated: &GrantSettings, folder: &Path) -> Grants {
    Grants {
        columns: stated.columns.as_deref().map(values_of),
        read: folders_in(folder, &stated.read),
        write: folders_in(folder, &stated.write),
        http: values_of(&stated.http),
        clock: stated.clock,
        random: stated.random,
    }
}

fn values_of<T: Clone>(stated: &[Located<T>]) -> Vec<T> {
    stated.iter().map(|each| each.value.clone()).collect()
}

fn folders_in(base: &Path, names: &[Located<String>]) -> Vec<Folder> {
    let folders = names.iter().map(|name| Folder {
        name: name.value.clone(),
        path: base.join(&name.value),
    });
    folders.collect()
}

/// The folder whose `tests.conf` is for the component at `path`. It is not if the folder is the
/// project of another component.
fn folder_with_cases(path: &Path, author: Author) -> Option<&Path> {
    let folder = path.parent().filter(|folder| folder.join(FILE).is_file())?;
    match Project::read_by(folder, author) {
        Ok(project) if project.output().file_name() != path.file_name() => None,
        _ => Some(folder),
    }
}

/// The main input, and then the side inputs.
fn read_tables(keys: &mut Keys<'_>, module: &Module) -> Vec<RecordBatch> {
    let declared = match keys.get("input_schema") {
        Some(value) => Contract::read(value, keys.faults()),
        None => module.manifest().input_schema.clone().unwrap_or_default(),
    };
    let main = keys.required("input", |value| read_table(value, &declared));
    let sides = keys.optional("side_inputs", |value| {
        let sides = value.list()?.into_iter();
        sides
            .map(|side| read_table(side, &Contract::default()))
            .collect::<Result<Vec<_>, _>>()
    });
    main.into_iter().chain(sides.unwrap_or_default()).collect()
}

fn read_limits(stated: LimitSettings) -> Limits {
    let default = Limits::default();
    Limits {
        memory: stated.memory.map_or(default.memory, |limit| limit.value),
        timeout: stated.timeout.map_or(default.timeout, |limit| limit.value),
        output: stated.output.map_or(default.output, |limit| limit.value),
        output_rows: stated
            .output_rows
            .map_or(default.output_rows, |limit| limit.value),
        ..default
    }
}

fn read_table(value: &Value, declared: &Contract) -> Result<RecordBatch, Fault> {
    batch_from_rows(&read_rows(value)?, declared, Tz::UTC).map_err(|error| {
        value.fault(
            error
                .to_string()
                .replace("`output_schema`", "`input_schema`"),
        )
    })
}

/// The text of `key`, or the bytes of the file that `KEY_from` names.
fn read_bytes(keys: &mut Keys<'_>, key: &str, folder: Option<CaseFolder<'_>>) -> Option<Vec<u8>> {
    let text = keys.optional(key, Value::string).map(String::into_bytes);
    let Some(folder) = folder else {
        return text;
    };
    let from_file = keys.optional(&format!("{key}_from"), |name| {
        if text.is_some() {
            return Err(name.fault(format!("a case has `{key}` or `{key}_from`, not both")));
        }
        folder.read_file(name)
    });
    text.or(from_file)
}

fn describe_difference(wanted: &[u8], found: &[u8]) -> String {
    if let (Ok(wanted), Ok(found)) = (str::from_utf8(wanted), str::from_utf8(found)) {
        let wanted = airlock_text::shortened(wanted, 2_000);
        let found = airlock_text::shortened(found, 2_000);
        return format!("- expected, + found\n- {wanted:?}\n+ {found:?}");
    }
    let same = wanted
        .iter()
        .zip(found)
        .take_while(|(left, right)| left == right);
    format!(
        "the file has {} bytes and should have {}; they first differ at offset {}",
        found.len(),
        wanted.len(),
        same.count()
    )
}

impl Case {
    /// The cases in a module's manifest, and those of the `tests.conf` beside its file unless that
    /// is another project's.
    pub fn all_of(module: &Module, path: Option<&Path>) -> Result<Vec<Self>, Faults> {
        Self::all_by(module, path, Author::Trusted)
    }

    /// Like [`Self::all_of`], for a component by `author`.
    pub fn all_by(
        module: &Module,
        path: Option<&Path>,
        author: Author,
    ) -> Result<Vec<Self>, Faults> {
        let faults = Faults::default();
        let mut cases = Vec::new();
        for example in &module.manifest().examples {
            let example = Value::from_json(example, &Origin::named("its manifest"));
            let mut keys = Keys::new(&example, "an example", &faults);
            // With no folder, a case has no grants: a component does not get to grant itself
            // anything.
            cases.extend(Self::read(&mut keys, module, None));
        }
        if let Some(path) = path.and_then(|path| folder_with_cases(path, author)) {
            let document = author.read(path, FILE)?;
            let mut keys = Keys::new(&document.root, FILE, &faults);
            for free in &document.referenced {
                keys.get(free);
            }
            keys.need("cases");
            let folder = CaseFolder { path, author };
            cases.extend(keys.each("cases", |keys| Self::read(keys, module, Some(folder))));
        }
        faults.into_result(Some(cases))
    }

    fn read(keys: &mut Keys<'_>, module: &Module, folder: Option<CaseFolder<'_>>) -> Option<Self> {
        let manifest = module.manifest();
        let config = keys
            .get("config")
            .cloned()
            .unwrap_or_else(|| Value::empty(&keys.value().origin));
        let mut inputs = Inputs {
            config,
            limits: Limits::default(),
            grants: Grants::default(),
            tables: Vec::new(),
            file: Default::default(),
            event: Default::default(),
        };
        if let Some(folder) = folder {
            inputs.limits = keys
                .nested("limits")
                .map(|mut keys| read_limits(LimitSettings::read(&mut keys)))
                .unwrap_or_default();
            inputs.grants = keys
                .nested("grants")
                .map(|mut keys| read_grants(&GrantSettings::read(&mut keys), folder.path))
                .unwrap_or_default();
        }
        let error = keys.optional("expect_error", Value::string);
        let mut rows = None;
        let mut file = None;
        let rejected = keys
            .optional("expect_rejected", |value| {
                value.list()?.into_iter().map(Value::count).collect()
            })
            .unwrap_or_default();
        match manifest.kind {
            Kind::Source => {
                inputs.file = read_bytes(keys, "file", folder).unwrap_or_default().into()
            }
            Kind::Hook => inputs.event = keys.need("event").map(Value::to_json).unwrap_or_default(),
            Kind::Transformation | Kind::Sink => inputs.tables = read_tables(keys, module),
        }
        match manifest.kind {
            Kind::Source | Kind::Transformation if error.is_none() => {
                rows = keys.required("expect", read_rows)
            }
            Kind::Sink if error.is_none() => file = read_bytes(keys, "expect_file", folder),
            _ => {}
        }
        Some(Self {
            exchanges: keys.each("http", |keys| Exchange::read(keys, folder)),
            name: keys.required("name", Value::string)?,
            inputs,
            rows,
            file,
            rejected,
            error,
        })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn expects_error(&self) -> bool {
        self.error.is_some()
    }

    /// Runs it. The error says how the outcome differs.
    pub async fn test(&self, module: &Module) -> Result<(), String> {
        self.test_with(module, self.inputs.clone()).await
    }

    pub(crate) fn has_mocks(&self) -> bool {
        !self.exchanges.is_empty()
    }

    /// Like [`Self::test`], with the grants and limits of `inputs`.
    pub(crate) async fn test_with(
        &self,
        module: &Module,
        mut inputs: Inputs,
    ) -> Result<(), String> {
        let server = Arc::new(MockServer::new(&self.exchanges));
        let mut module = module.clone();
        if self.has_mocks() {
            // These origins are granted only together with the mock, which stands in for them all.
            module = module.with_http_mock(server.clone());
            inputs.grants.http = self
                .exchanges
                .iter()
                .map(|exchange| exchange.url.clone())
                .collect();
        }
        let outcome = inputs.run(&module, Pace::Whole).await;
        self.judge(outcome.map_err(|error| error.to_string()))?;
        server.check_all_used()
    }

    fn judge(&self, outcome: Result<Outcome, String>) -> Result<(), String> {
        let outcome = match (&self.error, outcome) {
            (Some(wanted), Err(found)) if found.contains(wanted) => return Ok(()),
            (Some(wanted), found) => {
                return Err(format!(
                    "expected an error with {wanted:?}; {}",
                    found.err().unwrap_or_else(|| "there was none".into())
                ));
            }
            (None, found) => found?,
        };
        if let Some(wanted) = self.file.as_ref().filter(|wanted| **wanted != outcome.file) {
            return Err(describe_difference(wanted, &outcome.file));
        } else if outcome.rejected != self.rejected {
            return Err(format!(
                "it rejected the rows {:?}, and `expect_rejected` is {:?}",
                outcome.rejected, self.rejected
            ));
        }
        let difference = self
            .rows
            .as_ref()
            .map(|rows| diff_rows(rows, &outcome.rows, true, Tz::UTC))
            .transpose()
            .map_err(|error| error.to_string())?;
        difference.flatten().map_or(Ok(()), Err)
    }
}
