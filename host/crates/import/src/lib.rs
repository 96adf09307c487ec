//! Turns YAML ingestion jobs into an Airlock pipeline.
//!
//! Each job is a file with a `source` and a `target`, such as `raw_to_discovery.yaml`. [`import`]
//! makes a source, a `builtin:columns` and a sink of each, and says what it could not carry over.

mod error;
mod hocon;
mod job;
mod yaml;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::{Value as Json, json};

pub use self::error::Error;
use self::error::Reason;
use self::job::Job;

/// The zone in which such jobs read timestamps that name none.
const DEFAULT_ZONE: &str = "Asia/Bangkok";

/// A pipeline, and how it differs from the jobs that it was made of.
#[non_exhaustive]
pub struct Imported {
    /// The text of the pipeline file.
    pub pipeline: String,
    /// What was left out or changed. The text has them as comments.
    pub notes: Vec<String>,
}

/// One pipeline for all the jobs in `files`.
pub fn import(files: &[PathBuf]) -> Result<Imported, Error> {
    let mut jobs: Vec<Job> = Vec::new();
    let mut notes = Vec::new();
    for file in files {
        let job = read_job(file, &jobs).map_err(|reason| Error {
            file: file.clone(),
            reason,
        })?;
        notes.extend(
            job.notes
                .iter()
                .map(|note| format!("{}: {note}", file.display())),
        );
        jobs.push(job);
    }
    let components: Json = jobs.iter().flat_map(|job| job.components.clone()).collect();
    let variables = hocon::variables(&components);
    let buckets: BTreeSet<&String> = jobs.iter().flat_map(|job| &job.buckets).collect();

    let mut settings = String::new();
    for variable in &variables {
        let last_part = variable.rsplit('.').next().unwrap_or_default();
        settings += &format!("{variable}: {}\n", json!(last_part));
        notes.push(match buckets.contains(variable) {
            true => format!("`{variable}` is the folder `{last_part}` beside the pipeline; for a bucket, set it to \"gs://NAME\""),
            false => format!("`{variable}` has no value in these files; set it in the pipeline, or with --set"),
        });
    }
    let mut pipeline =
        String::from("# Run it with `--date`, which chooses the files and rows of one day.\n");
    for note in &notes {
        pipeline += &format!("# {}\n", note.replace(char::is_control, " "));
    }
    let name = jobs.last().map_or("imported", |job| &job.table);
    pipeline += &format!(
        "name: {}\ntimezone: {}\n{settings}\n",
        json!(name),
        json!(DEFAULT_ZONE)
    );
    pipeline += &format!("components: {}\n", hocon::text(&components, 0));
    Ok(Imported { pipeline, notes })
}

fn read_job(file: &Path, earlier: &[Job]) -> Result<Job, Reason> {
    let job = Job::read(yaml::read(file)?)?;
    if earlier.iter().any(|other| other.name == job.name) {
        return Err(Reason::RepeatedName(job.name));
    }
    Ok(job)
}
