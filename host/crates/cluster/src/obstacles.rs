//! Plans that Ballista cannot run, or would run wrongly.

use std::sync::Arc;

use ballista_core::utils::{default_config_producer, default_session_builder};
use datafusion::common::JoinType::{Inner, Right, RightAnti, RightMark, RightSemi};
use datafusion::error::Result;
use datafusion::physical_expr::window::StandardWindowExpr;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, displayable};
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;

use crate::codec::Codec;
use crate::operator::WorkExec;

pub(crate) fn find(plan: &Arc<dyn ExecutionPlan>) -> Option<&'static str> {
    unsound(plan).or_else(|| {
        (!arrives_whole(plan).unwrap_or(false)).then_some("Ballista cannot send its plan")
    })
}

/// Whether each of its operators reads the same once it is sent and received. A union may gain a cast on the way.
fn arrives_whole(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let (codec, context) = (
        Codec::default(),
        default_session_builder(default_config_producer())?.task_ctx(),
    );
    let sent = PhysicalPlanNode::try_from_physical_plan(Arc::clone(plan), &codec)?;
    let [before, after] = [plan, &sent.try_into_physical_plan(&context, &codec)?]
        .map(|plan| displayable(plan.as_ref()).indent(true).to_string());
    let mut received = after.lines().map(str::trim);
    Ok(before
        .lines()
        .all(|operator| received.any(|other| other == operator.trim())))
}

/// Each task sees all of the left side but only its part of the right, so none knows which left rows have no match.
fn misses_unmatched_rows(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let gathered = plan
        .downcast_ref::<HashJoinExec>()
        .filter(|join| *join.partition_mode() == PartitionMode::CollectLeft);
    let kind = gathered
        .map(HashJoinExec::join_type)
        .or(plan.downcast_ref().map(NestedLoopJoinExec::join_type));
    kind.is_some_and(|kind| !matches!(kind, Inner | Right | RightSemi | RightAnti | RightMark))
        && plan.children()[1].output_partitioning().partition_count() > 1
}

/// DataFusion sends a window function without these two settings, which only its `Debug` shows.
fn loses_window_settings(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let windows = plan.downcast_ref().map(WindowAggExec::window_expr);
    let windows = windows
        .or(plan.downcast_ref().map(BoundedWindowAggExec::window_expr))
        .unwrap_or_default();
    windows
        .iter()
        .filter_map(|window| window.as_any().downcast_ref::<StandardWindowExpr>())
        .any(|window| {
            let shown = format!("{:?}", window.get_standard_func_expr());
            shown.contains("ignore_nulls: true") || shown.contains("is_reversed: true")
        })
}

fn unsound(plan: &Arc<dyn ExecutionPlan>) -> Option<&'static str> {
    let is_foreign_leaf = || {
        plan.children().is_empty()
            && !["PlaceholderRowExec", "EmptyExec", "DataSourceExec"].contains(&plan.name())
    };
    if plan.is::<WorkExec>() {
        None
    } else if misses_unmatched_rows(plan) {
        Some("it has an outer or anti join that cannot be split by keys")
    } else if loses_window_settings(plan) {
        Some("it has a window function with IGNORE NULLS, or windows in opposite orders")
    } else if is_foreign_leaf() {
        Some("it is recursive, or makes rows with a table function")
    } else {
        plan.children().into_iter().find_map(unsound)
    }
}
