//! A component's bytes, before they are compiled.

use std::io::Read;
use std::path::Path;

use airlock_hocon::format_size;
use sha2::{Digest, Sha256};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wasmparser::{CanonicalFunction, Parser, Payload};

use crate::Error;
use crate::error::invalid;
use crate::limits::MODULE_SIZE;

pub(crate) fn check_size(size: u64) -> Result<(), Error> {
    if size > MODULE_SIZE {
        return Err(Error::limit(
            "module size",
            format!("a component has {} at most", format_size(MODULE_SIZE)),
        ));
    }
    Ok(())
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

/// A component as it is; a core module that carries its WIT, wrapped as one, with WASI preview 1
/// adapted.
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

/// Wasmtime keeps the handles of a guest's own resources in host memory, where no limit reaches
/// them.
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
