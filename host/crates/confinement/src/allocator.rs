//! A ceiling on memory that holds between two looks of the parent.
//!
//! No resource limit suits: `RLIMIT_AS` counts Wasmtime's reservations of address space, and
//! `RLIMIT_DATA` every thread's whole stack.
//!
//! The allocator keeps freed memory for a while, which on many threads comes to more than what is
//! in use. That must not end a run, so near the ceiling it is made to give that back.

use std::alloc::{GlobalAlloc, Layout};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::time::Duration;

use mimalloc::MiMalloc;

/// The exit status of a process that was about to go past its memory.
pub const PAST_MEMORY_STATUS: i32 = 77;
/// Smaller allocations add up slowly enough for the parent to see them.
const LARGE: usize = 16 << 20;
const TRIM_INTERVAL: Duration = Duration::from_millis(5);

static CEILING: OnceLock<Ceiling> = OnceLock::new();

struct Ceiling {
    bytes: usize,
    /// `/proc/self/statm`, which a confined process could no longer open.
    usage: File,
}

impl Ceiling {
    /// The resident bytes that no file backs. It allocates nothing.
    fn held(&self) -> Option<usize> {
        let mut text = [0; 160];
        let length = self.usage.read_at(&mut text, 0).ok()?;
        let mut pages = str::from_utf8(&text[..length]).ok()?.split(' ').skip(1);
        let resident: usize = pages.next()?.parse().ok()?;
        let shared: usize = pages.next()?.parse().ok()?;
        Some(resident.saturating_sub(shared) * rustix::param::page_size())
    }
}

/// Makes [`BoundedAllocator`] end this process before it holds more than `bytes`.
pub fn bound_memory(bytes: u64) -> io::Result<()> {
    let usage = File::open("/proc/self/statm")?;
    let bytes = usize::try_from(bytes).unwrap_or(usize::MAX);
    CEILING.get_or_init(|| Ceiling { bytes, usage });
    Ok(())
}

/// Starts a thread that gives freed memory back while more than half of the ceiling is held. It
/// does nothing without [`bound_memory`], and must come after the process is confined.
pub fn keep_memory_trimmed() -> io::Result<()> {
    let Some(ceiling) = CEILING.get() else {
        return Ok(());
    };
    let trim = || {
        loop {
            std::thread::sleep(TRIM_INTERVAL);
            if ceiling.held().is_some_and(|held| held > ceiling.bytes / 2) {
                give_back();
            }
        }
    };
    std::thread::Builder::new()
        .name("airlock-trim".into())
        .spawn(trim)
        .map(drop)
}

fn give_back() {
    // SAFETY: it may be called at any time, from any thread that is not inside the allocator.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[inline]
fn admit(bytes: usize) {
    if bytes >= LARGE {
        admit_large(bytes);
    }
}

#[cold]
fn admit_large(bytes: usize) {
    let Some(ceiling) = CEILING.get() else {
        return;
    };
    let fits = || ceiling.held().unwrap_or(0).saturating_add(bytes) <= ceiling.bytes;
    if fits() {
        return;
    }
    give_back();
    if !fits() {
        // SAFETY: it only ends the process. An allocator may not unwind, and must not run handlers
        // that could allocate.
        unsafe { libc::_exit(PAST_MEMORY_STATUS) }
    }
}

/// mimalloc, within the ceiling of [`bound_memory`] once that is set.
pub struct BoundedAllocator;

// SAFETY: each call either ends the process or is passed on unchanged.
unsafe impl GlobalAlloc for BoundedAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        admit(layout.size());
        // SAFETY: the caller's promises are those that mimalloc needs.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        admit(layout.size());
        // SAFETY: as above.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        admit(size.saturating_sub(layout.size()));
        // SAFETY: as above.
        unsafe { MiMalloc.realloc(block, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}
