//! Column chunks that go from one Parquet file into another without their values being decoded.

use std::ops::Range;

use bytes::Bytes;
use parquet::basic::{ColumnOrder, Compression, Encoding, Repetition};
use parquet::file::metadata::{ColumnChunkMetaData, ColumnChunkMetaDataBuilder, ParquetMetaData};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::schema::types::{ColumnDescPtr, Type};

use super::pages::Pages;
use super::pruning::has_sound_bounds;
use super::serialized_chunk::SerializedChunk;

/// Whether the pages of a column that is stored `from` one way can serve one that is stored `to`
/// another. A flat column without nulls can serve one that may have some.
pub(super) fn can_serve(from: &Type, to: &Type) -> bool {
    let gains_nulls = from.is_primitive()
        && repetition(from) == Some(Repetition::REQUIRED)
        && repetition(to) == Some(Repetition::OPTIONAL);
    (gains_nulls || repetition(from) == repetition(to)) && has_same_content(from, to)
}

fn repetition(node: &Type) -> Option<Repetition> {
    let info = node.get_basic_info();
    info.has_repetition().then(|| info.repetition())
}

fn has_same_content(first: &Type, second: &Type) -> bool {
    match (first, second) {
        (
            Type::PrimitiveType {
                physical_type,
                type_length,
                ..
            },
            Type::PrimitiveType {
                physical_type: other_type,
                type_length: other_length,
                ..
            },
        ) => {
            let has_length = *physical_type == parquet::basic::Type::FIXED_LEN_BYTE_ARRAY;
            physical_type == other_type && (!has_length || type_length == other_length)
        }
        (Type::GroupType { fields, .. }, Type::GroupType { fields: others, .. }) => {
            let mut pairs = fields.iter().zip(others);
            fields.len() == others.len()
                && pairs.all(|(own, other)| {
                    repetition(own) == repetition(other) && has_same_content(own, other)
                })
        }
        _ => false,
    }
}

/// A chunk that is still in its file.
pub(super) struct StoredChunk<'a> {
    pub(super) footer: &'a ParquetMetaData,
    pub(super) group: usize,
    pub(super) leaf: usize,
    /// The column that it is to become, which it [`can_serve`].
    pub(super) target: ColumnDescPtr,
    pub(super) codec: Compression,
}

impl StoredChunk<'_> {
    fn metadata(&self) -> &ColumnChunkMetaData {
        self.footer.row_group(self.group).column(self.leaf)
    }

    fn rows(&self) -> usize {
        self.footer.row_group(self.group).num_rows() as usize
    }

    fn gains_nulls(&self) -> bool {
        self.metadata().column_descr().max_def_level() < self.target.max_def_level()
    }

    fn fits_as_it_is(&self) -> bool {
        // A footer does not tell the level of compression.
        let codec = std::mem::discriminant(&self.metadata().compression());
        codec == std::mem::discriminant(&self.codec) && !self.gains_nulls()
    }

    /// Where its bytes are in a file of `file_size`. None if it cannot be copied.
    pub(super) fn range(&self, file_size: u64) -> Option<Range<u64>> {
        let metadata = self.metadata();
        let first_page = metadata.dictionary_page_offset();
        let start = u64::try_from(first_page.unwrap_or(metadata.data_page_offset())).ok()?;
        let end = start.checked_add(metadata.compressed_size().try_into().ok()?)?;
        let is_within = metadata.file_path().is_none() && 0 < start && end <= file_size;
        let can_be_packed = self.fits_as_it_is() || self.codec == Compression::SNAPPY;
        (is_within && can_be_packed && start < end).then_some(start..end)
    }

    /// Makes it ready, from its `bytes`. None if its pages are not as the footer says, or of a kind
    /// that is not copied. Decoding it then tells what is wrong, if anything is.
    pub(super) fn copy(&self, bytes: Bytes) -> Option<SerializedChunk> {
        let metadata = self.metadata();
        let pages = if self.fits_as_it_is() {
            Pages::as_they_are(bytes, metadata)?
        } else {
            Pages::in_snappy(bytes, metadata, self.gains_nulls())?
        };
        if pages.data.is_empty() || pages.values() as i64 != metadata.num_values() {
            return None;
        }
        let page_rows = self.page_rows(&pages)?;
        let column_index = self.column_index(pages.data.len());
        SerializedChunk::new(pages, &page_rows, self.new_metadata(), column_index).ok()
    }

    /// How many rows each data page has. In a list, only the file's own index tells.
    fn page_rows(&self, pages: &Pages) -> Option<Vec<usize>> {
        let mut rows = Vec::from_iter(pages.data.iter().map(|page| page.values));
        if self.target.max_rep_level() > 0 {
            let index = self.footer.offset_index()?.get(self.group)?;
            let locations = index.get(self.leaf)?.page_locations().iter();
            let mut starts = Vec::from_iter(locations.map(|page| page.first_row_index));
            starts.push(self.rows() as i64);
            let lengths = starts.windows(2).map(|pair| pair[1].checked_sub(pair[0]));
            let lengths = lengths.map(|length| usize::try_from(length?).ok());
            rows = lengths.collect::<Option<_>>()?;
        }
        let is_whole = rows.len() == pages.data.len() && rows.iter().sum::<usize>() == self.rows();
        (is_whole && !rows.contains(&0)).then_some(rows)
    }

    /// Whether its bounds mean in the new file what they mean in the old.
    fn keeps_bounds(&self) -> bool {
        let order = self.footer.file_metadata().column_order(self.leaf);
        has_sound_bounds(self.metadata(), order)
            && order == ColumnOrder::TYPE_DEFINED_ORDER(self.target.sort_order())
    }

    fn column_index(&self, pages: usize) -> Option<ColumnIndexMetaData> {
        let index = self.footer.column_index()?.get(self.group)?;
        let index = index.get(self.leaf).filter(|_| self.keeps_bounds())?;
        let is_there = !matches!(index, ColumnIndexMetaData::NONE);
        (is_there && index.num_pages() == pages as u64).then(|| index.clone())
    }

    fn new_metadata(&self) -> ColumnChunkMetaDataBuilder {
        let old = self.metadata();
        let mut encodings = Vec::from_iter(old.encodings());
        encodings.extend(self.gains_nulls().then_some(Encoding::RLE));
        let mut new = ColumnChunkMetaData::builder(self.target.clone())
            .set_compression(self.codec)
            .set_encodings(encodings)
            .set_unencoded_byte_array_data_bytes(old.unencoded_byte_array_data_bytes());
        if let Some(statistics) = old.statistics().filter(|_| self.keeps_bounds()) {
            new = new.set_statistics(statistics.clone());
        }
        new
    }
}
