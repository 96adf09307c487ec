//! The second wall: a tenant's work in a process that the kernel confines.
//!
//! [`supervise`] forks. The worker confines itself to what the policy allows before it reads the
//! tenant's file, and asks its [`Link`] for whatever needs the operator's own files. The supervisor
//! answers, ends the worker at a ceiling, cleans up, and gives the [`Ending`].
//!
//! Compiling takes memory that nothing in a process can bound, so [`CompilerProcess`] does it in a
//! third one, with a policy or without.

#![cfg(target_os = "linux")]

mod assignment;
mod ceilings;
mod cleanup;
mod compiler;
mod link;
mod progress;
mod protocol;
mod reach;
mod service;
mod supervise;

pub use airlock_confinement::BoundedAllocator;

pub use self::assignment::{Assignment, Work};
pub use self::compiler::{CompilerProcess, compile_if_asked};
pub use self::link::Link;
pub use self::reach::review_confinement;
pub use self::supervise::{Ending, Side, supervise};
