//! From a policy to the kernel's rules: all that the worker can reach.

mod network;
mod system;

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use airlock_confinement::{Ports, Right, Rules, kernel_gap};
use airlock_pipeline::{Access, Finding, Policy, real_path};
use airlock_sandbox::{cache_folder, compiled_folder, private_folder};

use crate::{Assignment, Work};

/// An entry of `allow.write` that ends so means a file, even before there is one.
const FILE_EXTENSIONS: [&str; 13] = [
    "arrow", "csv", "db", "duckdb", "geojson", "gz", "json", "jsonl", "ndjson", "parquet",
    "sqlite", "tsv", "zst",
];

/// The folders of one worker, by their real paths.
pub(crate) struct Folders {
    /// Those that the policy lets it write.
    pub(crate) written: Vec<PathBuf>,
    /// What its tenant's pipelines keep between runs.
    pub(crate) state: Option<PathBuf>,
    /// The cache folder, unless the tenant could plant code there.
    pub(crate) cache: Option<PathBuf>,
}

impl Folders {
    /// A rule is for a folder that exists, so those that the work may write are made now.
    pub(crate) fn prepare(policy: &Policy, assignment: &Assignment) -> Self {
        let mut written = Vec::new();
        for area in policy.folders(Access::Write) {
            let folder = if is_file(area) {
                area.parent().unwrap_or(area)
            } else {
                area
            };
            if assignment.work != Work::Reading {
                // A sink that needs it will say that it cannot write there.
                let _ = std::fs::create_dir_all(folder);
            }
            written.push(folder.to_owned());
        }
        if assignment.is_executor() {
            // It will be asked for files that arrive long after it has started.
            for folder in policy.folders(Access::Read).filter(|area| !is_file(area)) {
                let _ = std::fs::create_dir_all(folder);
            }
        }
        let pipeline = assignment.pipeline.as_deref();
        let pipeline = pipeline.filter(|_| matches!(assignment.work, Work::Runs(_)));
        Self {
            state: pipeline.and_then(|file| make_state_folder(policy, file)),
            cache: safe_cache(&written),
            written,
        }
    }
}

fn is_file(area: &Path) -> bool {
    let extension = area.extension().unwrap_or_default();
    let is_named_so = FILE_EXTENSIONS.iter().any(|known| extension == *known);
    area.is_file() || (is_named_so && !area.exists())
}

/// None if a part of it is a link or cannot be made, which the run then tells.
fn make_state_folder(policy: &Policy, pipeline: &Path) -> Option<PathBuf> {
    if !pipeline.is_file() || policy.check_pipeline_file(pipeline).is_err() {
        return None;
    }
    let mut folder = real_path(&pipeline.parent()?.join(".")).ok()?;
    for part in [".airlock", "tenants", &policy.tenant] {
        folder.push(part);
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&folder);
        folder
            .symlink_metadata()
            .ok()
            .filter(|found| found.is_dir())?;
    }
    Some(folder)
}

fn safe_cache(written: &[PathBuf]) -> Option<PathBuf> {
    let cache = cache_folder()?;
    let compiled = real_path(&compiled_folder(&cache)).ok()?;
    let made = if written.iter().any(|folder| compiled.starts_with(folder)) {
        Err(std::io::Error::other("the tenant can write there"))
    } else {
        private_folder(&compiled)
    };
    if let Err(error) = &made {
        let folder = compiled.display();
        tracing::warn!("compiled components are not cached in {folder}: {error}");
    }
    made.is_ok().then_some(cache)
}

/// `scratch` is the worker's temporary folder.
pub(crate) fn rules(
    policy: &Policy,
    assignment: &Assignment,
    folders: &Folders,
    scratch: Option<&Path>,
) -> Rules {
    let mut rules = Rules::default();
    for folder in policy.folders(Access::Read) {
        rules.allow_real(folder, Right::Read);
    }
    for folder in folders.written.iter().chain(&folders.state) {
        rules.allow_real(folder, Right::Write);
    }
    if let Some(scratch) = scratch {
        rules.allow(scratch, Right::Write);
    }
    if let Some(file) = &assignment.pipeline
        && let Ok(real) = real_path(file)
        && !real.is_dir()
        && policy.check_pipeline_file(file).is_ok()
    {
        rules.allow_real(&real, Right::Open);
    }
    if let Some(cache) = &folders.cache {
        // It cannot list them, so it finds only the code of modules whose bytes it has.
        rules.allow(compiled_folder(cache), Right::Open);
    }
    rules.ports = network::ports(policy, assignment.scheduler_port);
    rules.may_listen = assignment.is_executor();
    rules.unix_sockets = policy
        .servers()
        .iter()
        .any(|server| server.starts_with('/'));
    system::allow(&mut rules, policy);
    rules
}

/// Where the kernel will keep less than the policy says.
pub(crate) fn gaps(policy: &Policy) -> Vec<String> {
    let kernel = kernel_gap().map(|gap| format!("this kernel cannot confine {gap}"));
    let files = policy.folders(Access::Write).filter(|area| is_file(area));
    let files = files.map(|file| {
        format!(
            "`allow.write` names the file {}, and the kernel can confine writes only to its folder",
            file.display()
        )
    });
    kernel.into_iter().chain(files).collect()
}

/// What the operator should know of how the kernel will keep `policy`.
pub fn review_confinement(policy: &Policy) -> Vec<Finding> {
    let finding = if policy.require.landlock {
        Finding::unsafe_because
    } else {
        Finding::advice
    };
    let mut findings: Vec<Finding> = gaps(policy).into_iter().map(finding).collect();
    if network::ports(policy, None) == Ports::Any {
        findings.push(Finding::advice(
            "a driver may connect to any TCP port; list its servers' ports in `allow.ports`".into(),
        ));
    }
    findings
}
