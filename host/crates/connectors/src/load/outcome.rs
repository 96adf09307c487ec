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
        let mut closed = old.clone();
        if let Some(date) = self.history {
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

/// Whether the source deletes each row, and whether it vanishes if the source lacks it. Each is null
/// where its side of the join has no row.
fn sides_of(joined: &RecordBatch) -> [&BooleanArray; 2] {
    [2, 1].map(|back| joined.column(joined.num_columns() - back).as_boolean())
}
