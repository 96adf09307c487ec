use std::io::Write;
use std::sync::Arc;

use airlock_dataflow::{Context, Result, blocking};
use airlock_hocon::Keys;
use airlock_pipeline::Access;
use airlock_project::Tables;
use serde_json::json;

use super::read::Reading;
use super::{Listener, Notice};

const FORMAT: u32 = 1;

/// Appends every event to a JSON Lines file.
struct Audit(String, Arc<Tables>);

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
    Some(Box::new(Audit(path?, Arc::clone(tables))))
}

#[async_trait::async_trait]
impl Listener for Audit {
    async fn hear(&self, notice: &Notice) -> Result<()> {
        let mut entry = notice.payload();
        entry["format"] = FORMAT.into();
        if let Some(component) = notice.component() {
            (
                entry["module"],
                entry["digest"],
                entry["signer"],
                entry["dataset"],
            ) = (
                json!(component.module),
                json!(component.digest),
                json!(component.signer),
                json!(component.dataset),
            );
            if !component.functions.is_empty() {
                entry["functions"] = json!(component.functions);
            }
        }
        let path = self.1.storage.local_path(&self.0, Access::Write)?;
        let appended = blocking(move || {
            path.parent().map(std::fs::create_dir_all).transpose()?;
            let mut file = std::fs::File::options()
                .create(true)
                .append(true)
                .open(path)?;
            // One write, so that the lines of two runs do not mix.
            file.write_all(format!("{entry}\n").as_bytes())?;
            Ok(file.sync_data()?)
        });
        appended.await.at(&self.0)
    }
}
