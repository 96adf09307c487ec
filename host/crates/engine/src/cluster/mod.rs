//! Running components on Ballista.
//!
//! `placement` decides which components run on the executors. `chains` joins those that work row by
//! row, and `submit` runs each chain as one job. Each task plans the chain again from the
//! components' `definitions`, so that an executor runs the same code, contracts and checks as the
//! client would, under its own policy (`worker`). A task leaves its rows in the run's exchange, and
//! gives only a receipt (`order`), which Ballista delivers once however often the task was run. A
//! query that joins or groups is an ordinary Ballista plan from parts to parts (`queries`).

mod chains;
mod definitions;
mod dispatch;
mod order;
mod placement;
mod queries;
mod submit;
mod table_checks;
mod tasks;
mod worker;

pub(crate) use self::dispatch::Dispatcher;
pub(crate) use self::worker::Executor;
