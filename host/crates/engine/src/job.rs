use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use airlock_cluster::Address;
use airlock_hocon::{Fault, Faults};
use airlock_pipeline::{HoconSource, ModuleName, Overrides, PipelineFile, Policy};
use airlock_project::{
    ArrowTable, ComponentId, Facilities, InMemory, MemoryOutput, Project, ProjectOptions,
};
use airlock_report::Report;
use chrono::NaiveDate;
use tokio_util::sync::CancellationToken;

/// A pipeline file, and how to run it.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Job {
    /// The file.
    pub file: PathBuf,
    /// `--env` and `--set`.
    pub overrides: Overrides,
    /// The run's date; by default, today in the pipeline's zone.
    pub date: Option<NaiveDate>,
    /// The components to run, with what they depend on; by default, all.
    pub select: Vec<String>,
    /// The layers to run, with the inputs that they need; by default, all.
    pub layers: Vec<String>,
    /// Whether to leave out the sinks that the last run committed.
    pub resume: bool,
    /// Names a piece of work that may be tried several times. The sinks that an earlier run for the
    /// same date committed with this key are left out.
    pub idempotency_key: Option<String>,
    /// Whether branches go on after another has failed.
    pub keep_going: bool,
    /// The earlier days of the same backfill that failed. While there are any, no incident is
    /// resolved.
    pub failed_dates: Vec<NaiveDate>,
    /// The days of the same backfill that are still to come. If it is cut short, `resume` runs
    /// them.
    pub later_dates: Vec<NaiveDate>,
    /// Whether incremental loads start over.
    pub full_refresh: bool,
    /// Whether tags of `oci://` modules are looked up again, and the lock file follows them.
    pub update_lock: bool,
    /// Bytes for queries and Wasm instances; by default, half of the machine's.
    pub memory: Option<u64>,
    /// How much work goes on at once; by default, one piece a core.
    pub threads: Option<usize>,
    /// The operator's policy file.
    pub policy: Option<PathBuf>,
    /// The scheduler of the cluster to run on.
    pub cluster: Option<Address>,
    /// Stops the run when cancelled. A commit that has begun is finished.
    pub stop: CancellationToken,
    /// Is shown the report so far, ten times a second.
    #[expect(
        clippy::type_complexity,
        reason = "a name for it would be longer to read"
    )]
    pub watcher: Option<Arc<dyn Fn(&Report) + Send + Sync>>,
    /// What is read in place of the file's content.
    pub(crate) text: Option<Arc<str>>,
    pub(crate) in_memory: InMemory,
}

impl Job {
    /// A plain run of `file`.
    pub fn new(file: impl Into<PathBuf>) -> Self {
        Self {
            file: file.into(),
            ..Self::default()
        }
    }

    /// A plain run of the HOCON `text`, as if it were the content of `file`, which need not exist.
    /// Relative paths start in the folder of `file`, and the run's state is kept there.
    pub fn from_text(file: impl Into<PathBuf>, text: &str) -> Self {
        Self {
            text: Some(text.into()),
            ..Self::new(file)
        }
    }

    /// Gives `rows` to the source with this name, whose module is `builtin:read_memory`.
    pub fn add_input(&mut self, source: &str, rows: impl Into<ArrowTable>) {
        self.in_memory.inputs.insert(source.into(), rows.into());
    }

    /// Asks for the rows of the sink with this name, whose module is `builtin:write_memory`. They
    /// are in the result once the sink has committed.
    pub fn add_output(&mut self, sink: &str) -> MemoryOutput {
        let output = self.in_memory.outputs.entry(sink.into()).or_default();
        output.clone()
    }

    pub(crate) fn source(&self) -> HoconSource<'_> {
        HoconSource {
            path: &self.file,
            text: self.text.as_deref(),
        }
    }

    /// Leaves a fault with `project` for each input and output that no component of it uses.
    pub(crate) fn check_in_memory(&self, project: &Project) {
        for source in self.in_memory.inputs.keys() {
            require_component(project, source, "read_memory");
        }
        for sink in self.in_memory.outputs.keys() {
            require_component(project, sink, "write_memory");
        }
    }

    /// Reads and links the file. Faults that leave a pipeline to look at stay with the project.
    pub(crate) fn read_project(&self, facilities: &Facilities) -> Result<Arc<Project>, Faults> {
        let policy = self.read_policy(facilities)?;
        let faults = Faults::default();
        let file = PipelineFile::load(self.source(), &self.overrides, policy.as_ref(), &faults);
        let Some(pipeline) = file.and_then(|file| file.into_pipeline(Vec::new(), &faults)) else {
            return Err(faults);
        };
        let options = self.project_options(facilities, policy);
        Ok(Arc::new(Project::new(pipeline, options, faults)))
    }

    /// A confined process cannot open the policy's file.
    pub(crate) fn read_policy(&self, facilities: &Facilities) -> Result<Option<Policy>, Faults> {
        match (&self.policy, &facilities.supervisor) {
            (None, _) => Ok(None),
            (Some(_), Some(supervisor)) => supervisor.policy().map(Some),
            (Some(file), None) => Policy::read(file).map(Some),
        }
    }

    pub(crate) fn project_options(
        &self,
        facilities: &Facilities,
        policy: Option<Policy>,
    ) -> ProjectOptions {
        ProjectOptions {
            facilities: facilities.clone(),
            policy: policy.map(Arc::new),
            memory: self.memory,
            threads: self.threads,
            update_lock: self.update_lock,
            is_on_cluster: self.cluster.is_some(),
            in_memory: self.in_memory.clone(),
            mentioned_views: airlock_builtins::mentioned_views,
            mentioned_datasets: airlock_builtins::mentioned_datasets,
        }
    }

    /// Whether it names the components or layers to run.
    pub(crate) fn is_partial(&self) -> bool {
        !self.select.is_empty() || !self.layers.is_empty()
    }

    /// The components that it runs.
    pub(crate) fn chosen(&self, project: &Project) -> BTreeSet<ComponentId> {
        project.chosen(&self.select, &self.layers)
    }
}

/// Leaves a fault with `project` unless it has a component `name` of the module `builtin`.
fn require_component(project: &Project, name: &str, builtin: &str) {
    let mut names = Vec::new();
    for component in &project.pipeline.components {
        if matches!(&component.module.value, ModuleName::Builtin(own) if own == builtin) {
            names.push(component.name.value.as_str());
        }
    }
    if !names.contains(&name) {
        let message = format!("the pipeline has no component `{name}` of builtin:{builtin}");
        let help = airlock_text::did_you_mean(name, names);
        project.faults.push(Fault::new(message).help(help));
    }
}
