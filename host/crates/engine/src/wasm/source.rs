use std::ops::Range;
use std::sync::Arc;

use airlock_connectors::FoundFile;
use airlock_dataflow::{BatchSource, Pushdown, Rows, cores};
use airlock_pipeline::Located;
use airlock_sandbox::{InputFile, Module, Run};
use arrow::datatypes::SchemaRef;
use bytes::Bytes;

use super::Wasm;
use super::crew::{Crew, Work};
use super::operator::rows_of;
use crate::plan::{Request, Tables};
use crate::run::Site;
use crate::step::{Action, Step, files_version};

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
    wasm: Arc<Wasm>,
    files: Vec<FoundFile>,
    /// The path, if an earlier sink of the same run writes it.
    promised: Option<(String, Arc<Tables>)>,
}

pub(super) async fn plan(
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
    let wasm =
        Arc::new(Wasm::plan(request, module, request.config.clone(), Vec::new(), first).await?);
    let promised =
        promised.map(|path| (path.value.clone(), Arc::clone(&request.plan.project.tables)));
    Some(Action::Step(Arc::new(WasmSource {
        wasm,
        files,
        promised,
    })))
}

impl Step for WasmSource {
    fn schema(&self) -> SchemaRef {
        self.wasm.schema()
    }

    fn open(self: Arc<Self>, _: Vec<Arc<dyn BatchSource>>, _: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            let files = if let Some((path, tables)) = &self.promised {
                tables.storage.find(path).await?
            } else {
                self.files.clone()
            };
            let named = |file: FoundFile| {
                Work::File(Arc::new(Opened(file.clone())), file.location.to_string())
            };
            let mut work: Vec<Work> = files.into_iter().map(named).collect();
            if work.is_empty() {
                work.push(Work::File(
                    Arc::new((String::new(), Bytes::new())),
                    "reading".into(),
                ));
            }
            let instances = if self.wasm.plan.run() == Run::Stateless {
                cores()
            } else {
                1
            };
            let units = futures::stream::iter((0..instances).cycle().zip(work).map(Ok));
            let crew = Crew {
                wasm: Arc::clone(&self.wasm),
                side_inputs: Vec::new(),
                site,
            };
            Ok(self.wasm.checked(rows_of(crew.run(units), &self.wasm.plan)))
        })
    }

    fn judges_rows(&self) -> bool {
        true
    }

    fn quarantines(&self) -> Option<SchemaRef> {
        self.wasm.set_aside_schema()
    }

    fn size(&self) -> Option<u64> {
        Some(self.files.iter().map(|file| file.size).sum()).filter(|size| *size > 0)
    }

    /// One with no files makes its rows up, or fetches them.
    fn data_version(&self) -> String {
        if self.files.is_empty() {
            uuid::Uuid::new_v4().to_string()
        } else {
            files_version(&self.files)
        }
    }
}
