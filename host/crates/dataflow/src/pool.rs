use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{
    FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};

/// A part of the run's pool. Operators that can spill take all that they are given, so each query
/// gets only a share.
#[derive(Debug)]
pub(crate) struct Share {
    own: FairSpillPool,
    run: Arc<dyn MemoryPool>,
    bytes: usize,
    merges: AtomicUsize,
}

/// A sort merges as many spilled runs at once as it gets memory for, and the fair pool would give
/// the first one all.
fn is_merge(consumer: &MemoryConsumer) -> bool {
    consumer.name().starts_with("ExternalSorterMerge")
}

impl Share {
    pub(crate) fn new(run: &Arc<dyn MemoryPool>, bytes: usize) -> Self {
        Self {
            own: FairSpillPool::new(bytes),
            run: Arc::clone(run),
            bytes,
            merges: AtomicUsize::new(0),
        }
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.own.fmt(f)
    }
}

impl MemoryPool for Share {
    fn name(&self) -> &str {
        "share"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.merges
            .fetch_add(is_merge(consumer).into(), Ordering::Relaxed);
        self.own.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.merges
            .fetch_sub(is_merge(consumer).into(), Ordering::Relaxed);
        self.own.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.own.grow(reservation, additional);
        self.run.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.own.shrink(reservation, shrink);
        self.run.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let merges = if is_merge(reservation.consumer()) {
            self.merges.load(Ordering::Relaxed)
        } else {
            0
        };
        if merges > 1 && reservation.size().saturating_add(additional) > self.bytes / (merges + 1) {
            return Err(DataFusionError::ResourcesExhausted(format!(
                "{merges} sorts share {} bytes",
                self.bytes
            )));
        }
        self.own.try_grow(reservation, additional)?;
        self.run
            .try_grow(reservation, additional)
            .inspect_err(|_| self.own.shrink(reservation, additional))
    }

    fn reserved(&self) -> usize {
        self.own.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.own.memory_limit()
    }
}
