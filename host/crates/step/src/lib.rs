//! What the engine and a pipeline's components ask of each other, be they built in or Wasm.
//!
//! A component is planned from a [`Request`], and answers with an [`Action`]: a [`Step`] or a
//! [`Sink`], and a value that describes it. From those values alone the engine cuts stages, shares
//! work among executors and designs incremental loads. When a stage runs, each step adds its
//! operators to the stage's plan, and sees no more of the run than its [`StepContext`].
//!
//! The traits return boxed futures instead of using `async_trait`. Under that macro's lifetime
//! bounds, the compiler proves anew for each method that DataFusion's expressions are `Send`, which
//! takes minutes.

mod arrivals;
mod context;
mod description;
mod division;
mod lineage;
mod query;
mod request;
mod stand_ins;
mod step;
mod table_ref;
mod text;

pub use self::arrivals::{Arrivals, Arrived, Position, SourceMarks};
pub use self::context::{Rejections, SinkContext, StepContext};
pub use self::description::{
    Carrying, Crossing, DataVersion, Description, Distribution, Follows, Reads, Rescan,
    SinkDescription,
};
pub use self::division::{Divided, Divisible};
pub use self::lineage::{InputColumn, Lineage, RowLineage, Scope};
pub use self::query::{BoundQuery, Relation};
pub use self::request::{CalledFunction, Findings, Input, Request, TaskPieces, TaskScope};
pub use self::stand_ins::{Promise, StandIns};
pub use self::step::{Action, Sink, Step, Views};
pub use self::table_ref::{TablePlace, TableRef, moment_of};
pub use self::text::as_text;
