//! Has Linux confine a process. It knows nothing of pipelines or policies.
//!
//! A parent calls [`fork`], and watches its [`Child`] with a [`Meter`]. The child calls
//! [`Rules::confine`] before it starts a thread. From then on it reaches only those files and
//! ports, and starts no program. [`BoundedAllocator`] ends it at once where a single allocation
//! would carry it far past its memory before the parent looks again.

#![cfg(target_os = "linux")]

mod allocator;
mod meter;
mod network;
mod process;
mod rules;
mod system_calls;

pub use self::allocator::{
    BoundedAllocator, PAST_MEMORY_STATUS, bound_memory, keep_memory_trimmed,
};
pub use self::meter::Meter;
pub use self::network::Ports;
pub use self::process::{Child, Event, Forked, Signal, die_with_parent, fork};
pub use self::rules::{Gap, Right, Rules, kernel_gap};
