//! A source's Parquet files, as a writer goes back to them for the columns that no step has
//! changed.

use std::collections::HashMap;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;

use airlock_dataflow::{Context, Pushdown, Result, Split};
use arrow::datatypes::{DataType, SchemaRef};
use bytes::Bytes;
use futures::future::BoxFuture;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::parquet_scan::open_unchanged;
use super::pruning::Selected;
use crate::FoundFile;

/// Smaller row groups are better joined than kept.
const LEAST_ROWS: usize = 16_384;

/// Whether `rows` in so many row `groups` make groups that are worth keeping as they are.
pub(crate) fn is_worth_copying(rows: usize, groups: usize) -> bool {
    rows / groups.max(1) >= LEAST_ROWS
}

/// Whether a column that goes from one of these types to the other is stored in the same bytes.
pub fn is_stored_alike(first: &DataType, second: &DataType) -> bool {
    use DataType::*;
    match (first, second) {
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => {
            is_stored_alike(values, other)
        }
        (Utf8 | LargeUtf8 | Utf8View, Utf8 | LargeUtf8 | Utf8View) => true,
        (Binary | LargeBinary | BinaryView, Binary | LargeBinary | BinaryView) => true,
        // An instant is the same in every zone.
        (Timestamp(unit, Some(_)), Timestamp(other_unit, Some(_))) => unit == other_unit,
        _ => first == second,
    }
}

/// The files that a source's row addresses point into.
pub trait Originals: Send + Sync {
    /// The source's columns that they can give.
    fn columns(&self) -> SchemaRef;

    /// The file with this `number`, which a row's address has.
    fn open_file(&self, number: usize) -> BoxFuture<'_, Result<Original>>;
}

/// Reads some of the source's columns, just as its scan would.
type Decode = Box<dyn Fn(&Pushdown, Selected) -> Split + Send + Sync>;

/// One of [`Originals`].
pub struct Original {
    pub(super) file: FoundFile,
    /// With the page index, if the file has one.
    pub(super) footer: ArrowReaderMetadata,
    /// For each of the source's columns that this file holds, its name there.
    pub(super) stored_as: HashMap<String, String>,
    pub(super) decode: Decode,
}

impl Original {
    /// The bytes in each of `ranges`, which lie within the file.
    pub(super) async fn fetch(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let location = &self.file.location;
        let Some(mut opened) = open_unchanged(&self.file).at(location)? else {
            return location.fetch_all(ranges).await.at(location);
        };
        let mut fetched = Vec::new();
        for range in ranges {
            let length = range.end - range.start;
            let mut bytes = Vec::with_capacity(length as usize);
            opened.seek(SeekFrom::Start(range.start)).at(location)?;
            let mut chunk = (&mut opened).take(length);
            chunk.read_to_end(&mut bytes).at(location)?;
            fetched.push(bytes.into());
        }
        Ok(fetched)
    }
}
