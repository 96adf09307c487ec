//! A chunk of text whose values hardly repeat, such as comments or hashes.
//!
//! The library would fill a dictionary with them before it gives up on that, and compress what
//! does not get smaller. Here they go straight into plain pages.

use std::collections::HashSet;

use arrow::array::{Array, ArrayAccessor, ArrayRef, AsArray, NullBufferBuilder};
use arrow::datatypes::DataType;
use parquet::basic::{Compression, Encoding, SortOrder, Type};
use parquet::file::metadata::{ColumnChunkMetaData, ColumnIndexBuilder};
use parquet::file::properties::{
    DEFAULT_DATA_PAGE_ROW_COUNT_LIMIT, DEFAULT_DICTIONARY_PAGE_SIZE_LIMIT, DEFAULT_PAGE_SIZE,
};
use parquet::schema::types::ColumnDescPtr;

use super::page_parts::{data_page, levels_of, levels_without_nulls};
use super::pages::SnappyPages;
use super::serialized_chunk::SerializedChunk;
use super::snappy;
use super::text_bounds::TextBounds;

/// Pairs of neighbours that are looked at to tell how often values repeat.
const SAMPLED_PAIRS: usize = 1_024;
/// One long value in a sample can make a chunk seem far larger than it is.
const MOST_RESERVED_BYTES: usize = 16 << 20;
/// What stands before each value in a page.
const LENGTH_BYTES: usize = size_of::<u32>();

/// The chunk of `arrays` for `column`, in Snappy. None unless they are text that a dictionary
/// would not serve.
pub(super) fn encode(arrays: &[&ArrayRef], column: &ColumnDescPtr) -> Option<SerializedChunk> {
    let can_be_null = column.max_def_level() > 0;
    let has_nulls = arrays.iter().any(|array| array.null_count() > 0);
    if column.sort_order() != SortOrder::UNSIGNED || (has_nulls && !can_be_null) {
        return None;
    }
    let data_type = arrays.first()?.data_type();
    let arrays = arrays.iter();
    match data_type {
        DataType::Utf8 => encode_texts(arrays.map(|own| own.as_string_opt::<i32>()), column),
        DataType::LargeUtf8 => encode_texts(arrays.map(|own| own.as_string_opt::<i64>()), column),
        DataType::Utf8View => encode_texts(arrays.map(|own| own.as_string_view_opt()), column),
        _ => None,
    }
}

fn encode_texts<'a, A: ArrayAccessor<Item = &'a str>>(
    arrays: impl Iterator<Item = Option<A>>,
    column: &ColumnDescPtr,
) -> Option<SerializedChunk> {
    let arrays: Vec<A> = arrays.collect::<Option<_>>()?;
    let mut writer = ChunkWriter::new(column, bytes_if_distinct(&arrays)?);
    for array in &arrays {
        let nulls = array.nulls();
        for row in 0..array.len() {
            let is_valid = nulls.is_none_or(|nulls| nulls.is_valid(row));
            writer.push(is_valid.then(|| array.value(row)))?;
        }
    }
    writer.finish()
}

/// About the bytes of `arrays` in plain pages. None unless a sample shows that their different
/// values would overflow a dictionary.
fn bytes_if_distinct<'a>(arrays: &[impl ArrayAccessor<Item = &'a str>]) -> Option<usize> {
    let rows: usize = arrays.iter().map(Array::len).sum();
    let stride = Some(rows / SAMPLED_PAIRS).filter(|stride| *stride >= 2)?;
    let mut sample = Vec::new();
    let mut first_row = 0;
    let mut pair = 0;
    for array in arrays {
        // Neighbours show runs. Uneven steps show values that come in a cycle.
        let row_of = |pair: usize| pair * stride + scattered(pair) % (stride - 1);
        while row_of(pair) < first_row + array.len() {
            let row = row_of(pair) - first_row;
            let present = (row..array.len().min(row + 2)).filter(|row| array.is_valid(*row));
            sample.extend(present.map(|row| array.value(row)));
            pair += 1;
        }
        first_row += array.len();
    }

    let values = rows - arrays.iter().map(Array::null_count).sum::<usize>();
    let sampled_bytes: usize = sample.iter().map(|text| LENGTH_BYTES + text.len()).sum();
    let mean_bytes = sampled_bytes.checked_div(sample.len())?;
    let repeats = sample.len() - HashSet::<&&str>::from_iter(&sample).len();
    // Among n values that are drawn from d different ones, about n² / 2d repeat.
    let different = (sample.len().pow(2) / (2 * repeats + 1)).min(values);
    let would_overflow = different.saturating_mul(mean_bytes) > DEFAULT_DICTIONARY_PAGE_SIZE_LIMIT;
    would_overflow.then_some(values * mean_bytes)
}

/// A number that looks random, and is the same on every run.
fn scattered(number: usize) -> usize {
    let hash = crc32fast::hash(&(number as u64).pow(2).to_le_bytes());
    hash as usize
}

struct ChunkWriter<'a> {
    column: ColumnDescPtr,
    pages: SnappyPages,
    page_rows: Vec<usize>,
    index: ColumnIndexBuilder,
    /// Of the pages that are closed.
    bounds: TextBounds<'a>,
    nulls: usize,
    text_bytes: usize,
    page: OpenPage<'a>,
    scratch: Vec<u8>,
}

struct OpenPage<'a> {
    rows: usize,
    values: Vec<u8>,
    /// Of the rows up to the last null.
    validity: NullBufferBuilder,
    bounds: TextBounds<'a>,
}

impl OpenPage<'_> {
    fn complete_validity(&mut self) {
        let later_rows = self.rows - self.validity.len();
        self.validity.append_n_non_nulls(later_rows);
    }
}

impl<'a> ChunkWriter<'a> {
    fn new(column: &ColumnDescPtr, expected_bytes: usize) -> Self {
        let capacity = expected_bytes + expected_bytes / 16;
        Self {
            column: column.clone(),
            pages: SnappyPages::with_capacity(capacity.min(MOST_RESERVED_BYTES)),
            page_rows: Vec::new(),
            index: ColumnIndexBuilder::new(Type::BYTE_ARRAY),
            bounds: TextBounds::default(),
            nulls: 0,
            text_bytes: 0,
            page: OpenPage {
                rows: 0,
                values: Vec::with_capacity(DEFAULT_PAGE_SIZE + DEFAULT_PAGE_SIZE / 16),
                validity: NullBufferBuilder::new(DEFAULT_DATA_PAGE_ROW_COUNT_LIMIT),
                bounds: TextBounds::default(),
            },
            scratch: Vec::new(),
        }
    }

    #[inline(always)]
    fn push(&mut self, value: Option<&'a str>) -> Option<()> {
        let page = &mut self.page;
        if let Some(text) = value {
            let length = u32::try_from(text.len()).ok()?;
            page.values.extend_from_slice(&length.to_le_bytes());
            page.values.extend_from_slice(text.as_bytes());
            page.bounds.include(text);
        } else {
            page.complete_validity();
            page.validity.append_null();
        }
        page.rows += 1;
        let has_all_rows = page.rows == DEFAULT_DATA_PAGE_ROW_COUNT_LIMIT;
        if has_all_rows || page.values.len() >= DEFAULT_PAGE_SIZE {
            self.close_page()?;
        }
        Some(())
    }

    /// None if it is too large for a page, which the library will then tell.
    fn close_page(&mut self) -> Option<()> {
        self.page.complete_validity();
        let rows = std::mem::take(&mut self.page.rows);
        let validity = self.page.validity.finish();
        let levels = match &validity {
            _ if self.column.max_def_level() == 0 => Vec::new(),
            None => levels_without_nulls(rows as u32),
            Some(validity) => levels_of(&validity.validity()[..rows.div_ceil(8)]),
        };
        i32::try_from(snap::raw::max_compress_len(
            levels.len() + self.page.values.len(),
        ))
        .ok()?;
        let block = snappy::compressed(&levels, &self.page.values, &mut self.scratch)?;
        self.pages
            .add(data_page(block, rows as u32, Encoding::PLAIN))?;

        let nulls = validity.map_or(0, |validity| validity.null_count());
        let bounds = std::mem::take(&mut self.page.bounds);
        let [lower, upper] = bounds.shortened().unwrap_or_default();
        self.index
            .append(nulls == rows, lower.into(), upper.into(), nulls as i64);
        self.bounds.widen(&bounds);
        self.page_rows.push(rows);
        self.nulls += nulls;
        self.text_bytes += self.page.values.len() - LENGTH_BYTES * (rows - nulls);
        self.page.values.clear();
        Some(())
    }

    fn finish(mut self) -> Option<SerializedChunk> {
        if self.page.rows > 0 {
            self.close_page()?;
        }
        let metadata = ColumnChunkMetaData::builder(self.column)
            .set_compression(Compression::SNAPPY)
            .set_encodings(vec![Encoding::PLAIN, Encoding::RLE])
            .set_statistics(self.bounds.statistics(self.nulls))
            .set_unencoded_byte_array_data_bytes(Some(self.text_bytes as i64));
        let index = self.index.build().ok()?;
        SerializedChunk::new(self.pages.finish()?, &self.page_rows, metadata, Some(index)).ok()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;

    use super::*;

    #[test]
    fn only_text_that_would_overflow_a_dictionary_is_taken() {
        let is_taken = |rows: usize, key_of: fn(usize) -> Option<usize>| {
            let texts = (0..rows).map(|row| key_of(row).map(|key| format!("{key:030}")));
            let all = StringArray::from_iter(texts);
            let parts = [all.slice(0, 1), all.slice(1, 0), all.slice(1, rows - 1)];
            bytes_if_distinct(&parts.each_ref()).is_some()
        };
        assert!(is_taken(100_000, Some));
        assert!(is_taken(100_000, |row| (row % 2 == 0).then_some(row)));
        assert!(!is_taken(20_000, Some));
        assert!(!is_taken(100_000, |_| None));
        assert!(!is_taken(100_000, |row| Some(row % 10_007)));
        assert!(!is_taken(100_000, |row| Some(row / 4)));
    }
}
