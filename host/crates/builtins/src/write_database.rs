use airlock_connectors::Staged;
use airlock_connectors::load::LoadType;
use airlock_databases::{Database, Target};
use airlock_dataflow::{Result, Rows};
use airlock_hocon::Keys;
use airlock_pipeline::{Access, Located};
use airlock_step::{Action, Request, Sink, SinkContext, SinkDescription};
use futures::future::BoxFuture;

use super::database_keys::{database, note_names, read_table_name};
use super::load_keys::Loading;

struct WriteDatabase {
    database: Database,
    target: Target,
    loading: Loading,
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let database = database(request, &mut keys, Access::Write);
    let loading = Loading::read(request, &mut keys);
    let table = keys.required("table", |value| Located::read(value, read_table_name));
    let database = database?;
    let loading = loading?;
    let table = table?;
    let schema = request.only_input()?;
    request.note_dataset(format_args!("{database}/{}", table.value));
    note_names(request, &database, Some(&table.value)).await;
    let mut target = Target::new(table.value, loading.load_type);
    target.partition_columns = loading.partition_columns.clone().unwrap_or_default();
    target.merge_keys = loading.merge_keys.clone();
    target.merge_schema = loading.merge_schema;
    if target.load_type == LoadType::PartitionOverwrite && target.partition_columns.is_empty() {
        return request.refuse(
            keys.value()
                .fault("`partition_overwrite` needs `partition_columns`"),
        );
    }
    request.keep(
        request.with_retry(|| database.check(&target, schema)).await,
        &table.origin,
    )?;
    let description = SinkDescription {
        appends: target.load_type == LoadType::Append,
        ..SinkDescription::default()
    };
    Some(Action::sink(
        WriteDatabase {
            database,
            target,
            loading,
        },
        description,
    ))
}

impl Sink for WriteDatabase {
    fn stage<'a>(
        &'a self,
        rows: Rows,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>> {
        Box::pin(async move {
            let rows = self.loading.flagged(rows);
            self.database
                .stage(&self.target, rows, context.stamp.date, context.workspace())
                .await
        })
    }
}
