//! One instance of a component, and timed calls into it.

use std::sync::Arc;

use airlock_hocon::format_size;
use wasmtime::component::{
    Component, ComponentExportIndex, ComponentNamedList, ComponentType, Instance, InstancePre,
    Lift, Lower, ResourceTable, ResourceTableError, TypedFunc,
};
use wasmtime::{Store, Trap, UpdateDeadline, WasmBacktrace};
use wasmtime_wasi::filesystem::WasiFilesystemCtxView;
use wasmtime_wasi::{I32Exit, WasiCtx, WasiCtxView, WasiView};

use crate::call::Call;
use crate::clock::Clock;
use crate::error::invalid;
use crate::files::{CarriedFiles, FileSystem, MemoryFs};
use crate::guest_text::tamed;
use crate::http::Http;
use crate::limiter::{Charge, Limiter};
use crate::limits::{CORE_INSTANCES, HANDLES, STACK};
use crate::stand_ins::StandInUse;
use crate::transcript::Transcript;
use crate::{Error, Grants, HttpMock, InputFile, Kind, Limits, MemoryPool, wasi};

pub(crate) const LIFECYCLE: &str = "lifecycle";
pub(crate) const READER: &str = "reader";
pub(crate) const PROCESSOR: &str = "processor";
pub(crate) const LISTENER: &str = "listener";

pub(crate) fn qualified(interface: &str) -> String {
    format!("airlock:pipeline/{interface}@1.0.0")
}

pub(crate) fn export(
    component: &Component,
    interface: &str,
    function: &str,
) -> Result<ComponentExportIndex, Error> {
    let found = component.get_export_index(None, qualified(interface));
    let found = found.and_then(|interface| component.get_export_index(Some(&interface), function));
    found.ok_or_else(|| {
        invalid(format!(
            "it does not export `{function}` of {}",
            qualified(interface)
        ))
    })
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Failure {
    message: String,
    retryable: bool,
}

/// What all instances of a component share.
#[derive(Clone)]
pub(crate) struct Program {
    pub(crate) code: InstancePre<State>,
    pub(crate) files: Arc<CarriedFiles>,
    pub(crate) http_mock: Option<Arc<dyn HttpMock>>,
}

/// What an instance starts with.
pub(crate) struct Surroundings {
    pub(crate) limits: Limits,
    pub(crate) grants: Grants,
    pub(crate) pool: Arc<dyn MemoryPool>,
    pub(crate) transcript: Arc<Transcript>,
    pub(crate) seed: u64,
}

impl Surroundings {
    pub(crate) fn bare(label: &str, limits: &Limits, pool: Arc<dyn MemoryPool>) -> Self {
        let transcript = Arc::new(Transcript::new(label));
        Self {
            limits: *limits,
            grants: Grants::default(),
            pool,
            transcript,
            seed: 0,
        }
    }
}

/// What the imports work on.
pub(crate) struct State {
    wasi: WasiCtx,
    handles: ResourceTable,
    pub(crate) files: MemoryFs,
    limiter: Limiter,
    pub(crate) clock: Arc<Clock>,
    pub(crate) transcript: Arc<Transcript>,
    pub(crate) http: Http,
    /// Whether it was granted the real time.
    pub(crate) has_clock: bool,
    pub(crate) stand_in_use: Arc<StandInUse>,
    /// The call in progress, if it is one that may hand something over.
    pub(crate) call: Option<Call>,
    pub(crate) file: Option<Arc<dyn InputFile>>,
    /// Bytes read from `file`, however often the same ones.
    pub(crate) bytes_read: u64,
}

impl State {
    pub(crate) fn restart_timeout(&self) {
        let limits = &self.limiter.limits;
        self.clock.allow(limits.timeout, limits.total_time);
    }

    pub(crate) fn file_system(&mut self) -> FileSystem<'_> {
        FileSystem {
            granted: WasiFilesystemCtxView {
                ctx: self.wasi.filesystem(),
                table: &mut self.handles,
            },
            memory: &mut self.files,
        }
    }
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.handles,
        }
    }
}

pub(crate) struct Guest {
    store: Store<State>,
    instance: Instance,
    component: Component,
    /// Set during a call and cleared when it succeeds, so that an instance that failed or was cut
    /// off is never reused.
    unusable: bool,
}

impl Guest {
    pub(crate) async fn start(
        program: &Program,
        surroundings: Surroundings,
    ) -> Result<Self, Error> {
        let code = &program.code;
        let Surroundings {
            limits,
            grants,
            pool,
            transcript,
            seed,
        } = surroundings;
        let mut handles = ResourceTable::new();
        handles.set_max_capacity(HANDLES);
        let clock = Arc::new(Clock::default());
        let stand_in_use = Arc::new(StandInUse::default());
        let state = State {
            wasi: wasi::context(&grants, seed, &transcript, &stand_in_use)?,
            handles,
            files: MemoryFs::new(Arc::clone(&program.files), &pool, limits),
            limiter: Limiter {
                charge: Charge::new(&pool),
                limits,
            },
            clock: Arc::clone(&clock),
            transcript,
            http: Http::new(&grants.http, program.http_mock.clone()),
            has_clock: grants.clock,
            stand_in_use: Arc::clone(&stand_in_use),
            call: None,
            file: None,
            bytes_read: 0,
        };
        let mut store = Store::new(code.engine(), state);
        store.limiter(|state| &mut state.limiter);
        // What one call lifts cannot honestly be more than the memory that it lies in.
        let memory = usize::try_from(limits.memory).unwrap_or(usize::MAX);
        store.set_hostcall_fuel(memory.min(pool.size()));
        store.set_epoch_deadline(1);
        store.epoch_deadline_callback(|store| match store.data().clock.left().is_zero() {
            true => Ok(UpdateDeadline::Interrupt),
            false => Ok(UpdateDeadline::YieldCustom(
                1,
                Box::pin(tokio::task::yield_now()),
            )),
        });
        clock.allow(limits.timeout, limits.total_time);
        let instance = timed(
            "start-up",
            &clock,
            &limits,
            code.instantiate_async(&mut store),
        )
        .await?;
        // A language's runtime reads both as it starts, whatever its author does.
        drop(stand_in_use.take("start-up"));
        Ok(Self {
            store,
            instance,
            component: code.component().clone(),
            unusable: false,
        })
    }

    pub(crate) fn state(&mut self) -> &mut State {
        self.store.data_mut()
    }

    fn function<P, R>(&mut self, interface: &str, name: &str) -> Result<TypedFunc<P, (R,)>, Error>
    where
        P: ComponentNamedList + Lower,
        R: Lift,
    {
        let found = self
            .instance
            .get_typed_func(&mut self.store, export(&self.component, interface, name)?);
        found.map_err(|error| invalid(format!("its `{name}` is not that of the WIT: {error:#}")))
    }

    pub(crate) fn check_exports(&mut self, kind: Kind) -> Result<(), Error> {
        type Done = Result<(), Failure>;
        self.function::<(&str,), Result<String, Failure>>(LIFECYCLE, "plan")?;
        self.function::<(&str,), Done>(LIFECYCLE, "open")?;
        self.function::<(), Done>(LIFECYCLE, "finish")?;
        match kind {
            Kind::Source => {
                self.function::<(&str,), Done>(READER, "begin")?;
                self.function::<(), Result<bool, Failure>>(READER, "read")
                    .map(drop)
            }
            Kind::Transformation | Kind::Sink => self
                .function::<(u32, &[u8]), Done>(PROCESSOR, "process")
                .map(drop),
            Kind::Hook => self.function::<(&str,), Done>(LISTENER, "notify").map(drop),
        }
    }

    pub(crate) async fn describe(&mut self) -> Result<String, Error> {
        self.restart_timeout();
        self.invoke(LIFECYCLE, "describe", ()).await
    }

    pub(crate) fn restart_timeout(&mut self) {
        self.store.data().restart_timeout();
    }

    /// Calls a function that may report a failure, in what is left of the timeout.
    pub(crate) async fn call<P, R>(
        &mut self,
        interface: &str,
        name: &str,
        parameters: P,
    ) -> Result<R, Error>
    where
        P: ComponentNamedList + Lower + Send + Sync,
        R: Lift + Send + Sync + 'static,
    {
        let result: Result<R, Failure> = self.invoke(interface, name, parameters).await?;
        self.unusable = result.is_err();
        result.map_err(|Failure { message, retryable }| Error::Failed {
            message: tamed(&message),
            retryable,
        })
    }

    async fn invoke<P, R>(&mut self, interface: &str, name: &str, parameters: P) -> Result<R, Error>
    where
        P: ComponentNamedList + Lower + Send + Sync,
        R: Lift + Send + Sync + 'static,
    {
        if std::mem::replace(&mut self.unusable, true) {
            return Err(Error::Trap(
                "an earlier call failed, so the instance is not used again".into(),
            ));
        }
        let function = self.function::<P, R>(interface, name)?;
        let clock = Arc::clone(&self.state().clock);
        let limits = self.state().limiter.limits;
        let (result,) = timed(
            name,
            &clock,
            &limits,
            function.call_async(&mut self.store, parameters),
        )
        .await?;
        self.unusable = false;
        Ok(result)
    }
}

async fn timed<T>(
    name: &str,
    clock: &Clock,
    limits: &Limits,
    call: impl Future<Output = wasmtime::Result<T>>,
) -> Result<T, Error> {
    clock.start();
    let outcome = tokio::select! {
        biased;
        () = clock.expired() => Err(Trap::Interrupt.into()),
        outcome = call => outcome,
    };
    clock.stop();
    outcome.map_err(|error| match error.downcast_ref() {
        Some(Trap::Interrupt) if clock.spent() >= limits.total_time => limits.past_total_time(),
        Some(Trap::Interrupt) => limits.past_timeout(name),
        _ => explain(error, limits),
    })
}

fn explain(error: wasmtime::Error, limits: &Limits) -> Error {
    let error = match error.downcast::<Error>() {
        Ok(ours) => return ours,
        Err(other) => other,
    };
    let cause = error.root_cause().to_string();
    match () {
        () if error.downcast_ref() == Some(&Trap::StackOverflow) => Error::limit(
            "stack",
            format!(
                "its calls nest deeper than {} of stack allows",
                format_size(STACK as u64)
            ),
        ),
        () if matches!(error.downcast_ref(), Some(ResourceTableError::Full)) => {
            Error::limit("handles", format!("it may have {HANDLES} open at once"))
        }
        // Wasmtime has no public types for these two.
        () if cause.contains("fuel allocated for hostcalls") => limits.past_memory(),
        () if cause.starts_with("resource limit exceeded") => Error::limit(
            "instances",
            format!("it may have {CORE_INSTANCES} each of core instances, memories and tables"),
        ),
        () => match error.downcast_ref() {
            Some(I32Exit(status)) => Error::Trap(format!("it exited with status {status}")),
            None => {
                let frames = error
                    .downcast_ref::<WasmBacktrace>()
                    .map(WasmBacktrace::frames)
                    .unwrap_or_default();
                let names = frames.iter().filter_map(|frame| frame.func_name()).take(8);
                Error::Trap(tamed(
                    &names.fold(cause, |text, name| format!("{text}\nin {name:.200}")),
                ))
            }
        },
    }
}
