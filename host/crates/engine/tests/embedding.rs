//! The engine as a library, through nothing but its own exports.

use std::sync::Arc;

use airlock_engine::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use airlock_engine::arrow::datatypes::Int64Type;
use airlock_engine::futures::FutureExt;
use airlock_engine::futures::executor::block_on;
use airlock_engine::{ArrowTable, Engine, Job, RunStatus, Warehouse};
use tempfile::TempDir;

fn numbers(values: impl IntoIterator<Item = i64>) -> RecordBatch {
    let column: ArrayRef = Arc::new(Int64Array::from_iter_values(values));
    RecordBatch::try_from_iter([("n", column)]).unwrap()
}

fn values_of(batches: &[RecordBatch]) -> Vec<i64> {
    let mut values = Vec::new();
    for batch in batches {
        values.extend(batch.column(0).as_primitive::<Int64Type>().values());
    }
    values
}

/// `sql` between the input `numbers` and the output `result`.
fn job_of(folder: &TempDir, sql: &str) -> Job {
    let text = format!(
        r#"name: test
components: [
  {{name: numbers, component_type: source, module: "builtin:read_memory"}}
  {{name: step, component_type: transformation, module: "builtin:sql", config.sql: {sql:?}}}
  {{name: result, component_type: sink, module: "builtin:write_memory", depends_on: [step]}}
]"#
    );
    Job::from_text(folder.path().join("text.conf"), &text)
}

fn refusal_of(job: &Job) -> String {
    let engine = Engine::new().unwrap();
    block_on(engine.run(job)).unwrap_err().to_string()
}

#[test]
fn rows_keep_their_order_on_any_number_of_threads() {
    let folder = TempDir::new().unwrap();
    let batches = vec![numbers(0..50_000), numbers(0..0), numbers(50_000..50_003)];
    let input = ArrowTable::new(batches[0].schema(), batches).unwrap();
    for threads in [1, 64] {
        let mut job = job_of(&folder, "SELECT n * 2 AS n FROM numbers WHERE n % 3 = 0");
        job.threads = Some(threads);
        job.add_input("numbers", input.clone());
        let result = job.add_output("result");
        let report = block_on(Engine::new().unwrap().run(&job)).unwrap();
        assert_eq!(report.errors(), Vec::<String>::new());
        let expected = Vec::from_iter((0..50_003).step_by(3).map(|n| n * 2));
        assert_eq!(values_of(result.take().unwrap().batches()), expected);
        assert_eq!(result.take(), None);
    }
}

#[test]
fn an_input_can_be_read_twice_and_may_be_empty() {
    let folder = TempDir::new().unwrap();
    let sql = "SELECT a.n FROM numbers a JOIN numbers b ON a.n = b.n + 1 ORDER BY 1";
    for (count, expected) in [(4, vec![1, 2, 3]), (0, vec![])] {
        let mut job = job_of(&folder, sql);
        job.add_input("numbers", numbers(0..count));
        let result = job.add_output("result");
        block_on(Engine::new().unwrap().run(&job)).unwrap();
        let table = result.take().unwrap();
        assert_eq!(table.schema().field(0).name(), "n");
        assert_eq!(values_of(table.batches()), expected);
    }
}

#[test]
fn a_run_that_fails_gives_no_rows() {
    let folder = TempDir::new().unwrap();
    let mut job = job_of(&folder, "SELECT 1 / (n - 40000) AS n FROM numbers");
    job.add_input("numbers", numbers(0..50_000));
    let result = job.add_output("result");
    let report = block_on(Engine::new().unwrap().run(&job)).unwrap();
    assert_eq!(report.status, RunStatus::Failure);
    assert_eq!(result.take(), None);
}

#[test]
fn an_output_is_held_to_the_memory_of_the_run() {
    let folder = TempDir::new().unwrap();
    let mut job = job_of(&folder, "SELECT n FROM numbers");
    job.memory = Some(4 << 20);
    job.add_input("numbers", numbers(0..1_000_000));
    let result = job.add_output("result");
    let report = block_on(Engine::new().unwrap().run(&job)).unwrap();
    assert!(report.errors()[0].contains("more than the run's memory of 4"));
    assert_eq!(result.take(), None);
}

#[test]
fn inputs_and_outputs_must_be_those_of_the_pipeline() {
    let folder = TempDir::new().unwrap();
    let mut job = job_of(&folder, "SELECT n FROM numbers");
    assert!(refusal_of(&job).contains(r#"`job.add_input("numbers", rows)`"#));
    job.add_input("numbers", numbers(0..3));
    assert!(refusal_of(&job).contains(r#"`job.add_output("result")`"#));
    job.add_output("result");
    job.add_input("numbres", numbers(0..3));
    assert!(refusal_of(&job).contains("did you mean `numbers`?"));
}

#[test]
fn a_table_refuses_a_batch_with_other_columns() {
    let text: ArrayRef = Arc::new(StringArray::from(vec!["1"]));
    let other = RecordBatch::try_from_iter([("n", text)]).unwrap();
    let batches = vec![numbers(0..1), other];
    let failure = ArrowTable::new(batches[0].schema(), batches).unwrap_err();
    assert!(failure.message.starts_with("batch 1 has the columns"));
}

#[test]
fn a_text_is_read_in_place_of_its_file() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("pipeline.conf");
    std::fs::write(&file, "not HOCON {").unwrap();
    std::fs::write(folder.path().join("in.csv"), "n\n7\n").unwrap();
    let text = r#"name: test, vars.path: none
components: [{name: a, component_type: source, module: "builtin:read_file", config.path: ${vars.path}}]"#;
    let mut job = Job::from_text(&file, text);
    assert!(refusal_of(&job).contains("no file matches none"));
    job.overrides.settings.push("vars.path=in.csv".into());
    let rows = block_on(Engine::new().unwrap().preview(&job, "a")).unwrap();
    assert_eq!(values_of(&block_on(rows.collect()).unwrap()), [7]);
}

#[test]
fn a_deep_query_needs_no_large_stack_of_its_caller() {
    let sum = vec!["n"; 100].join(" + ");
    let work = move || {
        let folder = TempDir::new().unwrap();
        let engine = Engine::new().unwrap();
        let mut job = job_of(&folder, &format!("SELECT {sum} AS n FROM numbers"));
        job.add_input("numbers", numbers([2]));
        job.add_output("result");
        engine.draw(&job).unwrap();
        let rows = block_on(engine.preview(&job, "step")).unwrap();
        assert_eq!(values_of(&block_on(rows.collect()).unwrap()), [200]);

        let warehouse = Warehouse::at(folder.path().to_str().unwrap(), None).unwrap();
        let query = format!("SELECT {sum} FROM (VALUES (3)) t(n)");
        let rows = block_on(warehouse.query(&query)).unwrap();
        assert_eq!(values_of(&block_on(rows.collect()).unwrap()), [300]);
    };
    let small = std::thread::Builder::new().stack_size(256 << 10);
    small.spawn(work).unwrap().join().unwrap();
}

#[tokio::test]
async fn a_run_can_be_spawned_and_one_that_is_dropped_frees_its_lock() {
    let folder = TempDir::new().unwrap();
    let engine = Engine::new().unwrap();
    let endless = "SELECT sum(value % 7) + max(n) FROM range(1000000000000000), numbers";
    let mut slow = job_of(&folder, endless);
    slow.add_input("numbers", numbers([1]));
    slow.add_output("result");
    let started = Arc::new(tokio::sync::Notify::new());
    let notifier = Arc::clone(&started);
    slow.watcher = Some(Arc::new(move |_| notifier.notify_one()));
    let mut run = engine.run(&slow).boxed();
    tokio::select! {
        ended = &mut run => panic!("it ended: {ended:?}"),
        () = started.notified() => drop(run),
    }

    let mut quick = job_of(&folder, "SELECT n FROM numbers");
    quick.add_input("numbers", numbers([1]));
    quick.add_output("result");
    let report = tokio::spawn(async move { engine.run(&quick).await });
    assert_eq!(report.await.unwrap().unwrap().status, RunStatus::Success);
}
