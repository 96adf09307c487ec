//! A scan or a write that several processes share. Only the first of them commits.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Context, Failure, Result, Rows, Workspace};
use arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use uuid::Uuid;

use super::actions::{DeletionVector, FileAction, is_absolute, locate};
use super::commit::{Content, Pending};
use super::data::{DataFiles, Written};
use super::{Stamp, Table};
use crate::load::{TableTarget, columns_of};
use crate::storage::StagingFolder;
use crate::{Division, SharedWrite, Staged};

impl Table {
    /// Its files. An executor may have no policy, so here each is held to ours.
    pub fn divide(&self) -> Result<Division> {
        let mut pieces = Vec::new();
        for file in self.files.iter() {
            let vector = file
                .deletion_vector
                .as_ref()
                .map(DeletionVector::uri)
                .transpose()?
                .flatten();
            let mut paths = [&file.path].into_iter().chain(&vector);
            if let Some(path) =
                paths.find(|path| is_absolute(path) || locate(&self.location, path).is_err())
            {
                return Err(Failure::new(format!(
                    "{} has the file {path} outside its folder; run without `--cluster`",
                    self.location
                )));
            }
            pieces.push((json!(file.path), file.size.unwrap_or_default()));
        }
        Ok(Division {
            common: Json::Null,
            pieces,
        })
    }

    /// The rows of some pieces of its division.
    pub async fn scan_pieces(
        &self,
        pieces: &[Json],
        workspace: &Workspace,
    ) -> Result<Arc<dyn BatchSource>> {
        let paths: HashSet<&str> = pieces.iter().filter_map(Json::as_str).collect();
        let files = self
            .files
            .iter()
            .filter(|file| paths.contains(file.path.as_str()));
        let files = Vec::from_iter(files.cloned());
        if files.len() != paths.len() {
            return Err(Failure::new(format!(
                "{} lacks a file that the client has seen in it",
                self.location
            )));
        }
        Ok(Arc::new(self.scan_files(files, workspace)))
    }
}

/// All processes of a run have the same time, and so give a new column the same physical name.
fn shared_write_id(workspace: &Workspace) -> Uuid {
    Uuid::from_u64_pair(workspace.now().timestamp_micros() as u64, 0)
}

#[derive(Serialize, Deserialize)]
struct Receipt {
    /// Its folder, on this machine.
    share: Option<String>,
    adds: Vec<FileAction>,
    rows: u64,
}

impl TableTarget {
    /// Starts a write of `input` whose data files others make. It is not for a merge.
    pub async fn share(
        &self,
        input: &Schema,
        stamp: Stamp,
        workspace: &Workspace,
    ) -> Result<Box<dyn SharedWrite>> {
        let input = columns_of(input, self.load_type);
        let write_id = shared_write_id(workspace);
        let staged = self.layout_now(&input, write_id).await?;
        let content = Content::Files(Written::new(&self.location, None)?);
        Ok(Box::new(Pending {
            target: self.clone(),
            input,
            write_id,
            staged,
            content,
            stamp,
            workspace: workspace.clone(),
        }))
    }

    /// Writes `rows` for the shared write whose folder is `within`, and gives the receipt.
    pub async fn write_share(
        &self,
        within: Option<&Path>,
        rows: Rows,
        workspace: &Workspace,
    ) -> Result<Json> {
        let layout = self
            .layout_now(
                &columns_of(rows.schema(), self.load_type),
                shared_write_id(workspace),
            )
            .await?;
        let files = DataFiles::of(
            Written::new(&self.location, within)?,
            layout.schema(),
            &layout,
            workspace,
        )?;
        let Written {
            staging,
            adds,
            rows,
            ..
        } = files.write_all(rows).await?;
        Ok(json!(Receipt {
            share: staging.as_deref().map(StagingFolder::share_name),
            adds,
            rows
        }))
    }
}

impl SharedWrite for Pending {
    fn folder(&self) -> Option<PathBuf> {
        let Content::Files(written) = &self.content else {
            return None;
        };
        Some(written.staging.as_ref()?.path().to_owned())
    }

    fn gather(mut self: Box<Self>, receipts: Vec<Json>) -> Result<Box<dyn Staged>> {
        if let Content::Files(written) = &mut self.content {
            for receipt in receipts {
                let Receipt { share, adds, rows } =
                    serde_json::from_value(receipt).at("a receipt")?;
                written
                    .staging
                    .iter()
                    .zip(share)
                    .try_for_each(|(staging, share)| staging.adopt(&share, "").map(drop))?;
                written.adds.extend(adds);
                written.rows += rows;
            }
        }
        Ok(self)
    }
}
