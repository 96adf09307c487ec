//! Runs Airlock's work on Apache DataFusion Ballista.
//!
//! All of ours that travels in a plan is one operator, made by [`work`]: an order, as text, and one
//! child. On an executor, a [`Worker`] carries the order out on each partition of the child. The
//! leaves are [`tasks`], which Ballista deals out. A [`Cluster`] submits plans; [`serve_scheduler`]
//! and [`serve_executor`] are Ballista's own processes with our codec.
//!
//! Without the feature `ballista`, those three only tell that it is missing.

mod operator;
mod settings;

cfg_select! {
    feature = "ballista" => {
        mod client;
        mod codec;
        mod obstacles;
        mod processes;
        mod round_trip;

        pub use self::client::Cluster;
        pub use self::processes::{serve_executor, serve_scheduler};
    }
    _ => {
        mod disabled;

        pub use self::disabled::{Cluster, serve_executor, serve_scheduler};
    }
}

pub use self::operator::{Worker, tasks, work};
pub use self::settings::{Address, ExecutorSettings, SchedulerSettings};
