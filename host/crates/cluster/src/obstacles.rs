//! Plans that Ballista cannot run, or would run wrongly.

use std::sync::Arc;

use datafusion::common::JoinType::{Inner, Right, RightAnti, RightMark, RightSemi};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::operator::WorkExec;
use crate::round_trip;

pub(crate) fn find(plan: &Arc<dyn ExecutionPlan>) -> Option<&'static str> {
    unsound(plan).or_else(|| round_trip::loss(plan))
}

/// Each task sees all of the left side but only its part of the right, so none knows which left
/// rows have no match.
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

fn unsound(plan: &Arc<dyn ExecutionPlan>) -> Option<&'static str> {
    const KNOWN_LEAVES: [&str; 3] = ["PlaceholderRowExec", "EmptyExec", "DataSourceExec"];
    if plan.is::<WorkExec>() {
        None
    } else if misses_unmatched_rows(plan) {
        Some("it has an outer or anti join that cannot be split by keys")
    } else if plan.children().is_empty() && !KNOWN_LEAVES.contains(&plan.name()) {
        Some("it is recursive, or makes rows with a table function")
    } else {
        plan.children().into_iter().find_map(unsound)
    }
}
