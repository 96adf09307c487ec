//! A pipeline file that is resolved, and may still wait for the rows of its control tables.

use std::path::{Path, PathBuf};

use airlock_hocon::{
    Document, Entry, Fault, Faults, Kind, Origin, Surroundings, Unconfined, Value,
};

use crate::for_each::{ControlRow, ForEach, Source};
use crate::placeholders::unfilled_notices;
use crate::{HoconSource, Overrides, Pipeline, Policy};

const FOR_EACH: &str = "for_each";
/// The root keys that a control table is read with.
const SHARED_KEYS: [&str; 5] = ["name", "timezone", "environment", "catalog", "sql_dialect"];
/// The root keys that hooks are told with.
const HOOK_KEYS: [&str; 4] = ["name", "timezone", "environment", "hooks"];

/// A pipeline file, with its substitutions resolved.
pub struct PipelineFile {
    path: PathBuf,
    document: Document,
    for_each: Vec<ForEach>,
}

fn set(object: &mut Value, key: &str, kind: Kind) {
    let origin: Origin = object.get(key).unwrap_or(object).origin.clone();
    if let Kind::Object(entries) = &mut object.kind {
        let value = Value {
            kind,
            origin: origin.clone(),
        };
        entries.insert(key.into(), Entry { key: origin, value });
    }
}

impl PipelineFile {
    /// Reads `source`. None if it cannot be resolved.
    pub fn load(
        source: HoconSource<'_>,
        overrides: &Overrides,
        policy: Option<&Policy>,
        faults: &Faults,
    ) -> Option<Self> {
        let surroundings = policy.map_or(&Unconfined as &dyn Surroundings, |policy| policy);
        let document = overrides.load_source(source, surroundings, false);
        let path = source.path;
        let is_yaml = path
            .extension()
            .is_some_and(|extension| extension == "yaml" || extension == "yml");
        if is_yaml && !document.as_ref().is_ok_and(has_components) {
            let fault = Fault::new(format!(
                "{} looks like YAML, but a pipeline must be HOCON",
                path.display()
            ));
            faults.push(fault.help(format!(
                "`host import {} > pipeline.conf` converts a job with a `source` and a `target`",
                path.display()
            )));
            return None;
        }
        let document = faults.keep(document)?;
        // A file may have such a key of its own, for substitutions.
        let stated = document
            .root
            .get(FOR_EACH)
            .filter(|_| !document.referenced.contains(FOR_EACH));
        Some(Self {
            path: path.to_owned(),
            for_each: stated
                .map(|value| ForEach::read_all(value, faults))
                .unwrap_or_default(),
            document,
        })
    }

    /// The hooks of a file that [`Self::load`] refuses, as a pipeline with no components. None if
    /// it has none, or they cannot be resolved either.
    pub fn load_hooks(
        source: HoconSource<'_>,
        overrides: &Overrides,
        policy: Option<&Policy>,
    ) -> Option<Pipeline> {
        let surroundings = policy.map_or(&Unconfined as &dyn Surroundings, |policy| policy);
        let loader = overrides.loader(surroundings).only(&HOOK_KEYS);
        let document = source.load(&loader, surroundings).ok()?;
        let pipeline = Pipeline::of(&document.root, source.path, [], &Faults::default())?;
        (pipeline.hooks.is_some() && !pipeline.name.is_empty()).then_some(pipeline)
    }

    /// For each `from` of its `for_each`, a pipeline whose only component gives the rows.
    pub fn control_tables(&self, faults: &Faults) -> Vec<Option<Pipeline>> {
        let sources = self.for_each.iter().filter_map(|each| match &each.source {
            Source::Component(source) => Some(source.clone()),
            Source::Listed(_) => None,
        });
        sources
            .map(|source| self.pipeline_of(source, faults))
            .collect()
    }

    fn pipeline_of(&self, mut source: Value, faults: &Faults) -> Option<Pipeline> {
        set(&mut source, "name", Kind::String(FOR_EACH.into()));
        set(&mut source, "component_type", Kind::String("source".into()));
        let mut root = self.document.root.clone();
        if let Kind::Object(entries) = &mut root.kind {
            entries.retain(|key, _| SHARED_KEYS.contains(&key.as_str()));
        }
        set(&mut root, "components", Kind::List(vec![source]));
        Pipeline::of(&root, &self.path, [], faults)
            .filter(|pipeline| !pipeline.components.is_empty())
    }

    /// The pipeline, with the rows of each of [`Self::control_tables`]. Those that are left out
    /// have none.
    pub fn into_pipeline(
        self,
        control_rows: Vec<Vec<ControlRow>>,
        faults: &Faults,
    ) -> Option<Pipeline> {
        let Document {
            mut root,
            mut referenced,
            mut notices,
            ..
        } = self.document;
        let mut control_rows = control_rows.into_iter();
        let mut made = Vec::new();
        for each in &self.for_each {
            made.extend(match &each.source {
                Source::Listed(rows) => each.expand(rows, faults),
                Source::Component(_) => {
                    each.expand(&control_rows.next().unwrap_or_default(), faults)
                }
            });
        }
        if let Some(stated) = root
            .get(FOR_EACH)
            .cloned()
            .filter(|_| referenced.insert(FOR_EACH.into()))
        {
            let own = root
                .get("components")
                .and_then(|own| faults.keep(own.list()));
            let all: Vec<Value> = own.into_iter().flatten().cloned().chain(made).collect();
            if all.is_empty() && faults.count() == 0 {
                notices.push(format!(
                    "{}: `for_each` has no rows, so there is nothing to run",
                    stated.origin
                ));
            }
            set(&mut root, "components", Kind::List(all));
        }
        let pipeline = Pipeline::of(&root, &self.path, referenced, faults)?;
        notices.extend(pipeline.notices);
        notices.extend(unfilled_notices(&root));
        Some(Pipeline {
            notices,
            ..pipeline
        })
    }
}

fn has_components(document: &Document) -> bool {
    document.root.get("components").is_some() || document.root.get(FOR_EACH).is_some()
}

impl Pipeline {
    /// Reads `file`. With faults it still gives as much as could be read, so that more of them can
    /// be found.
    ///
    /// No control table is read, so a `for_each` with `from` adds nothing; [`PipelineFile`] takes
    /// their rows.
    pub fn read(
        file: &Path,
        overrides: &Overrides,
        policy: Option<&Policy>,
        faults: &Faults,
    ) -> Option<Self> {
        let file = PipelineFile::load(HoconSource::file(file), overrides, policy, faults)?;
        file.into_pipeline(Vec::new(), faults)
    }
}
