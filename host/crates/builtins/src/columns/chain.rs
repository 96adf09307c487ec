//! One output column: where its value starts, and the steps that it goes through.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use airlock_contract::{DESCRIPTION_KEY, fits, read_type};
use airlock_dataflow::Result;
use airlock_hocon::{Keys, Origin, Value};
use airlock_pipeline::Located;
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field};
use serde_json::json;

use super::path::Path;
use super::steps::{STEPS, Start};
use super::{Planner, TEMPORARY, convert};

/// The rows of one column whose value could not be converted, each with the value and the reason.
pub(super) type Bad = Vec<(usize, String)>;

/// Those of all columns.
#[derive(Default)]
pub(super) struct Rejects(Vec<(String, Bad)>);

impl Rejects {
    pub(super) fn of(&mut self, column: &str) -> &mut Bad {
        &mut self
            .0
            .push_mut((column.trim_start_matches(TEMPORARY).to_owned(), Bad::new()))
            .1
    }

    pub(super) fn by_row(self) -> BTreeMap<usize, String> {
        let mut rows: BTreeMap<usize, String> = BTreeMap::new();
        for (column, (row, reason)) in self
            .0
            .into_iter()
            .flat_map(|(column, bad)| bad.into_iter().map(move |entry| (column.clone(), entry)))
        {
            let reasons = rows.entry(row).or_default();
            *reasons += &format!(
                "{}column `{column}`: {reason}",
                if reasons.is_empty() { "" } else { "; " }
            );
        }
        rows
    }
}

type Evaluate = dyn Fn(&RecordBatch, &mut Bad) -> Result<ArrayRef> + Send + Sync;

/// What it takes to compute a column.
#[derive(Clone, Default)]
pub(super) struct Needs {
    /// The frame's columns that are read.
    pub(super) columns: Vec<String>,
    /// Whether a value can be bad, so that every row is judged even if the column is not wanted.
    pub(super) may_reject: bool,
}

impl Needs {
    /// Those of all `chains` together.
    pub(super) fn of<'a>(chains: impl IntoIterator<Item = &'a Chain>) -> Self {
        let mut all = Self::default();
        for chain in chains {
            all.columns.extend_from_slice(&chain.needs.columns);
            all.may_reject |= chain.needs.may_reject;
        }
        all
    }

    /// The same, for a step that can find a bad value.
    pub(super) fn rejecting(self) -> Self {
        Self {
            may_reject: true,
            ..self
        }
    }
}

/// How a column is computed from a frame. A value that cannot be converted becomes null, and is
/// noted as bad.
pub(super) struct Chain {
    pub(super) data_type: DataType,
    evaluate: Box<Evaluate>,
    pub(super) needs: Needs,
    /// The frame's column that it merely repeats, or widens.
    repeats: Option<String>,
}

impl Chain {
    pub(super) fn new(
        data_type: DataType,
        needs: Needs,
        evaluate: impl Fn(&RecordBatch, &mut Bad) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self {
            data_type,
            evaluate: Box::new(evaluate),
            needs,
            repeats: None,
        }
    }

    fn of_path(path: Path) -> Self {
        let needs = Needs {
            columns: vec![path.column.clone()],
            may_reject: false,
        };
        let repeats = path.below.is_empty().then(|| path.column.clone());
        Self {
            repeats,
            ..Self::new(path.data_type.clone(), needs, move |frame, _| {
                path.read(frame)
            })
        }
    }

    pub(super) fn copy(field: &Field) -> Self {
        Self::of_path(Path {
            column: field.name().clone(),
            below: Vec::new(),
            data_type: field.data_type().clone(),
        })
    }

    /// Adds a step that takes any value.
    pub(super) fn then(
        self,
        data_type: DataType,
        step: impl Fn(&ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        let needs = self.needs.clone();
        Self::new(data_type, needs, move |frame, bad| {
            step(&self.evaluate(frame, bad)?)
        })
    }

    /// Adds a step that can find a bad value.
    pub(super) fn then_checking(
        self,
        data_type: DataType,
        step: impl Fn(&ArrayRef, &mut Bad) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        let needs = self.needs.clone().rejecting();
        Self::new(data_type, needs, move |frame, bad| {
            step(&self.evaluate(frame, bad)?, bad)
        })
    }

    pub(super) fn evaluate(&self, frame: &RecordBatch, bad: &mut Bad) -> Result<ArrayRef> {
        (self.evaluate)(frame, bad)
    }

    pub(super) fn repeats(&self) -> Option<&String> {
        self.repeats.as_ref()
    }
}

/// A column's description, and its type in a warehouse, as metadata.
pub(super) fn read_metadata(keys: &mut Keys<'_>) -> HashMap<String, String> {
    [
        ("description", DESCRIPTION_KEY),
        ("bigquery_type", "bigquery_type"),
    ]
    .into_iter()
    .filter_map(|(key, name)| Some((name.to_owned(), keys.optional(key, Value::string)?)))
    .collect()
}

impl Planner<'_> {
    /// A path into the frame; failing that, an earlier output column.
    pub(super) fn source(&self, text: &Located<String>) -> Option<Chain> {
        match (
            Path::resolve(text, &self.frame),
            self.made
                .iter()
                .find(|(field, _)| *field.name() == text.value),
        ) {
            (Err(_), Some((_, earlier))) => {
                let earlier = Arc::clone(earlier);
                // Its bad values are noted under its own name.
                let needs = Needs {
                    may_reject: false,
                    ..earlier.needs.clone()
                };
                Some(Chain::new(
                    earlier.data_type.clone(),
                    needs,
                    move |frame, _| earlier.evaluate(frame, &mut Bad::new()),
                ))
            }
            (found, _) => self.request.faults.keep(found).map(Chain::of_path),
        }
    }

    pub(super) fn converted(&self, chain: Chain, to: &DataType, origin: &Origin) -> Option<Chain> {
        let zone = self.request.workspace().zone();
        let target = to.clone();
        self.request
            .keep(convert::check(&chain.data_type, to), origin)?;
        let repeats = chain.repeats.clone().filter(|_| {
            chain.data_type == *to || (fits(&chain.data_type, to) && !to.is_temporal())
        });
        let mut needs = chain.needs.clone();
        needs.may_reject |= convert::may_reject(&chain.data_type, to);
        let converted = chain.then_checking(to.clone(), move |array, bad| {
            convert::to_type(array, &target, zone, bad)
        });
        Some(Chain {
            repeats,
            needs,
            ..converted
        })
    }

    /// Adds an entry of `columns` to those that are made.
    pub(super) async fn column(&mut self, mut keys: Keys<'_>) -> Option<()> {
        let source = keys.optional("source_column", Located::string);
        let data_type = keys.optional("type", read_type);
        let metadata = read_metadata(&mut keys);
        let steps = keys
            .optional("transformations", Value::list)
            .unwrap_or_default();
        let name = keys.required("name", Located::string)?;
        if self
            .made
            .iter()
            .any(|(field, _)| *field.name() == name.value)
        {
            return self
                .request
                .refuse(name.fault(format!("the column `{}` is made twice", name.value)));
        }
        let mut start = Start::Named(source.unwrap_or_else(|| name.clone()));
        for step in steps {
            start = Start::Chain(
                self.step(
                    Keys::new(step, "a transformation", self.request.faults),
                    start,
                )
                .await?,
            );
        }
        let chain = start.chain(self)?;
        let chain = if let Some(to) = data_type {
            self.converted(chain, &to, &keys.value().origin)?
        } else {
            chain
        };
        self.made.push((
            Field::new(name.value, chain.data_type.clone(), true).with_metadata(metadata),
            Arc::new(chain),
        ));
        Some(())
    }

    async fn step(&mut self, mut keys: Keys<'_>, start: Start) -> Option<Chain> {
        let choices: Vec<_> = STEPS
            .iter()
            .map(|(name, plan)| (*name, (*name, Some(*plan))))
            .chain([("point_in_polygon", ("point_in_polygon", None))])
            .collect();
        let Some((name, plan)) = keys.required("type", |value| value.choice(&choices)) else {
            keys.allow_others();
            return None;
        };
        keys.call_it(format!("the transformation `{name}`"));
        if let Some(plan) = plan {
            return plan(self, &mut keys, start);
        }
        let label = format!("{TEMPORARY}label{}", self.stages.len());
        let output_columns = keys
            .required("boundary_value_col", Value::string)
            .map(|column| json!({column: label}));
        self.locate(&mut keys, output_columns).await?;
        self.frame.field_with_name(&label).ok().map(Chain::copy)
    }
}
