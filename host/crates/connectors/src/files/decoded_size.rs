//! How large a Parquet column chunk is once decoded. A dictionary can make that millions of times
//! its stored size.

use std::fs::File;
use std::sync::Arc;

use parquet::basic::{Encoding, Type};
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

/// A chunk that is smaller than this cannot have a value that is worth looking for.
const SMALL_CHUNK_BYTES: i64 = 32 << 10;

/// About the bytes of the values of `chunk`. Where its footer does not tell, the dictionary in the
/// local `file` does.
pub(super) fn decoded_bytes(chunk: &ColumnChunkMetaData, file: Option<&File>) -> i64 {
    let values = chunk.num_values().max(0);
    let stored = chunk.uncompressed_size().max(0);
    let width = match chunk.column_type() {
        Type::BYTE_ARRAY => {
            if let Some(stated) = chunk.unencoded_byte_array_data_bytes() {
                return stated.max(values);
            }
            let file = file.filter(|_| stored >= SMALL_CHUNK_BYTES && is_all_dictionary(chunk));
            file.and_then(|file| mean_entry_bytes(chunk, file))
        }
        Type::FIXED_LEN_BYTE_ARRAY => Some(chunk.column_descr().type_length().into()),
        Type::BOOLEAN => Some(1),
        Type::INT32 | Type::FLOAT => Some(4),
        Type::INT64 | Type::INT96 | Type::DOUBLE => Some(8),
    };
    values.saturating_mul(width.unwrap_or(1)).max(stored)
}

/// A writer that has given up on its dictionary stores the values as they are.
fn is_all_dictionary(chunk: &ColumnChunkMetaData) -> bool {
    let data_pages = chunk.page_encoding_stats_mask();
    let has_plain_pages = data_pages.is_some_and(|mask| mask.is_set(Encoding::PLAIN));
    let mut encodings = chunk.encodings();
    !has_plain_pages
        && encodings
            .any(|used| matches!(used, Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY))
}

/// None if the dictionary cannot be read, which reading the rows will then tell.
fn mean_entry_bytes(chunk: &ColumnChunkMetaData, file: &File) -> Option<i64> {
    let file = Arc::new(file.try_clone().ok()?);
    let mut pages = SerializedPageReader::new(file, chunk, 0, None).ok()?;
    match pages.get_next_page().ok()?? {
        Page::DictionaryPage {
            buf, num_values, ..
        } => Some(buf.len() as i64 / i64::from(num_values.max(1))),
        _ => None,
    }
}
