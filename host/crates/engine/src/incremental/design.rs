//! How a target can follow its sources, as the steps' lineage proves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use airlock_connectors::load::{LoadType, TableTarget};
use airlock_contract::canonical;
use airlock_project::ComponentId;
use airlock_step::{Arrivals, Follows, TableRef};
use arrow::datatypes::Field;

use super::drift::drifting_query;
use crate::plan::Plan;

/// A column of the target by which changes are followed.
#[derive(Clone)]
pub(super) struct Key {
    pub(super) column: String,
    /// In each incremental source, the column that alone decides which rows have its value.
    pub(super) origins: BTreeMap<ComponentId, String>,
}

pub(super) enum Method {
    /// New rows are appended.
    Append,
    /// The rows whose keys a change touches are computed again from the sources as they are now.
    Keyed(Vec<Key>),
    /// Any change computes everything again.
    Whole,
    /// What has arrived is appended or merged.
    Arrivals,
}

/// How one target follows its sources.
pub(super) struct Design {
    pub(super) sink: ComponentId,
    pub(super) target: TableTarget,
    /// The incremental sources, the sink, and what lies between.
    pub(super) tracked: BTreeSet<ComponentId>,
    sources: Vec<ComponentId>,
    pub(super) method: Method,
    /// A query whose result depends on the time or on chance, so that each load computes all rows.
    pub(super) drifting: Option<ComponentId>,
}

fn follows(plan: &Plan, id: ComponentId) -> Option<&Follows> {
    plan.find_node(id)?.step()?.follows.as_ref()
}

pub(super) fn follows_changes(plan: &Plan, id: ComponentId) -> bool {
    matches!(follows(plan, id), Some(Follows::Changes { .. }))
}

impl Design {
    /// None unless `sink` is one, and an incremental source feeds it.
    pub(super) fn of(plan: &Plan, sink: ComponentId) -> Option<Self> {
        let table = plan.node(sink).sink()?.table.as_ref();
        let table =
            table.filter(|table| table.load_type.is_keyed() || table.load_type == LoadType::Append);
        let designer = Designer::new(plan, sink, table.is_some());
        if !designer.tracked.contains(&sink) {
            return None;
        }
        let checked = designer
            .method(table)
            .and_then(|method| Ok((designer.drifting(&method)?, method)));
        let checked = checked.map_err(|reason| {
            let name = &plan.component(sink).name;
            let message = format!(
                "component `{}` cannot be loaded incrementally: {reason}",
                name.value
            );
            name.fault(message)
                .help("with `incremental: false`, each run reads the whole source")
        });
        let (drifting, method) = plan.project().faults.keep(checked)?;
        Some(Self {
            method,
            drifting,
            sink,
            target: table?.clone(),
            tracked: designer.tracked,
            sources: Vec::from_iter(designer.sources),
        })
    }

    pub(super) fn appends(&self) -> bool {
        self.target.load_type == LoadType::Append
    }

    /// Its sources that are tables with a change feed.
    pub(super) fn tables<'a>(&self, plan: &'a Plan) -> Vec<(ComponentId, &'a TableRef)> {
        let tables = self
            .sources
            .iter()
            .filter_map(|&id| match follows(plan, id)? {
                Follows::Changes { table, .. } => Some((id, table.as_ref())),
                Follows::Arrivals(_) => None,
            });
        tables.collect()
    }

    /// Its sources that only grow.
    pub(super) fn arrivals(&self, plan: &Plan) -> Vec<(ComponentId, Arc<dyn Arrivals>)> {
        let arrivals = self
            .sources
            .iter()
            .filter_map(|&id| match follows(plan, id)? {
                Follows::Arrivals(arrivals) => Some((id, Arc::clone(arrivals))),
                Follows::Changes { .. } => None,
            });
        arrivals.collect()
    }
}

/// Values of such a column compare equal exactly when they are the same, in any version of a table.
fn is_comparable(field: &Field) -> bool {
    !canonical(field.data_type()).is_nested() && !field.data_type().is_floating()
}

struct Designer<'a> {
    plan: &'a Plan,
    sink: ComponentId,
    tracked: BTreeSet<ComponentId>,
    sources: BTreeSet<ComponentId>,
}

impl<'a> Designer<'a> {
    fn new(plan: &'a Plan, sink: ComponentId, keeps_marks: bool) -> Self {
        let mut designer = Self {
            plan,
            sink,
            tracked: BTreeSet::new(),
            sources: BTreeSet::new(),
        };
        let upstream = plan.project().graph.upstream([sink], false);
        for (id, node) in plan.planned().filter(|(id, _)| upstream.contains(id)) {
            let is_source = match follows(plan, id) {
                Some(Follows::Arrivals(arrivals)) => keeps_marks || !arrivals.is_optional(),
                other => other.is_some(),
            };
            if is_source {
                designer.sources.insert(id);
            }
            if is_source
                || node
                    .inputs
                    .iter()
                    .any(|input| designer.tracked.contains(input))
            {
                designer.tracked.insert(id);
            }
        }
        designer
    }

    /// For each input of a component, whether it is tracked.
    fn tracked_inputs(&self, id: ComponentId) -> Vec<bool> {
        let inputs = self.plan.node(id).inputs.iter();
        inputs.map(|input| self.tracked.contains(input)).collect()
    }

    /// The name of the first component whose output can do more than grow when its sources do.
    fn first_not_additive(&self, may_pick: bool) -> Option<&str> {
        for &id in &self.tracked {
            let Some(step) = self.plan.node(id).step() else {
                continue;
            };
            let is_additive = step.follows.is_some()
                || step.lineage.only_adds(&self.tracked_inputs(id))
                || (may_pick && step.lineage.picks_rows());
            if !is_additive {
                return Some(self.plan.name(id));
            }
        }
        None
    }

    /// A column of the target as a key, or why it is none.
    fn key(&self, column: &str) -> Result<Key, String> {
        let mut key = Key {
            column: column.into(),
            origins: BTreeMap::new(),
        };
        self.trace(self.plan.node(self.sink).inputs[0], column, &mut key)?;
        Ok(key)
    }

    /// Follows `column` of a component's output back to the sources.
    fn trace(&self, id: ComponentId, column: &str, key: &mut Key) -> Result<(), String> {
        let name = self.plan.name(id);
        if follows_changes(self.plan, id) {
            return match key.origins.insert(id, column.into()) {
                Some(other) if other != column => {
                    Err(format!("`{name}` is joined with itself on other columns"))
                }
                _ => Ok(()),
            };
        }
        let node = self.plan.node(id);
        let step = node.step().ok_or("a sink has no output")?;
        let origins = step.lineage.trace(column, &self.tracked_inputs(id));
        for origin in origins.map_err(|reason| format!("in `{name}`, {reason}"))? {
            self.trace(node.inputs[origin.input], &origin.name, key)?;
        }
        Ok(())
    }

    fn method(&self, table: Option<&TableTarget>) -> Result<Method, String> {
        let links = &self.plan.project().graph.links;
        let mut references = self
            .plan
            .planned()
            .flat_map(|(id, _)| &links[id].references);
        if let Some(view) = references.find(|view| self.tracked.contains(view)) {
            let name = self.plan.name(*view);
            return Err(format!(
                "a `relationship` check would see only the changed rows of `{name}`"
            ));
        }
        let table = table.ok_or(
            "only a Delta table with `load_type` append, merge or scd2 keeps the rows that a run \
             does not read",
        )?;
        if let Some(source) = self
            .sources
            .iter()
            .find(|id| !follows_changes(self.plan, **id))
        {
            return self.for_arrivals(*source, table);
        }
        let blocker = self.first_not_additive(false);
        if table.load_type == LoadType::Append {
            return match blocker {
                None => Ok(Method::Append),
                Some(name) => Err(format!(
                    "new rows can change earlier results of `{name}`, which an append cannot take \
                     back; merge by keys"
                )),
            };
        }
        let reason = match self.keys(table) {
            Ok(keys) => return Ok(Method::Keyed(keys)),
            Err(reason) => reason,
        };
        if blocker.is_some() {
            return Err(reason);
        }
        tracing::warn!(
            "{}: any change recomputes all rows, as no key can be traced back to the source: \
             {reason}",
            self.plan.name(self.sink)
        );
        Ok(Method::Whole)
    }

    /// Rows that were appended, or have arrived, cannot be computed again.
    fn drifting(&self, method: &Method) -> Result<Option<ComponentId>, String> {
        let can_recompute = matches!(method, Method::Keyed(_) | Method::Whole);
        match drifting_query(self.plan, self.sink, can_recompute) {
            Some(id) if !can_recompute => Err(format!(
                "the result of `{}` depends on the time or on chance, so its earlier rows would go \
                 stale; only the last query may stamp rows, as in `now() AS loaded_at`",
                self.plan.name(id)
            )),
            found => Ok(found),
        }
    }

    /// `source` is one that only grows.
    fn for_arrivals(&self, source: ComponentId, table: &TableTarget) -> Result<Method, String> {
        let source = self.plan.name(source);
        let advice = format!(
            "append `{source}` to a table with `change_feed: true`, and read that incrementally"
        );
        if let Some(name) = self.first_not_additive(table.load_type.is_keyed()) {
            return Err(format!(
                "new rows can change earlier results of `{name}`; {advice}"
            ));
        }
        if self
            .sources
            .iter()
            .any(|id| follows_changes(self.plan, *id))
        {
            return Err(format!("it follows a table too; {advice}"));
        }
        Ok(Method::Arrivals)
    }

    /// A source's `keys`.
    fn stated_keys(&self, source: ComponentId) -> &[String] {
        match follows(self.plan, source) {
            Some(Follows::Changes { keys, .. }) => keys,
            _ => &[],
        }
    }

    fn is_as_stated(&self, key: &Key) -> bool {
        key.origins.iter().all(|(source, column)| {
            let stated = self.stated_keys(*source);
            stated.is_empty() || stated.contains(column)
        })
    }

    /// The stated `keys` if there are any; else the merge keys that can be traced; else all columns
    /// that can.
    fn keys(&self, table: &TableTarget) -> Result<Vec<Key>, String> {
        let schema = &self.plan.node(self.sink).schema;
        let comparable = schema.fields().iter().filter(|field| is_comparable(field));
        let traced = comparable.filter_map(|field| self.key(field.name()).ok());
        let mut keys: Vec<Key> = traced.filter(|key| self.is_as_stated(key)).collect();
        let stated: Vec<&String> = self
            .sources
            .iter()
            .flat_map(|source| self.stated_keys(*source))
            .collect();
        if stated.is_empty()
            && keys
                .iter()
                .any(|key| table.merge_keys.contains(&key.column))
        {
            keys.retain(|key| table.merge_keys.contains(&key.column));
        }
        if !keys.is_empty() {
            return Ok(keys);
        }
        // The user expected one of these to serve, so its reason is the one to tell.
        let expected = stated.into_iter().chain(&table.merge_keys);
        for column in expected.filter(|column| schema.fields().find(column).is_some()) {
            self.key(column)
                .map_err(|reason| format!("for `{column}`: {reason}"))?;
        }
        Err("no column of the target repeats the `keys` of every incremental input".into())
    }
}
