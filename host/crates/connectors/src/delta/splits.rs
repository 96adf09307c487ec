//! A plan of `deltalake`'s, cut into splits whose order is the same on every run.
//!
//! The library prunes files, applies deletion vectors, and fills in partition values. We only
//! choose which bytes each execution of its plan reads.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_dataflow::{PhysicalPlan, Result, Rows, Split};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::{StreamExt, stream};

/// Stored bytes of a split. Each row group is in the split in which it starts.
pub(super) const SPLIT_BYTES: u64 = 8 << 20;

/// When each data file was written, by its name without folders.
pub(super) type WriteTimes = HashMap<String, i64>;

/// A plan for one partition, and what it needs to run.
pub(super) struct FilePlan {
    pub(super) plan: PhysicalPlan,
    pub(super) context: Arc<TaskContext>,
}

impl FilePlan {
    /// Splits of the files, the oldest first. If the files must be read `whole`, or the plan is
    /// more than a scan, there is just one.
    pub(super) fn into_splits(self, times: &WriteTimes, whole: bool) -> Result<Vec<Split>> {
        let scans = file_scans(&self.plan);
        let (false, [scan]) = (whole, scans.as_slice()) else {
            let plan = with_files(self.plan, |scan| oldest_first(scan, times))?;
            return Ok(vec![Split::new(move || run(&plan, &self.context))]);
        };
        let ranges = oldest_first(scan, times).into_iter().flat_map(byte_ranges);
        // Each split copies the plan, so the plan itself lists no files.
        let template = with_files(self.plan, |_| Vec::new())?;
        let splits = ranges.map(|range| {
            let template = Arc::clone(&template);
            let context = Arc::clone(&self.context);
            Split::new(move || {
                let schema = template.schema();
                let plan = with_files(Arc::clone(&template), |_| vec![range.clone()]);
                let context = Arc::clone(&context);
                Rows::deferred(&schema, async move { Ok(run(&plan?, &context)) })
            })
        });
        Ok(splits.collect())
    }
}

fn file_scan(plan: &PhysicalPlan) -> Option<&FileScanConfig> {
    let source = plan.downcast_ref::<DataSourceExec>()?.data_source();
    source.downcast_ref()
}

fn file_scans(plan: &PhysicalPlan) -> Vec<FileScanConfig> {
    let below = plan.children().into_iter().flat_map(file_scans);
    file_scan(plan).cloned().into_iter().chain(below).collect()
}

fn oldest_first(scan: &FileScanConfig, times: &WriteTimes) -> Vec<PartitionedFile> {
    let mut files: Vec<_> = scan
        .file_groups
        .iter()
        .flat_map(FileGroup::iter)
        .cloned()
        .collect();
    files.sort_by_cached_key(|file| {
        let path = &file.object_meta.location;
        let time = path.filename().and_then(|name| times.get(name));
        (time.copied(), path.clone())
    });
    files
}

fn byte_ranges(file: PartitionedFile) -> impl Iterator<Item = PartitionedFile> {
    let size = file.object_meta.size;
    let starts = (0..size.max(1)).step_by(SPLIT_BYTES as usize);
    starts.map(move |start| match size {
        ..=SPLIT_BYTES => file.clone(),
        _ => file
            .clone()
            .with_range(start as i64, (start + SPLIT_BYTES) as i64),
    })
}

/// `plan`, in which each scan reads what `choose` gives for it, in that order.
fn with_files(
    plan: PhysicalPlan,
    choose: impl Fn(&FileScanConfig) -> Vec<PartitionedFile>,
) -> Result<PhysicalPlan> {
    let changed = plan.transform_up(|node| {
        let Some(scan) = file_scan(&node) else {
            return Ok(Transformed::no(node));
        };
        let mut changed = scan.clone();
        // The number of partitions stays, as the nodes above count on it. The first has all files.
        changed.file_groups = vec![FileGroup::default(); scan.file_groups.len().max(1)];
        changed.file_groups[0] = FileGroup::new(choose(scan));
        changed.preserve_order = true;
        Ok(Transformed::yes(DataSourceExec::from_data_source(changed)))
    });
    Ok(changed?.data)
}

/// The partitions of `plan`, one after another.
fn run(plan: &PhysicalPlan, context: &Arc<TaskContext>) -> Rows {
    let schema = plan.schema();
    let count = plan.output_partitioning().partition_count();
    let plan = Arc::clone(plan);
    let context = Arc::clone(context);
    let partitions = stream::iter(0..count).flat_map(move |partition| {
        let started = plan.execute(partition, Arc::clone(&context));
        Rows::deferred(&plan.schema(), async { Ok(started?.into()) })
    });
    Rows::new(&schema, partitions)
}
