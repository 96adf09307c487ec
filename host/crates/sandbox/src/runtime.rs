use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use airlock_hocon::format_duration;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use wasmtime::Engine;
use wasmtime::component::{Component, Linker};

use crate::cache::Cache;
use crate::compiler::{Compiler, InProcess, new_engine};
use crate::error::invalid;
use crate::files::{CarriedFiles, Parts};
use crate::guest::{Program, State};
use crate::limits::COMPILE_TIME;
use crate::module_bytes::check_size;
use crate::{Error, Limits, MemoryPool, Module, Unlimited, imports, wasi_imports};

/// How often a running guest gives way, which is how soon it can be stopped.
const TICK: Duration = Duration::from_millis(10);

/// Compiles components. One serves a whole process; clones share it.
#[derive(Clone)]
pub struct Runtime(Arc<Shared>);

struct Shared {
    engine: Engine,
    linker: Linker<State>,
    cache: Option<Cache>,
    compiler: Arc<dyn Compiler>,
    /// By the digest of the code, which leaves a component's files out.
    compiled: Mutex<HashMap<String, Arc<OnceCell<Component>>>>,
}

impl Runtime {
    /// A runtime that keeps compiled code under `cache`, if given.
    pub fn new(cache: Option<&Path>) -> Result<Self, Error> {
        Self::with_compiler(cache, Arc::new(InProcess))
    }

    /// Like [`Self::new`], and has `compiler` make the code that is not cached.
    pub fn with_compiler(cache: Option<&Path>, compiler: Arc<dyn Compiler>) -> Result<Self, Error> {
        let engine = new_engine()?;
        let mut linker = Linker::new(&engine);
        wasi_imports::link(&mut linker)
            .and_then(|()| imports::link(&mut linker))
            .map_err(std::io::Error::other)?;
        let weak = engine.weak();
        std::thread::Builder::new()
            .name("airlock-epoch".into())
            .spawn(move || {
                while weak
                    .upgrade()
                    .map(|engine| engine.increment_epoch())
                    .is_some()
                {
                    std::thread::sleep(TICK);
                }
            })?;
        let cache = cache.and_then(|folder| Cache::open(folder, &engine));
        Ok(Self(Arc::new(Shared {
            engine,
            linker,
            cache,
            compiler,
            compiled: Mutex::default(),
        })))
    }

    /// Compiles a component, or a core module that carries its WIT, and asks it for its manifest
    /// within `limits`.
    pub async fn load(&self, bytes: Vec<u8>, limits: &Limits) -> Result<Module, Error> {
        self.load_within(bytes, limits, Arc::new(Unlimited)).await
    }

    /// Like [`Self::load`], with the memory of the instance that is asked taken from `pool`.
    pub async fn load_within(
        &self,
        bytes: Vec<u8>,
        limits: &Limits,
        pool: Arc<dyn MemoryPool>,
    ) -> Result<Module, Error> {
        check_size(bytes.len() as u64)?;
        let parts = Parts::of(bytes)?;
        let files = Arc::new(CarriedFiles::read(parts.archives)?);
        let key = parts.code_digest;
        let cell = Arc::clone(self.0.compiled.lock().entry(key.clone()).or_default());
        let component = cell
            .get_or_try_init(|| self.compile(parts.code, key))
            .await?;
        let engine = &self.0.engine;
        let imports = component
            .component_type()
            .imports(engine)
            .map(|(name, _)| name.to_owned())
            .collect();
        let code = self.0.linker.instantiate_pre(component).map_err(invalid)?;
        let program = Program {
            code,
            files,
            http_mock: None,
        };
        Module::new(program, parts.digest, imports, limits, pool).await
    }

    /// Compiles a component for another process, and caches the code. It blocks.
    pub fn compile_for_other(&self, bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
        check_size(bytes.len() as u64)?;
        let parts = Parts::of(bytes)?;
        self.0.compile(parts.code, &parts.code_digest)
    }

    /// On a thread of its own, which nothing waits for if the caller gives up.
    async fn compile(&self, bytes: Vec<u8>, digest: String) -> Result<Component, Error> {
        let shared = Arc::clone(&self.0);
        let (sender, receiver) = tokio::sync::oneshot::channel();
        // A compiler cannot be interrupted, so it gets a thread that nobody waits for.
        std::thread::Builder::new()
            .name("airlock-compile".into())
            .stack_size(64 << 20)
            .spawn(move || sender.send(shared.component(bytes, &digest)).is_ok())?;
        let Ok(received) = tokio::time::timeout(COMPILE_TIME, receiver).await else {
            let reason = format!("compiling took more than {}", format_duration(COMPILE_TIME));
            return Err(Error::limit("compile time", reason));
        };
        received.map_err(|_| invalid("it cannot be compiled"))?
    }
}

impl Shared {
    fn cached(&self, digest: &str) -> Option<Component> {
        self.cache.as_ref()?.get(digest, &self.engine)
    }

    fn compile(&self, bytes: Vec<u8>, digest: &str) -> Result<Vec<u8>, Error> {
        tracing::debug!("compiling {digest}");
        let code = self.compiler.compile(bytes)?;
        if let Some(cache) = self.cache.as_ref().filter(|_| !self.compiler.fills_cache()) {
            cache.put(digest, &code);
        }
        Ok(code)
    }

    fn component(&self, bytes: Vec<u8>, digest: &str) -> Result<Component, Error> {
        if let Some(component) = self.cached(digest) {
            return Ok(component);
        }
        let code = self.compile(bytes, digest)?;
        // Code that is mapped from its file takes no memory of the process's own.
        if let Some(component) = self.cached(digest) {
            return Ok(component);
        }
        // SAFETY: a `Compiler` gives only what Wasmtime has made.
        unsafe { Component::deserialize(&self.engine, code) }.map_err(invalid)
    }
}
