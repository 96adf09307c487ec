//! Which plans keep the order of their input, on any number of threads.

use std::sync::Arc;

use airlock_dataflow::{
    BatchSource, Parallelism, PhysicalPlan, Pushdown, Rows, SortColumn, Split, Splits, Workspace,
    execute, optimize, sorted, table_of,
};
use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::physical_plan::displayable;
use futures::{StreamExt, stream};

const SPLITS: i64 = 50;
const SPLIT_ROWS: i64 = 100;
const ROWS: i64 = SPLITS * SPLIT_ROWS;

/// The numbers from 0 in the column `n`, and their last digits in `digit`.
struct Numbers;

fn split_batch(split: i64) -> RecordBatch {
    let numbers = split * SPLIT_ROWS..(split + 1) * SPLIT_ROWS;
    let digits: ArrayRef = Arc::new(Int64Array::from_iter_values(
        numbers.clone().map(|n| n % 10),
    ));
    let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(numbers));
    RecordBatch::try_from_iter([("n", numbers), ("digit", digits)]).unwrap()
}

impl BatchSource for Numbers {
    fn schema(&self) -> SchemaRef {
        split_batch(0).schema()
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, Parallelism::default())
    }

    fn splits(&self, _: &Pushdown, _: Parallelism) -> Splits {
        let queue = stream::iter(0..SPLITS).map(|split| {
            Ok(Split::new(move || {
                stream::once(async move {
                    // Later splits are ready first.
                    for _ in split..SPLITS {
                        tokio::task::yield_now().await;
                    }
                    Ok(split_batch(split))
                })
            }))
        });
        Splits::new(&self.schema(), queue)
    }

    fn split_count(&self) -> usize {
        SPLITS as usize
    }
}

fn workspace(threads: usize) -> Workspace {
    let workspace = Workspace::new(16 << 30, &std::env::temp_dir(), Default::default());
    workspace.unwrap().with_threads(threads)
}

async fn plan(sql: &str, threads: usize) -> (PhysicalPlan, SessionState) {
    let session = workspace(threads).session().unwrap();
    session
        .register_table("t", table_of(Arc::new(Numbers)))
        .unwrap();
    let state = SessionStateBuilder::new_from_existing(session.state())
        .with_physical_optimizer_rules(Vec::new())
        .build();
    let logical = state.create_logical_plan(sql).await.unwrap();
    (state.create_physical_plan(&logical).await.unwrap(), state)
}

async fn first_column(rows: Rows) -> Vec<i64> {
    let batches = rows.collect().await.unwrap();
    let columns = batches
        .iter()
        .map(|batch| batch.column(0).as_primitive::<Int64Type>());
    columns
        .flat_map(|column| column.values().to_vec())
        .collect()
}

async fn assert_gives(sql: &str, wanted: impl IntoIterator<Item = i64>) {
    let wanted = Vec::from_iter(wanted);
    for threads in [1, 2, 64] {
        let (plan, state) = plan(sql, threads).await;
        let found = first_column(execute(plan, &state).unwrap()).await;
        assert!(found == wanted, "{sql} on {threads} threads");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn row_wise_queries_keep_the_order_of_their_input() {
    let thirds = (0..ROWS).step_by(3).map(|n| n * 2);
    assert_gives("SELECT n * 2 FROM t WHERE n % 3 = 0", thirds).await;
    assert_gives("SELECT n FROM t WHERE n > 9 LIMIT 300 OFFSET 5", 15..315).await;
    let twice = (0..ROWS).flat_map(|n| [n, -n]);
    assert_gives("SELECT unnest([n, -n]) FROM t", twice).await;
    let union = "SELECT n FROM t WHERE n >= 4000 UNION ALL SELECT n FROM t WHERE n < 900";
    assert_gives(union, (4_000..ROWS).chain(0..900)).await;
    let above = "SELECT n FROM t WHERE n > (SELECT max(n) / 2 FROM t)";
    assert_gives(above, ROWS / 2..ROWS).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_counts_rows_gets_them_in_order_below_an_aggregate_too() {
    let first = "SELECT sum(n) FROM (SELECT n FROM t WHERE digit = 0 LIMIT 100)";
    assert_gives(first, [(0..1_000).step_by(10).sum()]).await;
    let numbered = "SELECT n, row_number() OVER () AS place FROM t WHERE digit < 10";
    let misplaced = format!("SELECT count(*) FROM ({numbered}) WHERE n + 1 <> place");
    assert_gives(&misplaced, [0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sort_survives_the_projection_of_its_key() {
    assert_gives("SELECT n + 1 FROM t ORDER BY n DESC", (1..=ROWS).rev()).await;
    assert_gives("SELECT digit FROM t ORDER BY n DESC LIMIT 3", [9, 8, 7]).await;
}

#[tokio::test]
async fn a_scan_has_partitions_only_where_order_does_not_matter() {
    for (sql, scan) in [
        ("SELECT sum(n) FROM t WHERE digit = 1", "partitions=8"),
        ("SELECT n FROM t ORDER BY digit", "partitions=8"),
        ("SELECT n FROM t WHERE digit = 1", "in order"),
    ] {
        let (plan, state) = plan(sql, 8).await;
        let plan = optimize(plan, &state).unwrap();
        let shown = displayable(plan.as_ref()).indent(false).to_string();
        assert!(shown.trim_end().ends_with(scan), "{shown}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ties_keep_their_order_in_a_sort() {
    let mut wanted = Vec::from_iter(0..ROWS);
    wanted.sort_by_key(|n| n % 10);
    for threads in [1, 2, 64] {
        let rows = Numbers.open(&Pushdown::default());
        let rows = sorted(rows, &[SortColumn::new(1, false)], &workspace(threads));
        assert!(
            first_column(rows.unwrap()).await == wanted,
            "{threads} threads"
        );
    }
}
