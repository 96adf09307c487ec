//! All that is checked before a run starts.

use std::collections::BTreeSet;
use std::sync::Arc;

use airlock_hocon::Faults;
use airlock_hooks::Hooks;
use airlock_project::{ComponentId, Project};
use chrono::NaiveDate;

use crate::incremental::Designs;
use crate::job::Job;
use crate::plan::{Plan, Purpose};
use crate::samples::would_be_heard;

/// A plan, with how its targets follow their sources and whom it tells.
pub(crate) struct Validated {
    pub(crate) plan: Plan,
    pub(crate) designs: Designs,
    pub(crate) hooks: Hooks,
}

impl Validated {
    /// Like [`Plan::make`], and finds the faults of incremental loads and hooks too.
    pub(crate) async fn make(
        project: &Arc<Project>,
        chosen: &BTreeSet<ComponentId>,
        purpose: Purpose,
        job: &Job,
        date: Option<NaiveDate>,
    ) -> Result<Self, Faults> {
        let mut plan = Plan::draft(project, chosen, purpose, job, date).await?;
        // A plan whose samples are still open has no incremental load, so this holds for any other.
        let designs = Designs::of(&plan);
        let hooks = Hooks::read(&plan.run).await;
        if would_be_heard(&hooks) || project.faults.count() > 0 {
            plan.confirm(chosen).await;
        }
        project.refusal().into_result(Some(Self {
            plan,
            designs,
            hooks,
        }))
    }
}

/// That of a dry run or an executor's task, which loads nothing incrementally and tells nobody.
impl From<Plan> for Validated {
    fn from(plan: Plan) -> Self {
        Self {
            plan,
            designs: Designs::default(),
            hooks: Hooks::default(),
        }
    }
}
