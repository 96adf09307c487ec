//! The numbers that a target keeps in its own commits.
//!
//! Format 1 of the `txn` actions, under `airlock/1/<pipeline>/<sink>/`: `at` is the target's own
//! version, and `inputs` a hash of all that the result depends on beside the sources. `shared`,
//! which may be missing, is 1 if others write the target too. Under `<source>/`, `table` is a hash
//! of what it reads, and how far that is read is `version` of a table, `cursor` of a database,
//! `offset/<partition>` of a topic (the next to read), or `files`, the number of a ledger. A source
//! may add marks by which it knows its data again, such as `topic_id`; any of those may be missing.

use std::collections::HashMap;

use airlock_connectors::Location;
use airlock_connectors::delta::{Mark, Table};
use airlock_dataflow::Result;
use airlock_step::SourceMarks;

use super::design::Design;
use super::load::watermark_is_lost;
use crate::plan::Plan;

/// A number that a `txn` action can hold.
pub(super) fn hashed(text: &str) -> i64 {
    i64::from_str_radix(
        &airlock_sandbox::digest_of(text.as_bytes())["sha256:".len()..][..15],
        16,
    )
    .unwrap_or_default()
}

pub(super) struct Marks {
    prefix: String,
    location: Location,
    pub(super) existing: Option<Table>,
    /// Each look-up reads the log.
    found: HashMap<String, Option<i64>>,
    /// What is to be committed.
    noted: Vec<Mark>,
}

impl Marks {
    pub(super) async fn of(plan: &Plan, design: &Design) -> Result<Self> {
        let prefix = format!(
            "airlock/1/{}/{}",
            plan.project().pipeline.name,
            plan.name(design.sink)
        );
        let location = &design.target.location;
        let existing = Table::find(location).await?;
        Ok(Self {
            prefix,
            location: location.clone(),
            existing,
            found: HashMap::new(),
            noted: Vec::new(),
        })
    }

    pub(super) async fn get(&mut self, name: &str) -> Result<Option<i64>> {
        if let Some(table) = self
            .existing
            .as_ref()
            .filter(|_| !self.found.contains_key(name))
        {
            self.found.insert(
                name.into(),
                table.mark(&format!("{}/{name}", self.prefix)).await?,
            );
        }
        Ok(self.found.get(name).copied().flatten())
    }

    /// Notes a mark to commit, and gives what it is now.
    pub(super) async fn swap(&mut self, name: &str, value: Option<i64>) -> Result<Option<i64>> {
        let expected = self.get(name).await?;
        self.noted.push(Mark {
            id: format!("{}/{name}", self.prefix),
            expected,
            value,
        });
        Ok(expected)
    }

    /// What to commit. Each mark that was read is written again, so that all expire together if the
    /// table lets marks expire.
    pub(super) fn finish(mut self) -> Vec<Mark> {
        let mut unchanged =
            Vec::from_iter(self.found.into_iter().filter(|(_, value)| value.is_some()));
        unchanged.sort();
        for (name, value) in unchanged {
            let id = format!("{}/{name}", self.prefix);
            if self.noted.iter().all(|mark| mark.id != id) {
                self.noted.push(Mark {
                    id,
                    expected: value,
                    value,
                });
            }
        }
        self.noted
    }

    /// For a target in which no watermark was found, and which is not to start over.
    pub(super) async fn check_first_load(&self, plan: &Plan, design: &Design) -> Result<()> {
        let Some(table) = self.existing.as_ref().filter(|table| table.has_files()) else {
            return Ok(());
        };
        if table.may_have_lost_marks().await? {
            return Err(watermark_is_lost(
                "the table has rows and none, and its delta.setTransactionRetentionDuration lets \
                 watermarks expire",
            ));
        }
        if design.appends() {
            tracing::warn!(
                "{}: the table has rows, but no watermark of this pipeline and sink; the whole \
                 source is appended",
                plan.name(design.sink)
            );
        }
        Ok(())
    }
}

/// Those under one source's name.
pub(super) struct MarksOfSource<'a> {
    pub(super) marks: &'a mut Marks,
    pub(super) source: &'a str,
}

#[async_trait::async_trait]
impl SourceMarks for MarksOfSource<'_> {
    async fn get(&mut self, name: &str) -> Result<Option<i64>> {
        self.marks.get(&format!("{}/{name}", self.source)).await
    }

    async fn set(&mut self, name: &str, value: i64) -> Result<()> {
        self.marks
            .swap(&format!("{}/{name}", self.source), Some(value))
            .await?;
        Ok(())
    }

    /// Delta's tools leave it alone, as it starts with `_`.
    fn folder(&self) -> Result<Location> {
        let hash = hashed(&format!("{}/{}", self.marks.prefix, self.source));
        self.marks.location.join(&format!("_airlock/{hash:015x}"))
    }
}
