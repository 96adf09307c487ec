//! Which rows of a data file count.

use airlock_dataflow::{Context, Failure, Result};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, RowSelection, RowSelector};
/// Rows of a file, from 0.
pub use roaring::RoaringTreemap as RowNumbers;

use super::pruning::Selected;
use crate::Location;

/// What a deletion vector's bitmap starts with, in Delta and in Iceberg.
const MAGIC: [u8; 4] = [0xd1, 0xd3, 0x39, 0x64];

/// Which rows of a file are read.
#[derive(Clone, Debug)]
pub enum RowChoice {
    /// All others.
    AllBut(RowNumbers),
    /// No others.
    Only(RowNumbers),
}

impl Default for RowChoice {
    fn default() -> Self {
        Self::AllBut(RowNumbers::new())
    }
}

impl RowChoice {
    /// The part of the `selected` row groups, which are in order, that is chosen too.
    pub(super) fn narrow(
        &self,
        selected: Vec<Selected>,
        footer: &ArrowReaderMetadata,
    ) -> Vec<Selected> {
        let (listed, takes_listed) = match self {
            Self::AllBut(listed) if listed.is_empty() => return selected,
            Self::AllBut(listed) => (listed, false),
            Self::Only(listed) => (listed, true),
        };
        let run = |rows: u64, is_listed: bool| RowSelector {
            row_count: rows as usize,
            skip: is_listed != takes_listed,
        };
        let mut listed = listed.iter().peekable();
        let mut selected = selected.into_iter().peekable();
        let mut narrowed = Vec::new();
        let mut next_row = 0;
        for (group, metadata) in footer.metadata().row_groups().iter().enumerate() {
            let end = next_row + metadata.num_rows() as u64;
            let mut runs = Vec::new();
            while let Some(row) = listed.next_if(|row| *row < end) {
                runs.extend([run(row - next_row, false), run(1, true)]);
                next_row = row + 1;
            }
            runs.push(run(end - next_row, false));
            next_row = end;

            let Some(own) = selected.next_if(|own| own.group == group) else {
                continue;
            };
            let mut rows = RowSelection::from(runs);
            if let Some(pages) = &own.rows {
                rows = rows.intersection(pages);
            }
            if rows.selects_any() {
                narrowed.push(Selected {
                    group,
                    rows: (rows.skipped_row_count() > 0).then_some(rows),
                });
            }
        }
        narrowed
    }
}

/// The rows of a deletion vector, from its magic number on.
pub(crate) fn parse_bitmap(bytes: &[u8]) -> Result<RowNumbers> {
    let bitmap = bytes
        .strip_prefix(&MAGIC)
        .ok_or_else(|| Failure::new("it is no deletion vector"))?;
    Ok(RowNumbers::deserialize_from(bitmap)?)
}

/// The rows of the deletion vector that has `size` bytes with its length before it and its checksum
/// after.
pub async fn read_deletion_vector(file: &Location, offset: u64, size: u64) -> Result<RowNumbers> {
    let bytes = file.read_range(offset..offset.saturating_add(size)).await?;
    let framed = bytes.get(4..).and_then(|rest| rest.split_last_chunk::<4>());
    match framed {
        Some((bitmap, sum)) if crc32fast::hash(bitmap) == u32::from_be_bytes(*sum) => {
            parse_bitmap(bitmap).at(file)
        }
        _ => Err(Failure::new(format!(
            "{file}: the deletion vector at byte {offset} is damaged"
        ))),
    }
}
