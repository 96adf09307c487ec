//! `point_in_polygon`, by the Wasm component.

use std::sync::Arc;

use airlock_dataflow::{PhysicalPlan, Pushdown, Result, View, view_of};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Located, ModuleName};
use airlock_project::limits;
use airlock_step::{Crossing, Step, StepContext, TableRef, Views};
use airlock_wasm::Wasm;
use arrow::datatypes::{DataType, Field, SchemaRef};
use serde_json::{Value as Json, json};

use super::{Planner, Stage, TEMPORARY};

enum Boundaries {
    Input(usize),
    Table(Box<TableRef>),
}

pub(super) struct Locate {
    wasm: Arc<Wasm>,
    boundaries: Boundaries,
}

pub(super) fn named_view(boundary: &Value) -> Option<String> {
    boundary
        .get("view")
        .or(boundary
            .get("table")
            .filter(|_| boundary.get("schema").is_none()))?
        .string()
        .ok()
}

impl Planner<'_> {
    /// The boundaries, by default the second input, and the name of their geometry if that is
    /// stated.
    async fn boundaries(&self, keys: &mut Keys<'_>) -> Option<(Boundaries, Option<String>)> {
        let request = self.request;
        let origin = keys.value().origin.clone();
        let mut geometry = keys.optional("geometry_col", Value::string);
        let mut name = Vec::new();
        let mut view = None;
        if let Some(mut boundary) = keys.nested("boundary") {
            boundary.optional("type", |value| {
                value.choice(&[("delta", ()), ("iceberg", ()), ("view", ())])
            });
            geometry = boundary
                .optional("geometry_col", Value::string)
                .or(geometry);
            name = ["catalog", "schema", "table", "view"]
                .into_iter()
                .filter_map(|key| boundary.optional(key, Value::string))
                .collect();
            view = named_view(boundary.value());
        }
        let inputs = request.inputs()?;
        let found = match inputs
            .iter()
            .skip(1)
            .position(|input| view.as_ref().is_some_and(|view| input.names.contains(view)))
        {
            Some(index) => Boundaries::Input(index + 1),
            None if name.is_empty() && inputs.len() > 1 => Boundaries::Input(1),
            None if name.is_empty() => return request.keep(
                Err("`point_in_polygon` needs boundaries: a second input, or a `boundary` with a `view` or a `table`"),
                &origin,
            ),
            None => Boundaries::Table(Box::new(request.keep(TableRef::named(request, &name.join(".")).await, &origin)?)),
        };
        Some((found, geometry))
    }

    /// Adds the boundaries' columns to the frame, under the names in `output_columns`.
    pub(super) async fn locate(
        &mut self,
        keys: &mut Keys<'_>,
        output_columns: Option<Json>,
    ) -> Option<()> {
        let request = self.request;
        let origin = keys.value().origin.clone();
        if !keys.flag("broadcast", true) {
            tracing::warn!(
                "{origin}: `broadcast: false` is ignored: every instance holds all boundaries, within its `limits.memory`"
            );
        }
        let axes = ["longitude", "latitude"].map(|axis| {
            let column = keys
                .optional(&format!("{axis}_col"), Located::string)
                .unwrap_or(Located {
                    value: axis.into(),
                    origin: origin.clone(),
                });
            let chain =
                self.converted(self.source(&column)?, &DataType::Float64, &column.origin)?;
            Some((
                Field::new(format!("{TEMPORARY}{axis}"), DataType::Float64, true),
                Arc::new(chain),
            ))
        });
        let (boundaries, geometry) = self.boundaries(keys).await?;
        let [longitude, latitude] = axes;
        let output_columns = output_columns?;
        let axes = [longitude?, latitude?];
        let config = json!({"longitude_col": axes[0].0.name(), "latitude_col": axes[1].0.name(), "geometry_col": geometry, "output_columns": output_columns});
        let others = self
            .copies()
            .into_iter()
            .filter(|(field, _)| axes.iter().all(|(axis, _)| axis.name() != field.name()));
        self.compute(others.chain(axes.clone()).collect());

        let project = &request.run.project;
        let limits = limits(
            request
                .component
                .limits
                .as_ref()
                .map(|stated| &stated.value),
            project.policy.as_deref(),
            request.faults,
        );
        let name = Located {
            value: ModuleName::Standard("point_in_polygon".into()),
            origin: origin.clone(),
        };
        let loaded = project
            .modules
            .load_part_of_builtin(&name, &limits, request.workspace());
        let (module, provenance) = request.faults.keep(loaded.await)?;
        request.note_provenance(provenance);
        let side = match &boundaries {
            Boundaries::Input(input) => &request.inputs()?[*input].schema,
            Boundaries::Table(table) => &table.schema,
        };
        let wasm = Arc::new(
            Wasm::new(
                request,
                &module,
                Value::from_json(&config, &origin),
                vec![Arc::clone(&self.frame), Arc::clone(side)],
                None,
            )
            .await?,
        );
        let made: Vec<String> = output_columns
            .as_object()
            .into_iter()
            .flatten()
            .filter_map(|(_, name)| name.as_str().map(Into::into))
            .collect();
        let frame = wasm.schema();
        self.push(Stage::Locate(Locate { wasm, boundaries }), frame, &made);
        Some(())
    }
}

impl Locate {
    pub(super) fn input(&self) -> Option<usize> {
        if let Boundaries::Input(input) = self.boundaries {
            Some(input)
        } else {
            None
        }
    }

    pub(super) fn table(&self) -> Option<&TableRef> {
        if let Boundaries::Table(table) = &self.boundaries {
            Some(table)
        } else {
            None
        }
    }

    pub(super) fn crossing(&self) -> Crossing {
        self.wasm.crossing()
    }

    pub(super) fn schema(&self) -> SchemaRef {
        self.wasm.schema()
    }

    pub(super) async fn plan(
        &self,
        points: Arc<dyn View>,
        inputs: &Views,
        pushdown: &Pushdown,
        context: &StepContext,
    ) -> Result<PhysicalPlan> {
        let boundaries = match &self.boundaries {
            Boundaries::Input(input) => Arc::clone(&inputs[*input]),
            Boundaries::Table(table) => {
                view_of(table.source(context).await?, context.parallelism())
            }
        };
        Arc::clone(&self.wasm)
            .plan(&[points, boundaries], pushdown, context)
            .await
    }
}
