//! Checks at work on a stream of rows.

use std::sync::Arc;

use airlock_contract::value_text;
use airlock_dataflow::{Failure, Pushdown, ROW_ADDRESS, Result, Rows, SpoolWriter};
use airlock_report::CheckReport;
use airlock_text::{redact, shortened};
use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value as Json};

use super::{Checks, OnFail, Rule};
use crate::account::Account;

/// Of a sample in the report.
const SAMPLE_COLUMNS: usize = 50;
const SAMPLE_CHARACTERS: usize = 200;

/// A batch, with the rows of it that fail a check on single rows.
struct Judged {
    batch: RecordBatch,
    /// Only for the checks that some row fails, by their places.
    failing: Vec<(usize, BooleanBuffer)>,
}

/// What a check on the whole table keeps of the rows.
struct Kept {
    place: usize,
    /// Where its columns are among the rows'.
    columns: Vec<usize>,
    spool: SpoolWriter,
}

struct Pass {
    checks: Checks,
    account: Arc<Account>,
    judged: BoxStream<'static, Result<Judged>>,
    lookups: Option<Vec<Rows>>,
    kept: Vec<Kept>,
    rows_in: u64,
    rows_out: u64,
}

pub(super) fn run(
    checks: Checks,
    rows: Rows,
    lookups: Option<Vec<Rows>>,
    account: Arc<Account>,
) -> Rows {
    let schema = Arc::clone(rows.schema());
    let shared = checks.clone();
    let parallelism = account.workspace.parallelism();
    let pass = Pass {
        judged: parallelism
            .map(rows, move |batch| Judged::new(batch, &shared))
            .boxed(),
        kept: Kept::for_each(&checks, &schema, &account),
        checks,
        account,
        lookups,
        rows_in: 0,
        rows_out: 0,
    };
    Rows::new(&schema, stream::try_unfold(pass, Pass::next))
}

impl Kept {
    fn for_each(checks: &Checks, schema: &SchemaRef, account: &Account) -> Vec<Self> {
        let mut all = Vec::new();
        for place in 0..checks.0.len() {
            let Some(rule) = checks.table_rule(place) else {
                continue;
            };
            let own = Pushdown::of_columns(rule.columns()).project(schema);
            let columns = own
                .fields()
                .iter()
                .filter_map(|field| schema.index_of(field.name()).ok());
            all.push(Self {
                place,
                columns: columns.collect(),
                spool: SpoolWriter::new(&own, &account.workspace),
            });
        }
        all
    }
}

impl Judged {
    fn new(batch: RecordBatch, checks: &Checks) -> Result<Self> {
        let mut failing = Vec::new();
        for (place, check) in checks.0.iter().enumerate() {
            let Rule::Row(formula) = &check.rule else {
                continue;
            };
            let (holds, nulls) = formula.holds(&batch)?.into_parts();
            let mut fails = !&holds;
            if let Some(nulls) = nulls {
                fails = &fails & nulls.inner();
            }
            if fails.count_set_bits() > 0 {
                failing.push((place, fails));
            }
        }
        Ok(Self { batch, failing })
    }

    /// The rows that fail any check with this `on_fail`.
    fn caught_by(&self, on_fail: OnFail, checks: &Checks) -> BooleanBuffer {
        let mut caught = BooleanBuffer::new_unset(self.batch.num_rows());
        for (place, fails) in &self.failing {
            if checks.0[*place].on_fail == on_fail {
                caught = &caught | fails;
            }
        }
        caught
    }

    /// The checks that a row fails, in words.
    fn reason(&self, row: usize, checks: &Checks) -> String {
        let failed = self.failing.iter().filter(|(_, fails)| fails.value(row));
        let failed = failed.map(|(place, _)| &checks.0[*place]);
        Vec::from_iter(failed.map(|check| format!("{}: {}", check.name, check.description)))
            .join("; ")
    }

    /// That of the first row which fails the run. So it does not depend on where batches end.
    fn failure(&self, rows_before: u64, checks: &Checks) -> Option<Failure> {
        let row = self.caught_by(OnFail::Fail, checks).set_indices().next()?;
        let failed = self.failing.iter().filter(|(_, fails)| fails.value(row));
        let mut failed = failed.map(|(place, _)| &checks.0[*place]);
        let check = failed.find(|check| check.on_fail == OnFail::Fail)?;
        let mut values = Vec::new();
        for name in check.columns() {
            let value = value_text(self.batch.column_by_name(&name)?, row);
            values.push(format!("{name} = {value}"));
        }
        let number = rows_before + row as u64 + 1;
        Some(check.failure(&format!("row {number} has {}", values.join(", "))))
    }

    fn only(&self, rows: BooleanBuffer) -> Result<RecordBatch> {
        Ok(filter_record_batch(
            &self.batch,
            &BooleanArray::new(rows, None),
        )?)
    }
}

/// A row for the report, with long values cut and secrets out.
pub(super) fn sample(row: &RecordBatch) -> Json {
    let lines = airlock_formats::rows_of(row).unwrap_or_default();
    let values: Option<Map<String, Json>> = lines
        .first()
        .and_then(|line| serde_json::from_str(line).ok());
    let values = values.into_iter().flatten();
    values
        .filter(|(name, _)| name != ROW_ADDRESS)
        .take(SAMPLE_COLUMNS)
        .map(|(name, value)| (name, safe_value(value)))
        .collect()
}

fn safe_value(value: Json) -> Json {
    let text = value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned);
    let safe = shortened(&redact(&text), SAMPLE_CHARACTERS).into_owned();
    if safe == text { value } else { safe.into() }
}

impl Pass {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        let Some(judged) = self.judged.try_next().await? else {
            self.end().await?;
            return Ok(None);
        };
        self.report(&judged);
        if let Some(failure) = judged.failure(self.rows_in, &self.checks) {
            return Err(failure);
        }
        self.rows_in += judged.batch.num_rows() as u64;
        let batch = set_aside(judged, &self.checks, &self.account).await?;
        self.rows_out += batch.num_rows() as u64;
        for kept in &mut self.kept {
            if let Some(rule) = self.checks.table_rule(kept.place) {
                let condensed = rule.condense(batch.project(&kept.columns)?)?;
                kept.spool.push(condensed).await?;
            }
        }
        Ok(Some((batch, self)))
    }

    fn report(&self, judged: &Judged) {
        for (place, fails) in &judged.failing {
            self.account.update(|report| {
                let check = &mut report.checks[*place];
                check.passed = false;
                check.failed_rows += fails.count_set_bits() as u64;
                let room = CheckReport::SAMPLES - check.samples.len();
                let rows = fails.set_indices().take(room);
                check
                    .samples
                    .extend(rows.map(|row| sample(&judged.batch.slice(row, 1))));
            });
        }
    }

    async fn end(self) -> Result<()> {
        let Self {
            checks,
            account,
            lookups,
            kept,
            rows_out,
            ..
        } = self;
        let Some(lookups) = lookups else {
            for Kept { place, spool, .. } in kept {
                account.unjudged.lock().push((place, spool.finish()?));
            }
            return Ok(());
        };
        // They are in the order of the checks that have one.
        let mut lookups = lookups.into_iter();
        let mut findings = Vec::new();
        for Kept { place, spool, .. } in kept {
            let Some(rule) = checks.table_rule(place) else {
                continue;
            };
            let lookup = checks.0[place].lookup().and_then(|_| lookups.next());
            let finding = rule.judge(spool.finish()?, rows_out, lookup, &account.workspace);
            findings.extend(finding.await?.map(|finding| (place, finding)));
        }
        checks.conclude(findings, &account)
    }
}

/// Drops or quarantines the rows that are to go, and gives the others.
async fn set_aside(judged: Judged, checks: &Checks, account: &Account) -> Result<RecordBatch> {
    // A row that fails both kinds of check is quarantined.
    let quarantined = judged.caught_by(OnFail::Quarantine, checks);
    let gone = &quarantined | &judged.caught_by(OnFail::Drop, checks);
    if gone.count_set_bits() == 0 {
        return Ok(judged.batch);
    }
    let dropped = gone.count_set_bits() - quarantined.count_set_bits();
    account.update(|report| report.rows_dropped += dropped as u64);
    let reasons = quarantined
        .set_indices()
        .map(|row| judged.reason(row, checks))
        .collect();
    account
        .quarantine(judged.only(quarantined)?, reasons)
        .await?;
    judged.only(!&gone)
}
