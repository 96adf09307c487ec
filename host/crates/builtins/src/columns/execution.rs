//! The planned stages, as a step.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_dataflow::{PhysicalPlan, Pushdown, Result, View};
use airlock_pipeline::OnReject;
use airlock_step::{
    Carrying, DataVersion, Description, Distribution, Lineage, Reads, RowLineage, Scope, Step,
    StepContext, TableRef, Views,
};
use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::Expr;
use futures::future::BoxFuture;

use super::locate::Locate;
use super::{OnError, Stage};

pub(super) struct Columns {
    pub(super) stages: Vec<Stage>,
    pub(super) schema: SchemaRef,
    pub(super) on_error: OnError,
    /// For each output column that merely repeats or widens one of the input, that one.
    pub(super) copied: HashMap<String, String>,
}

impl Columns {
    /// Rows are set aside as they are `before` the columns are made.
    pub(super) fn describe(&self, input_count: usize, before: SchemaRef) -> Description {
        let tables: Vec<TableRef> = self.locates().filter_map(Locate::table).cloned().collect();
        let distribution = if tables.iter().all(TableRef::is_delta) {
            Distribution::Rows
        } else {
            Distribution::Client("it reads an Iceberg table".into())
        };
        let quarantines = self.on_error == OnError::Reject(OnReject::Quarantine);
        Description {
            judges_rows: self.judges_rows(),
            quarantine_schema: quarantines.then_some(before),
            input_reads: (0..input_count).map(|input| self.reads(input)).collect(),
            data_version: DataVersion::of_tables(&tables),
            distribution,
            broadcast_tables: tables,
            lineage: Lineage::Rows(RowLineage {
                scope: Scope::Row,
                carried: self.copied.clone(),
            }),
            carrying: self.carrying(),
            crossings: self.locates().map(Locate::crossing).collect(),
            ..Description::default()
        }
    }

    fn carrying(&self) -> Carrying {
        let mut stages = self.stages.iter();
        if stages.all(|stage| matches!(stage, Stage::Compute(_))) {
            Carrying::Through(self.copied.clone())
        } else {
            Carrying::Nothing
        }
    }

    fn locates(&self) -> impl Iterator<Item = &Locate> {
        self.stages.iter().filter_map(|stage| match stage {
            Stage::Locate(locate) => Some(locate),
            _ => None,
        })
    }

    fn judges_rows(&self) -> bool {
        self.stages.iter().any(|stage| match stage {
            Stage::Compute(compute) => self.on_error != OnError::Null && compute.may_reject(),
            Stage::Explode(_) => false,
            Stage::Locate(_) => true,
        })
    }

    fn reads(&self, input: usize) -> Reads {
        let as_boundaries = self
            .locates()
            .filter(|locate| locate.input() == Some(input));
        Reads::Times(as_boundaries.count() + usize::from(input == 0))
    }

    /// The column of `input` that the output column `name` repeats, in the very same type.
    fn repeated(&self, name: &str, input: &SchemaRef) -> Option<String> {
        let source = input.field_with_name(self.copied.get(name)?).ok()?;
        let made = self.schema.field_with_name(name).ok()?;
        (source.data_type() == made.data_type()).then(|| source.name().clone())
    }
}

impl Step for Columns {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn plan<'a>(
        self: Arc<Self>,
        inputs: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let input_schema = inputs[0].schema();
            let mut frame: Arc<dyn View> = Arc::new(InputFrame {
                input: Arc::clone(&inputs[0]),
                filters: pushdown.filters_through(|name| self.repeated(name, &input_schema)),
            });
            for stage in 0..self.stages.len() {
                frame = Arc::new(StageFrame {
                    step: Arc::clone(&self),
                    stage,
                    before: frame,
                    inputs: inputs.to_vec(),
                    context: context.clone(),
                });
            }
            frame.plan(&pushdown.without_filters()).await
        })
    }
}

/// The frame before the first stage. The filters go straight to it, past all stages.
struct InputFrame {
    input: Arc<dyn View>,
    filters: Vec<Expr>,
}

impl View for InputFrame {
    fn schema(&self) -> SchemaRef {
        self.input.schema()
    }

    fn plan<'a>(&'a self, pushdown: &'a Pushdown) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let pushdown = Pushdown {
                columns: pushdown.columns.clone(),
                filters: self.filters.clone(),
            };
            self.input.plan(&pushdown).await
        })
    }
}

/// The frame after one stage.
struct StageFrame {
    step: Arc<Columns>,
    stage: usize,
    before: Arc<dyn View>,
    inputs: Vec<Arc<dyn View>>,
    context: StepContext,
}

impl View for StageFrame {
    fn schema(&self) -> SchemaRef {
        match &self.step.stages[self.stage] {
            Stage::Compute(compute) => Arc::clone(&compute.schema),
            Stage::Explode(explode) => Arc::clone(&explode.schema),
            Stage::Locate(locate) => locate.schema(),
        }
    }

    fn plan<'a>(&'a self, pushdown: &'a Pushdown) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let before = &self.before;
            let context = &self.context;
            match &self.step.stages[self.stage] {
                Stage::Compute(compute) => {
                    compute
                        .plan(before.as_ref(), pushdown, self.step.on_error, context)
                        .await
                }
                Stage::Explode(explode) => {
                    explode
                        .plan(before.as_ref(), pushdown, context.parallelism())
                        .await
                }
                Stage::Locate(locate) => {
                    locate
                        .plan(Arc::clone(before), &self.inputs, pushdown, context)
                        .await
                }
            }
        })
    }
}
