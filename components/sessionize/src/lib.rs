//! `std:sessionize`: numbers each key's sessions, by the pauses between its rows.

use airlock_guest::prelude::*;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Sessionize {
    /// The column, or columns, that tell whose row it is.
    key: Key,
    /// The timestamp column.
    time: String,
    /// The longest pause within a session.
    gap: Span,
    /// The last row so far. One is enough, as the rows of a key come together and in order.
    #[serde(skip)]
    last: Option<Last>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
enum Key {
    One(String),
    Several(Vec<String>),
}

struct Last {
    key: Vec<ArrayRef>,
    time: Option<i64>,
    session: i64,
}

fn same_value(left: &ArrayRef, left_row: usize, right: &ArrayRef, right_row: usize) -> bool {
    if left.is_null(left_row) || right.is_null(right_row) {
        return left.is_null(left_row) && right.is_null(right_row);
    }
    if let Some(texts) = left.as_string_opt::<i32>() {
        return texts.value(left_row) == right.as_string::<i32>().value(right_row);
    }
    if let Some(numbers) = left.as_primitive_opt::<Int64Type>() {
        return numbers.value(left_row) == right.as_primitive::<Int64Type>().value(right_row);
    }
    left.slice(left_row, 1).to_data() == right.slice(right_row, 1).to_data()
}

impl Transformation for Sessionize {
    fn describe(manifest: Manifest) -> Manifest {
        let row = |time: &str| json!({"user": "a", "at": format!("2024-01-01T{time}:00Z")});
        let numbered = |time: &str, session: i64| json!({"user": "a", "at": row(time)["at"], "session": session});
        manifest.output(&[Field::new("session", "long")]).example(json!({
            "name": "a pause longer than the gap starts a session",
            "config": {"key": "user", "time": "at", "gap": "30m"},
            "input_schema": {"fields": [{"name": "user", "type": "string"}, {"name": "at", "type": "timestamp"}]},
            "input": [row("11:01"), row("10:00"), row("10:30")],
            "expect": [numbered("10:00", 1), numbered("10:30", 1), numbered("11:01", 2)],
        }))
    }

    fn plan(&self, _: &[Input]) -> Result<Plan> {
        let keys = match &self.key {
            Key::One(name) => std::slice::from_ref(name),
            Key::Several(names) => names,
        };
        let plan = keys.iter().fold(
            Plan::columns().reads(&self.time, "timestamp"),
            Plan::reads_any,
        );
        Ok(plan
            .makes("session", "long")
            .keyed(keys)
            .order_by(&self.time, false))
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let times = batch.column(0).as_primitive::<TimestampMicrosecondType>();
        let keys = &batch.columns()[1..];
        let gap = self.gap.0.as_micros();
        let (mut last_time, mut session) = self
            .last
            .as_ref()
            .map_or((None, 0), |last| (last.time, last.session));
        let mut sessions = Int64Array::builder(times.len());
        for (row, time) in times.iter().enumerate() {
            let same_key = match (row, &self.last) {
                (0, None) => false,
                (0, Some(last)) => keys
                    .iter()
                    .zip(&last.key)
                    .all(|(key, last)| same_value(key, 0, last, 0)),
                _ => keys.iter().all(|key| same_value(key, row, key, row - 1)),
            };
            if !same_key {
                last_time = None;
                session = 0;
            }
            if let Some(time) = time {
                session +=
                    i64::from(last_time.is_none_or(|last| u128::from(time.abs_diff(last)) > gap));
                last_time = Some(time);
            }
            sessions.append_option(time.map(|_| session));
        }
        if let Some(row) = times.len().checked_sub(1) {
            self.last = Some(Last {
                key: keys.iter().map(|key| key.slice(row, 1)).collect(),
                time: last_time,
                session,
            });
        }
        out.emit(vec![Arc::new(sessions.finish())])
    }
}

export_transformation!(Sessionize);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sessions_count_from_one_for_each_key() -> Result<()> {
        let users: ArrayRef = Arc::new(Int32Array::from(vec![1, 1, 1, 1, 2]));
        let times: ArrayRef = Arc::new(TimestampMicrosecondArray::from(vec![
            Some(0),
            Some(1_000),
            Some(2_001),
            None,
            Some(9),
        ]));
        let input = RecordBatch::try_from_iter([("user", users), ("at", times)])?;
        let made = testing::transform::<Sessionize>(
            json!({"key": "user", "time": "at", "gap": 1}),
            &[input],
        )?;
        let want = Int64Array::from(vec![Some(1), Some(1), Some(2), None, Some(1)]);
        assert_eq!(made.batches[0].column(0).as_primitive::<Int64Type>(), &want);
        Ok(())
    }
}
