use std::sync::Arc;

use airlock_connectors::files::{FileTarget, WriteOptions};
use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Result, Rows};
use airlock_formats::Format;
use airlock_hocon::Keys;
use airlock_pipeline::{Access, Located};
use airlock_step::{Action, Promise, Request, Sink, SinkContext, SinkDescription};

struct WriteFile {
    target: FileTarget,
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let path = keys.required("path", Located::string);
    let stated = keys.optional("format", |value| value.choice(&Format::NAMED));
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

#[async_trait::async_trait]
impl Sink for WriteFile {
    async fn stage(&self, rows: Rows, context: &SinkContext) -> Result<Box<dyn Staged>> {
        self.target.stage(rows, context.workspace()).await
    }

    async fn share(&self, context: &SinkContext) -> Result<Box<dyn SharedWrite>> {
        self.target.share(context.workspace())
    }

    async fn write_share(
        &self,
        within: Option<&std::path::Path>,
        rows: Rows,
        context: &SinkContext,
    ) -> Result<serde_json::Value> {
        self.target
            .write_share(within, rows, context.workspace())
            .await
    }
}
