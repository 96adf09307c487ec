//! Plain files: a [`FileSource`] reads a file, a folder or a glob, and a [`FileTarget`] replaces a file or a folder.

mod chunk_copy;
mod columnar;
mod encode;
mod hive;
mod pieces;
mod records;
mod row_groups;
mod source;
mod staging;
mod target;

pub use self::encode::{WriteOptions, encode};
pub use self::source::{FileSource, choose_files};
pub use self::staging::StagedFiles;
pub use self::target::FileTarget;
