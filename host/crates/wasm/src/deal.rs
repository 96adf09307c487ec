//! Which instance gets which rows.

use airlock_dataflow::{KeyChanges, Result, Rows};
use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::pool::{Unit, Work};

/// Rows that an instance is given at a time, so that a large batch is shared among instances.
const UNIT_ROWS: usize = 8_192;

/// Deals `rows` out to `instances`, in turn. If there are `keys`, the rows are sorted by them, and
/// all rows of a key go to one instance.
pub(crate) fn deal(
    rows: Rows,
    keys: &[String],
    instances: usize,
) -> Result<impl Stream<Item = Result<Unit>> + Send + use<>> {
    let mut dealer = Dealer::new(rows.schema(), keys, instances)?;
    let units = rows.map(move |batch| dealer.deal(batch?));
    Ok(units
        .map_ok(|units| stream::iter(units).map(Ok))
        .try_flatten())
}

struct Dealer {
    /// None if any instance may get any row.
    keys: Option<KeyChanges>,
    instances: usize,
    /// The instance that got the last rows.
    current: usize,
    rows_dealt: u64,
}

impl Dealer {
    fn new(schema: &Schema, keys: &[String], instances: usize) -> Result<Self> {
        let columns = keys.iter().map(|key| schema.index_of(key));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        let keys = if columns.is_empty() {
            None
        } else {
            Some(KeyChanges::new(schema, columns)?)
        };
        Ok(Self {
            keys,
            instances,
            // The first turn then goes to instance 0.
            current: instances - 1,
            rows_dealt: 0,
        })
    }

    fn deal(&mut self, batch: RecordBatch) -> Result<Vec<Unit>> {
        let rows = batch.num_rows();
        let mut units = Vec::new();
        let Some(keys) = &mut self.keys else {
            for start in (0..rows).step_by(UNIT_ROWS) {
                self.next_turn();
                units.push(self.unit(batch.slice(start, UNIT_ROWS.min(rows - start))));
            }
            return Ok(units);
        };
        // A turn may end only where the key changes, so the last key goes on where it began.
        let first_rows = keys.first_rows(&batch)?;
        let continued = first_rows.values().set_indices().next().unwrap_or(rows);
        if continued > 0 {
            units.push(self.unit(batch.slice(0, continued)));
        }
        if continued < rows {
            self.next_turn();
            units.push(self.unit(batch.slice(continued, rows - continued)));
        }
        Ok(units)
    }

    fn next_turn(&mut self) {
        self.current = (self.current + 1) % self.instances;
    }

    /// The next `rows`, for the instance whose turn it is.
    fn unit(&mut self, rows: RecordBatch) -> Unit {
        let rows_before = self.rows_dealt;
        self.rows_dealt += rows.num_rows() as u64;
        Unit {
            instance: self.current,
            work: Work::Batch { rows, rows_before },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, AsArray, Int32Array};
    use arrow::datatypes::Int32Type;

    use super::*;

    /// Each row's key and instance, once `keys` are dealt in batches of `batch_rows`.
    fn dealt(
        keys: &[Option<i32>],
        batch_rows: usize,
        by: &[String],
        instances: usize,
    ) -> Vec<(Option<i32>, usize)> {
        let column: ArrayRef = Arc::new(Int32Array::from(keys.to_vec()));
        let all = RecordBatch::try_from_iter_with_nullable([("k", column, true)]).unwrap();
        let mut dealer = Dealer::new(&all.schema(), by, instances).unwrap();
        let mut found = Vec::new();
        for start in (0..keys.len()).step_by(batch_rows) {
            for unit in dealer
                .deal(all.slice(start, batch_rows.min(keys.len() - start)))
                .unwrap()
            {
                let Work::Batch { rows, rows_before } = unit.work else {
                    panic!("only rows are dealt");
                };
                assert_eq!(rows_before, found.len() as u64);
                let keys = rows.column(0).as_primitive::<Int32Type>();
                found.extend(keys.iter().map(|key| (key, unit.instance)));
            }
        }
        found
    }

    #[test]
    fn all_rows_of_a_key_go_to_one_instance_however_the_batches_fall() {
        let runs = (0..40).flat_map(|key| vec![Some(key); key as usize % 9 + 1]);
        let keys: Vec<Option<i32>> = runs.chain([None; 12]).collect();
        for batch_rows in 1..20 {
            for instances in [1, 2, 7] {
                let found = dealt(&keys, batch_rows, &["k".into()], instances);
                assert!(found.iter().map(|(key, _)| key).eq(&keys));
                let owners: HashMap<_, _> = found.iter().copied().collect();
                assert!(found.iter().all(|(key, instance)| owners[key] == *instance));
                assert_eq!(owners.values().max(), Some(&(instances - 1)));
            }
        }
    }

    #[test]
    fn a_large_batch_without_keys_is_shared_in_turn() {
        let keys = vec![Some(0); 3 * UNIT_ROWS + 1];
        let found = dealt(&keys, keys.len(), &[], 3);
        let instances = found
            .iter()
            .step_by(UNIT_ROWS)
            .map(|(_, instance)| *instance);
        assert_eq!(Vec::from_iter(instances), [0, 1, 2, 0]);
    }
}
