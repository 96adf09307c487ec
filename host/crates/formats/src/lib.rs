//! Reads CSV, JSON, workbooks, Avro and geodata as people save them.
//!
//! A reader cuts a file into [`Chunk`]s at record boundaries, which is quick, so that many threads
//! can parse them. A first pass gathers a [`Survey`] from the chunks, which settles into a
//! [`Table`]: the schema, and how each column is spelled. A second pass turns each chunk into a
//! batch of that table. Nothing is guessed that would change a value: what has two readings is an
//! [`Error`] that names the option to set.

mod archive;
mod avro;
mod broken;
mod compat;
mod csv;
mod error;
mod expected;
mod format;
mod fractions;
mod geo;
mod guesses;
mod inference;
mod inferred_type;
mod json;
mod messages;
mod options;
mod read;
mod rows;
mod text;
mod well_known_text;
mod workbook;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

pub use self::archive::{Member, members_of};
pub use self::avro::{AvroBlocks, AvroDecoder, AvroFile};
pub use self::broken::{BrokenRecord, Sorted};
pub use self::csv::{CsvBlock, CsvCutter, CsvRanges};
pub use self::error::Error;
pub use self::format::{Compression, Format};
pub use self::geo::{read_geopackage, read_shapefile, wkt_to_wkb};
pub use self::inference::{Survey, Table};
pub use self::messages::{Parsed, infer_messages, parse_messages};
pub use self::options::Options;
pub use self::read::read_text;
pub use self::rows::{batch_from_rows, diff_rows, read_rows, rows_of};
pub use self::text::OTHER_FORMATS;
pub use self::workbook::read_workbook;

/// Some whole records of a file, not yet parsed.
pub trait Chunk: Send {
    /// What the records show of the columns.
    fn survey(&self) -> Result<Survey, Error>;

    /// The records, as the `columns` of `table`. A column that they lack is null.
    fn batch(&self, table: &Table, columns: &SchemaRef) -> Result<RecordBatch, Error>;

    /// Like [`Self::batch`], with the records that were set aside.
    fn sort_out(&self, table: &Table, columns: &SchemaRef) -> Result<Sorted, Error> {
        Ok(Sorted {
            rows: self.batch(table, columns)?,
            broken: Vec::new(),
        })
    }

    /// Both [`Self::survey`] and [`Self::sort_out`], which may share their work.
    fn survey_and_sort_out(
        &self,
        table: &Table,
        columns: &SchemaRef,
    ) -> Result<(Survey, Sorted), Error> {
        Ok((self.survey()?, self.sort_out(table, columns)?))
    }
}

/// A file's chunks, in order.
pub type Chunks = Box<dyn Iterator<Item = Result<Box<dyn Chunk>, Error>> + Send>;

/// Bytes after which a chunk ends with its record.
pub const CHUNK_BYTES: usize = 1 << 20;

/// Chunks from a function that gives none at the end. They stop after an error.
fn chunks_from<C: Chunk + 'static>(
    mut next: impl FnMut() -> Result<Option<C>, Error> + Send + 'static,
) -> Chunks {
    let mut failed = false;
    Box::new(std::iter::from_fn(move || {
        let chunk = if failed {
            return None;
        } else {
            next().transpose()?
        };
        failed = chunk.is_err();
        Some(chunk.map(|chunk| Box::new(chunk) as _))
    }))
}
