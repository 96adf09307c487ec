//! `host test`: given rows in, expected rows out, and no stored table between them.

use std::error::Error;
use std::sync::Arc;

use airlock_contract::{Contract, canonical, parse_type, type_name};
use airlock_dataflow::BatchSource;
use airlock_formats::{batch_from_rows, diff_rows};
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::ComponentType;
use airlock_project::{ComponentId, Dataset, Project};
use arrow::datatypes::{Field, Fields, SchemaRef};

use crate::dry_run::{needed_by, output, workspace_of};
use crate::job::Job;
use crate::plan::{Plan, Purpose, Substitutes};
use crate::test_cases::{Case, StatedRows, read_cases};

type AnyError = Box<dyn Error + Send + Sync>;

/// How one of a pipeline's `tests` went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TestOutcome {
    /// Its name.
    pub name: String,
    /// Why it failed, if it did.
    pub failure: Option<String>,
}

pub(crate) async fn test(project: &Arc<Project>, job: &Job) -> Result<Vec<TestOutcome>, Faults> {
    let cases = read_cases(project);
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
        let failure = why_failed(project, &job, &case).await;
        outcomes.push(TestOutcome {
            name: case.name,
            failure,
        });
    }
    Ok(outcomes)
}

async fn why_failed(project: &Arc<Project>, job: &Job, case: &Case) -> Option<String> {
    let mut given = match substitutes(project, job, case).await {
        Ok(given) => given,
        Err(error) => return Some(error.to_string()),
    };
    let mut differences = Vec::new();
    let mut first_error = None;
    for expected in &case.expect {
        match compare(project, job, &mut given, expected, case.ordered).await {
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
    project: &Arc<Project>,
    job: &Job,
    given: &mut Substitutes,
    expected: &StatedRows,
    ordered: bool,
) -> Result<Option<String>, AnyError> {
    let rows = output(project, job, expected.component, given).await?;
    let schema = Arc::clone(rows.schema());
    let actual = arrow::compute::concat_batches(&schema, &rows.collect().await?)?;
    let difference = diff_rows(&expected.rows, &actual, ordered, project.pipeline.timezone)?;
    let name = project.name(expected.component);
    Ok(difference.map(|difference| format!("`{name}`: {difference}")))
}

/// The rows of `case`, in the types that a run would have.
async fn substitutes(
    project: &Arc<Project>,
    job: &Job,
    case: &Case,
) -> Result<Substitutes, AnyError> {
    let mut given = Substitutes::default();
    given.stand_ins.is_sealed = true;
    for StatedRows { component, rows } in &case.given {
        let planned = planned_schema(project, job, *component).await;
        let declared = project.component(*component).declared_output();
        let rows = typed(project, project.name(*component), rows, &declared, planned)?;
        given.components.insert(*component, rows);
    }
    for (table, rows) in &case.given_tables {
        let known = table_schema(project, job, table).await;
        let rows = typed(project, &table.name, rows, &Contract::default(), known)?;
        given.stand_ins.tables.insert(table.address.clone(), rows);
    }
    Ok(given)
}

/// The columns that a component has in a run, if its files and tables are there to show them. No
/// server is asked.
async fn planned_schema(project: &Arc<Project>, job: &Job, id: ComponentId) -> Option<SchemaRef> {
    let needed = needed_by(project, id, &Substitutes::default());
    if needed.iter().any(|id| {
        project.component(*id).component_type == ComponentType::Source
            && project.component(*id).has_server()
    }) {
        return None;
    }
    let plan = Plan::draft(
        project,
        &needed,
        Purpose::DryRun(Substitutes::default()),
        job,
        None,
    )
    .await;
    project.faults.take();
    Some(Arc::clone(&plan.ok()?.find_node(id)?.schema))
}

/// What the pipeline would write to `table`, or else the columns that it has.
async fn table_schema(project: &Arc<Project>, job: &Job, table: &Dataset) -> Option<SchemaRef> {
    let writer = project.ids().find(|id| {
        project.graph.datasets[*id]
            .iter()
            .any(|written| table.is_read_from(written))
    });
    if let Some(writer) = writer
        && let Some(schema) = planned_schema(project, job, writer).await
    {
        return Some(schema);
    }
    let stored = table
        .stored_rows(&project.tables, &workspace_of(project).ok()?)
        .await;
    Some(stored.ok()??.schema())
}

/// `rows` in the `declared` types, then in the `known` ones. Other columns are inferred.
fn typed(
    project: &Project,
    name: &str,
    rows: &[String],
    declared: &Contract,
    known: Option<SchemaRef>,
) -> Result<Arc<dyn BatchSource>, AnyError> {
    let zone = project.pipeline.timezone;
    if let Some(known) = known {
        let fields = known
            .fields()
            .iter()
            .map(|field| Field::new(field.name(), canonical(field.data_type()), true));
        let fields: Fields = fields
            .filter(|field| parse_type(&type_name(field.data_type())).is_ok())
            .collect();
        match batch_from_rows(
            rows,
            &Contract {
                fields,
                ..Contract::default()
            },
            zone,
        ) {
            Ok(batch) => return Ok(Arc::new(batch)),
            Err(error) => tracing::warn!(
                "the given rows of `{name}` lack the types that it has in a run, and keep their own: {error}"
            ),
        }
    }
    let batch = batch_from_rows(rows, declared, zone);
    Ok(Arc::new(batch.map_err(|error| {
        format!("the rows of `{name}`: {error}")
    })?))
}
