use std::sync::Arc;

use crate::guest::{Guest, LIFECYCLE, Program, Surroundings, export};
use crate::{Error, HttpMock, Kind, Limits, Manifest, MemoryPool};

/// A compiled component that has described itself. Clones share it.
#[derive(Clone)]
pub struct Module {
    pub(crate) program: Program,
    digest: String,
    imports: Vec<String>,
    manifest: Arc<Manifest>,
}

impl Module {
    pub(crate) async fn new(
        program: Program,
        digest: String,
        imports: Vec<String>,
        limits: &Limits,
        pool: Arc<dyn MemoryPool>,
    ) -> Result<Self, Error> {
        export(program.code.component(), LIFECYCLE, "describe")?;
        let mut guest =
            Guest::start(&program, Surroundings::bare("describe", limits, pool)).await?;
        let manifest = Manifest::parse(&guest.describe().await?)?;
        guest.check_exports(manifest.kind)?;
        Ok(Self {
            program,
            digest,
            imports,
            manifest: Arc::new(manifest),
        })
    }

    /// What it says of itself.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The digest of the bytes that it was compiled from.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    /// The interfaces that it imports.
    pub fn imports(&self) -> &[String] {
        &self.imports
    }

    /// The path and unpacked size of each file that it carries.
    pub fn files(&self) -> impl Iterator<Item = (&str, u64)> {
        self.program.files.list()
    }

    /// The same component, whose requests to granted origins go to `mock`.
    pub fn with_http_mock(&self, mock: Arc<dyn HttpMock>) -> Self {
        let mut module = self.clone();
        module.program.http_mock = Some(mock);
        module
    }

    /// Fails unless it is of the `wanted` kind.
    pub fn expect_kind(&self, wanted: Kind) -> Result<(), Error> {
        let kind = self.manifest.kind;
        if kind == wanted {
            Ok(())
        } else {
            Err(Error::Denied(format!(
                "it is a {kind}, but is used as a {wanted}"
            )))
        }
    }
}
