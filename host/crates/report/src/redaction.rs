//! Removing secrets from a report, before it goes to a file, a hook or a table.

use airlock_text::redact;
use serde_json::Value as Json;

use crate::{ComponentReport, Report};

/// Removes secrets from every text in `json`. Keys are ours, and stay.
pub fn redact_json(json: &mut Json) {
    match json {
        Json::String(text) => *text = redact(text),
        Json::Array(items) => items.iter_mut().for_each(redact_json),
        Json::Object(members) => members.values_mut().for_each(redact_json),
        _ => {}
    }
}

fn redact_all<'a>(texts: impl IntoIterator<Item = &'a mut String>) {
    for text in texts {
        *text = redact(text);
    }
}

impl Report {
    /// The same without secrets. Its names stay, as a name that holds a secret is refused.
    pub fn redacted(mut self) -> Self {
        // Every field is named, so that a new one cannot be forgotten.
        let Self {
            version,
            description,
            tags,
            environment,
            error,
            components,
            days,
            days_not_run: _,
            format: _,
            pipeline: _,
            run_id: _,
            status: _,
            total_duration_ms: _,
            tenant: _,
            date: _,
            started_at: _,
            quality_score: _,
            micro_batches: _,
            unresolved: _,
            history: _,
        } = &mut self;
        redact_all(
            [version, description, environment, error]
                .into_iter()
                .flatten(),
        );
        redact_all(tags);
        components.iter_mut().for_each(ComponentReport::redact);
        *days = std::mem::take(days)
            .into_iter()
            .map(Self::redacted)
            .collect();
        self
    }
}

impl ComponentReport {
    fn redact(&mut self) {
        let Self {
            why_local,
            error,
            note,
            layer,
            description,
            dataset,
            table,
            lineage,
            module,
            tags,
            schema,
            input_schema,
            output_schema,
            checks,
            functions,
            name: _,
            status: _,
            rows_in: _,
            rows_expected: _,
            rows_out: _,
            rows_dropped: _,
            rows_quarantined: _,
            attempts: _,
            duration_ms: _,
            started_ms: _,
            ran_on: _,
            executors: _,
            error_kind: _,
            component_type: _,
            digest: _,
            signer: _,
            depends_on: _,
        } = self;
        redact_all(table);
        for dataset in lineage {
            redact_all([&mut dataset.namespace, &mut dataset.name]);
        }
        let texts = [why_local, error, note, layer, description, dataset];
        redact_all(texts.into_iter().flatten().chain([module]).chain(tags));
        redact_all(functions.iter_mut().map(|function| &mut function.module));
        let schemas = [Some(schema), input_schema.as_mut(), output_schema.as_mut()];
        schemas.into_iter().flatten().for_each(redact_json);
        for check in checks {
            redact_all(check.found.iter_mut().chain([&mut check.description]));
            for sample in &mut check.samples {
                redact_sample(sample);
            }
        }
    }
}

/// A sample's keys are the names of columns.
fn redact_sample(sample: &mut Json) {
    if let Json::Object(cells) = sample {
        let named = std::mem::take(cells).into_iter();
        *cells = named.map(|(name, cell)| (redact(&name), cell)).collect();
    }
    redact_json(sample);
}
