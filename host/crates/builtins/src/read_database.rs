use std::sync::Arc;

use airlock_databases::{DatabaseSource, Relation, is_whole};
use airlock_dataflow::{BatchSource, Failure, PhysicalPlan, Pushdown, Result, Workspace};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Access, Located};
use airlock_step::{
    Action, Arrivals, Arrived, DataVersion, Description, Follows, Position, Request, Step,
    StepContext, Views,
};
use arrow::array::Int64Array;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::prelude::{ident, lit};
use futures::future::BoxFuture;

use super::database_keys::{database, note_names, read_table_name};
use super::row_filter::RowFilter;

struct ReadDatabase {
    source: DatabaseSource,
    date_filter: Option<RowFilter>,
    /// A column that only grows.
    cursor: Option<String>,
    /// Tells its table or query from another.
    relation_mark: i64,
}

/// Targets store this, so it never changes for a relation. A query's layout does not count.
fn mark_of(relation: &Relation) -> i64 {
    let text = match relation {
        Relation::Table(name) => format!("table {name}"),
        Relation::Query(query) => format!(
            "query {}",
            Vec::from_iter(query.split_whitespace()).join(" ")
        ),
    };
    crc32fast::hash(text.as_bytes()).into()
}

fn cursor_is_lost(reason: &str) -> Failure {
    Failure::new(format!(
        "the incremental load cannot continue from its cursor: {reason}. Run with --full-refresh to replace the table"
    ))
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let database = database(request, &mut keys, Access::Read);
    let query =
        |value: &Value| Relation::query(&value.string()?).map_err(|failure| value.fault(failure));
    let relation = match (keys.get("table"), keys.get("query")) {
        (Some(_), Some(query)) => {
            request.refuse(query.fault("`table` and `query` both say what to read; keep one"))
        }
        (None, Some(_)) => keys.required("query", |value| Located::read(value, query)),
        (_, None) => keys.required("table", |value| {
            Located::read(value, |value| read_table_name(value).map(Relation::Table))
        }),
    };
    let [cursor, date_column] =
        ["cursor_column", "date_column"].map(|key| keys.optional(key, Located::string));
    let filtered = keys.flag("date_filter", cursor.is_none());
    if let Some(cursor) = cursor
        .as_ref()
        .filter(|_| filtered || date_column.is_some())
    {
        return request.refuse(
            cursor.fault("`cursor_column` cannot be combined with a date filter; remove one"),
        );
    }
    let database = database?;
    let relation = relation?;
    request.note_dataset(&database);
    let table = match &relation.value {
        Relation::Table(table) => Some(table),
        Relation::Query(_) => None,
    };
    note_names(request, &database, table).await;
    let declared = request.component.declared_output().fields;
    let found = request
        .with_retry(|| {
            database.source(
                relation.value.clone(),
                &declared,
                request.workspace().zone(),
            )
        })
        .await;
    let source = request.keep(found, &relation.origin)?;
    let schema = source.schema();
    if let Some(cursor) = &cursor {
        let data_type = schema.field(request.column(&schema, cursor)?).data_type();
        if !is_whole(data_type) && !matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
        {
            let found = airlock_contract::type_name(data_type);
            return request.refuse(cursor.fault(format!(
                "`{}` is {found}, and a cursor is a whole number, a date or a timestamp",
                cursor.value
            )));
        }
    }
    let date_filter = match date_column {
        Some(column) => Some(RowFilter::on_date(
            request,
            schema.field(request.column(&schema, &column)?),
            &schema,
        )?),
        None => RowFilter::by_date(request, filtered, &schema)?,
    };
    let step = Arc::new(ReadDatabase {
        source,
        date_filter,
        cursor: cursor.map(|cursor| cursor.value),
        relation_mark: mark_of(&relation.value),
    });
    let description = Description {
        data_version: DataVersion::EverChanging,
        follows: step
            .cursor
            .as_ref()
            .map(|_| Follows::Arrivals(Arc::clone(&step) as _)),
        ..Description::default()
    };
    Some(Action::step(step, description))
}

impl Step for ReadDatabase {
    fn schema(&self) -> SchemaRef {
        self.source.schema()
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let source = match &context.increment {
                Some(increment) => Arc::clone(increment),
                None => RowFilter::apply(self.date_filter.as_ref(), Arc::new(self.source.clone())),
            };
            context.scan(source, pushdown)
        })
    }
}

impl ReadDatabase {
    /// Numbers that started over may have passed the cursor again. Then the first row and the one
    /// at the cursor are both other rows, which an update of all rows would also explain, unless
    /// the table was truncated too. Notes what the next run is to compare.
    async fn check_same_rows(
        &self,
        name: &str,
        last: Option<i64>,
        newest: i64,
        position: &mut Position<'_>,
    ) -> Result<()> {
        let source = &self.source;
        let fields = source.schema().fields().to_vec();
        let columns = fields.iter().map(|field| {
            format!(
                "{} {}\n",
                field.name(),
                airlock_contract::type_name(field.data_type())
            )
        });
        let columns = i64::from(crc32fast::hash(columns.collect::<String>().as_bytes()));
        let first_rows = source
            .checksum_at(name, source.least(name).await?.unwrap_or(newest))
            .await?;
        let storage = source.storage_id().await?.unwrap_or(0);

        if let Some(last) = last
            && position.get("columns").await? == Some(columns)
            && position.get("first_rows").await? != Some(first_rows)
            && position.get("last_rows").await? != Some(source.checksum_at(name, last).await?)
        {
            let finding = format!(
                "its first row and the one where `{name}` is {last} are not those that were read"
            );
            if position.get("storage").await? != Some(storage) {
                return Err(cursor_is_lost(&format!(
                    "the table was truncated or recreated, and {finding}"
                )));
            }
            tracing::warn!(
                "{finding}; if `{name}` has started over, rows are missed, and --full-refresh reads them"
            );
        }
        let last_rows = source.checksum_at(name, newest).await?;
        let marks = [
            ("columns", columns),
            ("first_rows", first_rows),
            ("last_rows", last_rows),
            ("storage", storage),
        ];
        for (mark, value) in marks {
            position.marks.set(mark, value).await?;
        }
        Ok(())
    }
}

impl Arrivals for ReadDatabase {
    fn identity(&self) -> String {
        format!("cursor {}", self.cursor.as_deref().unwrap_or_default())
    }

    fn since<'a>(
        &'a self,
        position: &'a mut Position<'_>,
        workspace: &'a Workspace,
    ) -> BoxFuture<'a, Result<Arrived>> {
        Box::pin(async move {
            let name = self
                .cursor
                .as_deref()
                .ok_or_else(|| Failure::new("it has no cursor"))?;
            let schema = self.schema();
            let cursor_type = schema.field_with_name(name)?.data_type();
            let last = position.get("cursor").await?;
            let newest = self.source.greatest(name).await?;
            // A cursor of format 1 has no such mark, and gets it with its next commit.
            let stored_mark = position.get("relation").await?;
            if stored_mark.is_some_and(|mark| mark != self.relation_mark) {
                return Err(cursor_is_lost(
                    "the stored cursor belongs to another table or query",
                ));
            }
            position.marks.set("relation", self.relation_mark).await?;
            // Only numbers start over. A source that was merely emptied may go on from where it
            // was.
            let is_number = is_whole(cursor_type);
            if is_number && newest.is_some() && newest < last {
                return Err(cursor_is_lost(&format!(
                    "every `{name}` is now less than the last one that was read. If they have started over, new rows would be missed; if the newest was only deleted, it goes on with the next"
                )));
            }
            if let Some(newest) =
                newest.filter(|_| is_number && newest > last && !position.is_glance)
            {
                self.check_same_rows(name, last, newest, position).await?;
            }
            let mut condition = match newest {
                Some(newest) => ident(name).lt_eq(lit(cursor_value(newest, cursor_type)?)),
                None => lit(false),
            };
            if let Some(last) = last {
                condition = condition.and(ident(name).gt(lit(cursor_value(last, cursor_type)?)));
            } else if position.is_first {
                condition = condition.or(ident(name).is_null());
            }
            if let Some(newest) = newest.filter(|_| newest > last) {
                position.marks.set("cursor", newest).await?;
            }
            let filter = RowFilter::new(name, condition, &schema, workspace)?;
            Ok(Arrived {
                source: RowFilter::apply(Some(&filter), Arc::new(self.source.clone())),
                any: newest > last,
                more: false,
            })
        })
    }
}

/// A cursor is stored as a number, whatever its column's type.
fn cursor_value(stored: i64, data_type: &arrow::datatypes::DataType) -> Result<ScalarValue> {
    let typed = arrow::compute::cast(&Int64Array::from(vec![stored]), data_type)?;
    Ok(ScalarValue::try_from_array(&typed, 0)?)
}
