//! What becomes of each row of the target joined with the source.

use std::sync::Arc;

use airlock_contract::{Enforcer, Violation, value_text};
use airlock_dataflow::{BatchSource, Failure, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Date32Array, RecordBatch, StringArray, make_comparator,
};
use arrow::compute::filter;
use arrow::datatypes::{Date32Type, Field, SchemaRef};
use chrono::NaiveDate;

use super::{END, IS_CURRENT, LOAD_COLUMNS, LoadType, MergeSource, OPEN_END, START, Vanished};

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Inserted,
    Updated,
    Deleted,
    Kept,
    /// A deletion of a key that is not there.
    Ignored,
}

/// One joined batch, with each row's fate.
struct Judged {
    fates: Vec<Fate>,
    old: Vec<ArrayRef>,
    new: Vec<ArrayRef>,
    /// In a slowly changing dimension, the old rows as they are once they have ended.
    closed: Option<Vec<ArrayRef>>,
}

impl Judged {
    /// Whether each row has one of `fates`.
    fn has_any(&self, fates: &[Fate]) -> BooleanArray {
        self.fates.iter().map(|own| fates.contains(own)).collect()
    }

    /// The rows of `columns` that have one of `fates`.
    fn rows(
        &self,
        columns: &[ArrayRef],
        fates: &[Fate],
        schema: &SchemaRef,
    ) -> Result<RecordBatch> {
        batch_of(chosen(columns, &self.has_any(fates))?, schema)
    }
}

fn chosen(columns: &[ArrayRef], rows: &BooleanArray) -> Result<Vec<ArrayRef>> {
    let columns = columns.iter().map(|column| Ok(filter(column, rows)?));
    columns.collect()
}

/// It fails if the table cannot take a value.
fn batch_of(columns: Vec<ArrayRef>, schema: &SchemaRef) -> Result<RecordBatch> {
    let names = schema.fields().iter().map(|field| field.name());
    let loose = RecordBatch::try_from_iter(names.zip(columns))?;
    let batch = Enforcer::new(Arc::clone(schema), Default::default()).apply(&loose, 0);
    // A row's number in the join would mean nothing to the user.
    batch.map_err(|violation| {
        super::unstorable(Violation {
            row: None,
            ..violation
        })
    })
}

/// What one joined batch does to the target.
pub(crate) struct Edits {
    /// For each joined row, whether the target's row gets new values.
    pub(crate) is_replaced: BooleanArray,
    /// Those rows as they are.
    pub(crate) before: RecordBatch,
    /// And as they will be.
    pub(crate) after: RecordBatch,
    /// For each joined row, whether the target's row goes.
    pub(crate) is_removed: BooleanArray,
    pub(crate) added: RecordBatch,
    /// For the change feed.
    pub(crate) changes: Vec<RecordBatch>,
}

/// Turns the batches of [`MergeSource::join`] into those of the new files.
pub struct Outcome {
    schema: SchemaRef,
    /// For each column of the table, its place among the joined columns if the source has it.
    from_source: Vec<Option<usize>>,
    change_schema: Option<SchemaRef>,
    /// The run's date, for a slowly changing dimension.
    history: Option<i32>,
    /// The places of the merge keys, if the source has all rows of only some affected keys.
    partial_keys: Option<Vec<usize>>,
    /// Inserted, updated and deleted.
    pub counts: [u64; 3],
}

impl Outcome {
    /// What was done, in a few words.
    pub fn summary(&self) -> String {
        let [inserted, updated, deleted] = self.counts;
        format!("{inserted} inserted, {updated} updated, {deleted} deleted")
    }

    /// For a table of `schema`, in a run for `date`; with a `change_schema` if it has a change
    /// feed.
    pub fn new(
        source: &MergeSource,
        schema: &SchemaRef,
        change_schema: Option<SchemaRef>,
        date: NaiveDate,
    ) -> Self {
        let place = |field: &Arc<Field>| {
            Some(schema.fields().len() + source.rows.schema().index_of(field.name()).ok()?)
        };
        let history =
            (source.load_type == LoadType::Scd2).then(|| Date32Type::from_naive_date(date));
        let keys = source
            .keys
            .iter()
            .filter_map(|key| schema.index_of(key).ok());
        let partial_keys = matches!(source.vanished, Vanished::Among(_)).then(|| keys.collect());
        Self {
            schema: Arc::clone(schema),
            from_source: schema.fields().iter().map(place).collect(),
            change_schema,
            history,
            partial_keys,
            counts: [0; 3],
        }
    }

    /// The rows for the new data files, and those for the change feed.
    pub fn of(&mut self, joined: &RecordBatch) -> Result<(Vec<RecordBatch>, Vec<RecordBatch>)> {
        use Fate::*;
        let judged = self.judge(joined)?;
        let mut rows = vec![judged.rows(&judged.old, &[Kept], &self.schema)?];
        if let Some(closed) = &judged.closed {
            rows.push(judged.rows(closed, &[Updated, Deleted], &self.schema)?);
        }
        rows.push(judged.rows(&judged.new, &[Inserted, Updated], &self.schema)?);
        Ok((rows, self.changes(&judged)?))
    }

    /// Like [`Self::of`], for a writer that changes rows where they are.
    pub(crate) fn edits(&mut self, joined: &RecordBatch) -> Result<Edits> {
        use Fate::*;
        let judged = self.judge(joined)?;
        let (after, replaced, removed, added): (_, &[Fate], &[Fate], &[Fate]) = match &judged.closed
        {
            None => (&judged.new, &[Updated], &[Deleted], &[Inserted]),
            Some(closed) => (closed, &[Updated, Deleted], &[], &[Inserted, Updated]),
        };
        Ok(Edits {
            is_replaced: judged.has_any(replaced),
            before: judged.rows(&judged.old, replaced, &self.schema)?,
            after: judged.rows(after, replaced, &self.schema)?,
            is_removed: judged.has_any(removed),
            added: judged.rows(&judged.new, added, &self.schema)?,
            changes: self.changes(&judged)?,
        })
    }

    fn judge(&mut self, joined: &RecordBatch) -> Result<Judged> {
        let old = joined.columns()[..self.from_source.len()].to_vec();
        // A column that the source lacks keeps its value.
        let mut new: Vec<ArrayRef> = self
            .from_source
            .iter()
            .enumerate()
            .map(|(index, place)| Arc::clone(joined.column(place.unwrap_or(index))))
            .collect();
        let mut fates = self.fates(joined, &old, &new);
        if let Some(date) = self.history {
            self.spare_history(joined, &mut fates, date)?;
        }
        self.check_not_repeated(joined)?;
        for (count, fate) in
            self.counts
                .iter_mut()
                .zip([Fate::Inserted, Fate::Updated, Fate::Deleted])
        {
            *count += fates.iter().filter(|found| **found == fate).count() as u64;
        }
        let mut closed = None;
        if let Some(date) = self.history {
            let closed = closed.insert(old.clone());
            let dates = |day: i32| Arc::new(Date32Array::from_value(day, fates.len()));
            let flags = |flag: bool| Arc::new(BooleanArray::from(vec![flag; fates.len()]));
            let [start, end, current] = [
                self.schema.index_of(START)?,
                self.schema.index_of(END)?,
                self.schema.index_of(IS_CURRENT)?,
            ];
            new[start] = dates(date);
            new[end] = dates(OPEN_END);
            new[current] = flags(true);
            closed[end] = dates(date);
            closed[current] = flags(false);
        }
        Ok(Judged {
            fates,
            old,
            new,
            closed,
        })
    }

    /// The rows for the change feed, if there is one.
    fn changes(&self, judged: &Judged) -> Result<Vec<RecordBatch>> {
        use Fate::*;
        let Some(schema) = &self.change_schema else {
            return Ok(Vec::new());
        };
        let Judged { old, new, .. } = judged;
        let kinds: &[(&[ArrayRef], &[Fate], &str)] = match &judged.closed {
            None => &[
                (new, &[Inserted], "insert"),
                (old, &[Updated], "update_preimage"),
                (new, &[Updated], "update_postimage"),
                (old, &[Deleted], "delete"),
            ],
            Some(closed) => &[
                (new, &[Inserted, Updated], "insert"),
                (old, &[Updated, Deleted], "update_preimage"),
                (closed, &[Updated, Deleted], "update_postimage"),
            ],
        };
        let mut changes = Vec::new();
        for (columns, fates, change) in kinds {
            let mut columns = chosen(columns, &judged.has_any(fates))?;
            let count = columns[0].len();
            columns.push(Arc::new(StringArray::new_repeated(change, count)));
            changes.push(batch_of(columns, schema)?);
        }
        Ok(changes)
    }

    fn fates(&self, joined: &RecordBatch, old: &[ArrayRef], new: &[ArrayRef]) -> Vec<Fate> {
        let [deletes, vanished] = sides_of(joined);
        let compared = (0..old.len()).filter(|index| {
            self.history.is_none()
                || !LOAD_COLUMNS.contains(&self.schema.field(*index).name().as_str())
        });
        let comparators: Vec<_> = compared
            .map(|index| {
                (
                    index,
                    make_comparator(&old[index], &new[index], Default::default()).ok(),
                )
            })
            .collect();
        let changed = |row: usize| {
            comparators.iter().any(|(index, compare)| match compare {
                Some(compare) => compare(row, row).is_ne(),
                None => old[*index].slice(row, 1) != new[*index].slice(row, 1),
            })
        };
        let fate = |(row, sides)| match sides {
            (None, Some(true)) | (Some(true), Some(_)) => Fate::Deleted,
            (Some(false), Some(_)) if changed(row) => Fate::Updated,
            (_, Some(_)) => Fate::Kept,
            (Some(false), None) => Fate::Inserted,
            (_, None) => Fate::Ignored,
        };
        deletes.iter().zip(vanished).enumerate().map(fate).collect()
    }

    fn is_current(&self, joined: &RecordBatch, row: usize) -> bool {
        let flags = self
            .schema
            .index_of(IS_CURRENT)
            .ok()
            .filter(|_| self.history.is_some());
        let flags = flags.map(|index| joined.column(index).as_boolean());
        flags.is_none_or(|flags| flags.is_valid(row) && flags.value(row))
    }

    /// A dimension's closed rows never change, and no row ends before it starts.
    fn spare_history(&self, joined: &RecordBatch, fates: &mut [Fate], date: i32) -> Result<()> {
        let [deletes, vanished] = sides_of(joined);
        let starts = joined
            .column(self.schema.index_of(START)?)
            .as_primitive::<Date32Type>();
        let ends = joined.column(self.schema.index_of(END)?);
        for (row, fate) in fates
            .iter_mut()
            .enumerate()
            .filter(|(row, _)| vanished.is_valid(*row))
        {
            let starts_later = starts.is_valid(row) && starts.value(row) > date;
            if self.is_current(joined, row) {
                if starts_later && *fate != Fate::Kept {
                    let start = value_text(starts, row);
                    return Err(Failure::new(format!(
                        "a row that starts on {start} cannot be closed by a run for an earlier date"
                    )));
                }
            } else if deletes.is_null(row) {
                *fate = Fate::Kept;
            } else if starts_later || *fate != Fate::Kept {
                // Only the very row that held on that date may come again.
                let end = value_text(ends, row);
                return Err(Failure::new(format!(
                    "a key whose history goes up to {end} cannot be changed by a run for an earlier date"
                )));
            }
        }
        Ok(())
    }

    /// A row that comes for a merge key which an unaffected row has would be one of two in a whole
    /// load.
    fn check_not_repeated(&self, joined: &RecordBatch) -> Result<()> {
        let Some(keys) = &self.partial_keys else {
            return Ok(());
        };
        let [deletes, is_affected] = sides_of(joined);
        let mut matched = (0..joined.num_rows())
            .filter(|row| deletes.is_valid(*row) && is_affected.is_valid(*row));
        let Some(row) =
            matched.find(|row| !is_affected.value(*row) && self.is_current(joined, *row))
        else {
            return Ok(());
        };
        let values = keys.iter().map(|key| {
            format!(
                "{} = {}",
                self.schema.field(*key).name(),
                value_text(joined.column(*key), row)
            )
        });
        Err(Failure::new(format!(
            "its input has repeated `merge_keys`: a changed row has {}, as does one that has not \
             changed; a merge needs one row a key",
            Vec::from_iter(values).join(", ")
        )))
    }
}

/// Whether the source deletes each row, and whether it vanishes if the source lacks it. Each is
/// null where its side of the join has no row.
fn sides_of(joined: &RecordBatch) -> [&BooleanArray; 2] {
    [2, 1].map(|back| joined.column(joined.num_columns() - back).as_boolean())
}
