//! A scan or a write that several processes share. Only the first of them commits.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Context, Failure, Result, Rows, Workspace};
use arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::commit::{Content, Pending};
use super::data::{DataFiles, Written};
use super::{Stamp, Table};
use crate::load::{TableTarget, columns_of};
use crate::storage::StagingFolder;
use crate::{Division, SharedWrite, Staged};

impl Table {
    /// Its files. An executor may have no policy, so here each is held to ours.
    pub fn divide(&self) -> Result<Division> {
        let piece = |file: deltalake::kernel::LogicalFileView| {
            let path = file.path();
            if path.starts_with('/') || path.contains(":/") || self.location.join(&path).is_err() {
                return Err(Failure::new(format!(
                    "{} has the file {path} outside its folder; run without `--cluster`",
                    self.location
                )));
            }
            Ok((json!(path), file.size() as u64))
        };
        let mut pieces = self
            .snapshot
            .log_data()
            .into_iter()
            .map(piece)
            .collect::<Result<Vec<_>>>()?;
        pieces.sort_by(|(one, _), (other, _)| one.as_str().cmp(&other.as_str()));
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
        if pieces.is_empty() {
            return Ok(airlock_dataflow::empty_source(&self.schema()));
        }
        Ok(Arc::new(
            self.scan_files(
                pieces.iter().filter_map(|path| Some(path.as_str()?.into())),
                workspace,
            )
            .await?,
        ))
    }
}

#[derive(Serialize, Deserialize)]
struct Receipt {
    /// Its folder, on this machine.
    share: Option<String>,
    adds: Vec<deltalake::kernel::Add>,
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
        let (staged, workspace) = (self.layout_now(&input).await?, workspace.clone());
        let content = Content::Files(Written::new(&self.location, None)?);
        Ok(Box::new(Pending {
            target: self.clone(),
            input,
            staged,
            content,
            stamp,
            workspace,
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
            .layout_now(&columns_of(rows.schema(), self.load_type))
            .await?;
        let files = DataFiles::of(
            Written::new(&self.location, within)?,
            &layout.schema,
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
