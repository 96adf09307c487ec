//! Bytes a second into an identity guest and back through the guard, on one thread.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use airlock_hocon::{Origin, Value};
use airlock_sandbox::{Emitted, Grants, Instance, Limits, Runtime, Setup, Unlimited, batch_weight};
use anyhow::ensure;
use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use serde_json::json;

const ROWS: i64 = 8_192;
const ROUNDS: usize = 2_001;

fn gigabytes_a_second(bytes: u64, mut seconds: Vec<f64>) -> f64 {
    seconds.sort_by(f64::total_cmp);
    bytes as f64 / seconds[seconds.len() / 2] / 1e9
}

pub(crate) async fn measure(guest: &str) -> anyhow::Result<()> {
    let columns: [(&str, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..ROWS))),
        (
            "price",
            Arc::new(Float64Array::from_iter_values(
                (0..ROWS).map(|row| row as f64),
            )),
        ),
        (
            "text",
            Arc::new(StringArray::from_iter_values(
                (0..ROWS).map(|row| format!("{row:>45}")),
            )),
        ),
    ];
    let reads = columns.iter().map(|(name, _)| json!({"name": name}));
    let makes = columns
        .iter()
        .map(|(name, _)| json!({"name": name, "like": name}));
    let plan = json!({"reads": reads.collect::<Vec<_>>(), "makes": makes.collect::<Vec<_>>()});
    let config = Value::from_json(
        &json!({"plan": plan.to_string(), "on_process": [["echo"]]}),
        &Origin::named("config"),
    );
    let batch = RecordBatch::try_from_iter(columns)?;
    let limits = Limits::default();
    let module = Runtime::new(None)?
        .load(std::fs::read(guest)?, &limits)
        .await?;
    let label = "identity".into();
    let inputs = vec![batch.schema()];
    let grants = Grants::default();
    let plan = module
        .plan(Setup {
            label,
            config,
            inputs,
            first_file: None,
            limits,
            grants,
            zone: Default::default(),
        })
        .await?;
    let (out, mut emitted) = tokio::sync::mpsc::channel(4);
    let mut instance = Instance::open(&plan, plan.config(), 0, Arc::new(Unlimited), &out).await?;
    let bytes = batch_weight(&batch);
    let from = vec![1u8; bytes as usize];
    let mut to = vec![2u8; bytes as usize];
    let mut crossings = Vec::new();
    let mut copies = Vec::new();
    for round in 0..ROUNDS {
        let start = Instant::now();
        instance.process(0, &batch, 0, &out).await?;
        let back = emitted.try_recv()?;
        crossings.push(start.elapsed().as_secs_f64());
        ensure!(
            round > 0 || matches!(back, Emitted::Rows(rows) if rows.columns() == batch.columns()),
            "the rows changed"
        );
    }
    for _ in 0..ROUNDS {
        let start = Instant::now();
        black_box(&mut to).copy_from_slice(black_box(&from));
        copies.push(start.elapsed().as_secs_f64());
    }
    println!(
        "{}",
        json!({"guest": gigabytes_a_second(bytes, crossings), "memcpy": gigabytes_a_second(bytes, copies)})
    );
    Ok(())
}
