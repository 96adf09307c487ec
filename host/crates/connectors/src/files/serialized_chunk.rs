//! A column chunk whose pages do not come from the library's writer.

use std::io::Write;

use airlock_dataflow::Result;
use bytes::Bytes;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{ColumnChunkMetaDataBuilder, OffsetIndexBuilder};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::writer::SerializedRowGroupWriter;

use super::pages::Pages;

/// It is ready for any file of its schema. Its offsets count from the start of its bytes.
pub(super) struct SerializedChunk {
    bytes: Bytes,
    close: ColumnCloseResult,
}

impl SerializedChunk {
    /// `page_rows` has the rows of each data page, and `metadata` all that `pages` do not tell.
    pub(super) fn new(
        pages: Pages,
        page_rows: &[usize],
        metadata: ColumnChunkMetaDataBuilder,
        column_index: Option<ColumnIndexMetaData>,
    ) -> Result<Self> {
        // A file has an offset index for all its chunks or for none, so one is made in any case.
        let mut offset_index = OffsetIndexBuilder::new();
        for (page, rows) in pages.data.iter().zip(page_rows) {
            offset_index.append_offset_and_size(page.range.start as i64, page.range.len() as i32);
            offset_index.append_row_count(*rows as i64);
        }
        let first_data_page = pages.data.first().map_or(0, |page| page.range.start);
        let metadata = metadata
            .set_num_values(pages.values() as i64)
            .set_total_compressed_size(pages.bytes.len() as i64)
            .set_total_uncompressed_size(pages.uncompressed_size)
            .set_dictionary_page_offset((first_data_page > 0).then_some(0))
            .set_data_page_offset(first_data_page as i64)
            .set_page_encoding_stats(pages.encodings);
        let close = ColumnCloseResult {
            bytes_written: pages.bytes.len() as u64,
            rows_written: page_rows.iter().sum::<usize>() as u64,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index,
            offset_index: Some(offset_index.build()),
        };
        Ok(Self {
            bytes: pages.bytes,
            close,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn append_to<W: Write + Send>(
        self,
        group: &mut SerializedRowGroupWriter<'_, W>,
    ) -> Result<()> {
        Ok(group.append_column(&self.bytes, self.close)?)
    }
}
