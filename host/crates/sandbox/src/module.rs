use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wasmparser::{CanonicalFunction, Parser, Payload};

use crate::guest::{Guest, LIFECYCLE, Program, Surroundings, export};
use crate::limits::MODULE_SIZE;
use crate::runtime::check_size;
use crate::transcript::tamed;
use crate::{Error, Kind, Limits, Manifest, MemoryPool};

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

/// `sha256:` and the hash of `bytes` in hex.
pub fn digest_of(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

/// Reads a component's file, unless it is past the limit on size.
pub fn read_module(path: &Path) -> Result<Vec<u8>, Error> {
    let metadata = path.metadata()?;
    if !metadata.is_file() {
        return Err(invalid("it is not a file"));
    }
    check_size(metadata.len())?;
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    std::fs::File::open(path)?
        .take(MODULE_SIZE + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn invalid(reason: impl std::fmt::Display) -> Error {
    Error::Invalid(tamed(&format!("{reason:#}")))
}

/// A component as it is; a core module that carries its WIT, wrapped as one, with WASI preview 1 adapted.
pub fn to_component(bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
    let component = if Parser::is_component(&bytes) {
        bytes
    } else if Parser::is_core_wasm(&bytes) {
        wrap_core_module(&bytes)?
    } else {
        return Err(invalid("it is not WebAssembly"));
    };
    refuse_own_resources(&component)?;
    Ok(component)
}

fn wrap_core_module(core: &[u8]) -> Result<Vec<u8>, Error> {
    let encoder = wit_component::ComponentEncoder::default().validate(true);
    let encoder = encoder.module(core).map_err(|error| match format!("{error:#}") {
        reason if reason.contains("__wbindgen") => invalid(
            "it needs a browser; turn off the features that `cargo tree -i wasm-bindgen --target all` shows",
        ),
        reason => invalid(reason),
    })?;
    let adapted = encoder.adapter(
        WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME,
        WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
    );
    adapted.map_err(invalid)?.encode().map_err(invalid)
}

/// Wasmtime keeps the handles of a guest's own resources in host memory, where no limit reaches them.
fn refuse_own_resources(component: &[u8]) -> Result<(), Error> {
    for payload in Parser::new(0).parse_all(component) {
        let Payload::ComponentCanonicalSection(functions) = payload.map_err(invalid)? else {
            continue;
        };
        if functions
            .into_iter()
            .any(|function| matches!(function, Ok(CanonicalFunction::ResourceNew { .. })))
        {
            return Err(Error::limit(
                "handles",
                "it defines resource types of its own, whose handles cannot be counted",
            ));
        }
    }
    Ok(())
}
