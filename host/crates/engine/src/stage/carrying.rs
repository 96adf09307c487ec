//! Which of a sink's columns are still as a Parquet source has stored them.
//!
//! The sink does not ask its input for those, but for its rows' addresses, and goes to the source's
//! files itself. A step that reads such a column asks for it as ever, so no step has to know.

use std::collections::BTreeSet;

use airlock_connectors::files::{Carried, is_stored_alike};
use airlock_contract::Contract;
use airlock_dataflow::{Pushdown, ROW_ADDRESS};
use airlock_pipeline::Located;
use airlock_project::ComponentId;
use airlock_step::Carrying;
use arrow::datatypes::{FieldRef, Schema};

use super::StageExecution;

/// What a sink takes from a source's files.
pub(super) struct Shortcut {
    pub(super) carried: Carried,
    /// Those of its columns that no contract or check needs decoded.
    undecoded: BTreeSet<String>,
}

impl Shortcut {
    /// What a sink of `schema` still asks of its input.
    pub(super) fn pushdown(&self, schema: &Schema) -> Pushdown {
        let names = schema.fields().iter().map(|field| field.name());
        let asked = names.filter(|name| !self.undecoded.contains(*name));
        Pushdown::of_columns(asked).with_columns([ROW_ADDRESS])
    }
}

/// A column of the sink, as far up as it has been followed.
struct Trace {
    in_sink: FieldRef,
    /// Its name up there.
    name: String,
    /// Whether it is decoded on its way in any case.
    is_decoded: bool,
}

struct Traces(Vec<Trace>);

impl Traces {
    /// Keeps those that `schema` has in a type that changes no value.
    fn keep_alike(&mut self, schema: &Schema) {
        // Such a column would be taken for the hidden one.
        if schema.fields().find(ROW_ADDRESS).is_some() {
            self.0.clear();
        }
        self.0.retain(|trace| {
            let found = schema.field_with_name(&trace.name);
            found.is_ok_and(|found| is_stored_alike(found.data_type(), trace.in_sink.data_type()))
        });
    }

    fn note_contract(&mut self, contract: Option<&Located<Contract>>) {
        for trace in &mut self.0 {
            let declared = contract.and_then(|contract| contract.value.fields.find(&trace.name));
            trace.is_decoded |= declared.is_some();
        }
    }
}

impl StageExecution {
    /// That of `sink`, if it can take any column from a source's files.
    pub(super) fn shortcut(&self, sink: ComponentId) -> Option<Shortcut> {
        let plan = self.plan();
        let is_plain_run = self.round.executors.is_none() && self.load.increments.is_empty();
        if !is_plain_run || !plan.node(sink).sink()?.takes_carried_columns {
            return None;
        }
        let fields = plan.node(sink).schema.fields().iter();
        let mut traces = Traces(Vec::from_iter(fields.map(|field| Trace {
            in_sink: field.clone(),
            name: field.name().clone(),
            is_decoded: false,
        })));
        let mut id = sink;
        let originals = loop {
            let node = plan.node(id);
            let component = plan.component(id);
            traces.keep_alike(&node.schema);
            traces.note_contract(component.output_schema.as_ref());
            // A row that fails is shown in the report, or goes to quarantine, with all its columns.
            if node.checks.judges_single_rows() || node.quarantine.is_some() {
                traces
                    .0
                    .iter_mut()
                    .for_each(|trace| trace.is_decoded = true);
            }
            match node.step().map(|step| &step.carrying) {
                Some(Carrying::Nothing) => return None,
                Some(Carrying::From(originals)) => break originals,
                Some(Carrying::Through(repeated)) => {
                    traces.0.retain(|trace| repeated.contains_key(&trace.name));
                    for trace in &mut traces.0 {
                        trace.name = repeated[&trace.name].clone();
                    }
                }
                None => {}
            }
            traces.keep_alike(plan.input_schema(id, 0));
            traces.note_contract(component.input_schema.as_ref());
            id = node.inputs[0];
            if self.is_materialized(id) {
                return None;
            }
        };
        traces.keep_alike(&originals.columns());
        if traces.0.is_empty() {
            return None;
        }

        let undecoded = traces.0.iter().filter(|trace| !trace.is_decoded);
        let undecoded = undecoded
            .map(|trace| trace.in_sink.name().clone())
            .collect();
        let columns = traces.0.into_iter();
        let columns = columns.map(|trace| (trace.in_sink.name().clone(), trace.name));
        Some(Shortcut {
            carried: Carried::new(originals.clone(), columns.collect()),
            undecoded,
        })
    }
}
