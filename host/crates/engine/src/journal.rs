//! The report while it is being written.

use std::sync::Arc;
use std::time::{Duration, Instant};

use airlock_contract::describe_fields;
use airlock_dataflow::Failure;
use airlock_hocon::Faults;
use airlock_pipeline::ComponentType;
use airlock_project::{ComponentId, DatasetKind, Project};
use airlock_report::{CheckReport, ComponentReport, ComponentStatus, Report, RunStatus};
use airlock_step::Findings;
use airlock_text::{printable, redact};
use chrono::NaiveDate;
use parking_lot::{Mutex, MutexGuard};

/// Faults of a refused run that its report holds.
const MOST_FAULTS: usize = 100;

pub(crate) struct Journal {
    project: Arc<Project>,
    report: Mutex<Report>,
    /// The sums of the micro-batches before this one.
    earlier: Mutex<Vec<ComponentReport>>,
    started: Instant,
}

/// `text` as a report may hold it.
pub(crate) fn safe(text: &str) -> String {
    redact(&printable(text))
}

/// What the pipeline file alone says of a component.
fn blank_report(project: &Project, id: ComponentId) -> ComponentReport {
    let component = project.component(id);
    let mut report = ComponentReport::default();
    report.name = component.name.value.clone();
    report.ran_on = "local".into();
    report.component_type = component.component_type.to_string();
    report.module = safe(&component.module.value.to_string());
    let needed = project.graph.links[id].needed(true);
    report.depends_on = needed.map(|other| project.name(other).to_owned()).collect();
    let mut datasets = project.graph.datasets[id].iter();
    let table = datasets.find(|dataset| {
        matches!(
            dataset.kind,
            DatasetKind::NamedTable | DatasetKind::Database
        )
    });
    let names_one = component.config.get("sql").is_none()
        && component.component_type != ComponentType::Transformation;
    report.table = table
        .filter(|table| names_one && !table.name.is_empty())
        .map(|table| safe(&table.name));
    report.layer = project.layer(id).map(str::to_owned);
    report.description = component.description.clone();
    report.tags = component.tags.clone();
    if !component.enabled {
        report.note = Some("it is disabled".into());
    } else if project.is_off(id) {
        report.note = Some("it depends on a disabled component".into());
    }
    report.input_schema = component
        .input_schema
        .as_ref()
        .map(|contract| describe_fields(&contract.value.fields));
    report.output_schema = component
        .output_schema
        .as_ref()
        .map(|contract| describe_fields(&contract.value.fields));
    report
}

impl Journal {
    pub(crate) fn new(project: &Arc<Project>, date: NaiveDate) -> Arc<Self> {
        let pipeline = &project.pipeline;
        let mut report = Report::new(&pipeline.name, uuid::Uuid::now_v7().to_string(), date);
        report.version = pipeline.version.clone();
        report.description = pipeline.description.clone();
        report.tags = pipeline.tags.clone();
        report.environment = pipeline.environment.clone();
        report.tenant = project.policy.as_ref().map(|policy| policy.tenant.clone());
        report.micro_batches = pipeline.trigger.map(|_| 1);
        report.components = project.ids().map(|id| blank_report(project, id)).collect();
        Arc::new(Self {
            project: Arc::clone(project),
            report: Mutex::new(report),
            earlier: Mutex::default(),
            started: Instant::now(),
        })
    }

    /// That of a run which another process has taken as far as `report`.
    pub(crate) fn continuing(project: &Arc<Project>, mut report: Report) -> Self {
        // Components are found by their index, and the file may have changed since.
        let known = std::mem::take(&mut report.components);
        for id in project.ids() {
            let same = known.iter().find(|other| other.name == project.name(id));
            let component = same.cloned().unwrap_or_else(|| blank_report(project, id));
            report.components.push(component);
        }
        let took = Duration::from_millis(report.total_duration_ms);
        let now = Instant::now();
        Self {
            project: Arc::clone(project),
            report: Mutex::new(report),
            earlier: Mutex::default(),
            started: now.checked_sub(took).unwrap_or(now),
        }
    }

    pub(crate) fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock()
    }

    pub(crate) fn run_id(&self) -> String {
        self.report().run_id.clone()
    }

    pub(crate) fn update<T>(
        &self,
        id: ComponentId,
        change: impl FnOnce(&mut ComponentReport) -> T,
    ) -> T {
        change(&mut self.report().components[id.index()])
    }

    pub(crate) fn status(&self, id: ComponentId) -> ComponentStatus {
        self.update(id, |report| report.status)
    }

    fn elapsed(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// Puts the counts so far aside, for a micro-batch of the `planned` components.
    pub(crate) fn next_round(&self, date: NaiveDate, planned: impl Iterator<Item = ComponentId>) {
        self.add_earlier();
        let mut report = self.report();
        report.date = date;
        report.micro_batches = report.micro_batches.map(|count| count + 1);
        *self.earlier.lock() = report.components.clone();
        drop(report);
        for id in planned {
            self.reset(id);
            self.update(id, |report| report.duration_ms = 0);
        }
    }

    fn add_earlier(&self) {
        let earlier = std::mem::take(&mut *self.earlier.lock());
        for (report, earlier) in self.report().components.iter_mut().zip(earlier) {
            report.add(earlier);
        }
    }

    /// Forgets all that a run which is taken back has noted of these `components`.
    pub(crate) fn start_over(&self, components: impl Iterator<Item = ComponentId>) {
        for id in components {
            self.update(id, |report| *report = blank_report(&self.project, id));
        }
    }

    /// Forgets what an earlier attempt counted.
    pub(crate) fn reset(&self, id: ComponentId) {
        self.update(id, |report| {
            report.rows_in = 0;
            report.rows_out = 0;
            report.rows_dropped = 0;
            report.rows_quarantined = 0;
            report.executors.clear();
            report.status = ComponentStatus::Skipped;
            report.error = None;
            report.error_kind = None;
            for check in &mut report.checks {
                *check = CheckReport::new(&check.check_type, &check.description, &check.on_fail);
            }
        });
    }

    pub(crate) fn start(&self, id: ComponentId) {
        let now = self.elapsed();
        self.update(id, |report| {
            report.status = ComponentStatus::Running;
            report.started_ms = now;
        });
    }

    /// Stops the component's clock, if that is running. A failure stays, as a source that several
    /// stages scan may well succeed in another.
    pub(crate) fn end(&self, id: ComponentId, status: ComponentStatus) {
        let mut report = self.report();
        if report.components[id.index()].status == ComponentStatus::Running {
            self.bring_up_to_date(&mut report, id);
        }
        let own = &mut report.components[id.index()];
        if own.status != ComponentStatus::Failed {
            own.status = status;
        }
    }

    fn bring_up_to_date(&self, report: &mut Report, id: ComponentId) {
        self.sum_inputs(report, id);
        let own = &mut report.components[id.index()];
        own.duration_ms = self.elapsed() - own.started_ms;
    }

    /// An input that was read twice, or in part, counts as what its maker made.
    pub(crate) fn count_inputs(&self, id: ComponentId) {
        self.sum_inputs(&mut self.report(), id);
    }

    fn sum_inputs(&self, report: &mut Report, id: ComponentId) {
        let inputs = &self.project.graph.links[id].inputs;
        if !inputs.is_empty() {
            let made = inputs
                .iter()
                .map(|input| report.components[input.index()].rows_out);
            report.components[id.index()].rows_in = made.sum();
        }
    }

    /// Notes what the component reads or writes outside the pipeline.
    pub(crate) fn note_datasets(&self, id: ComponentId, findings: &Findings) {
        self.update(id, |report| {
            report.dataset = findings.dataset.as_deref().map(safe);
            report.table = findings.table.as_deref().map(safe);
            report.lineage = findings.lineage.clone();
        });
    }

    pub(crate) fn note(&self, id: ComponentId, note: &str) {
        self.update(id, |report| report.note = Some(safe(note)));
    }

    pub(crate) fn fail(&self, id: ComponentId, failure: &Failure) {
        self.end(id, ComponentStatus::Failed);
        let kind = serde_json::json!(failure.kind);
        self.update(id, |report| {
            report.error = Some(safe(&failure.message));
            report.error_kind = kind.as_str().map(str::to_owned);
        });
    }

    /// Notes each of `faults` as its component's failure, or else as the run's, and gives them
    /// back.
    pub(crate) fn note_refusal(&self, faults: Faults) -> Faults {
        let faults = faults.take();
        let mut report = self.report();
        for fault in faults.iter().take(MOST_FAULTS) {
            let text = safe(&fault.to_string());
            let owned = report
                .components
                .iter()
                .enumerate()
                .find_map(|(index, component)| {
                    Some((
                        index,
                        text.strip_prefix(&format!("component `{}`: ", component.name))?,
                    ))
                });
            let (error, text) = match owned {
                Some((index, text)) => {
                    let component = &mut report.components[index];
                    component.status = ComponentStatus::Failed;
                    component.error_kind = Some("other".into());
                    (&mut component.error, text)
                }
                None => (&mut report.error, text.as_str()),
            };
            *error = Some(
                error
                    .take()
                    .map_or_else(|| text.to_owned(), |earlier| format!("{earlier}\n{text}")),
            );
        }
        report.status = RunStatus::Failure;
        let refusal = Faults::default();
        faults.into_iter().for_each(|fault| refusal.push(fault));
        refusal
    }

    pub(crate) fn fail_run(&self, reason: &dyn std::fmt::Display) {
        self.report()
            .error
            .get_or_insert_with(|| safe(&reason.to_string()));
    }

    /// The report as it stands.
    pub(crate) fn snapshot(&self) -> Report {
        let mut report = self.report().clone();
        report.total_duration_ms = self.elapsed();
        for id in self.project.ids() {
            if report.components[id.index()].status == ComponentStatus::Running {
                self.bring_up_to_date(&mut report, id);
            }
        }
        report.redacted()
    }

    /// Leaves the report as it stands with the supervisor, if there is one.
    pub(crate) fn publish(&self) {
        if let Some(supervisor) = &self.project.supervisor {
            supervisor.progress(&self.snapshot());
        }
    }

    /// Settles the status.
    pub(crate) fn close(&self) -> Report {
        let had_earlier_rounds = !self.earlier.lock().is_empty();
        self.add_earlier();
        let mut report = self.report();
        let has_committed = had_earlier_rounds
            || report.status == RunStatus::PartialSuccess
            || report.components.iter().any(is_committed_sink);
        report.status = if report.errors().is_empty() {
            RunStatus::Success
        } else if has_committed {
            RunStatus::PartialSuccess
        } else {
            RunStatus::Failure
        };
        report.total_duration_ms = self.elapsed();
        report.quality_score = report.score();
        report.clone().redacted()
    }
}

fn is_committed_sink(component: &ComponentReport) -> bool {
    component.component_type == "sink"
        && matches!(
            component.status,
            ComponentStatus::Success | ComponentStatus::Resumed
        )
}
