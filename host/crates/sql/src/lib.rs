//! Users' SQL: queries only, on the tables that they are given and nothing else.
//!
//! A [`Query`] is parsed once, and becomes [`Planned`] against its tables' schemas. A [`Formula`] is
//! an expression on single rows. A [`Tracer`] tells which input rows a query's rows depend on.

mod case;
mod clock;
mod formula;
mod lineage;
mod pattern;
mod planned;
mod pruning;
mod query;
mod syntax;
mod view;

pub use self::clock::ClockUse;
pub use self::formula::Formula;
pub use self::lineage::Tracer;
pub use self::pattern::java_regex;
pub use self::planned::{Passage, Planned};
pub use self::query::{Named, Query};
