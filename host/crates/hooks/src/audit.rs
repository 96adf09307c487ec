//! Audit trails: every event, as a line of a JSON Lines file.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_dataflow::{Context, Result, blocking};
use airlock_hocon::Keys;
use airlock_pipeline::Access;
use airlock_project::{Project, Supervisor, Tables};
use airlock_report::Report;
use serde_json::{Value as Json, json};

use super::read::Reading;
use super::{Event, Listener, Notice, Subject, Undelivered};

const FORMAT: u32 = 1;

/// The one that the pipeline names.
struct OwnTrail {
    path: String,
    tables: Arc<Tables>,
}

/// The one that the policy requires. It lies where the tenant cannot write.
struct RequiredTrail {
    path: PathBuf,
    supervisor: Option<Arc<dyn Supervisor>>,
}

pub(crate) fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let tables = &reading.run.project.tables;
    let path = keys.required("audit_trail_path", |value| {
        let path = value.string()?;
        tables
            .storage
            .local_path(&path, Access::Write)
            .map(|_| path)
            .map_err(|failure| value.fault(failure))
    });
    Some(Box::new(OwnTrail {
        path: path?,
        tables: Arc::clone(tables),
    }))
}

pub(crate) fn required(project: &Project) -> Option<Box<dyn Listener>> {
    Some(Box::new(RequiredTrail {
        path: project.policy.as_ref()?.require.audit_trail.clone()?,
        supervisor: project.supervisor.clone(),
    }))
}

fn entry_of(notice: &Notice) -> Json {
    let mut entry = notice.payload();
    entry["format"] = FORMAT.into();
    if let Some(component) = notice.component() {
        entry["module"] = json!(component.module);
        entry["digest"] = json!(component.digest);
        entry["signer"] = json!(component.signer);
        entry["dataset"] = json!(component.dataset);
        if !component.functions.is_empty() {
            entry["functions"] = json!(component.functions);
        }
    }
    entry
}

/// The last entry of the run of `report`.
pub fn closing_audit_entry(report: Report) -> Json {
    entry_of(&Notice::new(Event::PipelineEnd, Subject::Run, report))
}

/// Appends `entry` to the trail at `path`, durably. It blocks.
pub fn append_audit_entry(path: &Path, entry: &Json) -> Result<()> {
    path.parent().map(std::fs::create_dir_all).transpose()?;
    let mut file = std::fs::File::options()
        .create(true)
        .append(true)
        .open(path)?;
    // One write, so that the lines of two runs do not mix.
    file.write_all(format!("{entry}\n").as_bytes())?;
    Ok(file.sync_data()?)
}

#[async_trait::async_trait]
impl Listener for OwnTrail {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let entry = entry_of(notice);
        let path = self.tables.storage.local_path(&self.path, Access::Write)?;
        let appended = blocking(move || append_audit_entry(&path, &entry));
        Ok(appended.await.at(&self.path)?)
    }
}

#[async_trait::async_trait]
impl Listener for RequiredTrail {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let entry = entry_of(notice);
        let path = self.path.clone();
        let supervisor = self.supervisor.clone();
        let appended = blocking(move || match supervisor {
            Some(supervisor) => supervisor.audit(entry),
            None => append_audit_entry(&path, &entry),
        });
        Ok(appended.await.at(self.path.display())?)
    }
}
