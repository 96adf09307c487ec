//! WASI as a guest imports it: Wasmtime's own, but for the file system and the wall clock.

use std::sync::atomic::Ordering;

use wasmtime::component::Linker;
use wasmtime::{StoreContextMut, WasmBacktrace};
use wasmtime_wasi::clocks::WasiClocksView;
use wasmtime_wasi::p2::bindings::clocks::wall_clock::{self, Datetime};
use wasmtime_wasi::p2::bindings::filesystem::{preopens, types};

use crate::files::HasFileSystem;
use crate::guest::State;

pub(crate) fn link(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    wasmtime_wasi::p2::add_to_linker_async(linker)?;
    linker.allow_shadowing(true);
    preopens::add_to_linker::<State, HasFileSystem>(linker, State::file_system)?;
    types::add_to_linker::<State, HasFileSystem>(linker, State::file_system)?;
    let mut clock = linker.instance("wasi:clocks/wall-clock@0.2.12")?;
    clock.func_wrap("now", now)
}

/// Go's collector notes the time of each cycle, from this function.
const GO_COLLECTOR: &str = "runtime.gcMarkTermination";

fn is_in_collector(backtrace: &WasmBacktrace) -> bool {
    let mut frames = backtrace.frames().iter();
    frames.any(|frame| frame.func_name() == Some(GO_COLLECTOR))
}

fn now(mut store: StoreContextMut<'_, State>, (): ()) -> wasmtime::Result<(Datetime,)> {
    let state = store.data();
    let has_read_clock = &state.stand_in_use.has_read_clock;
    let is_news = !state.has_clock && !has_read_clock.load(Ordering::Relaxed);
    if is_news && !is_in_collector(&WasmBacktrace::capture(&store)) {
        has_read_clock.store(true, Ordering::Relaxed);
    }
    Ok((wall_clock::Host::now(&mut store.data_mut().clocks())?,))
}
