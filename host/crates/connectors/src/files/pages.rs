//! The pages of a column chunk: found, and packed for another file, with their values left encoded.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::file::metadata::{ColumnChunkMetaData, PageEncodingStats};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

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
        let mut pages = Self::new(0);
        let mut out = TrackedWrite::new(Vec::with_capacity(bytes.len() + bytes.len() / 64));
        let mut writer = SerializedPageWriter::new(&mut out);
        for page in read(&bytes, chunk, unpacking)? {
            let mut page = page.ok()?;
            let (body, levels) = body_and_levels(&mut page, gains_nulls)?;
            *body = if is_snappy {
                prepended_in_snappy(&levels, body)?
            } else {
                let plain = [&levels[..], body].concat();
                snap::raw::Encoder::new().compress_vec(&plain).ok()?.into()
            };
            let plain_size = snap::raw::decompress_len(body).ok()?;
            let written = writer.write_page(CompressedPage::new(page.clone(), plain_size));
            let written = written.ok()?;
            let start = written.offset as usize;
            pages.note(&page, start..start + written.bytes_written as usize)?;
            pages.uncompressed_size += written.uncompressed_size as i64;
        }
        pages.bytes = out.into_inner().ok()?.into();
        Some(pages)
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

/// The bytes of `page`, and what is to come before them. None for a page of version 2, whose
/// levels lie outside what is compressed.
fn body_and_levels(page: &mut Page, gains_nulls: bool) -> Option<(&mut Bytes, Vec<u8>)> {
    match page {
        Page::DataPage {
            buf,
            num_values,
            def_level_encoding,
            ..
        } => {
            if !gains_nulls {
                return Some((buf, Vec::new()));
            }
            *def_level_encoding = Encoding::RLE;
            Some((buf, levels_without_nulls(*num_values)))
        }
        Page::DictionaryPage { buf, .. } => Some((buf, Vec::new())),
        Page::DataPageV2 { .. } => None,
    }
}

/// The definition levels of so many `values` of a flat column: their length, and one run of ones.
fn levels_without_nulls(values: u32) -> Vec<u8> {
    let mut run = varint(u64::from(values) << 1);
    run.push(1);
    [&(run.len() as u32).to_le_bytes()[..], &run].concat()
}

fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
    bytes
}

/// The Snappy block of a `prefix` of at most 60 bytes, followed by what is in `block`.
///
/// A block is its plain length and then literals and copies. Copies count backwards from where they
/// are, so one more literal before them all leaves them right.
fn prepended_in_snappy(prefix: &[u8], block: &Bytes) -> Option<Bytes> {
    if prefix.is_empty() {
        return Some(block.clone());
    }
    let plain_size = snap::raw::decompress_len(block).ok()?;
    let length_bytes = block.iter().position(|byte| *byte < 0x80)? + 1;
    let length = varint((plain_size + prefix.len()) as u64);
    let literal_tag = [(prefix.len() as u8 - 1) << 2];
    let parts = [&length[..], &literal_tag, prefix, &block[length_bytes..]];
    Some(parts.concat().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_with_a_prefix_unpacks_to_both() {
        // The lengths cross those at which the block's own length takes another byte.
        for length in [0, 1, 120, 127, 128, 16_380, 200_000] {
            let plain = Vec::from_iter((0..length).map(|index| (index % 251 / 7) as u8));
            let block = snap::raw::Encoder::new().compress_vec(&plain).unwrap();
            let prefix = levels_without_nulls(length);
            let joined = prepended_in_snappy(&prefix, &block.into()).unwrap();
            let unpacked = snap::raw::Decoder::new().decompress_vec(&joined).unwrap();
            assert_eq!(unpacked, [prefix, plain].concat());
        }
    }
}
