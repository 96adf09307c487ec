//! Columns whose name says what their value is.

use std::sync::Arc;

use airlock_hocon::{Keys, Value};
use airlock_pipeline::Located;
use arrow::datatypes::{Date32Type, Field};
use chrono::NaiveDate;
use datafusion::common::ScalarValue;

use super::Planner;
use super::chain::{Chain, Needs, read_metadata};

impl Planner<'_> {
    /// Adds an entry of `technical_columns`, unless a column of that name is made already.
    pub(super) fn technical(&mut self, entry: &Value) -> Option<()> {
        let request = self.request;
        let (name, metadata) = match Located::string(entry) {
            Ok(name) => (name, Default::default()),
            Err(_) => {
                let mut keys = Keys::new(entry, "an entry of `technical_columns`", request.faults);
                let metadata = read_metadata(&mut keys);
                (keys.required("name", Located::string)?, metadata)
            }
        };
        if let Some((field, _)) = self
            .made
            .iter_mut()
            .find(|(field, _)| *field.name() == name.value)
        {
            metadata
                .into_iter()
                .for_each(|(key, text)| _ = field.metadata_mut().entry(key).or_insert(text));
            return Some(());
        }
        let date = |date: NaiveDate| ScalarValue::Date32(Some(Date32Type::from_naive_date(date)));
        let value = match name.value.as_str() {
            "is_current" => ScalarValue::from(true),
            "effective_end_date" => date(NaiveDate::from_ymd_opt(9999, 12, 31)?),
            other if other.ends_with("_date") => date(request.run.date),
            other if other.ends_with("_timestamp") || other.ends_with("_ts") => {
                ScalarValue::TimestampMicrosecond(
                    Some(request.workspace().now().timestamp_micros()),
                    Some("UTC".into()),
                )
            }
            other => {
                let help = "a technical column is `is_current`, or its name ends in _date, _timestamp or _ts; make others in `columns`";
                return request.refuse(
                    name.fault(format!("no value is known for `{other}`"))
                        .help(help),
                );
            }
        };
        let field = Field::new(name.value, value.data_type(), true).with_metadata(metadata);
        self.made.push((
            field,
            Arc::new(Chain::new(
                value.data_type(),
                Needs::default(),
                move |frame, _| Ok(value.to_array_of_size(frame.num_rows())?),
            )),
        ));
        Some(())
    }
}
