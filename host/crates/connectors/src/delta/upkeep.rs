//! `host table optimize`, `vacuum` and `restore`.

use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Context, Failure, Result, Workspace};
use deltalake::operations::optimize::OptimizeType;
use deltalake::operations::vacuum::VacuumMode;

use super::Table;

const DEFAULT_RETENTION: Duration = Duration::from_secs(7 * 86_400);

/// What a vacuum deleted, or would.
#[derive(Debug)]
#[non_exhaustive]
pub struct Vacuumed {
    /// Paths within the table.
    pub files: Vec<String>,
}

impl Table {
    /// Joins small files, or with `zorder_by` clusters all by those columns. Gives how many files were removed and added.
    pub async fn optimize(
        &self,
        zorder_by: &[String],
        workspace: &Workspace,
    ) -> Result<(u64, u64)> {
        let kind = if zorder_by.is_empty() {
            OptimizeType::Compact
        } else {
            OptimizeType::ZOrder(zorder_by.to_vec())
        };
        let session = Arc::new(self.session(workspace.session()?).state());
        let (_, done) = self
            .delta
            .clone()
            .optimize()
            .with_type(kind)
            .with_session_state(session)
            .await
            .at(&self.location)?;
        Ok((done.num_files_removed, done.num_files_added))
    }

    /// Deletes the files that no version within `retention` needs, and those that failed writes left.
    ///
    /// A retention shorter than the table's own takes `force`, as a reader or a writer may still need those files.
    pub async fn vacuum(
        &self,
        retention: Option<Duration>,
        force: bool,
        dry_run: bool,
    ) -> Result<Vacuumed> {
        let own = self
            .snapshot
            .table_properties()
            .deleted_file_retention_duration
            .unwrap_or(DEFAULT_RETENTION);
        let retention = retention.unwrap_or(own);
        if retention < own && !force && !dry_run {
            let own = airlock_hocon::format_duration(own);
            return Err(Failure::new(format!(
                "{} keeps old files for {own}; with less, a running job may lose its files. Add --force to do it",
                self.location
            )));
        }
        let vacuum = self
            .delta
            .clone()
            .vacuum()
            .with_retention_period(chrono::Duration::from_std(retention).at(&self.location)?);
        let (_, done) = vacuum
            .with_mode(VacuumMode::Full)
            .with_enforce_retention_duration(false)
            .with_dry_run(dry_run)
            .await
            .at(&self.location)?;
        Ok(Vacuumed {
            files: done.files_deleted,
        })
    }

    /// Commits the rows of `version` as a new version, and gives its number.
    pub async fn restore(&self, version: u64) -> Result<u64> {
        if self.at_version(version).await?.version() == self.version() {
            return Err(Failure::new(format!(
                "version {version} is the newest of {} already",
                self.location
            )));
        }
        let (restored, _) = self
            .delta
            .clone()
            .restore()
            .with_version_to_restore(version)
            .await
            .at(&self.location)?;
        Ok(restored.version().unwrap_or_default())
    }
}
