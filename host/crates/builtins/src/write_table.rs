use airlock_connectors::load::{LoadType, TableTarget};
use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Result, Rows};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Access, Located};
use airlock_step::{Action, Promise, Request, Sink, SinkContext, SinkDescription, TablePlace};
use futures::future::BoxFuture;

use crate::load_keys::{Loading, input_columns};
use crate::table_keys::locate;

struct WriteTable {
    place: TablePlace,
    target: TableTarget,
    loading: Loading,
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let found = locate(request, &mut keys, "output_table", Access::Write);
    let loading = Loading::read(request, &mut keys);
    let zorder_by = keys.optional("zorder_by", Located::strings);
    let optimize = keys.flag("optimize", false);
    let change_feed = keys.optional("change_feed", Value::boolean);
    let description = keys
        .optional("description", Value::string)
        .or_else(|| request.component.description.clone());
    let zorder_by = input_columns(request, zorder_by.as_deref());
    let (place, origin) = found?;
    let loading = loading?;
    let mut target = TableTarget::new(place.location.clone(), loading.load_type);
    target.partition_columns = loading.partition_columns.clone();
    target.merge_keys = loading.merge_keys.clone();
    target.merge_schema = loading.merge_schema;
    target.zorder_by = zorder_by?;
    target.change_feed = change_feed;
    target.optimize = optimize;
    target.description = description;
    let declared = request
        .component
        .input_schema
        .iter()
        .flat_map(|contract| contract.value.fields.iter());
    target.required = declared
        .filter(|field| !field.is_nullable())
        .map(|field| field.name().clone())
        .collect();
    let schema = request.only_input()?;
    let stored = match &place.iceberg {
        Some((catalog, name)) => {
            for (key, value) in ["change_feed", "optimize", "zorder_by"]
                .into_iter()
                .filter_map(|key| Some((key, keys.value().get(key)?)))
            {
                request
                    .faults
                    .push(value.fault(format!("`{key}` is for Delta tables")));
            }
            if let Some(path) = keys.optional("location", Located::string) {
                target.location = request.locate(&path, Access::Write)?;
                target.has_stated_location = true;
            }
            catalog.check(name, &target, schema).await
        }
        None => target.check(schema).await,
    };
    if stored.is_err()
        && let Some(existing) = place.stored_schema(request.workspace()).await
    {
        request.note_unmet(existing.fields().clone());
    }
    let is_iceberg = place.iceberg.is_some();
    let why_not_shared = if target.load_type.is_keyed() {
        Some("a merge has one writer")
    } else {
        is_iceberg.then_some("an Iceberg table has one writer")
    };
    let description = SinkDescription {
        takes_carried_columns: !is_iceberg && target.takes_carried_columns(),
        why_not_shared,
        promise: Some(Promise {
            location: place.location.clone(),
            schema: Some(request.keep(stored, &origin)?),
            format: None,
        }),
        appends: target.load_type == LoadType::Append,
        table: (!is_iceberg).then(|| target.clone()),
        ..SinkDescription::default()
    };
    Some(Action::sink(
        WriteTable {
            place,
            target,
            loading,
        },
        description,
    ))
}

impl WriteTable {
    fn target_in(&self, context: &SinkContext) -> TableTarget {
        let mut target = self.target.clone();
        if context.starts_over {
            target.load_type = LoadType::Overwrite;
        }
        target
    }
}

impl Sink for WriteTable {
    fn stage<'a>(
        &'a self,
        rows: Rows,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>> {
        Box::pin(async move {
            let rows = self.loading.flagged(rows);
            let target = self.target_in(context);
            let stamp = context.stamp.clone();
            let workspace = context.workspace();
            if let Some(carried) = context.carried.clone() {
                let staged =
                    target.stage_carrying(rows, carried, &context.schema, stamp, workspace);
                return staged.await;
            }
            match &self.place.iceberg {
                Some((catalog, name)) => catalog.stage(name, &target, rows, stamp, workspace).await,
                None => {
                    target
                        .stage(rows, context.vanished.clone(), stamp, workspace)
                        .await
                }
            }
        })
    }

    fn share<'a>(
        &'a self,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn SharedWrite>>> {
        Box::pin(async move {
            let target = self.target_in(context);
            target
                .share(&context.schema, context.stamp.clone(), context.workspace())
                .await
        })
    }

    fn write_share<'a>(
        &'a self,
        within: Option<&'a std::path::Path>,
        rows: Rows,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<serde_json::Value>> {
        Box::pin(async move {
            self.target
                .write_share(within, rows, context.workspace())
                .await
        })
    }
}
