//! Whether a plan is still the same once it has been sent and received.
//!
//! DataFusion's encoding drops settings without a word, and others with each release. So we keep no
//! list of them: each operator is compared with what comes back, in all that it shows of itself.

use std::sync::Arc;

use ballista_core::utils::{default_config_producer, default_session_builder};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;

use crate::codec::Codec;

/// Why `plan` does not arrive whole.
pub(crate) fn loss(plan: &Arc<dyn ExecutionPlan>) -> Option<&'static str> {
    let (Ok(sent), Ok(received)) = (
        operators(plan),
        round_trip(plan).and_then(|plan| operators(&plan)),
    ) else {
        return Some("Ballista cannot send its plan");
    };
    // Gaining an operator, as a union may gain a cast, is no better than losing one: the scheduler
    // then drops the task's result, whose metrics do not fit its plan, and waits for ever.
    if sent == received {
        return None;
    }
    if let Some((operator, arrived)) = sent.iter().zip(&received).find(|(a, b)| a != b) {
        tracing::debug!("the operator {operator} would reach the executors as {arrived}");
    }
    Some("its plan would change on the way to the executors")
}

fn round_trip(plan: &Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let codec = Codec::default();
    let context = default_session_builder(default_config_producer())?.task_ctx();
    let sent = PhysicalPlanNode::try_from_physical_plan(Arc::clone(plan), &codec)?;
    sent.try_into_physical_plan(&context, &codec)
}

fn operators(plan: &Arc<dyn ExecutionPlan>) -> Result<Vec<String>> {
    let mut all = Vec::new();
    plan.apply(|operator| {
        all.push(described(operator.as_ref())?);
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(all)
}

/// Its own line of a plan, and every field of its expressions, aggregates and windows.
fn described(operator: &dyn ExecutionPlan) -> Result<String> {
    let mut text = displayable(operator).one_line().to_string();
    operator.apply_expressions(&mut |expression| {
        text += &format!("{expression:?}");
        Ok(TreeNodeRecursion::Continue)
    })?;
    if let Some(groups) = operator.downcast_ref::<AggregateExec>() {
        text += &format!("{:?}{:?}", groups.aggr_expr(), groups.filter_expr());
    }
    let windows = operator.downcast_ref().map(WindowAggExec::window_expr);
    let windows = windows.or(operator
        .downcast_ref()
        .map(BoundedWindowAggExec::window_expr));
    text += &format!("{windows:?}");
    Ok(without_labels(&text))
}

/// What comes before each value that no result depends on.
const LABELS: [&str; 3] = [
    // What an aggregate is called in a plan's text.
    "human_display: ",
    // The columns of the operator that an aggregate was first planned above.
    "schema: Schema ",
    // Without this hint, an aggregate orders its input itself.
    "is_input_pre_ordered: ",
];

fn without_labels(mut text: &str) -> String {
    let mut kept = String::new();
    let value_after = |text: &str, label: &str| Some(text.find(label)? + label.len());
    while let Some(start) = LABELS
        .iter()
        .filter_map(|label| value_after(text, label))
        .min()
    {
        kept += &text[..start];
        text = &text[start + field_length(&text[start..])..];
    }
    kept + text
}

/// Of the first value in `text`, which is written by `Debug`.
fn field_length(text: &str) -> usize {
    let mut depth = 0;
    let mut is_quoted = false;
    let mut rest = text.char_indices();
    while let Some((place, c)) = rest.next() {
        match c {
            '\\' => _ = rest.next(),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            ',' | ')' | '}' | ']' if depth == 0 => return place,
            '(' | '{' | '[' => depth += 1,
            ')' | '}' | ']' => depth -= 1,
            _ => {}
        }
    }
    text.len()
}
