//! The SQL of Spark 4 in its ANSI mode: Spark's answer, or a refusal.
//!
//! DataFusion plans the clauses, but no expression gets its meaning from there. The way is:
//!
//! 1. `lexer` and `grammar` read Spark's literals and syntax.
//! 2. `lowering` turns every operator and function into a call, and refuses what is not on its list.
//! 3. DataFusion hands each call to the `planner`, with its arguments planned.
//! 4. That finds the call's `definition` by its `signature`, casts the arguments by Spark's rules
//!    of `coercion`, and gives one of DataFusion's operators or a `kernel` of ours.
//!
//! To add a function, add its definition to a list in `functions`, and a query to the recorded
//! comparison with Spark.

mod carriers;
mod cast;
mod coercion;
mod columns;
mod decimal;
mod definition;
mod functions;
mod grammar;
mod intervals;
mod java_regex;
mod json;
mod kernel;
mod lambdas;
mod lexer;
mod lowering;
mod names;
mod planner;
mod relations;
mod select;
mod signature;
mod time;
mod types;
mod value;
mod widening;

pub(crate) use self::carriers::{aggregate_carrier, scalar_carrier};
pub(crate) use self::grammar::Grammar;
pub(crate) use self::kernel::Kernel;
pub(crate) use self::lambdas::higher_order_function;
pub(crate) use self::lexer::tokens;
pub(crate) use self::lowering::{Lowering, call, operand};
pub(crate) use self::planner::Planner;
pub(crate) use self::relations::{is_lateral_view, prepare_table};
pub(crate) use self::select::{finish_select, prepare_query, prepare_select};
pub(crate) use self::widening::{check_plan, widen_branches, widen_values};
