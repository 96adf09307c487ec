use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use airlock_hocon::format_size;
use wasmtime::ResourceLimiter;

use crate::limits::CORE_INSTANCES;
use crate::{Error, Limits};

/// The memory that a whole run shares.
pub trait MemoryPool: Send + Sync {
    /// Takes `bytes` from the pool, if it has them.
    fn take(&self, bytes: usize) -> bool;
    /// Gives back what was taken.
    fn give_back(&self, bytes: usize);
    /// The bytes that it has when nothing is taken.
    fn size(&self) -> usize {
        usize::MAX
    }
}

/// A pool that never runs out.
pub struct Unlimited;

impl MemoryPool for Unlimited {
    fn take(&self, _: usize) -> bool {
        true
    }

    fn give_back(&self, _: usize) {}
}

/// A part of another pool.
pub(crate) struct CappedPool {
    whole: Arc<dyn MemoryPool>,
    left: AtomicUsize,
}

impl CappedPool {
    pub(crate) fn new(whole: &Arc<dyn MemoryPool>, cap: u64) -> Self {
        Self {
            whole: Arc::clone(whole),
            left: AtomicUsize::new(usize::try_from(cap).unwrap_or(usize::MAX)),
        }
    }
}

/// One instance uses it, so nothing is taken between the look and the subtraction.
impl MemoryPool for CappedPool {
    fn take(&self, bytes: usize) -> bool {
        let is_taken = bytes <= self.left.load(Ordering::Relaxed) && self.whole.take(bytes);
        if is_taken {
            self.left.fetch_sub(bytes, Ordering::Relaxed);
        }
        is_taken
    }

    fn give_back(&self, bytes: usize) {
        self.left.fetch_add(bytes, Ordering::Relaxed);
        self.whole.give_back(bytes);
    }
}

/// Bytes taken from a pool, until this is dropped.
pub(crate) struct Charge {
    pool: Arc<dyn MemoryPool>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn new(pool: &Arc<dyn MemoryPool>) -> Self {
        Self {
            pool: Arc::clone(pool),
            bytes: 0,
        }
    }

    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), Error> {
        if !self.pool.take(bytes) {
            let detail = format!(
                "the run has no {} left for it; see `--memory`",
                format_size(bytes as u64)
            );
            return Err(Error::limit("run memory", detail));
        }
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.pool.give_back(self.bytes);
    }
}

/// Holds all memories and tables of an instance, together, to its limit.
///
/// Growth past it traps rather than returning -1, so that the error names the limit whatever the
/// guest would do next.
pub(crate) struct Limiter {
    pub(crate) charge: Charge,
    pub(crate) limits: Limits,
}

impl Limiter {
    fn grow(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
        unit: usize,
    ) -> wasmtime::Result<bool> {
        let bytes = desired.saturating_sub(current).saturating_mul(unit);
        if self.charge.bytes.saturating_add(bytes) as u64 > self.limits.memory {
            return Err(self.limits.past_memory().into());
        }
        if maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        Ok(self.charge.grow(bytes).map(|()| true)?)
    }
}

impl ResourceLimiter for Limiter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(current, desired, maximum, 1)
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(current, desired, maximum, size_of::<usize>())
    }

    fn instances(&self) -> usize {
        CORE_INSTANCES
    }

    fn tables(&self) -> usize {
        CORE_INSTANCES
    }

    fn memories(&self) -> usize {
        CORE_INSTANCES
    }
}
