//! The verdicts on whole tables, by queries that spill.

use std::sync::Arc;

use airlock_contract::{Enforcer, Tz, canonical, convert, timestamp, value_text};
use airlock_dataflow::{
    Cause, Failure, Pushdown, Result, Rows, Spool, Workspace, quote_name, repeats, table_of,
};
use airlock_report::CheckReport;
use airlock_text::counted;
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, TimeUnit, TimestampMicrosecondType};
use chrono::DateTime;
use futures::TryStreamExt;

use super::table::{TableRule, Target};

/// How a table failed a check.
pub(crate) struct Finding {
    pub(super) rows: u64,
    pub(super) samples: Vec<RecordBatch>,
    pub(super) found: String,
}

impl Finding {
    /// One for which no row is at fault.
    fn of_table(found: impl Into<String>) -> Self {
        Self {
            rows: 0,
            samples: Vec::new(),
            found: found.into(),
        }
    }
}

impl TableRule {
    /// Judges a table of `count` rows by what was `kept` of it. `lookup` is the column of another
    /// component that it refers to.
    pub(crate) async fn judge(
        &self,
        kept: Spool,
        count: u64,
        lookup: Option<Rows>,
        workspace: &Workspace,
    ) -> Result<Option<Finding>> {
        match self {
            Self::Unique(_) => repeated(&kept, workspace).await,
            Self::RowCount { least, most } if (*least..=*most).contains(&count) => Ok(None),
            Self::RowCount { .. } => Ok(Some(Finding::of_table(format!("there are {count}")))),
            Self::Recency {
                column,
                since,
                target,
            } => {
                let mut rows = kept.rows();
                if let Some(target) = target.as_ref().filter(|_| count == 0) {
                    rows = stored_column(target, column, workspace)
                        .await?
                        .unwrap_or(rows);
                }
                stale(rows, *since, workspace.zone()).await
            }
            Self::Relationship { column, field, .. } => {
                let theirs = match lookup {
                    Some(rows) => Spool::of(rows, workspace).await?,
                    None => kept.clone(),
                };
                let query = orphan_query(column, field);
                match orphans(&query, &kept, &theirs, workspace).await {
                    Err(failure) if failure.cause == Cause::Memory => {
                        orphans(&query, &kept, &theirs, &workspace.with_spilling_joins()).await
                    }
                    found => found,
                }
            }
        }
    }
}

async fn repeated(kept: &Spool, workspace: &Workspace) -> Result<Option<Finding>> {
    let repeats = repeats(kept.rows(), workspace).await?;
    if repeats.rows == 0 {
        return Ok(None);
    }
    Ok(Some(Finding {
        found: format!("repeated in {}: {repeats}", counted(repeats.rows, "row")),
        rows: repeats.rows,
        samples: repeats.samples,
    }))
}

/// None if the table, or that column of it, is not there.
async fn stored_column(
    target: &Target,
    column: &str,
    workspace: &Workspace,
) -> Result<Option<Rows>> {
    let stored = target.table.stored_rows(&target.tables, workspace).await?;
    let Some(stored) = stored.filter(|rows| {
        rows.schema()
            .field_with_name(column)
            .is_ok_and(|field| field.data_type().is_temporal())
    }) else {
        return Ok(None);
    };
    let only = Pushdown::of_columns([column]);
    let enforcer = Enforcer::new(only.project(&stored.schema()), workspace.zone());
    Ok(Some(
        stored
            .read(&only, workspace.parallelism())
            .enforce(enforcer, Failure::new),
    ))
}

/// `since` is in microseconds.
async fn stale(mut rows: Rows, since: i64, zone: Tz) -> Result<Option<Finding>> {
    // A date is a day in no zone.
    let is_date = canonical(rows.schema().field(0).data_type()) == DataType::Date32;
    let zone = if is_date { Tz::default() } else { zone };
    let mut newest = None;
    while let Some(batch) = rows.try_next().await? {
        newest = newest.max(newest_in(&batch, zone)?);
    }
    Ok(match newest {
        Some(newest) if newest >= since => None,
        Some(newest) => {
            let instant = DateTime::from_timestamp_micros(newest).unwrap_or_default();
            Some(Finding::of_table(format!("the newest is {instant}")))
        }
        None => Some(Finding::of_table("there is no value at all")),
    })
}

fn newest_in(batch: &RecordBatch, zone: Tz) -> Result<Option<i64>> {
    let column = batch.column(0);
    let own_zone = match column.data_type() {
        DataType::Timestamp(_, own_zone) => own_zone.clone(),
        _ => None,
    };
    let rounded = arrow::compute::cast(
        column,
        &DataType::Timestamp(TimeUnit::Microsecond, own_zone),
    )?;
    let instants =
        convert(&rounded, &timestamp(), zone).map_err(|error| Failure::new(error.reason))?;
    Ok(arrow::compute::max(
        instants.as_primitive::<TimestampMicrosecondType>(),
    ))
}

/// A query for the values of `ours.column` that are no `theirs.field`.
pub(crate) fn orphan_query(column: &str, field: &str) -> String {
    let column = quote_name(column);
    let field = quote_name(field);
    format!(
        "SELECT ours.{column} FROM ours LEFT ANTI JOIN theirs ON ours.{column} = theirs.{field} \
         WHERE ours.{column} IS NOT NULL"
    )
}

async fn orphans(
    query: &str,
    ours: &Spool,
    theirs: &Spool,
    workspace: &Workspace,
) -> Result<Option<Finding>> {
    let tables = [
        ("ours", table_of(Arc::new(ours.clone()))),
        ("theirs", table_of(Arc::new(theirs.clone()))),
    ];
    unmatched(
        workspace
            .query(workspace.session()?, &tables, query)
            .await?,
    )
    .await
}

/// What the rows of an [`orphan_query`] amount to.
pub(crate) async fn unmatched(mut rows: Rows) -> Result<Option<Finding>> {
    let mut count = 0;
    let mut samples = Vec::new();
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        let room = CheckReport::SAMPLES - samples.len();
        samples.extend((0..batch.num_rows().min(room)).map(|row| batch.slice(row, 1)));
    }
    if count == 0 {
        return Ok(None);
    }
    let values = Vec::from_iter(samples.iter().map(|row| value_text(row.column(0), 0)));
    let found = format!(
        "no match for {}, such as {}",
        counted(count, "row"),
        values.join(", ")
    );
    Ok(Some(Finding {
        rows: count,
        samples,
        found,
    }))
}
