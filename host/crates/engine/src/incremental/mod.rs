//! Incremental loads. The rule: after any history of the sources, the target equals a full
//! recomputation.
//!
//! At planning, `design` proves from the steps' lineage how a target can keep that rule, or refuses
//! it. Before each attempt, the target's `marks` are read from its own log, and a [`Load`] is
//! worked out: from the `changes` of tables, or from the `arrivals` of sources that only grow. A
//! change is followed by computing its `affected` keys again.

mod affected;
mod arrivals;
mod changes;
mod design;
mod drift;
mod load;
mod marks;
mod target_history;

use std::collections::BTreeMap;

use airlock_dataflow::{Result, Workspace};
use airlock_hocon::Fault;
use airlock_project::ComponentId;

use self::design::{Design, Method};
pub(crate) use self::load::Load;
use crate::plan::Plan;

/// How each incremental target follows its sources, by its sink.
#[derive(Default)]
pub(crate) struct Designs(BTreeMap<ComponentId, Design>);

impl Designs {
    /// A sink that cannot keep the rule is a fault of the project.
    pub(crate) fn of(plan: &Plan) -> Self {
        let designs = plan
            .planned()
            .filter_map(|(id, _)| Some((id, Design::of(plan, id)?)));
        let designs = Self(designs.collect());
        if plan.project().pipeline.trigger.is_some() {
            designs.check_stream(plan);
        }
        designs
    }

    /// A stream needs something to follow, and each of its micro-batches runs the other sinks
    /// again.
    fn check_stream(&self, plan: &Plan) {
        let faults = &plan.project().faults;
        if faults.count() > 0 {
            return;
        }
        if self.0.is_empty() {
            let help = "it takes builtin:read_kafka, or a source with `incremental: true` or a \
                        `cursor_column`, into a Delta table";
            return faults
                .push(Fault::new("`mode: streaming` needs an incremental source").help(help));
        }
        for (id, node) in plan.planned().filter(|(id, _)| !self.0.contains_key(id)) {
            if node.sink().is_some_and(|sink| sink.appends) {
                let name = &plan.component(id).name;
                let message = format!(
                    "component `{}` has no incremental source, so each micro-batch would append its rows again",
                    name.value
                );
                faults.push(name.fault(message).help("overwrite or merge them"));
            }
        }
    }

    /// Whether a component is an incremental source, its target, or lies between the two.
    pub(crate) fn is_tracked(&self, id: ComponentId) -> bool {
        self.0.values().any(|design| design.tracked.contains(&id))
    }

    /// What the stage that ends in `root` has to load; none if nothing has changed.
    pub(crate) async fn prepare(
        &self,
        plan: &Plan,
        root: ComponentId,
        full_refresh: bool,
        workspace: &Workspace,
    ) -> Result<Option<Load>> {
        match self.0.get(&root) {
            None => Ok(Some(Load::default())),
            Some(design) if matches!(design.method, Method::Arrivals) => {
                arrivals::load(plan, design, full_refresh, workspace).await
            }
            Some(design) => changes::load(plan, design, full_refresh, workspace).await,
        }
    }

    /// Whether any target has something to load. No rows are read to find that out.
    pub(crate) async fn has_news(&self, plan: &Plan) -> Result<bool> {
        for design in self.0.values() {
            let has_news = match design.method {
                Method::Arrivals => arrivals::has_news(plan, design).await?,
                _ => changes::has_news(plan, design).await?,
            };
            if has_news {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
