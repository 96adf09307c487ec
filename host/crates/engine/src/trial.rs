//! Rows that move without a commit: `host preview` and `host test`.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use airlock_dataflow::{Pushdown, Rows};
use airlock_formats::{batch_from_rows, diff_rows, read_rows};
use airlock_hocon::{Fault, Keys, Value};
use arrow::array::RecordBatch;
use chrono::NaiveDate;
use futures::StreamExt;

use crate::plan::{Plan, Project, Purpose};
use crate::run::{Flow, Journal, Run};
use crate::{Engine, Job, Refusal};

/// The output of component `number`, with `given` rows in the place of others.
async fn output(
    project: Arc<Project>,
    job: &Job,
    number: usize,
    given: HashMap<usize, RecordBatch>,
) -> Result<Rows, Refusal> {
    let (mut members, mut pending) = (BTreeSet::new(), vec![number]);
    while let Some(next) = pending.pop() {
        let links = &project.graph.links[next];
        if members.insert(next) {
            pending.extend(
                links
                    .references
                    .iter()
                    .chain(links.inputs.iter().filter(|_| !given.contains_key(&next))),
            );
        }
    }
    let plan = Plan::make(&project, &members, Purpose::Trial(given), job, None).await?;
    let journal = Arc::new(Journal::new(&plan.project, plan.date));
    let (workspace, run) = (
        plan.workspace.clone(),
        Run::new(plan, &journal, &job.stop, None),
    );
    let flow = Flow::new(
        &run,
        &members,
        HashMap::new(),
        Default::default(),
        &workspace,
    );
    let (rows, guard) = (flow.open(number, Pushdown::default()), flow.guard());
    let schema = Arc::clone(rows.schema());
    let settled = futures::stream::once(async move {
        let _stop_on_drop = guard;
        flow.settle().await
    });
    Ok(Rows::new(
        &schema,
        rows.chain(settled.filter_map(async |settled| settled.err().map(Err))),
    ))
}

pub(crate) async fn preview(engine: &Engine, job: &Job, component: &str) -> Result<Rows, Refusal> {
    let project = Project::read(engine, job)?;
    let Some(number) = project.faults.keep(project.number_of(component)) else {
        return Err(project.refusal());
    };
    output(project, job, number, HashMap::new()).await
}

/// How one of a pipeline's `tests` went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestOutcome {
    /// Its name.
    pub name: String,
    /// Why it failed, if it did.
    pub failure: Option<String>,
}

struct Case {
    name: String,
    date: Option<NaiveDate>,
    given: HashMap<usize, RecordBatch>,
    expect: Vec<(usize, Vec<String>)>,
    ordered: bool,
    error: Option<String>,
}

/// Rows for each of some components.
fn rows_by_component(project: &Project, value: &Value) -> Result<Vec<(usize, Vec<String>)>, Fault> {
    let entry = |(name, entry): (&String, &airlock_hocon::Entry)| {
        Ok((
            project.number_of(name).map_err(|fault| Fault {
                origin: Some(entry.key.clone()),
                ..fault
            })?,
            read_rows(&entry.value)?,
        ))
    };
    value.object()?.iter().map(entry).collect()
}

fn read_case(project: &Project, keys: &mut Keys<'_>) -> Option<Case> {
    let batch = |value: &Value, (number, rows): (usize, Vec<String>)| {
        let component = &project.pipeline.components[number];
        let declared = component.declared_output();
        let batch = batch_from_rows(&rows, &declared, project.pipeline.timezone);
        Ok((
            number,
            batch.map_err(|error| {
                value.fault(format!("the rows of `{}`: {error}", component.name.value))
            })?,
        ))
    };
    let given = keys.optional("given", |value| {
        rows_by_component(project, value)?
            .into_iter()
            .map(|rows| batch(value, rows))
            .collect()
    });
    let (error, ordered) = (
        keys.optional("expect_error", Value::string),
        keys.flag("ordered", false),
    );
    let date = keys.optional("date", |value| {
        value.converted("a date such as 2024-01-15", |text| text.parse().ok())
    });
    let read = |value: &Value| {
        Some(rows_by_component(project, value)?)
            .filter(|all| !all.is_empty())
            .ok_or_else(|| value.expected("rows for some component"))
    };
    let expect = if error.is_some() {
        keys.optional("expect", read)
    } else {
        keys.required("expect", read)
    };
    Some(Case {
        name: keys.required("name", Value::string)?,
        date,
        given: given.unwrap_or_default(),
        expect: expect.unwrap_or_default(),
        ordered,
        error,
    })
}

fn read_cases(project: &Project) -> Vec<Case> {
    let listed = project
        .pipeline
        .tests
        .iter()
        .filter_map(|tests| project.faults.keep(tests.list()))
        .flatten();
    listed
        .filter_map(|case| {
            read_case(
                project,
                &mut Keys::new(case, "an entry of `tests`", &project.faults),
            )
        })
        .collect()
}

/// Finds the faults in `tests`.
pub(crate) fn check_tests(project: &Project) {
    read_cases(project);
}

pub(crate) async fn test(engine: &Engine, job: &Job) -> Result<Vec<TestOutcome>, Refusal> {
    let project = Project::read(engine, job)?;
    let cases = read_cases(&project);
    if cases.is_empty() && project.faults.count() == 0 {
        let help =
            "add `tests: [{ name: …, given { source: [rows] }, expect { component: [rows] } }]`";
        return Err(Fault::new(format!("{} has no `tests`", job.file.display()))
            .help(help)
            .into());
    }
    let sinks = project
        .pipeline
        .components
        .iter()
        .enumerate()
        .filter(|(_, c)| c.component_type == airlock_pipeline::ComponentType::Sink);
    let sinks: Vec<(usize, Vec<String>)> = sinks.map(|(number, _)| (number, Vec::new())).collect();
    let mut outcomes = Vec::new();
    for case in project.refusal().into_result(Some(cases))? {
        let job = Job {
            date: case.date.or(job.date),
            ..job.clone()
        };
        let (mut differences, mut error) = (Vec::new(), None);
        for (number, rows) in if case.expect.is_empty() {
            &sinks
        } else {
            &case.expect
        } {
            match compare(engine, &job, &case, *number, rows).await {
                Ok(difference) => differences.extend(difference),
                Err(message) => error = error.or(Some(message)),
            }
        }
        let failure = match (&case.error, error) {
            (Some(wanted), Some(found)) if found.contains(wanted) => None,
            (Some(wanted), found) => Some(format!(
                "expected an error with {wanted:?}; {}",
                found.unwrap_or_else(|| "there was none".into())
            )),
            (None, found) => found.or((!differences.is_empty()).then(|| differences.join("\n"))),
        };
        outcomes.push(TestOutcome {
            name: case.name,
            failure,
        });
    }
    Ok(outcomes)
}

async fn compare(
    engine: &Engine,
    job: &Job,
    case: &Case,
    number: usize,
    expected: &[String],
) -> Result<Option<String>, String> {
    let project = Project::read(engine, job).map_err(|refusal| refusal.to_string())?;
    let (name, zone) = (
        project.pipeline.components[number].name.value.clone(),
        project.pipeline.timezone,
    );
    let rows = output(project, job, number, case.given.clone())
        .await
        .map_err(|refusal| refusal.to_string())?;
    let schema = Arc::clone(rows.schema());
    let batches = rows
        .collect()
        .await
        .map_err(|failure| failure.to_string())?;
    let actual =
        arrow::compute::concat_batches(&schema, &batches).map_err(|error| error.to_string())?;
    Ok(diff_rows(expected, &actual, case.ordered, zone)
        .map_err(|error| error.to_string())?
        .map(|difference| format!("`{name}`: {difference}")))
}
