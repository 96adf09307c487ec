//! Which files a target has.
//!
//! Format 1: `_airlock/<source's hash>/<number>.json` in the table holds
//! `{format, files: {name: size}}`. A name is a file's path from the pipeline's folder, so that the
//! folder can be moved, or else its address. A ingested is written before the commit, whose mark
//! names it; so one that no commit names does not count.

use std::collections::BTreeMap;
use std::path::Path;

use airlock_connectors::FoundFile;
use airlock_dataflow::{Context, Failure, Result};
use airlock_step::Position;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// A ingested's number is that of its load, and then these many random bits, so that rival writers'
/// differ.
const RANDOM_BITS: u32 = 24;

#[derive(Serialize, Deserialize)]
struct IngestedFiles {
    format: u32,
    files: BTreeMap<String, u64>,
}

/// Those of `found` that the target does not have. They are noted as had.
pub(crate) async fn new_files(
    position: &mut Position<'_>,
    mut found: Vec<FoundFile>,
    home: &Path,
) -> Result<Vec<FoundFile>> {
    let folder = position.marks.folder()?;
    let last = position.get("files").await?;
    let file = |number: i64| folder.join(&format!("{number}.json"));
    let mut ingested = IngestedFiles {
        format: FORMAT,
        files: BTreeMap::new(),
    };
    if let Some(file) = last.map(file).transpose()? {
        ingested = serde_json::from_slice(&file.read().await?).at(&file)?;
        if ingested.format > FORMAT {
            return Err(Failure::new(format!(
                "{file} has format {}, which needs a newer Airlock",
                ingested.format
            )));
        }
    }
    let size_read = |file: &FoundFile| ingested.files.get(&stored_name(file, home)).copied();
    if let Some(changed) = found
        .iter()
        .find(|file| size_read(file).is_some_and(|size| size != file.size))
    {
        let advice =
            "a file should get its name once it is whole. Move it away, or run with --full-refresh";
        return Err(Failure::new(format!(
            "{} has changed since it was read; {advice}",
            changed.location
        )));
    }
    // One that is still empty has only just been opened by its writer.
    found.retain(|file| size_read(file).is_none() && file.size > 0);
    if position.is_glance || (found.is_empty() && last.is_some()) {
        return Ok(found);
    }
    ingested.files.extend(
        found
            .iter()
            .map(|file| (stored_name(file, home), file.size)),
    );
    let load = last.unwrap_or(0) >> RANDOM_BITS;
    let number = (load + 1) << RANDOM_BITS | i64::from(rand::random::<u32>() >> (32 - RANDOM_BITS));
    file(number)?
        .write(serde_json::to_vec(&ingested).at(&folder)?.into())
        .await?;
    for (name, ..) in folder.entries(None).await? {
        if name
            .trim_end_matches(".json")
            .parse()
            .is_ok_and(|other: i64| other >> RANDOM_BITS < load)
        {
            folder.join(&name)?.delete().await?;
        }
    }
    position.marks.set("files", number).await.map(|()| found)
}

/// Relative to the pipeline's folder if it lies there, so that the folder can be moved.
fn stored_name(file: &FoundFile, home: &Path) -> String {
    let address = file.location.address();
    match Path::new(&address).strip_prefix(home) {
        Ok(within) => within.display().to_string(),
        Err(_) => address,
    }
}
