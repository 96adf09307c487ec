use std::sync::Arc;

use airlock_connectors::files::{FileTarget, WriteOptions};
use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Result, Rows};
use airlock_formats::Format;
use airlock_hocon::Keys;
use airlock_pipeline::{Access, Located};
use airlock_step::{Action, Promise, Request, Sink, SinkContext, SinkDescription};
use futures::future::BoxFuture;

struct WriteFile {
    target: FileTarget,
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let path = keys.required("path", Located::string);
    let stated = keys.optional("format", |value| value.choice(Format::ALL));
    let partitions = keys
        .optional("partition_columns", Located::strings)
        .unwrap_or_default();
    let options = keys.get("options");
    let path = path?;
    let location = request.locate(&path, Access::Write)?;
    let is_folder = !location.name().contains('.');
    let format = stated
        .or(Format::of(location.name()))
        .or(is_folder.then_some(Format::Parquet));
    let format = request.keep(
        format.ok_or("this extension does not show a format; set `format`"),
        &path.origin,
    )?;
    let mut write = WriteOptions::new(format, location.name());
    options.iter().for_each(|value| {
        write.read(&mut Keys::new(
            value,
            format!("the options for {}", format.name()),
            request.faults,
        ))
    });
    let schema = Arc::clone(request.only_input()?);
    let partitions = request.columns(&schema, &partitions)?;
    let target = request.keep(
        FileTarget::new(location, write, &schema, partitions).await,
        &path.origin,
    )?;
    let description = SinkDescription {
        takes_carried_columns: target.takes_carried_columns(),
        why_not_shared: target.why_not_shared(),
        promise: Some(Promise {
            location: target.location().clone(),
            schema: Some(schema),
            format: Some(format),
        }),
        ..SinkDescription::default()
    };
    Some(Action::sink(WriteFile { target }, description))
}

impl Sink for WriteFile {
    fn stage<'a>(
        &'a self,
        rows: Rows,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn Staged>>> {
        let workspace = context.workspace();
        match context.carried.clone() {
            Some(carried) => {
                Box::pin(
                    self.target
                        .stage_carrying(rows, carried, &context.schema, workspace),
                )
            }
            None => Box::pin(self.target.stage(rows, workspace)),
        }
    }

    fn share<'a>(
        &'a self,
        context: &'a SinkContext,
    ) -> BoxFuture<'a, Result<Box<dyn SharedWrite>>> {
        Box::pin(async move { self.target.share(context.workspace()) })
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
