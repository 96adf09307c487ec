//! Avro files as splits: one for every few blocks.

use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Failure, Result, Rows, Split, blocking_iter};
use airlock_formats::{AvroBlocks, AvroFile};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::records::located;
use crate::FoundFile;

/// It may block.
pub(super) fn open(file: &FoundFile) -> Result<AvroFile> {
    located(AvroFile::open(file.bytes().at(&file.location)?), file)
}

/// The splits of the numbered `files`, with the columns of `enforcer`.
pub(super) fn splits(
    files: Vec<(usize, FoundFile)>,
    enforcer: Enforcer,
) -> impl Stream<Item = Result<(usize, Split)>> + Send + 'static {
    stream::iter(files).flat_map(move |(number, file)| {
        let enforcer = enforcer.clone();
        blocks_of(file.clone()).map_ok(move |blocks| (number, split(blocks, &file, &enforcer)))
    })
}

fn blocks_of(file: FoundFile) -> impl Stream<Item = Result<AvroBlocks>> + Send + 'static {
    blocking_iter(move || {
        let mut avro = open(&file)?;
        Ok(std::iter::from_fn(move || {
            located(avro.next_blocks(), &file).transpose()
        }))
    })
}

fn split(blocks: AvroBlocks, file: &FoundFile, enforcer: &Enforcer) -> Split {
    let blocks = Arc::new(blocks);
    let location = file.location.clone();
    let enforcer = enforcer.clone();
    Split::new(move || {
        let batches = stream::iter(Arc::clone(&blocks).batches()).map_err(Failure::new);
        let location = location.clone();
        let rows = Rows::new(enforcer.schema(), batches).enforce(enforcer.clone(), Failure::new);
        rows.map(move |batch| batch.at(&location))
    })
}
