//! What makes a target's rows go stale although no source has changed: the clock, and the run's
//! date.

use airlock_connectors::load::LOAD_COLUMNS;
use airlock_project::ComponentId;
use airlock_sql::ClockUse;
use airlock_step::Lineage;

use crate::plan::Plan;

fn clock_use(plan: &Plan, id: ComponentId) -> Option<ClockUse> {
    match &plan.find_node(id)?.step()?.lineage {
        Lineage::Query(query) => Some(query.planned.clock_use()),
        _ => None,
    }
}

/// The first query before `sink` whose result depends on the time or on chance.
///
/// A column that only stamps rows as they are loaded does not count, if no later query could
/// compute with it. Where rows are `revisited`, it must have one of the names that say so.
pub(super) fn drifting_query(
    plan: &Plan,
    sink: ComponentId,
    revisited: bool,
) -> Option<ComponentId> {
    let graph = &plan.project().graph;
    let upstream = graph.upstream([sink], false).into_iter();
    let queries = Vec::from_iter(upstream.filter_map(|id| Some((id, clock_use(plan, id)?))));
    for (id, own) in &queries {
        let ClockUse::Stamps(stamps) = own else {
            return Some(*id);
        };
        let mut others = queries.iter().filter(|(other, _)| other != id);
        let is_read_on = others.any(|(other, _)| graph.upstream([*other], false).contains(id));
        let mut unmarked = stamps
            .iter()
            .filter(|name| !LOAD_COLUMNS.contains(&name.as_str()));
        if (revisited || is_read_on) && unmarked.next().is_some() {
            return Some(*id);
        }
    }
    None
}

/// Whether a component before `sink` has the run's date in its settings.
pub(super) fn uses_date(plan: &Plan, sink: ComponentId) -> bool {
    let project = plan.project();
    project.graph.upstream([sink], false).into_iter().any(|id| {
        let config = &plan.component(id).config;
        let file = config.get("sql_file").and_then(|file| file.string().ok());
        let query = file.and_then(|file| project.tables.read_text(&file).ok());
        let stated = serde_json::json!([config.to_json(), query]);
        let mut filled = airlock_hocon::Value::from_json(&stated, &config.origin);
        airlock_pipeline::fill_dates(&mut filled, plan.run.date);
        id != sink && filled.to_json() != stated
    })
}
