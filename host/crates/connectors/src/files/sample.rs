//! Types that are inferred from a CSV source's first records, and checked as its scan goes.
//!
//! The scan surveys each chunk that it parses. Once all are in, they are settled just as a pass of
//! their own would settle them. So the sample holds only if that pass would have given the very
//! same table, and no error.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_dataflow::{Failure, Result};
use airlock_formats::{Format, Survey, Table};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::extent::Extent;
use super::inference::{Inference, tell_notices};
use super::records::RecordFiles;

/// A smaller source is read twice in no time.
const LEAST_BYTES: u64 = 16 << 20;
const SAMPLED_FILES: usize = 4;
/// Of each of those.
const SAMPLED_CHUNKS: usize = 2;
/// After each so many chunks, the scan looks whether going on is of any use.
const CHECK_INTERVAL: usize = 16;

/// A source's table, as its first records suggest it.
pub struct Sample {
    source: RecordFiles,
    pub(super) table: Arc<Table>,
    /// What the sampled chunks show.
    survey: Survey,
    progress: Mutex<Progress>,
    /// The settled survey of all records, if the sample holds.
    verdict: OnceCell<Option<Survey>>,
}

/// Chunks are numbered across all files, in order.
#[derive(Default)]
struct Progress {
    /// All chunks before this one are in `firsts` or `others`.
    next: usize,
    /// Later ones that have come early, each with its file.
    early: BTreeMap<usize, (usize, Survey)>,
    /// The file of the chunk before `next`.
    last_file: Option<usize>,
    /// Each file's first chunk. A pass of its own takes those before all others, and the order
    /// can decide how a column is read.
    firsts: Inference,
    others: Inference,
    /// How many chunks there are, once a scan has found the last.
    count: Option<usize>,
    is_contradicted: bool,
}

impl Sample {
    /// None if it would save no pass, or the first records leave the table open.
    pub(super) async fn take(source: &RecordFiles) -> Option<(Arc<Self>, Extent)> {
        if source.format != Format::Csv || source.bytes() < LEAST_BYTES {
            return None;
        }
        let files = Vec::from_iter(0..source.files.len().min(SAMPLED_FILES));
        let mut surveys = source.surveys(source.chunks(files, 0..SAMPLED_CHUNKS));
        let mut inference = Inference::default();
        let mut chunks = 0;
        while let Some((file, seen)) = surveys.try_next().await.ok()? {
            inference.add(source, file, seen).ok()?;
            chunks += 1;
        }
        let survey = inference.survey;
        if !survey.needs_all_records(&source.options) {
            return None;
        }
        let table = survey.clone().settle(&source.options).ok()?;
        let rows = survey.records() * source.chunk_count() / chunks.max(1);
        let sample = Self {
            source: source.clone(),
            table: Arc::new(table),
            survey,
            progress: Mutex::default(),
            verdict: OnceCell::new(),
        };
        let extent = Extent::new(Some(rows), source.chunk_count() as usize);
        Some((Arc::new(sample), extent))
    }

    /// Whether the chunk with this `number` has yet to be surveyed.
    pub(super) fn lacks(&self, number: usize) -> bool {
        let progress = self.progress.lock();
        number >= progress.next && !progress.early.contains_key(&number)
    }

    pub(super) fn note_end(&self, count: usize) {
        self.progress.lock().count = Some(count);
    }

    /// Takes what was `seen` in a chunk. Fails once the sample is known not to hold.
    pub(super) fn add(&self, number: usize, file: usize, seen: Survey) -> Result<()> {
        let mut progress = self.progress.lock();
        if number >= progress.next && !progress.is_contradicted {
            progress.early.insert(number, (file, seen));
            progress.is_contradicted = self.catch_up(&mut progress).is_none();
        }
        if progress.is_contradicted {
            return Err(Failure::new(
                "its records do not fit the types of the first",
            ));
        }
        Ok(())
    }

    /// Takes the chunks whose turn it is. None if they contradict the sample.
    fn catch_up(&self, progress: &mut Progress) -> Option<()> {
        while let Some((file, seen)) = progress.early.remove(&progress.next) {
            let inference = if progress.last_file.replace(file) == Some(file) {
                &mut progress.others
            } else {
                &mut progress.firsts
            };
            inference.add(&self.source, file, seen).ok()?;
            progress.next += 1;
            if progress.next.is_multiple_of(CHECK_INTERVAL) {
                // With the sample's own chunks, as some of them may be yet to come.
                self.settled(self.survey.clone(), progress)?;
            }
        }
        Some(())
    }

    /// `survey` with the chunks so far, if that settles into the sample's table.
    fn settled(&self, mut survey: Survey, progress: &Progress) -> Option<Survey> {
        survey.merge(progress.firsts.survey.clone()).ok()?;
        survey.merge(progress.others.survey.clone()).ok()?;
        let table = survey.settle(&self.source.options).ok()?;
        (table == *self.table).then_some(survey)
    }

    /// Whether all records give the sample's table. It reads those that no scan has.
    pub async fn holds(&self) -> bool {
        self.verdict.get_or_init(|| self.judge()).await.is_some()
    }

    async fn judge(&self) -> Option<Survey> {
        let (mut number, is_complete) = {
            let progress = self.progress.lock();
            if progress.is_contradicted {
                return None;
            }
            (progress.next, progress.count == Some(progress.next))
        };
        if !is_complete {
            let chunks = self.source.chunks(self.source.all(), 0..usize::MAX);
            // An error is never skipped, though the chunks before `number` had none the last time.
            let unseen = chunks.enumerate().filter_map(move |(index, chunk)| {
                std::future::ready((index >= number || chunk.is_err()).then_some(chunk))
            });
            let mut surveys = self.source.surveys(unseen);
            while let Some((file, seen)) = surveys.try_next().await.ok()? {
                self.add(number, file, seen).ok()?;
                number += 1;
            }
        }
        self.settled(Survey::default(), &self.progress.lock())
    }

    /// Warns as a pass over all records would have, once it is known that the sample holds.
    pub fn tell_notices(&self) {
        self.verdict
            .get()
            .into_iter()
            .flatten()
            .for_each(tell_notices);
    }
}
