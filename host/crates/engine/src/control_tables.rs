//! Reads the control tables of a pipeline's `for_each`, and then the pipeline.

use std::sync::Arc;

use airlock_formats::rows_of;
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{ControlRow, MOST_CONTROL_ROWS, Pipeline, PipelineFile};
use airlock_project::{Facilities, Project, ProjectOptions};
use futures::TryStreamExt;

use crate::ceilings::Deadline;
use crate::dry_run::output;
use crate::job::Job;
use crate::plan::Substitutes;

/// Like [`Job::read_project`], with the components that come from control tables. If one cannot be
/// read, that is a fault of the project, so that its hooks are told.
pub(crate) async fn load_project(
    job: &Job,
    facilities: &Facilities,
) -> Result<Arc<Project>, Faults> {
    let policy = job.read_policy(facilities)?;
    let faults = Faults::default();
    let Some(file) = PipelineFile::load(job.source(), &job.overrides, policy.as_ref(), &faults)
    else {
        return Err(faults);
    };
    let deadline = Deadline::of(policy.as_ref());
    let mut control_rows = Vec::new();
    for control in file.control_tables(&faults) {
        let mut rows = Ok(Vec::new());
        if let Some(control) = control.filter(|_| faults.count() == 0) {
            let options = job.project_options(facilities, policy.clone());
            rows = deadline.bound(read_rows(control, options, job)).await;
        }
        control_rows.push(rows.unwrap_or_else(|refusal| {
            refusal
                .take()
                .into_iter()
                .for_each(|fault| faults.push(fault));
            Vec::new()
        }));
    }
    let Some(pipeline) = file.into_pipeline(control_rows, &faults) else {
        return Err(faults);
    };
    let project = Project::new(pipeline, job.project_options(facilities, policy), faults);
    job.check_in_memory(&project);
    Ok(Arc::new(project))
}

/// It stops soon after the limit, for `for_each` to refuse.
async fn read_rows(
    control: Pipeline,
    mut options: ProjectOptions,
    job: &Job,
) -> Result<Vec<ControlRow>, Faults> {
    options.is_on_cluster = false;
    let project = Arc::new(Project::new(control, options, Faults::default()));
    let Some(id) = project.ids().next() else {
        return Ok(Vec::new());
    };
    let unreadable = |reason: &dyn std::fmt::Display| {
        project
            .component(id)
            .module
            .fault(format!("the rows of `for_each`: {reason}"))
    };
    let mut given = Substitutes {
        may_wait: true,
        ..Substitutes::default()
    };
    let mut batches = output(&project, job, id, &mut given).await?;
    let mut rows = Vec::new();
    while rows.len() <= MOST_CONTROL_ROWS
        && let Some(batch) = batches
            .try_next()
            .await
            .map_err(|failure| unreadable(&failure))?
    {
        for row in rows_of(&batch).map_err(|error| unreadable(&error))? {
            rows.push(serde_json::from_str(&row).map_err(Fault::new)?);
        }
    }
    if rows.is_empty() {
        tracing::warn!("the control table of a `for_each` has no rows, so it adds no component");
    }
    Ok(rows)
}
