//! `host explain`.

use std::fmt::{self, Write};
use std::sync::Arc;

use airlock_dataflow::{
    Operator, PhysicalPlan, Pushdown, ROW_ADDRESS, Result, optimize, pushdown_of,
};
use airlock_hocon::{Fault, Faults};
use airlock_project::{ComponentId, Project};
use airlock_step::Crossing;
use datafusion::physical_plan::displayable;

use crate::job::Job;
use crate::journal::Journal;
use crate::plan::{Plan, Purpose};
use crate::stage::{COMPONENT_OPERATOR, MATERIALIZED_OPERATOR, Outline, Round, Stage, outline};
use crate::validation::Validated;

/// How a pipeline would run on this machine. It prints as text for people, which may change from
/// one release to the next.
#[derive(Clone, Debug)]
pub struct Explanation(Vec<StageText>);

#[derive(Clone, Debug)]
struct StageText {
    root: String,
    waits_for: Vec<String>,
    scans: Vec<Scan>,
    /// The columns that its sink takes from a source's files.
    carried: Vec<String>,
    /// Each with its component's name.
    crossings: Vec<(String, Crossing)>,
    /// Each with what it is for.
    plans: Vec<(String, String)>,
}

/// What one scan is asked for.
#[derive(Clone, Debug)]
struct Scan {
    /// The component that scans.
    component: String,
    /// Whether it reads a component's kept output, and no file, table or server.
    is_kept_output: bool,
    pushdown: Pushdown,
}

pub(crate) async fn explain(project: &Arc<Project>, job: &Job) -> Result<Explanation, Faults> {
    let chosen = job.chosen(project);
    let validated = Validated::make(project, &chosen, Purpose::Validate, job, None).await?;
    let journal = Journal::new(project, validated.plan.run.date);
    let round = Round::new(validated, &journal, &job.stop, None);
    Ok(explain_round(&round).await.map_err(Fault::new)?)
}

async fn explain_round(round: &Arc<Round>) -> Result<Explanation> {
    let stages = round.stages();
    let (outlines, _) = outline(round, &stages).await?;
    let texts = stages
        .iter()
        .zip(outlines)
        .map(|(stage, outline)| StageText::new(&round.plan, stage, outline));
    Ok(Explanation(texts.collect::<Result<_>>()?))
}

impl StageText {
    fn new(plan: &Plan, stage: &Stage, outline: Outline) -> Result<Self> {
        let awaited = stage.needs.union(&stage.follows);
        let mut text = Self {
            root: plan.name(stage.root).into(),
            waits_for: awaited.map(|id| plan.name(*id).into()).collect(),
            scans: Vec::new(),
            carried: outline.carried,
            crossings: stage
                .members
                .iter()
                .flat_map(|id| crossings(plan, *id))
                .collect(),
            plans: Vec::new(),
        };
        let state = plan.run.workspace.view_state()?;
        for (id, physical) in outline.plans {
            let physical = optimize(physical, &state)?;
            text.add_scans(&physical, plan.name(id), false);
            let title = if id == stage.root {
                "plan".into()
            } else {
                format!("plan of {}", plan.name(id))
            };
            let shown = displayable(physical.as_ref()).indent(false);
            text.plans.push((title, shown.to_string()));
        }
        Ok(text)
    }

    /// Those of `plan`, which belongs to `component` until a node in it says otherwise.
    fn add_scans(&mut self, plan: &PhysicalPlan, component: &str, is_kept_output: bool) {
        if let Some(pushdown) = pushdown_of(plan) {
            self.scans.push(Scan {
                component: component.into(),
                is_kept_output,
                pushdown: pushdown.clone(),
            });
        }
        for child in plan.children() {
            match Operator::label_of(plan) {
                Some((COMPONENT_OPERATOR, name)) => self.add_scans(child, name, false),
                Some((MATERIALIZED_OPERATOR, name)) => self.add_scans(child, name, true),
                _ => self.add_scans(child, component, is_kept_output),
            }
        }
    }
}

fn crossings(plan: &Plan, id: ComponentId) -> impl Iterator<Item = (String, Crossing)> {
    let node = plan.node(id);
    let of_step = node.step().into_iter().flat_map(|step| &step.crossings);
    let of_sink = node.sink().into_iter().flat_map(|sink| &sink.crossings);
    of_step
        .chain(of_sink)
        .map(move |crossing| (plan.name(id).into(), crossing.clone()))
}

fn listed(items: &[impl ToString]) -> String {
    match items {
        [] => "none".into(),
        _ => Vec::from_iter(items.iter().map(ToString::to_string)).join(", "),
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, stage) in self.0.iter().enumerate() {
            if index > 0 {
                f.write_char('\n')?;
            }
            write!(f, "stage {}: {stage}", index + 1)?;
        }
        Ok(())
    }
}

impl fmt::Display for StageText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.root)?;
        if !self.waits_for.is_empty() {
            write!(f, ", after {}", listed(&self.waits_for))?;
        }
        f.write_char('\n')?;
        for scan in &self.scans {
            let what = if scan.is_kept_output {
                "kept output of"
            } else {
                "source"
            };
            writeln!(f, "  {what} {}", scan.component)?;
            let mut columns = scan.pushdown.columns.clone().unwrap_or_default();
            columns.retain(|name| name != ROW_ADDRESS);
            writeln!(f, "    columns: {}", listed(&columns))?;
            if !scan.is_kept_output {
                writeln!(f, "    filters: {}", listed(&scan.pushdown.filters))?;
            }
        }
        if !self.carried.is_empty() {
            writeln!(
                f,
                "  copied from the source's files: {}",
                listed(&self.carried)
            )?;
        }
        for (component, crossing) in &self.crossings {
            writeln!(f, "  sandbox {component} ({})", crossing.guest)?;
            for (input, columns) in crossing.reads.iter().enumerate() {
                match input {
                    0 => writeln!(f, "    in: {}", listed(columns))?,
                    _ => writeln!(f, "    in, side input {input}: {}", listed(columns))?,
                }
            }
            writeln!(f, "    out: {}", listed(&crossing.makes))?;
        }
        for (title, plan) in &self.plans {
            writeln!(f, "  {title}")?;
            for line in plan.lines() {
                writeln!(f, "    {line}")?;
            }
        }
        Ok(())
    }
}
