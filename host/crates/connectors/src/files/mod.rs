//! Plain files: a [`FileSource`] reads a file, a folder or a glob, and a [`FileTarget`] replaces a file or a folder.
//! A [`TableWriter`] makes the data files of a table.

mod arrow_scan;
mod chunk_copy;
mod column_summary;
mod columnar;
mod encode;
mod extent;
mod hive;
mod parquet_encoder;
mod parquet_scan;
mod pieces;
mod pruning;
mod records;
mod source;
mod staging;
mod table_writer;
mod target;

pub use self::column_summary::ColumnSummary;
pub use self::encode::{WriteOptions, encode, encode_with};
use self::extent::Bounds;
pub use self::source::{FileSource, choose_files};
pub use self::staging::StagedFiles;
pub use self::table_writer::{FileLayout, TableFile, TableWriter};
pub use self::target::FileTarget;
