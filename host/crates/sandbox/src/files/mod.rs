//! The files that a component carries, and its scratch folder. Both live in memory, and need no
//! grant.
//!
//! [`section`] finds ZIP archives at the end of a component's bytes, and [`archive`] checks them
//! and lists their files in a [`tree`]. Each instance has a [`MemoryFs`] over that tree and a
//! [`scratch`] tree of its own, which [`wasi_adapter`] shows beside the granted folders.

mod archive;
mod memory_fs;
mod scratch;
mod section;
mod streams;
mod tree;
mod wasi_adapter;

pub(crate) use archive::CarriedFiles;
pub use archive::{FILE_COUNT, FILE_SIZE};
pub(crate) use memory_fs::MemoryFs;
pub use memory_fs::PROJECT_FOLDER;
pub(crate) use section::Parts;
pub use section::append_files;
pub(crate) use wasi_adapter::{FileSystem, HasFileSystem};
