//! `builtin:columns`: whole-frame transformations, then a chain of steps for each column.
//!
//! `frame` and `locate` reshape the rows. `chain` plans a column from `steps`, and `convert` changes its type. A step that
//! can fail on a value is a kernel of ours, as a DataFusion expression could only fail the whole batch.

mod chain;
mod convert;
mod frame;
mod locate;
mod moments;
mod path;
mod steps;
mod technical;

use std::collections::HashMap;
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows, in_parallel};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::OnReject;
use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use futures::{StreamExt, TryStreamExt};

use self::chain::{Chain, Rejects};
pub(crate) use self::convert::as_text;
use self::frame::Explode;
use self::locate::Locate;
use crate::cluster::Spread;
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Lineage, Step};

/// Starts the names of columns that exist only between stages.
const TEMPORARY: &str = "_airlock_";

#[derive(Clone, Copy, PartialEq)]
enum OnError {
    Null,
    Reject(OnReject),
}

enum Stage {
    /// Makes the columns of the schema, each by its chain.
    Compute(SchemaRef, Vec<Arc<Chain>>),
    Explode(Arc<Explode>),
    Locate(Locate),
}

/// The stages so far, and the frame that they give.
struct Planner<'a> {
    request: &'a Request<'a>,
    stages: Vec<Stage>,
    frame: SchemaRef,
    /// The frame's columns that are still the input's own.
    untouched: Vec<String>,
    /// The output columns so far.
    made: Vec<(Field, Arc<Chain>)>,
}

impl Planner<'_> {
    fn push(&mut self, stage: Stage, frame: SchemaRef, replaced: &[String]) {
        self.untouched.retain(|name| !replaced.contains(name));
        self.frame = frame;
        self.stages.push(stage);
    }

    /// The frame's columns, each as it is.
    fn copies(&self) -> Vec<(Field, Arc<Chain>)> {
        self.frame
            .fields()
            .iter()
            .map(|field| (field.as_ref().clone(), Arc::new(Chain::copy(field))))
            .collect()
    }

    fn compute(&mut self, columns: Vec<(Field, Arc<Chain>)>) {
        let (fields, chains): (Vec<_>, _) = columns.into_iter().unzip();
        let schema = Arc::new(Schema::new(fields));
        self.push(Stage::Compute(Arc::clone(&schema), chains), schema, &[]);
    }
}

struct Columns {
    stages: Vec<Stage>,
    schema: SchemaRef,
    on_error: OnError,
    /// The rows as they are before the columns are made.
    before: SchemaRef,
    /// For each output column that merely repeats one of the input, that one.
    copied: HashMap<String, String>,
}

fn listed<'a>(value: &'a Value, key: &str) -> Vec<&'a Value> {
    value
        .get(key)
        .and_then(|list| list.list().ok())
        .unwrap_or_default()
}

/// Every transformation, of the frame or of a column.
fn transformations(config: &Value) -> impl Iterator<Item = &Value> {
    listed(config, "transformations").into_iter().chain(
        listed(config, "columns")
            .into_iter()
            .flat_map(|column| listed(column, "transformations")),
    )
}

pub(super) fn mentioned_views(config: &Value) -> Vec<String> {
    transformations(config)
        .filter_map(|step| locate::named_view(step.get("boundary")?))
        .collect()
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let choices = [OnReject::Fail, OnReject::Quarantine, OnReject::Drop].map(OnError::Reject);
    let on_error = keys.optional("on_error", |value| {
        value.choice(&[
            ("fail", choices[0]),
            ("null", OnError::Null),
            ("quarantine", choices[1]),
            ("drop", choices[2]),
        ])
    });
    let bare_null = keys
        .value()
        .object()
        .ok()?
        .get("on_error")
        .is_some_and(|entry| entry.value.is_null());
    let on_error = on_error.unwrap_or(if bare_null { OnError::Null } else { choices[0] });
    let [reshaping, columns, technical] = ["transformations", "columns", "technical_columns"]
        .map(|key| keys.optional(key, Value::list).unwrap_or_default());
    let Some(input) = request.inputs()?.first() else {
        return request.only_input().and(None);
    };
    let untouched = input
        .schema
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let mut planner = Planner {
        request,
        stages: Vec::new(),
        frame: Arc::clone(&input.schema),
        untouched,
        made: Vec::new(),
    };
    for (index, step) in reshaping.iter().enumerate() {
        let needed =
            (!columns.is_empty()).then(|| path::mentioned(&reshaping[index + 1..], &columns));
        planner
            .reshape(Keys::new(step, "a transformation", request.faults), needed)
            .await?;
    }
    let visible = |schema: &Schema| {
        Arc::new(Schema::new(
            schema
                .fields()
                .iter()
                .filter(|field| !field.name().starts_with(TEMPORARY))
                .cloned()
                .collect::<Vec<_>>(),
        ))
    };
    let (before, faults_before) = (visible(&planner.frame), request.faults.count());
    if columns.is_empty() {
        planner.made = planner
            .copies()
            .into_iter()
            .filter(|(field, _)| before.fields().find(field.name()).is_some())
            .collect();
    }
    for column in columns {
        planner
            .column(Keys::new(column, "an entry of `columns`", request.faults))
            .await;
    }
    technical
        .into_iter()
        .for_each(|column| _ = planner.technical(column));
    let uses = |input: &usize| {
        planner
            .stages
            .iter()
            .any(|stage| matches!(stage, Stage::Locate(locate) if locate.input() == Some(*input)))
    };
    if let Some(unused) = (1..request.inputs()?.len())
        .find(|input| !uses(input))
        .filter(|_| request.faults.count() == faults_before)
    {
        let name = &request.inputs()?[unused].names[1];
        request.faults.push(request.component.name.fault(format!(
            "it has no use for its input `{name}`: only `point_in_polygon` takes a second one"
        )));
    }
    let copy = |(field, chain): &(Field, Arc<Chain>)| {
        Some((
            field.name().clone(),
            chain
                .repeats()
                .filter(|name| planner.untouched.contains(name))?
                .clone(),
        ))
    };
    let (copied, made) = (
        planner.made.iter().filter_map(copy).collect(),
        std::mem::take(&mut planner.made),
    );
    planner.compute(made);
    (request.faults.count() == faults_before).then(|| {
        Action::Step(Arc::new(Columns {
            stages: planner.stages,
            schema: planner.frame,
            on_error,
            before,
            copied,
        }))
    })
}

impl Columns {
    fn compute(&self, rows: Rows, schema: &SchemaRef, chains: &[Arc<Chain>], site: &Site) -> Rows {
        let (on_error, site, chains, output, mut seen) = (
            self.on_error,
            site.clone(),
            chains.to_vec(),
            Arc::clone(schema),
            0,
        );
        let numbered = rows.map_ok(move |batch| {
            seen += batch.num_rows() as u64;
            (seen - batch.num_rows() as u64, batch)
        });
        let made = in_parallel(numbered, move |(before, frame): (u64, RecordBatch)| {
            let mut rejects = Rejects::default();
            let columns = chains
                .iter()
                .zip(output.fields())
                .map(|(chain, field)| chain.evaluate(&frame, rejects.of(field.name())))
                .collect::<Result<_>>()?;
            let batch = RecordBatch::try_new_with_options(
                Arc::clone(&output),
                columns,
                &RecordBatchOptions::new().with_row_count(Some(frame.num_rows())),
            )?;
            Ok((before, frame, batch, rejects.by_row()))
        });
        let settle = move |(before, frame, batch, bad): (
            u64,
            RecordBatch,
            RecordBatch,
            std::collections::BTreeMap<usize, String>,
        )| {
            let site = site.clone();
            async move {
                let (OnError::Reject(fate), Some((row, reason))) =
                    (on_error, bad.first_key_value())
                else {
                    return Ok(batch);
                };
                if fate == OnReject::Fail {
                    let advice = "to go on, set `on_error` to \"null\" or quarantine";
                    return Err(Failure::new(format!(
                        "row {}, {reason}; {advice}",
                        before + *row as u64 + 1
                    )));
                }
                let rejected: BooleanArray = (0..batch.num_rows())
                    .map(|row| bad.contains_key(&row))
                    .collect();
                site.set_aside(
                    filter_record_batch(&frame, &rejected)?,
                    bad.into_values().collect(),
                    fate == OnReject::Quarantine,
                )
                .await?;
                Ok(filter_record_batch(
                    &batch,
                    &arrow::compute::not(&rejected)?,
                )?)
            }
        };
        Rows::new(schema, made.and_then(settle))
    }

    fn locates(&self) -> impl Iterator<Item = &Locate> {
        self.stages.iter().filter_map(|stage| {
            if let Stage::Locate(locate) = stage {
                Some(locate)
            } else {
                None
            }
        })
    }
}

impl Step for Columns {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(self: Arc<Self>, inputs: Vec<Arc<dyn BatchSource>>, _: Pushdown, site: Site) -> Rows {
        self.stages.iter().fold(
            inputs[0].open(&Pushdown::default()),
            |rows, stage| match stage {
                Stage::Compute(schema, chains) => self.compute(rows, schema, chains, &site),
                Stage::Locate(locate) => locate.open(rows, &inputs, &site),
                Stage::Explode(explode) => {
                    let (explode, schema) = (Arc::clone(explode), Arc::clone(&explode.schema));
                    Rows::new(
                        &schema,
                        rows.map(move |batch| {
                            Arc::clone(&explode)
                                .apply(&batch?)
                                .map(futures::stream::iter)
                        })
                        .try_flatten(),
                    )
                }
            },
        )
    }

    fn spread(&self) -> Spread<'_> {
        if self.boundaries().iter().all(|table| table.is_delta()) {
            Spread::Rows
        } else {
            Spread::Client("it reads an Iceberg table".into())
        }
    }

    fn boundaries(&self) -> Vec<&super::TableRef> {
        self.locates().filter_map(Locate::table).collect()
    }

    fn openings(&self, input: usize) -> usize {
        self.locates()
            .filter(|locate| locate.input() == Some(input))
            .count()
    }

    fn judges_rows(&self) -> bool {
        self.on_error != OnError::Null
    }

    fn quarantines(&self) -> Option<SchemaRef> {
        (self.on_error == OnError::Reject(OnReject::Quarantine)).then(|| Arc::clone(&self.before))
    }

    fn data_version(&self) -> String {
        self.boundaries()
            .into_iter()
            .map(super::TableRef::data_version)
            .collect()
    }

    fn lineage(&self, column: &str, tracked: &[bool]) -> Lineage {
        let source = self.copied.get(column).ok_or("the column is computed")?;
        if self.only_adds(tracked) {
            Ok(vec![(0, source.clone())])
        } else {
            Err("any row may depend on the boundaries".into())
        }
    }

    fn only_adds(&self, tracked: &[bool]) -> bool {
        !tracked[1..].contains(&true)
    }
}
