//! Checks on the whole table, and what each keeps of the rows as they pass.

use std::sync::Arc;

use airlock_connectors::load::LoadType;
use airlock_contract::{fits, timestamp, type_name};
use airlock_dataflow::Result;
use airlock_hocon::{Value, format_duration};
use airlock_pipeline::Located;
use airlock_project::{ComponentId, Dataset, Tables};
use airlock_step::Request;
use arrow::array::RecordBatch;
use arrow::datatypes::DataType;

use super::{Entry, Reader, Rule};

pub(super) const RULES: [Entry; 4] = [
    ("unique", unique),
    ("row_count", row_count),
    ("relationship", relationship),
    ("recency", recency),
];

pub(crate) enum TableRule {
    Unique(Vec<String>),
    RowCount {
        least: u64,
        most: u64,
    },
    /// `to` is none where the table refers to itself.
    Relationship {
        column: String,
        to: Option<ComponentId>,
        field: String,
    },
    /// `since` is in microseconds.
    Recency {
        column: String,
        since: i64,
        /// Where earlier runs' rows are, which count when there are no new ones.
        target: Option<Box<Target>>,
    },
}

/// A table that keeps the rows of earlier runs.
pub(crate) struct Target {
    pub(super) table: Dataset,
    pub(super) tables: Arc<Tables>,
}

fn growing_target(request: &Request<'_>) -> Option<Box<Target>> {
    if request
        .stand_ins
        .is_some_and(|stand_ins| stand_ins.is_sealed)
    {
        return None;
    }
    let project = &request.run.project;
    let keeps_rows = |sink: ComponentId| {
        let load_type = project.component(sink).config.get("load_type");
        load_type.is_some_and(|stated| {
            stated
                .choice(&LoadType::NAMED)
                .is_ok_and(|own| own != LoadType::Overwrite)
        })
    };
    let (_, table) = project
        .graph
        .target_tables(request.id)
        .find(|(sink, _)| keeps_rows(*sink))?;
    Some(Box::new(Target {
        table: table.clone(),
        tables: Arc::clone(&project.tables),
    }))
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
    let to = reader.keys.required("to", Located::string);
    let field = reader.keys.optional("field", Located::string);
    let (column, data_type) = reader.column()?;
    let to = to?;
    let field = field.unwrap_or(Located {
        value: column.clone(),
        origin: to.origin.clone(),
    });

    let request = reader.request;
    let other = reader
        .referenced
        .iter()
        .find(|other| other.names.contains(&to.value));
    let own_names = [
        &request.component.output_view.value,
        &request.component.name.value,
    ];
    let schema = match other {
        Some(other) => other.schema.as_ref()?,
        None if own_names.contains(&&to.value) => reader.schema,
        None => {
            // A name that is no component's was told when the graph was linked.
            request.run.project.find(&to.value).ok()?;
            return request.refuse(to.fault("`to` names a sink, which has no output"));
        }
    };
    let theirs = schema.field(request.column(schema, &field)?).data_type();
    if !fits(theirs, &data_type) && !fits(&data_type, theirs) {
        let message = format!(
            "`{column}` is {}, but `{}` is {}",
            type_name(&data_type),
            field.value,
            type_name(theirs)
        );
        return request.refuse(field.fault(message));
    }
    let description = format!("each `{column}` is a `{}` of {}", field.value, to.value);
    let rule = TableRule::Relationship {
        column,
        to: other.map(|other| other.id),
        field: field.value,
    };
    Some((description, Rule::Table(rule)))
}

fn recency(reader: &mut Reader<'_, '_>) -> Read {
    let within = reader.keys.required("within", Value::duration);
    let (column, data_type) = reader.column()?;
    let within = within?;
    let date = reader.request.run.date;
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
        Rule::Table(TableRule::Recency {
            column,
            since,
            target: growing_target(reader.request),
        }),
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
}
