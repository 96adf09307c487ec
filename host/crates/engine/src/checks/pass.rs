//! Checks at work on a stream of rows.

use std::sync::Arc;

use airlock_contract::value_text;
use airlock_dataflow::{Failure, Pushdown, Result, Rows, SpoolWriter, in_parallel};
use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use serde_json::Value as Json;

use super::table::Finding;
use super::{Check, Checks, OnFail, Rule};
use crate::run::Site;

pub(super) const SAMPLES: usize = crate::CheckReport::SAMPLES;

/// For each check that some rows of a batch fail, its number and those rows.
type Failing = Vec<(usize, BooleanBuffer)>;

struct Pass {
    checks: Checks,
    site: Site,
    judged: BoxStream<'static, Result<(RecordBatch, Failing)>>,
    /// For each check on the whole table: its number, where its columns are, and what is kept of them.
    kept: Vec<(usize, Vec<usize>, SpoolWriter)>,
    rows_in: u64,
    rows_out: u64,
}

pub(super) fn run(checks: Checks, rows: Rows, site: Site) -> Rows {
    let schema = Arc::clone(rows.schema());
    let keeper = |(number, check): (usize, &Check)| {
        let Rule::Table(rule) = &check.rule else {
            return None;
        };
        let columns = Pushdown {
            columns: Some(rule.columns()),
            filters: Vec::new(),
        }
        .project(&schema);
        let places = columns
            .fields()
            .iter()
            .filter_map(|field| schema.index_of(field.name()).ok())
            .collect();
        Some((number, places, SpoolWriter::new(&columns, site.workspace())))
    };
    let (kept, shared) = (
        checks.0.iter().enumerate().filter_map(keeper).collect(),
        checks.clone(),
    );
    let judged = in_parallel(rows, move |batch| {
        failing(&shared, &batch).map(|failing| (batch, failing))
    })
    .boxed();
    let pass = Pass {
        checks,
        site,
        judged,
        kept,
        rows_in: 0,
        rows_out: 0,
    };
    let step = |mut pass: Pass| async move {
        match pass.judged.try_next().await? {
            Some((batch, failing)) => Ok(Some((pass.take(batch, failing).await?, pass))),
            None => pass.end().await.map(|()| None),
        }
    };
    Rows::new(&schema, futures::stream::try_unfold(pass, step))
}

fn failing(checks: &Checks, batch: &RecordBatch) -> Result<Failing> {
    let mut failing = Vec::new();
    for (number, check) in checks.0.iter().enumerate() {
        let Rule::Row(formula) = &check.rule else {
            continue;
        };
        let (values, nulls) = formula.holds(batch)?.into_parts();
        let fails = nulls.map_or_else(|| !&values, |nulls| &!&values & nulls.inner());
        failing.extend((fails.count_set_bits() > 0).then_some((number, fails)));
    }
    Ok(failing)
}

/// A row for the report, with long values cut and secrets out.
fn sample(row: &RecordBatch) -> Json {
    let parsed = airlock_formats::rows_of(row)
        .ok()
        .and_then(|rows| serde_json::from_str::<serde_json::Map<_, _>>(rows.first()?).ok());
    let tame = |value: Json| {
        let text = value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned);
        let safe = airlock_text::shortened(&airlock_text::redact(&text), 200).into_owned();
        if safe == text { value } else { safe.into() }
    };
    parsed
        .into_iter()
        .flatten()
        .take(50)
        .map(|(name, value)| (name, tame(value)))
        .collect()
}

impl Check {
    fn failure(&self, found: &str) -> String {
        format!(
            "the check `{}` failed ({}): {found}",
            self.name, self.description
        )
    }
}

impl Pass {
    async fn take(&mut self, mut batch: RecordBatch, failing: Failing) -> Result<RecordBatch> {
        let checks = Arc::clone(&self.checks.0);
        for (number, fails) in &failing {
            self.site.update(|report| {
                let report = &mut report.checks[*number];
                (report.passed, report.failed_rows) =
                    (false, report.failed_rows + fails.count_set_bits() as u64);
                let room = SAMPLES - report.samples.len();
                report.samples.extend(
                    fails
                        .set_indices()
                        .take(room)
                        .map(|row| sample(&batch.slice(row, 1))),
                );
            });
        }
        if let Some((check, row)) = failing.iter().find_map(|(number, fails)| {
            Some((&checks[*number], fails.set_indices().next()?))
                .filter(|(check, _)| check.on_fail == OnFail::Fail)
        }) {
            let read = if let Rule::Row(formula) = &check.rule {
                &formula.reads.fields()[..]
            } else {
                &[]
            };
            let values = read.iter().filter_map(|field| {
                Some(format!(
                    "{} = {}",
                    field.name(),
                    value_text(batch.column_by_name(field.name())?, row)
                ))
            });
            return Err(Failure::new(check.failure(&format!(
                "row {} has {}",
                self.rows_in + row as u64 + 1,
                values.collect::<Vec<_>>().join(", ")
            ))));
        }
        self.rows_in += batch.num_rows() as u64;
        let caught = |wanted: OnFail| {
            failing
                .iter()
                .filter(|(number, _)| checks[*number].on_fail == wanted)
                .fold(
                    BooleanBuffer::new_unset(batch.num_rows()),
                    |all, (_, fails)| &all | fails,
                )
        };
        // A row that fails both kinds is quarantined.
        let quarantined = caught(OnFail::Quarantine);
        let dropped = &caught(OnFail::Drop) & &!&quarantined;
        let gone = &quarantined | &dropped;
        if gone.count_set_bits() > 0 {
            let why = |row: usize| {
                let failed = failing
                    .iter()
                    .filter(|(_, fails)| fails.value(row))
                    .map(|(number, _)| &checks[*number]);
                failed
                    .map(|check| format!("{}: {}", check.name, check.description))
                    .collect::<Vec<_>>()
                    .join("; ")
            };
            let reasons = quarantined.set_indices().map(why).collect();
            let only =
                |rows: BooleanBuffer| filter_record_batch(&batch, &BooleanArray::new(rows, None));
            self.site
                .set_aside(only(quarantined)?, reasons, true)
                .await?;
            self.site
                .update(|report| report.rows_dropped += dropped.count_set_bits() as u64);
            batch = only(!&gone)?;
        }
        self.rows_out += batch.num_rows() as u64;
        for (number, places, spool) in &mut self.kept {
            if let Rule::Table(rule) = &checks[*number].rule {
                spool.push(rule.condense(batch.project(places)?)?).await?;
            }
        }
        Ok(batch)
    }

    async fn end(self) -> Result<()> {
        let Self {
            checks,
            site,
            kept,
            rows_out,
            ..
        } = self;
        let (mut findings, is_task) = (Vec::new(), site.flow.run.plan.assignment().is_some());
        for (number, _, spool) in kept {
            match (&checks.0[number].rule, spool.finish()?) {
                (_, kept) if is_task => site.flow.unjudged.lock().push((site.number, number, kept)),
                (Rule::Table(rule), kept) => {
                    findings.push((number, rule.judge(kept, rows_out, &site).await?))
                }
                _ => {}
            }
        }
        if is_task {
            Ok(())
        } else {
            conclude(&checks, findings, &site)
        }
    }
}

/// Notes what the checks on the whole table found, and fails or warns for each check that did not pass.
pub(super) fn conclude(
    checks: &Checks,
    findings: Vec<(usize, Option<Finding>)>,
    site: &Site,
) -> Result<()> {
    for (number, finding) in findings
        .into_iter()
        .filter_map(|(number, finding)| Some((number, finding?)))
    {
        site.update(|report| {
            let report = &mut report.checks[number];
            (report.passed, report.failed_rows, report.found) = (
                false,
                finding.rows,
                Some(airlock_text::redact(&finding.found)),
            );
            report.samples = finding.samples.iter().map(sample).collect();
        });
    }
    let reports = site.update(|report| {
        report
            .checks
            .iter_mut()
            .for_each(|check| check.complete = true);
        report.checks.clone()
    });
    for (check, report) in checks
        .0
        .iter()
        .zip(reports)
        .filter(|(_, report)| !report.passed)
    {
        let message = check.failure(&report.found.unwrap_or_else(|| {
            format!(
                "{}, on_fail: {}",
                airlock_text::counted(report.failed_rows, "row"),
                report.on_fail
            )
        }));
        if check.on_fail == OnFail::Fail {
            return Err(Failure::new(message));
        }
        tracing::warn!("{}: {message}", site.name());
    }
    Ok(())
}
