use std::collections::{BTreeMap, BTreeSet, HashMap};

use airlock_connectors::load::{LoadType, TableTarget};
use airlock_contract::canonical;

use super::{Arrivals, Source};
use crate::plan::Plan;
use crate::step::Action;

/// A column of the target, and in each incremental source the column that alone decides which rows have its value.
pub(super) type Key = (String, BTreeMap<usize, String>);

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
pub(crate) struct Design {
    /// The incremental sources, and what lies between them and the sink.
    pub(crate) tracked: BTreeSet<usize>,
    pub(super) sources: Vec<usize>,
    pub(super) method: Method,
}

pub(super) fn source_at(plan: &Plan, number: usize) -> Option<&dyn Source> {
    if let Some(Action::Step(step)) = &plan.nodes[number].as_ref()?.action {
        step.incremental()
    } else {
        None
    }
}

pub(super) fn arrivals_at(plan: &Plan, number: usize) -> Option<&dyn Arrivals> {
    if let Some(Action::Step(step)) = &plan.nodes[number].as_ref()?.action {
        step.arrivals()
    } else {
        None
    }
}

fn is_followed(plan: &Plan, number: usize) -> bool {
    source_at(plan, number).is_some() || arrivals_at(plan, number).is_some()
}

/// A stream needs something to follow, and each of its micro-batches runs the other sinks again.
fn check_stream(plan: &Plan, designs: &HashMap<usize, Design>) {
    let faults = &plan.project.faults;
    if designs.is_empty() && faults.count() == 0 {
        let help = "it takes builtin:read_kafka, or a source with `incremental: true` or a `cursor_column`, into a Delta table";
        faults
            .push(airlock_hocon::Fault::new("`mode: streaming` has nothing to follow").help(help));
    }
    for (number, node) in plan
        .planned()
        .filter(|(number, _)| faults.count() == 0 && !designs.contains_key(number))
    {
        if matches!(&node.action, Some(Action::Sink(sink)) if sink.appends()) {
            let name = &plan.component(number).name;
            let message = format!(
                "component `{}` follows no source, so each micro-batch would append its rows again",
                name.value
            );
            faults.push(name.fault(message).help("overwrite or merge them"));
        }
    }
}

/// By sink. One that cannot keep the rule is a fault.
pub(crate) fn designs(plan: &Plan) -> HashMap<usize, Design> {
    let design = |(number, node): (usize, &crate::plan::Node)| {
        let Some(Action::Sink(sink)) = &node.action else {
            return None;
        };
        let mut tracked = BTreeSet::new();
        let table = sink
            .table()
            .filter(|table| table.load_type.is_keyed() || table.load_type == LoadType::Append);
        let follows = |other| {
            is_followed(plan, other)
                && (table.is_some() || !arrivals_at(plan, other).is_some_and(Arrivals::is_optional))
        };
        let upstream = plan.project.graph.upstream([number], false);
        for (other, node) in plan.planned().filter(|(other, _)| upstream.contains(other)) {
            if follows(other) || node.inputs.iter().any(|input| tracked.contains(input)) {
                tracked.insert(other);
            }
        }
        let sources: Vec<usize> = tracked
            .iter()
            .copied()
            .filter(|other| follows(*other))
            .collect();
        let designer = tracked.contains(&number).then(|| Designer {
            plan,
            sink: number,
            tracked: &tracked,
            sources: &sources,
        })?;
        let name = &plan.component(number).name;
        let refusal = |reason| {
            name.fault(format!(
                "component `{}` cannot be loaded incrementally: {reason}",
                name.value
            ))
        };
        let method = designer.method(table).map_err(|reason| {
            refusal(reason).help("with `incremental: false`, each run reads the whole source")
        });
        Some((
            number,
            Design {
                method: plan.project.faults.keep(method)?,
                tracked,
                sources,
            },
        ))
    };
    let designs = plan.planned().filter_map(design).collect();
    plan.project
        .pipeline
        .trigger
        .iter()
        .for_each(|_| check_stream(plan, &designs));
    designs
}

struct Designer<'a> {
    plan: &'a Plan,
    sink: usize,
    tracked: &'a BTreeSet<usize>,
    sources: &'a [usize],
}

impl Designer<'_> {
    fn name(&self, number: usize) -> &str {
        &self.plan.component(number).name.value
    }

    fn followed(&self, number: usize) -> Vec<bool> {
        self.plan
            .node_at(number)
            .inputs
            .iter()
            .map(|input| self.tracked.contains(input))
            .collect()
    }

    /// The first component whose output can do more than grow when its sources do.
    fn not_additive(&self, may_pick: bool) -> Option<usize> {
        self.tracked
            .iter()
            .copied()
            .find(|number| match &self.plan.node_at(*number).action {
                Some(Action::Step(step)) => {
                    !(is_followed(self.plan, *number)
                        || step.only_adds(&self.followed(*number))
                        || (may_pick && step.picks_rows()))
                }
                _ => false,
            })
    }

    /// Follows `column` of a component's output back to the sources.
    fn trace(
        &self,
        number: usize,
        column: &str,
        found: &mut BTreeMap<usize, String>,
    ) -> Result<(), String> {
        let node = self.plan.node_at(number);
        let inputs = match &node.action {
            Some(Action::Step(step)) if step.incremental().is_some() => {
                let agrees = found
                    .insert(number, column.into())
                    .is_none_or(|other| other == column);
                return if agrees {
                    Ok(())
                } else {
                    Err(format!(
                        "`{}` is joined with itself on other columns",
                        self.name(number)
                    ))
                };
            }
            Some(Action::Step(step)) => step
                .lineage(column, &self.followed(number))
                .map_err(|reason| format!("in `{}`, {reason}", self.name(number)))?,
            _ => vec![(0, column.into())],
        };
        inputs
            .into_iter()
            .try_for_each(|(input, column)| self.trace(node.inputs[input], &column, found))
    }

    fn method(&self, table: Option<&TableTarget>) -> Result<Method, String> {
        let mut references = self
            .plan
            .planned()
            .flat_map(|(number, _)| self.plan.project.graph.links[number].references.iter());
        if let Some(view) = references.find(|view| self.tracked.contains(view)) {
            return Err(format!(
                "a `relationship` check would see only the changed rows of `{}`",
                self.name(*view)
            ));
        }
        let table = table.ok_or(
            "only a Delta table with `load_type` append, merge or scd2 keeps the rows that a run does not read",
        )?;
        if let Some(source) = self
            .sources
            .iter()
            .find(|source| arrivals_at(self.plan, **source).is_some())
        {
            let advice = format!(
                "append `{}` to a table with `change_feed: true`, and read that incrementally",
                self.name(*source)
            );
            return match self.not_additive(table.load_type.is_keyed()) {
                Some(number) => Err(format!(
                    "new rows can change earlier results of `{}`; {advice}",
                    self.name(number)
                )),
                None if self
                    .sources
                    .iter()
                    .any(|other| source_at(self.plan, *other).is_some()) =>
                {
                    Err(format!("it follows a table too; {advice}"))
                }
                None => Ok(Method::Arrivals),
            };
        }
        match self.not_additive(false) {
            Some(number) if table.load_type == LoadType::Append => Err(format!(
                "new rows can change earlier results of `{}`, which an append cannot take back; merge by keys",
                self.name(number)
            )),
            None if table.load_type == LoadType::Append => Ok(Method::Append),
            blocker => self.keyed(table).or_else(|reason| {
                tracing::warn!(
                    "{}: any change computes all rows again, as no key can be followed back to the source: {reason}",
                    self.name(self.sink)
                );
                blocker.map_or(Ok(Method::Whole), |_| Err(reason))
            }),
        }
    }

    /// The stated `keys` if there are any; else the merge keys that can be traced; else all columns that can.
    fn keyed(&self, table: &TableTarget) -> Result<Method, String> {
        let schema = &self.plan.node_at(self.sink).schema;
        let trace = |column: &String| {
            let mut found = BTreeMap::new();
            self.trace(self.sink, column, &mut found)
                .map(|()| (column.clone(), found))
        };
        // These compare equal exactly when they are the same, in any version of the table.
        let comparable = |field: &&std::sync::Arc<arrow::datatypes::Field>| {
            !canonical(field.data_type()).is_nested() && !field.data_type().is_floating()
        };
        let traced: Vec<Key> = schema
            .fields()
            .iter()
            .filter(comparable)
            .filter_map(|field| trace(field.name()).ok())
            .collect();
        let stated = |source: &usize| {
            source_at(self.plan, *source)
                .map(Source::keys)
                .unwrap_or_default()
        };
        let as_stated = |(_, from): &&Key| {
            from.iter().all(|(source, column)| {
                stated(source).is_empty() || stated(source).contains(column)
            })
        };
        let any_stated = self.sources.iter().any(|source| !stated(source).is_empty());
        let candidates: Vec<Key> = traced.iter().filter(as_stated).cloned().collect();
        let among_merge_keys: Vec<Key> = candidates
            .iter()
            .filter(|(column, _)| table.merge_keys.contains(column))
            .cloned()
            .collect();
        let keys = if any_stated || among_merge_keys.is_empty() {
            candidates
        } else {
            among_merge_keys
        };
        if !keys.is_empty() {
            return Ok(Method::Keyed(keys));
        }
        let wanted = self
            .sources
            .iter()
            .flat_map(stated)
            .chain(&table.merge_keys)
            .filter(|column| schema.fields().find(column).is_some());
        let reason = wanted
            .filter_map(|column| {
                trace(column)
                    .err()
                    .map(|reason| format!("for `{column}`: {reason}"))
            })
            .next();
        Err(reason.unwrap_or_else(|| {
            "no column of the target repeats the `keys` of every incremental input".into()
        }))
    }
}
