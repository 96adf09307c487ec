//! A pipeline's `tests`, as the file states them.

use airlock_formats::{batch_from_rows, read_rows};
use airlock_hocon::{Fault, Keys, Value};
use airlock_pipeline::Access;
use airlock_project::{ComponentId, Dataset, Project};
use chrono::NaiveDate;

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) date: Option<NaiveDate>,
    pub(crate) given: Vec<StatedRows>,
    /// Each row is a JSON object.
    pub(crate) given_tables: Vec<(Dataset, Vec<String>)>,
    pub(crate) expect: Vec<StatedRows>,
    pub(crate) ordered: bool,
    /// A part of the error that is expected.
    pub(crate) error: Option<String>,
}

/// What a case's `given` holds.
#[derive(Default)]
struct Given {
    components: Vec<StatedRows>,
    tables: Vec<(Dataset, Vec<String>)>,
}

/// Rows for one component.
pub(crate) struct StatedRows {
    pub(crate) component: ComponentId,
    /// Each as a JSON object.
    pub(crate) rows: Vec<String>,
}

/// What is wrong with them joins the project's faults.
pub(crate) fn read_cases(project: &Project) -> Vec<Case> {
    let faults = &project.faults;
    let listed = project
        .pipeline
        .tests
        .iter()
        .filter_map(|tests| faults.keep(tests.list()));
    let keys = listed
        .flatten()
        .map(|case| Keys::new(case, "an entry of `tests`", faults));
    keys.filter_map(|keys| read_case(project, keys)).collect()
}

fn read_case(project: &Project, mut keys: Keys<'_>) -> Option<Case> {
    let given = keys
        .optional("given", |value| read_given(project, value))
        .unwrap_or_default();
    let error = keys.optional("expect_error", Value::string);
    let ordered = keys.flag("ordered", false);
    let date = keys.optional("date", |value| {
        value.converted("a date such as 2024-01-15", |text| text.parse().ok())
    });
    let expect = match error {
        Some(_) => keys.optional("expect", |value| read_expected(project, value)),
        None => keys.required("expect", |value| read_expected(project, value)),
    };
    Some(Case {
        name: keys.required("name", Value::string)?,
        date,
        given: given.components,
        given_tables: given.tables,
        expect: expect.unwrap_or_default(),
        ordered,
        error,
    })
}

fn read_stated(project: &Project, value: &Value) -> Result<Vec<StatedRows>, Fault> {
    let mut stated = Vec::new();
    for (name, entry) in value.object()? {
        let origin = Some(entry.key.clone());
        let component = project
            .find(name)
            .map_err(|fault| Fault { origin, ..fault })?;
        stated.push(StatedRows {
            component,
            rows: read_rows(&entry.value)?,
        });
    }
    Ok(stated)
}

/// The table `name`, if some component reads it.
fn read_table(project: &Project, name: &str) -> Option<Dataset> {
    let table = Dataset::table(name, Access::Read, &project.tables)?;
    let mut mentioned = project.ids().flat_map(|id| &project.graph.datasets[id]);
    mentioned
        .any(|other| other.access == Access::Read && other.address == table.address)
        .then_some(table)
}

fn read_given(project: &Project, value: &Value) -> Result<Given, Fault> {
    let mut given = Given::default();
    // A table's name has dots, so it may be nested.
    for (name, listed) in value.flattened()? {
        let rows = read_rows(listed)?;
        match (project.find(&name), read_table(project, &name)) {
            (Ok(component), _) => {
                let declared = project.component(component).declared_output();
                if !rows.is_empty() {
                    let batch = batch_from_rows(&rows, &declared, project.pipeline.timezone);
                    batch
                        .map_err(|error| listed.fault(format!("the rows of `{name}`: {error}")))?;
                }
                given.components.push(StatedRows { component, rows });
            }
            (_, Some(table)) => given.tables.push((table, rows)),
            (Err(fault), None) => {
                let message =
                    format!("there is no component `{name}`, and none reads such a table");
                return Err(Fault {
                    message,
                    origin: Some(listed.origin.clone()),
                    ..fault
                });
            }
        }
    }
    Ok(given)
}

fn read_expected(project: &Project, value: &Value) -> Result<Vec<StatedRows>, Fault> {
    let expected = read_stated(project, value)?;
    if expected.is_empty() {
        return Err(value.expected("rows for some component"));
    }
    Ok(expected)
}
