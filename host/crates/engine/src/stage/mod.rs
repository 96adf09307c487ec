//! One stage: the components that stream into a sink, or into an output that is kept.
//!
//! `cut` divides a pipeline into stages. For each attempt, a [`StageExecution`] has `planning` ask
//! the root for its plan. Each component asks its inputs in turn, for only the columns and rows
//! that it needs, so the result is one plan, which DataFusion then optimizes as a whole. In it,
//! `meter` counts and blames each component, and `drain` sees that no contract, check or guest
//! misses a row. `carrying` finds the columns that a sink can take from a source's files instead.
//!
//! An output that is read twice is [`Materialized`], unless it is a source that is cheap to scan
//! again. `outline` plans every stage beforehand without running it, to find which of those
//! outputs' columns anybody reads.

mod carrying;
mod cut;
mod drain;
mod execution;
mod materialized;
mod meter;
mod outline;
mod planning;
mod round;

pub(crate) use self::cut::Stage;
pub(crate) use self::execution::{StageExecution, StageInputs};
pub(crate) use self::materialized::{Materialized, Parts};
pub(crate) use self::meter::COMPONENT_OPERATOR;
pub(crate) use self::outline::{KeptColumns, Outline, outline};
pub(crate) use self::planning::MATERIALIZED_OPERATOR;
pub(crate) use self::round::{Executors, Round};
