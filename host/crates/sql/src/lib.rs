//! Users' SQL: queries only, on the tables that they are given and nothing else.
//!
//! An [`Environment`] has a dialect and a pipeline's own functions. In it, a [`Query`] is parsed
//! once, and becomes [`Planned`] against its tables' schemas. A [`Formula`] is an expression on
//! single rows. A [`Tracer`] tells which input rows a query's rows depend on.
//!
//! Both take one way: tokens, a syntax tree that is rewritten, DataFusion's plan, and the guards
//! that mend what DataFusion would get wrong.

mod addresses;
mod binder;
mod case;
mod clock;
mod diagnostics;
mod environment;
mod formula;
mod guards;
mod history;
mod lineage;
mod nodes;
mod pattern;
mod planned;
mod pruning;
mod query;
mod rewrite;
mod scope;
mod spark;
mod statement;
mod syntax;
mod view;
mod wire;

pub use airlock_pipeline::SqlDialect;

pub use self::clock::ClockUse;
pub use self::environment::Environment;
pub use self::formula::Formula;
pub use self::history::{History, Past, Point};
pub use self::lineage::Tracer;
pub use self::pattern::java_regex;
pub use self::planned::{Passage, Planned};
pub use self::query::{Named, Query};
pub use self::statement::Statement;
pub use self::wire::{decode_aggregate, decode_function, encode_aggregate, encode_function};
