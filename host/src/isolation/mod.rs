//! Where a command's work is done: under a policy, in a process that the kernel confines.
//!
//! Only Linux can. Elsewhere the same names stand for work in this process.

cfg_select! {
    target_os = "linux" => {
        mod linux;
        pub(crate) use self::linux::{Process, compile_if_asked, isolate, review};
    }
    _ => {
        mod other;
        pub(crate) use self::other::{Process, compile_if_asked, isolate, review};
    }
}
