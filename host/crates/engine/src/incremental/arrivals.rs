//! Loads from sources that only grow, and cannot be read again by key: a topic, a folder, a table's
//! rows by a cursor.

use airlock_dataflow::{Result, Workspace};
use airlock_step::Position;

use super::design::Design;
use super::load::{Load, watermark_is_lost};
use super::marks::{Marks, MarksOfSource, hashed};
use super::target_history::TargetHistory;
use crate::plan::Plan;

/// Why the sources are asked.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    /// Only to learn whether anything has come.
    Glance,
    Load,
    FullRefresh,
}

/// None if nothing has come. The first load is always committed, so that the table is there.
pub(super) async fn load(
    plan: &Plan,
    design: &Design,
    full_refresh: bool,
    workspace: &Workspace,
) -> Result<Option<Load>> {
    let occasion = if full_refresh {
        Occasion::FullRefresh
    } else {
        Occasion::Load
    };
    gather(plan, design, occasion, workspace).await
}

pub(super) async fn has_news(plan: &Plan, design: &Design) -> Result<bool> {
    let load = gather(plan, design, Occasion::Glance, &plan.run.workspace).await?;
    Ok(load.is_some())
}

async fn gather(
    plan: &Plan,
    design: &Design,
    occasion: Occasion,
    workspace: &Workspace,
) -> Result<Option<Load>> {
    let mut marks = Marks::of(plan, design).await?;
    let loaded_at = marks.swap("at", None).await?;
    let is_new = loaded_at.is_none();
    let full_refresh = occasion == Occasion::FullRefresh;
    if is_new && occasion == Occasion::Load {
        marks.check_first_load(plan, design).await?;
    }
    let history = TargetHistory::read(plan, design, loaded_at, &mut marks).await?;
    if history.was_reset && !full_refresh {
        return Err(watermark_is_lost("the target was restored or overwritten"));
    }
    history.note(&mut marks).await?;
    let starts_anew = is_new || full_refresh;
    let mut any = starts_anew;
    let mut load = Load::default();
    for (id, source) in design.arrivals(plan) {
        let name = plan.name(id);
        let identity = Some(hashed(&source.identity()));
        let is_known = marks.swap(&format!("{name}/table"), identity).await? == identity;
        if design.appends() && !is_known && !starts_anew {
            return Err(watermark_is_lost(&format!(
                "`{name}` is new, or reads something else"
            )));
        }
        let mut position = Position {
            marks: &mut MarksOfSource {
                marks: &mut marks,
                source: name,
            },
            is_first: full_refresh || !is_known,
            is_glance: occasion == Occasion::Glance,
        };
        let arrived = source.since(&mut position, workspace).await;
        let arrived = arrived.map_err(|failure| failure.blame(name))?;
        any |= arrived.any;
        load.leaves_more |= arrived.more;
        load.increments.insert(id, arrived.source);
    }
    if full_refresh {
        load.replace_target(design);
    }
    load.marks = marks.finish();
    Ok(any.then_some(load))
}
