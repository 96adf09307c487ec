//! Plain files: a [`FileSource`] reads a file, a folder or a glob, and a [`FileTarget`] replaces a file or a folder.
//! A [`TableWriter`] makes the data files of a table, and a [`DataFile`] reads one.

mod annotations;
mod archives;
mod arrow_scan;
mod avro_scan;
mod broken_records;
mod choice;
mod chunk_copy;
mod column_summary;
mod columnar;
mod csv_writer;
mod data_file;
mod decoded_size;
mod encode;
mod extent;
mod hive;
mod int96;
mod parquet_encoder;
mod parquet_scan;
mod pieces;
mod pruning;
mod records;
mod row_choice;
mod skipping;
mod source;
mod staging;
mod stored_field;
mod table_writer;
mod target;

pub use self::archives::format_in_archives;
pub use self::broken_records::broken_record_schema;
pub use self::choice::choose_files;
pub use self::column_summary::ColumnSummary;
pub use self::data_file::{DataFile, splits_of_files};
pub use self::encode::{WriteOptions, encode, encode_with};
pub(crate) use self::extent::Bounds;
pub(crate) use self::row_choice::parse_bitmap;
pub use self::row_choice::{RowChoice, RowNumbers, read_deletion_vector};
pub use self::skipping::{ColumnRange, Skipper};
pub use self::source::FileSource;
pub use self::staging::StagedFiles;
pub use self::stored_field::{StoredField, children_of};
pub use self::table_writer::{FileLayout, TableFile, TableWriter, rows_by_key};
pub use self::target::FileTarget;
