//! Rows that move without a commit, as for `host preview`.

use std::collections::BTreeSet;
use std::sync::Arc;

use airlock_dataflow::{Context, Pushdown, Result, Rows, Spool, Workspace};
use airlock_hocon::{Fault, Faults};
use airlock_project::{ComponentId, Dataset, DatasetKind, Project};
use futures::{StreamExt, stream};

use crate::job::Job;
use crate::journal::Journal;
use crate::plan::{Plan, Purpose, Substitutes};
use crate::stage::{Round, Stage, StageExecution, StageInputs};

pub(crate) async fn preview(
    project: &Arc<Project>,
    job: &Job,
    component: &str,
) -> Result<Rows, Faults> {
    let Some(id) = project.faults.keep(project.find(component)) else {
        return Err(project.refusal());
    };
    output(project, job, id, &mut Substitutes::default()).await
}

/// `id` and all that it needs, where nothing feeds the components whose rows are `given`.
pub(crate) fn needed_by(
    project: &Project,
    id: ComponentId,
    given: &Substitutes,
) -> BTreeSet<ComponentId> {
    let mut needed = BTreeSet::new();
    let mut pending = vec![id];
    while let Some(next) = pending.pop() {
        if needed.insert(next) {
            let links = &project.graph.links[next];
            pending.extend(&links.references);
            if !given.components.contains_key(&next) {
                pending.extend(&links.inputs);
            }
        }
    }
    needed
}

pub(crate) fn workspace_of(project: &Project) -> Result<Workspace, Fault> {
    Workspace::new(
        project.memory,
        &std::env::temp_dir(),
        project.pipeline.timezone,
    )
    .map_err(Fault::new)
}

async fn is_stored(dataset: &Dataset, project: &Project, workspace: &Workspace) -> Result<bool> {
    match dataset.kind {
        DatasetKind::Files => Ok(!project
            .tables
            .storage
            .find_any(&dataset.name)
            .await?
            .is_empty()),
        _ => Ok(dataset
            .stored_rows(&project.tables, workspace)
            .await?
            .is_some()),
    }
}

/// Adds to `given` what earlier sinks would write for `reader`, where that is not stored or must
/// not be read.
async fn add_unwritten(
    project: &Arc<Project>,
    job: &Job,
    reader: ComponentId,
    given: &mut Substitutes,
) -> Result<(), Faults> {
    let graph = &project.graph;
    for read in graph.datasets[reader]
        .iter()
        .filter(|read| read.kind != DatasetKind::Database)
    {
        let writes_it = |sink: &ComponentId| {
            graph.datasets[*sink]
                .iter()
                .any(|written| read.is_read_from(written))
        };
        let Some(writer) = graph.links[reader].writers.iter().copied().rfind(writes_it) else {
            continue;
        };
        if given.components.contains_key(&reader)
            || given.stand_ins.tables.contains_key(&read.address)
        {
            continue;
        }
        let workspace = workspace_of(project)?;
        let sink = project.name(writer);
        if !given.stand_ins.is_sealed
            && is_stored(read, project, &workspace)
                .await
                .map_err(Fault::new)?
        {
            tracing::info!(
                "{} is read as it is stored; a run would have `{sink}` write it first",
                read.name
            );
            continue;
        }
        let rows = Box::pin(output(project, job, writer, given)).await?;
        let rows = Spool::of(rows, &workspace)
            .await
            .at(format_args!("what `{sink}` would write"));
        let rows = Arc::new(rows.map_err(Fault::new)?);
        match read.kind {
            DatasetKind::Files => given.components.insert(reader, rows),
            _ => given.stand_ins.tables.insert(read.address.clone(), rows),
        };
    }
    Ok(())
}

/// The output of a component, with `given` rows in the place of others.
pub(crate) async fn output(
    project: &Arc<Project>,
    job: &Job,
    id: ComponentId,
    given: &mut Substitutes,
) -> Result<Rows, Faults> {
    for reader in needed_by(project, id, given) {
        add_unwritten(project, job, reader, given).await?;
    }
    let stage = Stage::alone(id, needed_by(project, id, given));
    let plan = Plan::make(
        project,
        &stage.members,
        Purpose::DryRun(given.clone()),
        job,
        None,
    )
    .await?;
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
