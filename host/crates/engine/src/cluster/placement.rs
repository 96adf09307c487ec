//! Which components have to run on the client.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_cluster::Cluster;
use airlock_dataflow::{BatchSource, Result};
use airlock_project::ComponentId;
use airlock_step::{Action, BoundQuery, Distribution, Relation};

use super::definitions::holds_secret;
use super::tasks::OnCluster;
use crate::plan::Plan;

/// Each with the reason.
pub(super) async fn local_components(plan: &Plan) -> HashMap<ComponentId, String> {
    let mut reasons = HashMap::new();
    for (id, _) in plan.planned() {
        if let Some(reason) = why_local(plan, id).await {
            reasons.insert(id, reason);
        }
    }
    reasons
}

async fn why_local(plan: &Plan, id: ComponentId) -> Option<String> {
    let functions = || {
        plan.node(id)
            .findings
            .functions
            .iter()
            .map(|called| &called.function)
    };
    if holds_secret(&plan.component(id).definition)
        || functions().any(|own| holds_secret(&own.definition))
    {
        return Some("a secret's value is in its settings; write secret://…".into());
    }
    let mut grants = functions().filter_map(|function| function.grants.as_ref());
    if grants.any(|grants| !grants.value.read.is_empty() || !grants.value.write.is_empty()) {
        return Some("it calls a function that is granted folders of this machine".into());
    }
    match &plan.node(id).action {
        None => Some("it is not run".into()),
        Some(Action::Sink(_, sink)) => sink.why_not_shared.map(str::to_owned),
        Some(Action::Step(_, step)) => match &step.distribution {
            Distribution::Client(reason) => Some(reason.clone()),
            Distribution::Query(query) => {
                let found = obstacle(plan, id, query).await;
                found.unwrap_or_else(|failure| Some(failure.message))
            }
            Distribution::Pieces(_) | Distribution::Rows | Distribution::Keys(_) => None,
        },
    }
}

/// What in a query's plan Ballista cannot run.
async fn obstacle(plan: &Plan, id: ComponentId, query: &BoundQuery) -> Result<Option<String>> {
    let mut tables = Vec::new();
    for (name, relation) in &query.relations {
        let schema = match relation {
            Relation::Input(place) => plan.input_schema(id, *place),
            Relation::Table(table) => &table.schema,
        };
        let example: Arc<dyn BatchSource> = Arc::new(OnCluster::example(Arc::clone(schema)));
        tables.push((name.clone(), example));
    }
    let planned = query.query.plan(&tables, &plan.run.workspace).await?;
    let physical = planned
        .plan_under(|config| Cluster::configure(config, 2))
        .await?;
    Ok(Cluster::obstacle(&physical))
}
