//! The report while it is being written.

use std::time::Instant;

use airlock_contract::describe_fields;
use airlock_text::{printable, redact};
use chrono::{NaiveDate, Utc};
use parking_lot::{Mutex, MutexGuard};

use crate::plan::{Plan, Project};
use crate::{ComponentReport, ComponentStatus, Report, RunStatus};

const REPORT_FORMAT: u32 = 1;

pub(crate) struct Journal {
    report: Mutex<Report>,
    /// The sums of the micro-batches before this one.
    earlier: Mutex<Vec<ComponentReport>>,
    started: Instant,
}

fn safe(text: &str) -> String {
    redact(&printable(text))
}

impl Journal {
    pub(crate) fn new(project: &Project, date: NaiveDate) -> Self {
        let pipeline = &project.pipeline;
        let component =
            |(number, component): (usize, &airlock_pipeline::Component)| ComponentReport {
                name: component.name.value.clone(),
                ran_on: "local".into(),
                component_type: component.component_type.to_string(),
                module: safe(&component.module.value.to_string()),
                depends_on: project.graph.links[number]
                    .needed(true)
                    .map(|other| pipeline.components[other].name.value.clone())
                    .collect(),
                layer: component.layer.as_ref().map(|layer| layer.value.clone()),
                description: component.description.clone(),
                tags: component.tags.clone(),
                note: project.is_off(number).then(|| {
                    if component.enabled {
                        "it depends on a disabled component"
                    } else {
                        "it is disabled"
                    }
                    .into()
                }),
                input_schema: component
                    .input_schema
                    .as_ref()
                    .map(|contract| describe_fields(&contract.value.fields)),
                output_schema: component
                    .output_schema
                    .as_ref()
                    .map(|contract| describe_fields(&contract.value.fields)),
                ..ComponentReport::default()
            };
        let report = Report {
            format: REPORT_FORMAT,
            pipeline: pipeline.name.clone(),
            run_id: uuid::Uuid::now_v7().to_string(),
            status: RunStatus::Success,
            total_duration_ms: 0,
            version: pipeline.version.clone(),
            description: pipeline.description.clone(),
            tags: pipeline.tags.clone(),
            environment: pipeline.environment.clone(),
            tenant: project.policy.as_ref().map(|policy| policy.tenant.clone()),
            date,
            started_at: Utc::now(),
            error: None,
            quality_score: None,
            micro_batches: pipeline.trigger.map(|_| 1),
            components: pipeline
                .components
                .iter()
                .enumerate()
                .map(component)
                .collect(),
            history: Vec::new(),
        };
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
