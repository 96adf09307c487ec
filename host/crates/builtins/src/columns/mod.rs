//! `builtin:columns`: whole-frame transformations, then a chain of steps for each column.
//!
//! `frame` and `locate` reshape the rows. `chain` plans a column from `steps`, and `convert`
//! changes its type. A step that can fail on a value is a kernel of ours, as a DataFusion
//! expression could only fail the whole batch. `execution` puts the stages into a plan, with only
//! the columns that are wanted or that judge rows.

mod chain;
mod compute;
mod convert;
mod execution;
mod frame;
mod locate;
mod moments;
mod path;
mod steps;
mod technical;

use std::sync::Arc;

use airlock_hocon::{Keys, Value};
use airlock_pipeline::OnReject;
use airlock_step::{Action, Request, as_text};
use arrow::datatypes::{Field, Schema, SchemaRef};

use self::chain::Chain;
use self::compute::Compute;
use self::execution::Columns;
use self::frame::Explode;
use self::locate::Locate;

/// Starts the names of columns that exist only between stages.
const TEMPORARY: &str = "_airlock_";

#[derive(Clone, Copy, PartialEq)]
enum OnError {
    Null,
    Reject(OnReject),
}

enum Stage {
    Compute(Compute),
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
        self.push(
            Stage::Compute(Compute {
                schema: Arc::clone(&schema),
                chains,
            }),
            schema,
            &[],
        );
    }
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

pub(super) fn mentioned_tables(config: &Value) -> Vec<String> {
    let boundaries = transformations(config).filter_map(|step| step.get("boundary"));
    let tables = boundaries
        .filter(|boundary| boundary.get("schema").is_some())
        .map(|boundary| {
            let parts = ["catalog", "schema", "table"]
                .into_iter()
                .filter_map(|key| boundary.get(key)?.string().ok());
            parts.collect::<Vec<_>>().join(".")
        });
    tables.collect()
}

pub(super) fn mentioned_views(config: &Value) -> Vec<String> {
    transformations(config)
        .filter_map(|step| locate::named_view(step.get("boundary")?))
        .collect()
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let on_error = read_on_error(&mut keys)?;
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
    let mut visible = planner.frame.fields().to_vec();
    visible.retain(|field| !field.name().starts_with(TEMPORARY));
    let before = Arc::new(Schema::new(visible));
    let faults_before = request.faults.count();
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
    for column in technical {
        planner.technical(column);
    }
    if let Some(unused) = (1..request.inputs()?.len())
        .find(|input| !reads_input(&planner.stages, *input))
        .filter(|_| request.faults.count() == faults_before)
    {
        let name = &request.inputs()?[unused].names[1];
        request.faults.push(request.component.name.fault(format!(
            "it does not use its input `{name}`: only `point_in_polygon` takes a second one"
        )));
    }
    let copied = planner.made.iter().filter_map(|(field, chain)| {
        let source = chain
            .repeats()
            .filter(|name| planner.untouched.contains(name))?;
        Some((field.name().clone(), source.clone()))
    });
    let copied = copied.collect();
    let made = std::mem::take(&mut planner.made);
    planner.compute(made);
    if request.faults.count() > faults_before {
        return None;
    }
    let step = Columns {
        stages: planner.stages,
        schema: planner.frame,
        on_error,
        copied,
    };
    let description = step.describe(request.inputs()?.len(), before);
    Some(Action::step(Arc::new(step), description))
}

fn read_on_error(keys: &mut Keys<'_>) -> Option<OnError> {
    const NAMED: [(&str, OnError); 4] = [
        ("fail", OnError::Reject(OnReject::Fail)),
        ("null", OnError::Null),
        ("quarantine", OnError::Reject(OnReject::Quarantine)),
        ("drop", OnError::Reject(OnReject::Drop)),
    ];
    let stated = keys.optional("on_error", |value| value.choice(&NAMED));
    // Without quotes, `null` is HOCON's own, which elsewhere leaves a key unset.
    let entry = keys.value().object().ok()?.get("on_error");
    if entry.is_some_and(|entry| entry.value.is_null()) {
        return Some(OnError::Null);
    }
    Some(stated.unwrap_or(OnError::Reject(OnReject::Fail)))
}

fn reads_input(stages: &[Stage], input: usize) -> bool {
    let mut stages = stages.iter();
    stages.any(|stage| matches!(stage, Stage::Locate(locate) if locate.input() == Some(input)))
}
