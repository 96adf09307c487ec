//! Write Airlock components in Rust.
//!
//! A component is a struct that deserializes from its `config`, and implements [`Transformation`],
//! [`Source`], [`Sink`] or [`Hook`]. Its [`Plan`] says which columns it reads and makes. An
//! `export_…!` macro turns it into a WebAssembly component, and [`testing`] runs it natively.
//!
//! ```
//! use airlock_guest::prelude::*;
//!
//! #[derive(Deserialize, JsonSchema)]
//! struct Shout {
//!     column: String,
//! }
//!
//! impl Transformation for Shout {
//!     fn plan(&self, _: &[Input]) -> Result<Plan> {
//!         Ok(Plan::columns().reads(&self.column, "string").makes(&self.column, "string"))
//!     }
//!
//!     fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
//!         let loud: StringArray = batch.column(0).as_string::<i32>().iter().map(|v| v.map(str::to_uppercase)).collect();
//!         out.emit(vec![Arc::new(loud)])
//!     }
//! }
//!
//! export_transformation!(Shout);
//!
//! let input = RecordBatch::try_from_iter([("word", Arc::new(StringArray::from(vec!["hi"])) as ArrayRef)])?;
//! let made = testing::transform::<Shout>(json!({"column": "word"}), &[input])?;
//! assert_eq!(made.batches[0].column(0).as_string::<i32>().value(0), "HI");
//! # Ok::<(), Error>(())
//! ```

#[cfg(target_family = "wasm")]
#[doc(hidden)]
pub mod bindings;
mod component;
mod config;
mod error;
mod export;
mod files;
#[cfg(target_family = "wasm")]
#[doc(hidden)]
pub mod glue;
mod host;
mod manifest;
mod output;
mod plan;
mod request;
pub mod testing;

pub use component::{Hook, Sink, Source, Transformation};
pub use config::Config;
pub use error::{Error, Result};
pub use files::{File, Target};
pub use host::{Level, Request, Response, fetch, log, read_file};
pub use manifest::{Manifest, Power};
pub use output::Output;
pub use plan::{Field, Input, Plan};
pub use request::{Context, Span};
pub use {arrow_array, arrow_buffer, arrow_schema, serde_json};

/// What most components need.
pub mod prelude {
    pub use std::sync::Arc;

    pub use arrow_array::cast::AsArray;
    pub use arrow_array::types::*;
    pub use arrow_array::*;
    pub use schemars::JsonSchema;
    pub use serde::Deserialize;
    pub use serde_json::json;

    pub use crate::{
        Context, Error, Field, File, Hook, Input, Level, Manifest, Output, Plan, Power, Result,
        Sink, Source, Span, Target, Transformation, export_hook, export_sink, export_source,
        export_transformation, log, testing,
    };
}
