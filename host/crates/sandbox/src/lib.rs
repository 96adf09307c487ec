//! Runs untrusted WebAssembly components on Arrow batches.
//!
//! A [`Runtime`] compiles bytes into a [`Module`], which has a [`Manifest`]. Given a [`Setup`]
//! (config, input schemas, [`Limits`] and [`Grants`]), the module answers with a [`Plan`]. An
//! [`Instance`] opened on that plan takes whole batches, shows the guest only the columns that it
//! reads, checks what comes back, puts the other columns beside it, and sends the result on as
//! [`Emitted`]. Whatever a guest does, the outcome is an [`Error`].

mod cache;
mod call;
mod clock;
mod compact;
mod compiler;
mod config;
mod error;
mod files;
mod grants;
mod guest;
mod guest_text;
mod http;
mod http_mock;
mod imports;
mod input_file;
mod instance;
mod ipc;
mod limiter;
mod limits;
mod manifest;
mod module;
mod module_bytes;
mod output_plan;
mod plan;
mod runtime;
mod stand_ins;
mod standard;
mod transcript;
mod wasi;
mod wasi_imports;
mod weight;

pub use cache::{cache_folder, compiled_folder, private_folder};
pub use call::Emitted;
pub use compiler::{Compiler, precompile};
pub use error::Error;
pub use files::{FILE_COUNT, FILE_SIZE, PROJECT_FOLDER, append_files};
pub use grants::{Folder, Grants, Power};
pub use http::is_reserved_header;
pub use http_mock::{HttpMock, HttpRequest, HttpResponse};
pub use input_file::InputFile;
pub use instance::Instance;
pub use ipc::decode_untrusted;
pub use limiter::{MemoryPool, Unlimited};
pub use limits::{COMPILE_TIME, Limits, MODULE_SIZE};
pub use manifest::{Kind, Manifest};
pub use module::Module;
pub use module_bytes::{digest_of, read_module, to_component};
pub use output_plan::Shape;
pub use plan::{Plan, Run, Setup, SortKey};
pub use runtime::Runtime;
pub use standard::{standard_component, standard_names};
pub use weight::{batch_weight, cut};
