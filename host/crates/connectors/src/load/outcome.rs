//! What becomes of each row of the target joined with the source.

use std::sync::Arc;

use airlock_contract::{Enforcer, value_text};
use airlock_dataflow::{BatchSource, Failure, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Date32Array, RecordBatch, StringArray, make_comparator,
};
use arrow::compute::filter;
use arrow::datatypes::{Date32Type, Field, SchemaRef};
use chrono::NaiveDate;

use super::{END, IS_CURRENT, LOAD_COLUMNS, LoadType, MergeSource, OPEN_END, START};

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Inserted,
    Updated,
    Deleted,
    Kept,
    /// A deletion of a key that is not there.
    Ignored,
}

/// Turns the batches of [`MergeSource::join`] into those of the new files.
pub struct Outcome {
    schema: SchemaRef,
    /// For each column of the table, its place among the joined columns if the source has it.
    from_source: Vec<Option<usize>>,
    change_schema: Option<SchemaRef>,
    /// The run's date, for a slowly changing dimension.
    history: Option<i32>,
    /// Inserted, updated and deleted.
    pub counts: [u64; 3],
}

impl Outcome {
    /// What was done, in a few words.
    pub fn summary(&self) -> String {
        let [inserted, updated, deleted] = self.counts;
        format!("{inserted} inserted, {updated} updated, {deleted} deleted")
    }

    /// For a table of `schema`, in a run for `date`; with a `change_schema` if it has a change feed.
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
        Self {
            schema: Arc::clone(schema),
            from_source: schema.fields().iter().map(place).collect(),
            change_schema,
            history,
            counts: [0; 3],
        }
    }

    /// The rows for the new data files, and those for the change feed.
    pub fn of(&mut self, joined: &RecordBatch) -> Result<(Vec<RecordBatch>, Vec<RecordBatch>)> {
        let old = joined.columns()[..self.from_source.len()].to_vec();
        // A column that the source lacks keeps its value.
        let mut new: Vec<ArrayRef> = self
            .from_source
            .iter()
            .enumerate()
            .map(|(index, place)| Arc::clone(joined.column(place.unwrap_or(index))))
            .collect();
        let fates = self.fates(joined, &old, &new);
        for (count, fate) in
            self.counts
                .iter_mut()
                .zip([Fate::Inserted, Fate::Updated, Fate::Deleted])
        {
            *count += fates.iter().filter(|found| **found == fate).count() as u64;
        }
        let mut closed = old.clone();
        if let Some(date) = self.history {
            self.check_not_backdated(&old, &fates, date)?;
            let dates = |day: i32| Arc::new(Date32Array::from_value(day, fates.len()));
            let flags = |flag: bool| Arc::new(BooleanArray::from(vec![flag; fates.len()]));
            let [start, end, current] = [
                self.schema.index_of(START)?,
                self.schema.index_of(END)?,
                self.schema.index_of(IS_CURRENT)?,
            ];
            (new[start], new[end], new[current]) = (dates(date), dates(OPEN_END), flags(true));
            (closed[end], closed[current]) = (dates(date), flags(false));
        }
        use Fate::*;
        type Part<'a> = (&'a [ArrayRef], &'a [Fate], &'a str);
        let (rows, changes): (&[Part<'_>], &[Part<'_>]) = match self.history {
            None => (
                &[(&old, &[Kept], ""), (&new, &[Inserted, Updated], "")],
                &[
                    (&new, &[Inserted], "insert"),
                    (&old, &[Updated], "update_preimage"),
                    (&new, &[Updated], "update_postimage"),
                    (&old, &[Deleted], "delete"),
                ],
            ),
            Some(_) => (
                &[
                    (&old, &[Kept], ""),
                    (&closed, &[Updated, Deleted], ""),
                    (&new, &[Inserted, Updated], ""),
                ],
                &[
                    (&new, &[Inserted, Updated], "insert"),
                    (&old, &[Updated, Deleted], "update_preimage"),
                    (&closed, &[Updated, Deleted], "update_postimage"),
                ],
            ),
        };
        let batch = |(columns, wanted, change): &Part<'_>, schema: &SchemaRef| {
            let chosen: BooleanArray = fates.iter().map(|fate| wanted.contains(fate)).collect();
            let mut columns = columns
                .iter()
                .map(|column| filter(column, &chosen))
                .collect::<Result<Vec<_>, _>>()?;
            if !change.is_empty() {
                columns.push(Arc::new(StringArray::new_repeated(
                    change,
                    chosen.true_count(),
                )));
            }
            let loose = RecordBatch::try_from_iter(
                schema
                    .fields()
                    .iter()
                    .map(|field| field.name())
                    .zip(columns),
            )?;
            let unnumbered = |violation| {
                super::unstorable(airlock_contract::Violation {
                    row: None,
                    ..violation
                })
            };
            Enforcer::new(Arc::clone(schema), Default::default())
                .apply(&loose, 0)
                .map_err(unnumbered)
        };
        let changes = self
            .change_schema
            .iter()
            .flat_map(|schema| changes.iter().map(|part| batch(part, schema)));
        Ok((
            rows.iter()
                .map(|part| batch(part, &self.schema))
                .collect::<Result<_>>()?,
            changes.collect::<Result<_>>()?,
        ))
    }

    fn fates(&self, joined: &RecordBatch, old: &[ArrayRef], new: &[ArrayRef]) -> Vec<Fate> {
        // Each is null where its side of the join has no row.
        let [deletes, vanished] =
            [2, 1].map(|back| joined.column(joined.num_columns() - back).as_boolean());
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

    fn check_not_backdated(&self, old: &[ArrayRef], fates: &[Fate], date: i32) -> Result<()> {
        let starts = old[self.schema.index_of(START)?].as_primitive::<Date32Type>();
        let closes_early = |row: &usize| {
            matches!(fates[*row], Fate::Updated | Fate::Deleted)
                && starts.is_valid(*row)
                && starts.value(*row) > date
        };
        match (0..fates.len()).find(closes_early) {
            Some(row) => Err(Failure::new(format!(
                "a row that starts on {} cannot be closed by a run for an earlier date",
                value_text(starts, row)
            ))),
            None => Ok(()),
        }
    }
}
