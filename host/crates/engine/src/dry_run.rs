//! Rows that move without a commit: `host preview` and `host test`.

use std::collections::{BTreeSet, HashMap};
use std::error::Error;
use std::sync::Arc;

use airlock_dataflow::{Pushdown, Rows};
use airlock_formats::diff_rows;
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::ComponentType;
use airlock_project::{ComponentId, Facilities, Project};
use arrow::array::RecordBatch;
use futures::{StreamExt, stream};

use crate::job::Job;
use crate::journal::Journal;
use crate::plan::{Plan, Purpose};
use crate::stage::{Round, Stage, StageExecution, StageInputs};
use crate::test_cases::{Case, StatedRows, read_cases};

/// How one of a pipeline's `tests` went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestOutcome {
    /// Its name.
    pub name: String,
    /// Why it failed, if it did.
    pub failure: Option<String>,
}

pub(crate) async fn preview(
    project: &Arc<Project>,
    job: &Job,
    component: &str,
) -> Result<Rows, Faults> {
    let Some(id) = project.faults.keep(project.find(component)) else {
        return Err(project.refusal());
    };
    output(project, job, id, HashMap::new()).await
}

/// `id` and all that it needs, where nothing feeds the components whose rows are `given`.
fn needed_by(
    project: &Project,
    id: ComponentId,
    given: &HashMap<ComponentId, RecordBatch>,
) -> BTreeSet<ComponentId> {
    let mut needed = BTreeSet::new();
    let mut pending = vec![id];
    while let Some(next) = pending.pop() {
        if needed.insert(next) {
            let links = &project.graph.links[next];
            pending.extend(&links.references);
            if !given.contains_key(&next) {
                pending.extend(&links.inputs);
            }
        }
    }
    needed
}

/// The output of a component, with `given` rows in the place of others.
async fn output(
    project: &Arc<Project>,
    job: &Job,
    id: ComponentId,
    given: HashMap<ComponentId, RecordBatch>,
) -> Result<Rows, Faults> {
    let stage = Stage::alone(id, needed_by(project, id, &given));
    let plan = Plan::make(project, &stage.members, Purpose::DryRun(given), job, None).await?;
    let journal = Journal::new(project, plan.run.date);
    let workspace = plan.run.workspace.clone();
    let schema = Arc::clone(&plan.node(id).schema);
    let round = Round::new(plan.into(), &journal, &job.stop, None);
    let execution = StageExecution::new(&round, &stage, StageInputs::default(), &workspace)
        .map_err(Fault::new)?;

    let guard = execution.guard();
    let opened = Arc::clone(&execution);
    let rows = Rows::deferred(&schema, async move {
        opened.open(id, &Pushdown::default()).await
    });
    let settled = stream::once(async move {
        let _stop_on_drop = guard;
        execution.settle().await
    });
    let late_failure = settled.filter_map(async |settled| settled.err().map(Err));
    Ok(Rows::new(&schema, rows.chain(late_failure)))
}

pub(crate) async fn test(facilities: &Facilities, job: &Job) -> Result<Vec<TestOutcome>, Faults> {
    let project = job.read_project(facilities)?;
    let cases = read_cases(&project);
    if cases.is_empty() && project.faults.count() == 0 {
        let help =
            "add `tests: [{ name: …, given { source: [rows] }, expect { component: [rows] } }]`";
        return Err(Fault::new(format!("{} has no `tests`", job.file.display()))
            .help(help)
            .into());
    }
    let mut outcomes = Vec::new();
    for mut case in project.refusal().into_result(Some(cases))? {
        // A case that expects only an error runs all that leads to a sink.
        if case.expect.is_empty() {
            let sinks = project
                .ids()
                .filter(|id| project.component(*id).component_type == ComponentType::Sink);
            case.expect.extend(sinks.map(|component| StatedRows {
                component,
                rows: Vec::new(),
            }));
        }
        let job = Job {
            date: case.date.or(job.date),
            ..job.clone()
        };
        let failure = why_failed(facilities, &job, &case).await;
        outcomes.push(TestOutcome {
            name: case.name,
            failure,
        });
    }
    Ok(outcomes)
}

async fn why_failed(facilities: &Facilities, job: &Job, case: &Case) -> Option<String> {
    let mut differences = Vec::new();
    let mut first_error = None;
    for expected in &case.expect {
        match compare(facilities, job, case, expected).await {
            Ok(difference) => differences.extend(difference),
            Err(error) => first_error = first_error.or(Some(error.to_string())),
        }
    }
    match (&case.error, first_error) {
        (Some(wanted), Some(found)) if found.contains(wanted) => None,
        (Some(wanted), Some(found)) => Some(format!("expected an error with {wanted:?}; {found}")),
        (Some(wanted), None) => Some(format!("expected an error with {wanted:?}; there was none")),
        (None, Some(found)) => Some(found),
        (None, None) if differences.is_empty() => None,
        (None, None) => Some(differences.join("\n")),
    }
}

/// How a component's rows differ from the `expected` ones, if they do.
async fn compare(
    facilities: &Facilities,
    job: &Job,
    case: &Case,
    expected: &StatedRows,
) -> Result<Option<String>, Box<dyn Error + Send + Sync>> {
    let project = job.read_project(facilities)?;
    let rows = output(&project, job, expected.component, case.given.clone()).await?;
    let schema = Arc::clone(rows.schema());
    let actual = arrow::compute::concat_batches(&schema, &rows.collect().await?)?;
    let difference = diff_rows(
        &expected.rows,
        &actual,
        case.ordered,
        project.pipeline.timezone,
    )?;
    let name = project.name(expected.component);
    Ok(difference.map(|difference| format!("`{name}`: {difference}")))
}
