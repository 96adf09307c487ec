//! A page's levels and values, and the Snappy page that is made of them.

use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::Page;
use parquet::schema::types::ColumnDescriptor;

use super::snappy::{self, varint};

pub(super) struct PageParts {
    /// A dictionary, or a data page of version 1.
    page: Page,
    /// What is to come before its bytes.
    levels: Vec<u8>,
    /// Whether its bytes are a Snappy block already.
    is_snappy: bool,
}

impl PageParts {
    /// A `page` of `column`, which is unpacked unless its chunk `is_snappy`. None if it is too
    /// short for its levels.
    ///
    /// Version 2 differs from version 1 only in where the levels and their lengths are.
    pub(super) fn of(page: Page, column: &ColumnDescriptor, is_snappy: bool) -> Option<Self> {
        let Page::DataPageV2 {
            buf,
            num_values,
            encoding,
            def_levels_byte_len,
            rep_levels_byte_len,
            is_compressed,
            ..
        } = page
        else {
            return Some(Self {
                page,
                levels: Vec::new(),
                is_snappy,
            });
        };
        let (repetitions, rest) = buf.split_at_checked(rep_levels_byte_len as usize)?;
        let (definitions, values) = rest.split_at_checked(def_levels_byte_len as usize)?;
        let mut levels = Vec::new();
        if column.max_rep_level() > 0 {
            levels.extend(with_length(repetitions));
        }
        if column.max_def_level() > 0 {
            levels.extend(with_length(definitions));
        }
        Some(Self {
            page: data_page(buf.slice_ref(values), num_values, encoding),
            levels,
            // A page of nulls may have no block at all.
            is_snappy: is_snappy && is_compressed && !values.is_empty(),
        })
    }

    /// Gives a data page of a flat column that has no levels those which say that it has no nulls.
    pub(super) fn add_levels(&mut self) {
        if let Page::DataPage {
            num_values,
            def_level_encoding,
            ..
        } = &mut self.page
        {
            *def_level_encoding = Encoding::RLE;
            self.levels = levels_without_nulls(*num_values);
        }
    }

    /// `scratch` can serve the next page too.
    pub(super) fn in_snappy(mut self, scratch: &mut Vec<u8>) -> Option<Page> {
        let (Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) = &mut self.page else {
            return None;
        };
        *buf = if self.is_snappy {
            snappy::prepended(&self.levels, buf)?
        } else {
            snappy::compressed(&self.levels, buf, scratch)?
        };
        Some(self.page)
    }
}

/// One of version 1.
pub(super) fn data_page(buf: Bytes, num_values: u32, encoding: Encoding) -> Page {
    Page::DataPage {
        buf,
        num_values,
        encoding,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    }
}

/// The definition levels of so many `values` of a flat column: one run of ones.
pub(super) fn levels_without_nulls(values: u32) -> Vec<u8> {
    with_length(&[varint(u64::from(values) << 1), vec![1]].concat())
}

/// Those of a flat column with this `validity`: one run of packed bits.
pub(super) fn levels_of(validity: &[u8]) -> Vec<u8> {
    let header = varint((validity.len() as u64) << 1 | 1);
    with_length(&[&header, validity].concat())
}

fn with_length(levels: &[u8]) -> Vec<u8> {
    [&(levels.len() as u32).to_le_bytes(), levels].concat()
}
