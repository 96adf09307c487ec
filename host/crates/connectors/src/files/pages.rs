//! The pages of a column chunk: found, and packed for another file, with their values left encoded.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::file::metadata::{ColumnChunkMetaData, PageEncodingStats};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

use super::page_parts::PageParts;

/// A chunk's bytes, and where its pages are in them.
pub(super) struct Pages {
    pub(super) bytes: Bytes,
    /// A dictionary may come before the first.
    pub(super) data: Vec<DataPage>,
    /// How many pages there are of each kind.
    pub(super) encodings: Vec<PageEncodingStats>,
    /// Of all pages, with their headers.
    pub(super) uncompressed_size: i64,
}

pub(super) struct DataPage {
    /// With its header.
    pub(super) range: Range<usize>,
    /// Nulls count too.
    pub(super) values: usize,
}

impl Pages {
    fn new(uncompressed_size: i64) -> Self {
        Self {
            bytes: Bytes::new(),
            data: Vec::new(),
            encodings: Vec::new(),
            uncompressed_size,
        }
    }

    /// How many values its data pages have, nulls too.
    pub(super) fn values(&self) -> usize {
        self.data.iter().map(|page| page.values).sum()
    }

    /// Those of `chunk`, whose `bytes` stay the same. None if a header cannot be read.
    pub(super) fn as_they_are(bytes: Bytes, chunk: &ColumnChunkMetaData) -> Option<Self> {
        let mut pages = Self::new(chunk.uncompressed_size());
        let mut start = 0;
        for page in read(&bytes, chunk, Compression::UNCOMPRESSED)? {
            let page = page.ok()?;
            // The reader tells no offsets, but what it does not unpack is a slice of `bytes`.
            let end = page.buffer().as_ptr_range().end.addr();
            let end = end.checked_sub(bytes.as_ptr().addr())?;
            pages.note(&page, start..end)?;
            start = end;
        }
        (start == bytes.len()).then_some(Self { bytes, ..pages })
    }

    /// Those of `chunk`, compressed with Snappy. If it `gains_nulls`, each data page is given the
    /// definition levels that say that it has none.
    pub(super) fn in_snappy(
        bytes: Bytes,
        chunk: &ColumnChunkMetaData,
        gains_nulls: bool,
    ) -> Option<Self> {
        let is_snappy = chunk.compression() == Compression::SNAPPY;
        let unpacking = if is_snappy {
            Compression::UNCOMPRESSED
        } else {
            chunk.compression()
        };
        let mut pages = SnappyPages::with_capacity(bytes.len() + bytes.len() / 64);
        let mut scratch = Vec::new();
        for page in read(&bytes, chunk, unpacking)? {
            let mut parts = PageParts::of(page.ok()?, chunk.column_descr(), is_snappy)?;
            if gains_nulls {
                parts.add_levels();
            }
            let page = parts.in_snappy(&mut scratch)?;
            pages.add(page)?;
        }
        pages.finish()
    }

    /// None if `page` cannot be at `range`: only the first may be a dictionary.
    fn note(&mut self, page: &Page, range: Range<usize>) -> Option<()> {
        if range.is_empty() || (page.is_dictionary_page() && range.start > 0) {
            return None;
        }
        if !page.is_dictionary_page() {
            let values = page.num_values() as usize;
            self.data.push(DataPage { range, values });
        }
        let page_type = page.page_type();
        let encoding = page.encoding();
        let mut kinds = self.encodings.iter_mut();
        match kinds.find(|kind| kind.page_type == page_type && kind.encoding == encoding) {
            Some(kind) => kind.count += 1,
            None => self.encodings.push(PageEncodingStats {
                page_type,
                encoding,
                count: 1,
            }),
        }
        Some(())
    }
}

/// Puts pages behind one another, each with its header.
pub(super) struct SnappyPages {
    pages: Pages,
    out: TrackedWrite<Vec<u8>>,
}

impl SnappyPages {
    pub(super) fn with_capacity(bytes: usize) -> Self {
        Self {
            pages: Pages::new(0),
            out: TrackedWrite::new(Vec::with_capacity(bytes)),
        }
    }

    /// The bytes of `page` are a Snappy block. None if they are not, or it cannot come here.
    pub(super) fn add(&mut self, page: Page) -> Option<()> {
        let plain_size = snap::raw::decompress_len(page.buffer()).ok()?;
        let mut writer = SerializedPageWriter::new(&mut self.out);
        let written = writer.write_page(CompressedPage::new(page.clone(), plain_size));
        let written = written.ok()?;
        let start = written.offset as usize;
        self.pages.uncompressed_size += written.uncompressed_size as i64;
        self.pages
            .note(&page, start..start + written.bytes_written as usize)
    }

    pub(super) fn finish(self) -> Option<Pages> {
        let bytes = self.out.into_inner().ok()?.into();
        Some(Pages {
            bytes,
            ..self.pages
        })
    }
}

/// The pages of `chunk` in its `bytes`, unpacked as if they were compressed with `codec`.
fn read(
    bytes: &Bytes,
    chunk: &ColumnChunkMetaData,
    codec: Compression,
) -> Option<SerializedPageReader<Bytes>> {
    let alone = ColumnChunkMetaData::builder(chunk.column_descr_ptr())
        .set_compression(codec)
        .set_total_compressed_size(bytes.len() as i64)
        .set_data_page_offset(0);
    SerializedPageReader::new(Arc::new(bytes.clone()), &alone.build().ok()?, 0, None).ok()
}
