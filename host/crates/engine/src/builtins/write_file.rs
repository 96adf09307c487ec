use std::sync::Arc;

use airlock_connectors::files::{FileTarget, WriteOptions};
use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Result, Rows};
use airlock_formats::Format;
use airlock_hocon::Keys;
use airlock_pipeline::{Access, Located};
use arrow::datatypes::SchemaRef;

use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Promise, Sink};

struct WriteFile {
    target: FileTarget,
    schema: SchemaRef,
    format: Format,
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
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
    Some(Action::Sink(Arc::new(WriteFile {
        target,
        schema,
        format,
    })))
}

#[async_trait::async_trait]
impl Sink for WriteFile {
    async fn stage(&self, rows: Rows, site: &Site) -> Result<Box<dyn Staged>> {
        self.target.stage(rows, site.workspace()).await
    }

    fn why_not_shared(&self) -> Option<&'static str> {
        self.target.why_not_shared()
    }

    async fn share(&self, site: &Site) -> Result<Box<dyn SharedWrite>> {
        self.target.share(site.workspace())
    }

    async fn write_share(
        &self,
        within: Option<&std::path::Path>,
        rows: Rows,
        site: &Site,
    ) -> Result<serde_json::Value> {
        self.target
            .write_share(within, rows, site.workspace())
            .await
    }

    fn promise(&self) -> Option<Promise> {
        Some(Promise {
            location: self.target.location().clone(),
            schema: Some(Arc::clone(&self.schema)),
            format: Some(self.format),
        })
    }
}
