use std::sync::Arc;

use airlock_dataflow::Workspace;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};

/// The run's memory pool, as the sandbox sees it.
pub struct RunPool {
    taken: MemoryReservation,
    size: usize,
}

impl RunPool {
    /// One instance's draw on the pool of `workspace`.
    pub fn new(workspace: &Workspace) -> Arc<Self> {
        Arc::new(Self {
            taken: MemoryConsumer::new("Wasm").register(workspace.pool()),
            size: workspace.memory(),
        })
    }
}

impl airlock_sandbox::MemoryPool for RunPool {
    fn take(&self, bytes: usize) -> bool {
        self.taken.try_grow(bytes).is_ok()
    }

    fn give_back(&self, bytes: usize) {
        self.taken.shrink(bytes);
    }

    fn size(&self) -> usize {
        self.size
    }
}
