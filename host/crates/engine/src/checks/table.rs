//! Checks on the whole table. Their columns are spooled as the rows pass, and judged by queries that spill.

use std::sync::Arc;

use airlock_contract::{canonical, convert, fits, timestamp, type_name};
use airlock_dataflow::{
    BatchSource, Cause, Failure, Pushdown, Result, Rows, Spool, Workspace, quote_name, repeats,
    table_of,
};
use airlock_hocon::{Value, format_duration};
use airlock_pipeline::Located;
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, TimestampMicrosecondType};
use chrono::DateTime;
use futures::TryStreamExt;

use super::pass::SAMPLES;
use super::{Entry, Reader, Rule};
use crate::cluster::{Dispatcher, Parts};
use crate::run::Site;

pub(super) const RULES: [Entry; 4] = [
    ("unique", unique),
    ("row_count", row_count),
    ("relationship", relationship),
    ("recency", recency),
];

pub(super) enum TableRule {
    Unique(Vec<String>),
    RowCount {
        least: u64,
        most: u64,
    },
    /// `to` is none where the table refers to itself.
    Relationship {
        column: String,
        to: Option<usize>,
        field: String,
    },
    /// `since` is in microseconds.
    Recency {
        column: String,
        since: i64,
    },
}

/// How a table failed a check.
pub(super) struct Finding {
    pub(super) rows: u64,
    pub(super) samples: Vec<RecordBatch>,
    pub(super) found: String,
}

type Read = Option<(String, Rule)>;

fn unique(reader: &mut Reader<'_, '_>) -> Read {
    let columns = reader.columns()?;
    Some((
        format!("`{}` is unique", columns.join("`, `")),
        Rule::Table(TableRule::Unique(columns)),
    ))
}

fn row_count(reader: &mut Reader<'_, '_>) -> Read {
    let [least, most] =
        ["min_value", "max_value"].map(|key| reader.keys.optional(key, Value::count));
    let description = match (least, most) {
        (Some(least), Some(most)) if least <= most => {
            format!("the row count is from {least} to {most}")
        }
        (Some(least), None) => format!("the row count is at least {least}"),
        (None, Some(most)) => format!("the row count is at most {most}"),
        _ => {
            return reader.request.refuse(
                reader
                    .keys
                    .value()
                    .fault("`row_count` needs `min_value`, `max_value`, or both in order"),
            );
        }
    };
    Some((
        description,
        Rule::Table(TableRule::RowCount {
            least: least.unwrap_or(0),
            most: most.unwrap_or(u64::MAX),
        }),
    ))
}

fn relationship(reader: &mut Reader<'_, '_>) -> Read {
    let (to, field) = (
        reader.keys.required("to", Located::string),
        reader.keys.optional("field", Located::string),
    );
    let ((column, data_type), to, plan) = (reader.column()?, to?, reader.request.plan);
    let field = field.unwrap_or(Located {
        value: column.clone(),
        origin: to.origin.clone(),
    });
    let is_named = |number: &usize| {
        [
            &plan.component(*number).output_view,
            &plan.component(*number).name,
        ]
        .iter()
        .any(|name| name.value == to.value)
    };
    let other = plan.project.graph.links[reader.request.number]
        .references
        .iter()
        .copied()
        .find(is_named);
    let schema = match other {
        Some(other) => &plan.nodes[other].as_ref()?.schema,
        None if is_named(&reader.request.number) => reader.schema,
        // A name that is no component's was told when the graph was linked.
        None => {
            return plan.project.number_of(&to.value).ok().and_then(|_| {
                reader
                    .request
                    .refuse(to.fault("`to` names a sink, which has no output"))
            });
        }
    };
    let theirs = schema
        .field(reader.request.column(schema, &field)?)
        .data_type();
    if !fits(theirs, &data_type) && !fits(&data_type, theirs) {
        return reader.request.refuse(field.fault(format!(
            "`{column}` is {}, but `{}` is {}",
            type_name(&data_type),
            field.value,
            type_name(theirs)
        )));
    }
    Some((
        format!("each `{column}` is a `{}` of {}", field.value, to.value),
        Rule::Table(TableRule::Relationship {
            column,
            to: other,
            field: field.value,
        }),
    ))
}

fn recency(reader: &mut Reader<'_, '_>) -> Read {
    let within = reader.keys.required("within", Value::duration);
    let ((column, data_type), within, date) = (reader.column()?, within?, reader.request.plan.date);
    // A date is a day in no zone.
    let zone = match data_type {
        DataType::Date32 => Default::default(),
        _ if data_type == timestamp() => reader.request.workspace().zone(),
        other => {
            return reader.request.refuse(reader.keys.value().fault(format!(
                "`{column}` is {}, and `recency` needs a date or a timestamp",
                type_name(&other)
            )));
        }
    };
    let since = airlock_values::instant_in(zone, date.into())?.timestamp_micros()
        - within.as_micros() as i64;
    Some((
        format!(
            "the newest `{column}` is at most {} before {date}",
            format_duration(within)
        ),
        Rule::Table(TableRule::Recency { column, since }),
    ))
}

impl TableRule {
    pub(super) fn columns(&self) -> Vec<String> {
        match self {
            Self::Unique(columns) => columns.clone(),
            Self::RowCount { .. } => Vec::new(),
            Self::Relationship {
                column,
                to: None,
                field,
            } if column != field => vec![column.clone(), field.clone()],
            Self::Relationship { column, .. } | Self::Recency { column, .. } => {
                vec![column.clone()]
            }
        }
    }

    /// What must be kept of a batch of the rule's columns.
    pub(super) fn condense(&self, batch: RecordBatch) -> Result<RecordBatch> {
        match self {
            Self::Unique(_) => {
                let nulls = batch.columns().iter().fold(None, |all, column| {
                    arrow::buffer::NullBuffer::union(all.as_ref(), column.logical_nulls().as_ref())
                });
                Ok(nulls.map_or(Ok(batch.clone()), |nulls| {
                    arrow::compute::filter_record_batch(&batch, &nulls.into_inner().into())
                })?)
            }
            Self::Recency { .. } => {
                let newest_first = arrow::compute::SortOptions {
                    descending: true,
                    nulls_first: false,
                };
                Ok(arrow::compute::take_record_batch(
                    &batch,
                    &arrow::compute::sort_to_indices(batch.column(0), Some(newest_first), Some(1))?,
                )?)
            }
            Self::RowCount { .. } => Ok(batch.slice(0, 0)),
            Self::Relationship { .. } => Ok(batch),
        }
    }

    /// The same where that is in parts. The executors find the rows at fault, and only those come here.
    pub(super) async fn judge_elsewhere(
        &self,
        kept: Parts,
        count: u64,
        site: &Site,
        cluster: &Dispatcher,
    ) -> Result<Option<Finding>> {
        match self {
            Self::Unique(columns) => {
                let listed = columns
                    .iter()
                    .map(|column| quote_name(column))
                    .collect::<Vec<_>>()
                    .join(", ");
                let counted = format!(
                    "SELECT *, count(*) OVER (PARTITION BY {listed}) AS _airlock_count FROM ours"
                );
                let query = format!("SELECT {listed} FROM ({counted}) WHERE _airlock_count > 1");
                self.judge(
                    cluster
                        .query(&site.flow, &query, vec![("ours", kept)])
                        .await?,
                    count,
                    site,
                )
                .await
            }
            Self::Relationship { column, to, field } => {
                let pushdown = Pushdown {
                    columns: Some(vec![field.clone()]),
                    filters: Vec::new(),
                };
                let theirs = if let Some(other) = to {
                    cluster.parts_of(&site.flow, *other, pushdown).await?
                } else {
                    kept.clone()
                };
                let tables = vec![("ours", kept), ("theirs", theirs)];
                unmatched(
                    cluster
                        .query(&site.flow, &orphan_query(column, field), tables)
                        .await?
                        .rows(),
                )
                .await
            }
            _ => {
                self.judge(
                    Spool::of(kept.open(&Pushdown::default()), site.workspace()).await?,
                    count,
                    site,
                )
                .await
            }
        }
    }

    /// Judges a table of `count` rows by what was `kept` of it.
    pub(super) async fn judge(
        &self,
        kept: Spool,
        count: u64,
        site: &Site,
    ) -> Result<Option<Finding>> {
        let finding = |rows, samples, found| Finding {
            rows,
            samples,
            found,
        };
        Ok(match self {
            Self::Unique(_) => {
                let repeats = repeats(kept.rows(), site.workspace()).await?;
                (repeats.rows > 0).then(|| {
                    finding(
                        repeats.rows,
                        repeats.samples.clone(),
                        format!(
                            "repeated in {}: {repeats}",
                            airlock_text::counted(repeats.rows, "row")
                        ),
                    )
                })
            }
            Self::RowCount { least, most } => (!(*least..=*most).contains(&count))
                .then(|| finding(0, Vec::new(), format!("there are {count}"))),
            Self::Recency { since, .. } => match newest(&kept, site).await? {
                Some(newest) if newest >= *since => None,
                Some(newest) => Some(finding(
                    0,
                    Vec::new(),
                    format!(
                        "the newest is {}",
                        DateTime::from_timestamp_micros(newest).unwrap_or_default()
                    ),
                )),
                None => Some(finding(0, Vec::new(), "there is no value at all".into())),
            },
            Self::Relationship { column, to, field } => {
                let pushdown = Pushdown {
                    columns: Some(vec![field.clone()]),
                    filters: Vec::new(),
                };
                let theirs = if let Some(other) = to {
                    Spool::of(site.reference(*other, &pushdown), site.workspace()).await?
                } else {
                    kept.clone()
                };
                match orphans((&kept, column), (&theirs, field), site.workspace()).await {
                    Err(failure) if failure.cause == Cause::Memory => {
                        orphans(
                            (&kept, column),
                            (&theirs, field),
                            &site.workspace().with_spilling_joins(),
                        )
                        .await?
                    }
                    found => found?,
                }
            }
        })
    }
}

async fn newest(kept: &Spool, site: &Site) -> Result<Option<i64>> {
    let zone = if canonical(kept.schema().field(0).data_type()) == DataType::Date32 {
        Default::default()
    } else {
        site.workspace().zone()
    };
    let later = async |newest: Option<i64>, batch: RecordBatch| {
        let named = if let DataType::Timestamp(_, named) = batch.column(0).data_type() {
            named.clone()
        } else {
            None
        };
        let rounded = arrow::compute::cast(
            batch.column(0),
            &DataType::Timestamp(arrow::datatypes::TimeUnit::Microsecond, named),
        )?;
        let instants =
            convert(&rounded, &timestamp(), zone).map_err(|error| Failure::new(error.reason))?;
        Ok(newest.max(arrow::compute::max(
            instants.as_primitive::<TimestampMicrosecondType>(),
        )))
    };
    kept.rows().try_fold(None, later).await
}

fn orphan_query(column: &str, field: &str) -> String {
    let (column, field) = (quote_name(column), quote_name(field));
    format!(
        "SELECT ours.{column} FROM ours LEFT ANTI JOIN theirs ON ours.{column} = theirs.{field} WHERE ours.{column} IS NOT NULL"
    )
}

async fn orphans(
    ours: (&Spool, &str),
    theirs: (&Spool, &str),
    workspace: &Workspace,
) -> Result<Option<Finding>> {
    let tables = [
        ("ours", table_of(Arc::new(ours.0.clone()))),
        ("theirs", table_of(Arc::new(theirs.0.clone()))),
    ];
    unmatched(
        workspace
            .query(
                workspace.session()?,
                &tables,
                &orphan_query(ours.1, theirs.1),
            )
            .await?,
    )
    .await
}

async fn unmatched(mut rows: Rows) -> Result<Option<Finding>> {
    let (mut count, mut samples) = (0, Vec::new());
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        samples.extend(
            (0..batch.num_rows())
                .take(SAMPLES - samples.len())
                .map(|row| batch.slice(row, 1))
                .collect::<Vec<_>>(),
        );
    }
    let values: Vec<String> = samples
        .iter()
        .map(|row| airlock_contract::value_text(row.column(0), 0))
        .collect();
    Ok((count > 0).then(|| Finding {
        rows: count,
        samples,
        found: format!(
            "no match for {}, such as {}",
            airlock_text::counted(count, "row"),
            values.join(", ")
        ),
    }))
}
