use std::ops::Range;
use std::sync::Arc;

use airlock_connectors::FoundFile;
use airlock_dataflow::{BatchSource, PhysicalPlan, Pushdown, Result, Rows};
use airlock_pipeline::Located;
use airlock_project::Tables;
use airlock_sandbox::{InputFile, Module, Run};
use airlock_step::{Action, DataVersion, Description, Request, Step, StepContext, Views};
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use futures::future::BoxFuture;

use crate::Wasm;
use crate::pool::{InstancePool, Unit, Work};

struct Opened(FoundFile);

#[async_trait::async_trait]
impl InputFile for Opened {
    fn name(&self) -> &str {
        self.0.location.name()
    }

    fn size(&self) -> u64 {
        self.0.size
    }

    async fn read_at(&self, range: Range<u64>) -> std::io::Result<Bytes> {
        self.0
            .location
            .read_range(range)
            .await
            .map_err(std::io::Error::other)
    }
}

struct WasmSource {
    wasm: Wasm,
    files: Vec<FoundFile>,
    /// The path, if an earlier sink of the same run writes it.
    promised: Option<(String, Arc<Tables>)>,
}

pub(crate) async fn plan(
    request: &Request<'_>,
    module: &Module,
    path: Option<Located<String>>,
) -> Option<Action> {
    let promised = path
        .as_ref()
        .filter(|path| request.promised_files(&path.value).is_some());
    let files = match path.as_ref().filter(|_| promised.is_none()) {
        Some(path) => request.keep(
            request.tables().storage.find(&path.value).await,
            &path.origin,
        )?,
        None => Vec::new(),
    };
    let first = files
        .first()
        .map(|file| Arc::new(Opened(file.clone())) as _);
    let wasm = Wasm::new(request, module, request.config.clone(), Vec::new(), first).await?;
    let promised =
        promised.map(|path| (path.value.clone(), Arc::clone(&request.run.project.tables)));
    // One with no files makes its rows up, or fetches them.
    let data_version = if files.is_empty() {
        DataVersion::EverChanging
    } else {
        DataVersion::of_files(&files)
    };
    let description = Description {
        data_version,
        ..wasm.describe()
    };
    Some(Action::step(
        Arc::new(WasmSource {
            wasm,
            files,
            promised,
        }),
        description,
    ))
}

impl Step for WasmSource {
    fn schema(&self) -> SchemaRef {
        self.wasm.schema()
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let files = match &self.promised {
                Some((path, tables)) if !context.is_outline => tables.storage.find(path).await?,
                _ => self.files.clone(),
            };
            let pool = InstancePool::new(&self.wasm, context);
            context.scan(Arc::new(GuestReader { pool, files }), pushdown)
        })
    }
}

/// The rows that a guest makes of some files.
struct GuestReader {
    pool: InstancePool,
    files: Vec<FoundFile>,
}

impl BatchSource for GuestReader {
    fn schema(&self) -> SchemaRef {
        self.pool.wasm.schema()
    }

    fn open(&self, _: &Pushdown) -> Rows {
        let files = self.files.iter().map(|file| Work::File {
            file: Arc::new(Opened(file.clone())),
            label: file.location.to_string(),
        });
        let mut work: Vec<Work> = files.collect();
        if work.is_empty() {
            work.push(Work::File {
                file: Arc::new((String::new(), Bytes::new())),
                label: "reading".into(),
            });
        }
        let is_stateless = self.pool.wasm.plan.run() == Run::Stateless;
        let instances = if is_stateless { self.pool.size() } else { 1 };
        let turns = (0..instances).cycle().zip(work);
        let units = turns.map(|(instance, work)| Ok(Unit { instance, work }));
        self.pool.clone().run_for_rows(futures::stream::iter(units))
    }

    fn size(&self) -> Option<u64> {
        let bytes = self.files.iter().map(|file| file.size).sum();
        (bytes > 0).then_some(bytes)
    }
}
