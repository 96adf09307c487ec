//! From a component's bytes to native code.

use wasmtime::{Config, Engine};

use crate::error::invalid;
use crate::limits::STACK;
use crate::{Error, to_component};

/// Compiles somewhere else, such as in a process whose memory can be bounded.
///
/// # Safety
///
/// What `compile` gives is run as native code. It must be what [`precompile`] of this same program
/// gave for those bytes.
pub unsafe trait Compiler: Send + Sync {
    /// It may block.
    fn compile(&self, bytes: Vec<u8>) -> Result<Vec<u8>, Error>;

    /// Whether it also puts the code into the cache, which the caller then only reads.
    fn fills_cache(&self) -> bool {
        false
    }
}

pub(crate) fn new_engine() -> Result<Engine, Error> {
    let mut config = Config::new();
    config
        .epoch_interruption(true)
        .max_wasm_stack(STACK)
        .async_stack_size(STACK + (6 << 20));
    config.wasm_memory64(false).relaxed_simd_deterministic(true);
    Ok(Engine::new(&config).map_err(std::io::Error::other)?)
}

/// The native code of a component, or of a core module that carries its WIT. Nothing bounds the
/// memory that this takes.
pub fn precompile(bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
    let component = to_component(bytes)?;
    new_engine()?
        .precompile_component(&component)
        .map_err(invalid)
}

/// Compiles on the caller's thread.
pub(crate) struct InProcess;

// SAFETY: it gives what `precompile` does.
unsafe impl Compiler for InProcess {
    fn compile(&self, bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
        precompile(bytes)
    }
}
