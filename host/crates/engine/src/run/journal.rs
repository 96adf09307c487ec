//! The report while it is being written.

use std::time::Instant;

use airlock_contract::describe_fields;
use airlock_text::{printable, redact};
use chrono::NaiveDate;
use parking_lot::{Mutex, MutexGuard};

use crate::plan::{Plan, Project};
use crate::{ComponentReport, ComponentStatus, Report, RunStatus};

pub(crate) struct Journal {
    report: Mutex<Report>,
    /// The sums of the micro-batches before this one.
    earlier: Mutex<Vec<ComponentReport>>,
    started: Instant,
}

fn safe(text: &str) -> String {
    redact(&printable(text))
}

/// What the pipeline file alone says of a component.
fn blank_report(project: &Project, id: usize) -> ComponentReport {
    let components = &project.pipeline.components;
    let component = &components[id];
    let mut report = ComponentReport::default();
    report.name = component.name.value.clone();
    report.ran_on = "local".into();
    report.component_type = component.component_type.to_string();
    report.module = safe(&component.module.value.to_string());
    let needed = project.graph.links[id].needed(true);
    report.depends_on = needed
        .map(|other| components[other].name.value.clone())
        .collect();
    report.layer = component.layer.as_ref().map(|layer| layer.value.clone());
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
    pub(crate) fn new(project: &Project, date: NaiveDate) -> Self {
        let pipeline = &project.pipeline;
        let mut report = Report::new(&pipeline.name, uuid::Uuid::now_v7().to_string(), date);
        report.version = pipeline.version.clone();
        report.description = pipeline.description.clone();
        report.tags = pipeline.tags.clone();
        report.environment = pipeline.environment.clone();
        report.tenant = project.policy.as_ref().map(|policy| policy.tenant.clone());
        report.micro_batches = pipeline.trigger.map(|_| 1);
        report.components = (0..pipeline.components.len())
            .map(|id| blank_report(project, id))
            .collect();
        Self {
            report: Mutex::new(report),
            earlier: Mutex::default(),
            started: Instant::now(),
        }
    }

    pub(crate) fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock()
    }

    pub(crate) fn update<T>(
        &self,
        number: usize,
        change: impl FnOnce(&mut ComponentReport) -> T,
    ) -> T {
        change(&mut self.report().components[number])
    }

    fn elapsed(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    pub(crate) fn planned(&self, plan: &Plan) {
        for (number, node) in plan.planned() {
            self.update(number, |report| {
                (report.digest, report.signer) = (
                    node.provenance.digest.clone(),
                    node.provenance.signer.clone(),
                );
                (report.schema, report.dataset) = (
                    describe_fields(node.schema.fields()),
                    node.dataset.as_deref().map(safe),
                );
                report.checks = node.checks.blank_reports();
            });
        }
    }

    pub(super) fn next_round(&self, plan: &Plan) {
        self.add_earlier();
        let mut report = self.report();
        (report.date, report.micro_batches) =
            (plan.date, report.micro_batches.map(|count| count + 1));
        *self.earlier.lock() = report.components.clone();
        drop(report);
        for (number, _) in plan.planned() {
            self.reset(number, plan);
            self.update(number, |report| report.duration_ms = 0);
        }
    }

    fn add_earlier(&self) {
        let earlier = std::mem::take(&mut *self.earlier.lock());
        self.report()
            .components
            .iter_mut()
            .zip(earlier)
            .for_each(|(report, earlier)| report.add(earlier));
    }

    pub(super) fn resumed(&self, number: usize) {
        self.update(number, |report| report.status = ComponentStatus::Resumed);
    }

    /// Forgets what an earlier attempt counted.
    pub(super) fn reset(&self, number: usize, plan: &Plan) {
        self.update(number, |report| {
            (
                report.rows_in,
                report.rows_out,
                report.rows_dropped,
                report.rows_quarantined,
            ) = (0, 0, 0, 0);
            report.executors.clear();
            (report.status, report.error, report.checks) = (
                ComponentStatus::Skipped,
                None,
                plan.node_at(number).checks.blank_reports(),
            );
        });
    }

    pub(super) fn start(&self, number: usize) {
        let now = self.elapsed();
        self.update(number, |report| {
            (report.status, report.started_ms) = (ComponentStatus::Running, now)
        });
    }

    /// Stops the component's clock, if that is running.
    pub(super) fn end(&self, number: usize, status: ComponentStatus) {
        let now = self.elapsed();
        self.update(number, |report| {
            if std::mem::replace(&mut report.status, status) == ComponentStatus::Running {
                report.duration_ms = now - report.started_ms;
            }
        });
    }

    pub(super) fn note(&self, number: usize, note: &str) {
        self.update(number, |report| report.note = Some(safe(note)));
    }

    pub(super) fn fail(&self, number: usize, message: &str) {
        self.end(number, ComponentStatus::Failed);
        self.update(number, |report| report.error = Some(safe(message)));
    }

    pub(super) fn fail_run(&self, reason: &dyn std::fmt::Display) {
        self.report()
            .error
            .get_or_insert_with(|| safe(&reason.to_string()));
    }

    pub(crate) fn snapshot(&self) -> Report {
        let mut report = self.report().clone();
        report.total_duration_ms = self.elapsed();
        for running in report
            .components
            .iter_mut()
            .filter(|component| component.status == ComponentStatus::Running)
        {
            running.duration_ms = self.elapsed() - running.started_ms;
        }
        report
    }

    /// Settles the status.
    pub(super) fn close(&self) -> Report {
        let has_committed = !self.earlier.lock().is_empty();
        self.add_earlier();
        let mut report = self.report();
        let done = |component: &ComponentReport| {
            matches!(
                component.status,
                ComponentStatus::Success | ComponentStatus::Resumed
            )
        };
        report.status = match (
            report.errors().is_empty(),
            has_committed
                || report.status == RunStatus::PartialSuccess
                || report
                    .components
                    .iter()
                    .any(|c| c.component_type == "sink" && done(c)),
        ) {
            (true, _) => RunStatus::Success,
            (false, true) => RunStatus::PartialSuccess,
            (false, false) => RunStatus::Failure,
        };
        (report.total_duration_ms, report.quality_score) = (self.elapsed(), report.score());
        report.clone()
    }
}
