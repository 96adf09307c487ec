//! The functions that the WIT lets a guest import. Lists are read where they lie in its memory,
//! after their size is checked.

use std::sync::Arc;

use arrow::buffer::Buffer;
use wasmtime::StoreContextMut;
use wasmtime::component::{ComponentType, Lift, Linker, Lower, WasmList, WasmStr};

use crate::call::Call;
use crate::guest::{State, qualified};
use crate::guest_text::tamed;
use crate::ipc::{Layout, Node};
use crate::{Emitted, Error, http};

/// Bytes that one `read-at` gives at most.
const READ_SIZE: u32 = 1 << 20;

type Store<'a> = StoreContextMut<'a, State>;

#[derive(Clone, Copy, ComponentType, Lift, Lower)]
#[component(enum)]
#[repr(u8)]
#[expect(dead_code, reason = "Wasmtime makes the values")]
enum Level {
    #[component(name = "debug")]
    Debug,
    #[component(name = "info")]
    Info,
    #[component(name = "warn")]
    Warn,
    #[component(name = "error")]
    Error,
}

pub(crate) fn link(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    linker.instance(&qualified("types"))?;
    let mut report = linker.instance(&qualified("report"))?;
    report.func_wrap("log", log)?;
    report.func_wrap("abort", abort)?;
    let mut rows = linker.instance(&qualified("rows"))?;
    rows.func_wrap_async("emit", |store, arguments| Box::new(emit(store, arguments)))?;
    rows.func_wrap("reject", reject)?;
    let mut buffers = linker.instance(&qualified("buffers"))?;
    buffers.func_wrap("locate", locate)?;
    buffers.func_wrap_async("emit-buffers", |store, arguments| {
        Box::new(emit_buffers(store, arguments))
    })?;
    linker
        .instance(&qualified("input"))?
        .func_wrap_async("read-at", |store, arguments| {
            Box::new(read_at(store, arguments))
        })?;
    linker
        .instance(&qualified("output"))?
        .func_wrap_async("append", |store, arguments| {
            Box::new(append(store, arguments))
        })?;
    linker
        .instance("airlock:component/files@1.0.0")?
        .func_wrap("read", read_file)?;
    let mut progress = linker.instance("airlock:component/progress@1.0.0")?;
    progress.func_wrap("blame-row", blame_row)?;
    progress.func_wrap("is-due", is_due)?;
    linker
        .instance(&qualified("http"))?
        .func_wrap_async("fetch", |store, arguments| {
            Box::new(fetch(store, arguments))
        })
}

fn call<'a>(store: &'a mut Store<'_>, import: &str) -> Result<&'a mut Call, Error> {
    store
        .data_mut()
        .call
        .as_mut()
        .ok_or_else(|| Error::Protocol(format!("it called `{import}` before there was any data")))
}

fn log(store: Store<'_>, (level, message): (Level, WasmStr)) -> wasmtime::Result<()> {
    let levels = [
        tracing::Level::DEBUG,
        tracing::Level::INFO,
        tracing::Level::WARN,
        tracing::Level::ERROR,
    ];
    store
        .data()
        .transcript
        .log(levels[level as usize], &message.to_str(&store)?);
    Ok(())
}

fn abort(store: Store<'_>, (message,): (WasmStr,)) -> wasmtime::Result<()> {
    Err(Error::Trap(tamed(&message.to_str(&store)?)).into())
}

fn reject(mut store: Store<'_>, (row, reason): (u32, WasmStr)) -> wasmtime::Result<()> {
    let reason = tamed(&reason.to_str(&store)?);
    Ok(call(&mut store, "reject")?.reject(row, reason)?)
}

fn read_file(store: Store<'_>, (path,): (WasmStr,)) -> wasmtime::Result<(Option<Vec<u8>>,)> {
    let bytes = store.data().files.project_file(&path.to_str(&store)?)?;
    Ok((bytes.map(Vec::from),))
}

fn blame_row(mut store: Store<'_>, (row,): (u32,)) -> wasmtime::Result<()> {
    call(&mut store, "blame-row")?.blame(row);
    Ok(())
}

fn is_due(mut store: Store<'_>, (): ()) -> wasmtime::Result<(bool,)> {
    Ok((call(&mut store, "is-due")?.is_due(),))
}

fn locate(mut store: Store<'_>, (): ()) -> wasmtime::Result<(Layout,)> {
    Ok((call(&mut store, "locate")?.layout()?,))
}

async fn emit(
    mut store: Store<'_>,
    (rows, parents): (WasmList<u8>, WasmList<u32>),
) -> wasmtime::Result<()> {
    let charge = call(&mut store, "emit")?.admit(rows.len() + parents.len() * 4)?;
    let message = Buffer::from(rows.as_le_slice(&store));
    let parents = parents.as_le_slice(&store).to_vec();
    let call = call(&mut store, "emit")?;
    let columns = call.decoder().decode(&message)?;
    Ok(call.deliver(columns, parents, charge).await?)
}

type Parts = (u32, Vec<Node>, Vec<WasmList<u8>>, WasmList<u32>);

async fn emit_buffers(
    mut store: Store<'_>,
    (rows, nodes, buffers, parents): Parts,
) -> wasmtime::Result<()> {
    // Allocating an empty buffer is not free either.
    let bytes = buffers.iter().fold(parents.len() * 4, |sum, buffer| {
        sum.saturating_add(buffer.len() + 64)
    });
    let charge = call(&mut store, "emit-buffers")?.admit(bytes)?;
    let buffers = buffers
        .iter()
        .map(|buffer| Buffer::from(buffer.as_le_slice(&store)))
        .collect();
    let parents = parents.as_le_slice(&store).to_vec();
    let call = call(&mut store, "emit-buffers")?;
    let columns = call.decoder().assemble(rows, &nodes, buffers)?;
    Ok(call.deliver(columns, parents, charge).await?)
}

async fn read_at(
    mut store: Store<'_>,
    (offset, length): (u64, u32),
) -> wasmtime::Result<(Vec<u8>,)> {
    let state = store.data_mut();
    let file = state
        .file
        .clone()
        .ok_or_else(|| Error::Protocol("it called `read-at`, but has no file".into()))?;
    let range = offset.min(file.size())
        ..offset
            .saturating_add(length.min(READ_SIZE).into())
            .min(file.size());
    if range.is_empty() {
        return Ok((Vec::new(),));
    }
    // Waiting is excused for one pass over the file, and only for reads of a fair size; or a guest
    // could wait for ever.
    state.bytes_read += (range.end - range.start).max(4_096);
    let clock = Arc::clone(&state.clock);
    let reading = file.read_at(range);
    let bytes = if state.bytes_read <= file.size() + 4_096 {
        clock.excusing(reading).await
    } else {
        reading.await
    };
    Ok((bytes.map_err(Error::Io)?.into(),))
}

async fn append(mut store: Store<'_>, (bytes,): (WasmList<u8>,)) -> wasmtime::Result<()> {
    let call = call(&mut store, "append")?;
    call.check_has_target()?;
    let _charge = call.admit(bytes.len())?;
    let bytes = bytes::Bytes::copy_from_slice(bytes.as_le_slice(&store));
    Ok(self::call(&mut store, "append")?
        .send(Emitted::Bytes(bytes))
        .await?)
}

async fn fetch(
    mut store: Store<'_>,
    (request,): (http::Request,),
) -> wasmtime::Result<(Result<http::Response, String>,)> {
    let state = store.data_mut();
    let request_hash = http::hash_of(&request);
    match state.http.fetch(request).await {
        Ok(response) => {
            // Only a source has a file. Pages with no rows in them are healthy paging too.
            if state.file.is_some() && state.http.is_new_page(request_hash, &response) {
                state.restart_timeout();
            }
            Ok((Ok(response),))
        }
        Err(http::Failure::Unreachable(reason)) => Ok((Err(reason),)),
        Err(http::Failure::Refused(error)) => Err(error.into()),
    }
}
