//! The operator's bounds on a tenant: `read` from its file, asked by all that reaches out, and
//! itself checked in `review`.

mod modules;
mod read;
mod review;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use airlock_hocon::Surroundings;
use globset::GlobMatcher;
use url::Url;

use self::modules::ModulePattern;
pub use self::review::{Finding, Severity};
use crate::paths::links_to;
use crate::{LimitSettings, real_path};

/// What is done to a file or an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Reading and listing.
    Read,
    /// Writing, and the reading that it takes.
    Write,
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Read { "read" } else { "write" })
    }
}

/// Whose signatures count.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Trust {
    /// Public key files.
    pub keys: Vec<PathBuf>,
    /// The revocation list.
    pub revocations: Option<PathBuf>,
    /// The lowest version that may run, by the component's own name.
    min_versions: BTreeMap<String, semver::Version>,
}

/// What a tenant cannot leave out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Requirements {
    /// Whether each Wasm component that takes rows must have `grants.columns`.
    pub column_grants: bool,
    /// The file to which every event of every run is appended.
    pub audit_trail: Option<PathBuf>,
    /// Whether to refuse where the kernel cannot confine the work.
    pub landlock: bool,
}

/// A semantic version. It may start with `v`, and leave out its last numbers.
fn parse_version(text: &str) -> Option<semver::Version> {
    let text = text.trim_start_matches('v');
    let (numbers, rest) = text.split_at(text.find(['-', '+']).unwrap_or(text.len()));
    let missing = 2_usize.saturating_sub(numbers.matches('.').count());
    format!("{numbers}{}{rest}", ".0".repeat(missing))
        .parse()
        .ok()
}

#[derive(Clone, Debug)]
enum Area {
    Folder(PathBuf),
    Prefix(Url),
}

/// The operator's bounds on a tenant's pipelines. All that it does not allow is refused.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Policy {
    /// The tenant's name.
    pub tenant: String,
    /// Whose signatures count.
    pub trust: Trust,
    /// Ceilings on components' limits.
    pub limits: LimitSettings,
    /// The ceiling on `--memory`.
    pub run_memory: Option<u64>,
    /// How long a run may take.
    pub run_time: Option<Duration>,
    /// The bytes that a run may write to this machine's disks.
    pub run_disk: Option<u64>,
    /// What a tenant cannot leave out.
    pub require: Requirements,
    /// The TCP ports of a cluster's executors and of drivers' servers, if they are stated.
    pub ports: Option<Vec<u16>>,
    /// As the operator named it.
    file: PathBuf,
    /// The real path of its folder.
    folder: PathBuf,
    /// The files that it includes, or would if they were there.
    includes: Vec<PathBuf>,
    resolved: serde_json::Value,
    modules: Vec<ModulePattern>,
    read: Vec<Area>,
    write: Vec<Area>,
    http: Vec<Url>,
    servers: Vec<String>,
    /// Each ADBC driver, with a pattern for each of its options.
    drivers: Vec<(String, BTreeMap<String, GlobMatcher>)>,
    /// `env/NAME`, or `file/` and an absolute path.
    secrets: Vec<GlobMatcher>,
    env: Vec<GlobMatcher>,
}

impl Policy {
    /// The message for something that the policy does not allow.
    pub fn refusal(&self, what: impl fmt::Display) -> String {
        format!(
            "the policy of tenant `{}` does not allow {what}",
            self.tenant
        )
    }

    fn check(
        &self,
        allowed: bool,
        what: fmt::Arguments<'_>,
        key: &dyn fmt::Display,
    ) -> Result<(), String> {
        if allowed {
            Ok(())
        } else {
            Err(self.refusal(format_args!("{what}; see its `allow.{key}`")))
        }
    }

    fn areas(&self, access: Access) -> &[Area] {
        if access == Access::Read {
            &self.read
        } else {
            &self.write
        }
    }

    /// Its file.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// The folder that its paths start from.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The real paths of the folders that may be accessed so.
    pub fn folders(&self, access: Access) -> impl Iterator<Item = &Path> {
        self.areas(access).iter().filter_map(|area| match area {
            Area::Folder(folder) => Some(folder.as_path()),
            Area::Prefix(_) => None,
        })
    }

    /// Whether it allows anything in an object store.
    pub fn allows_stores(&self) -> bool {
        let mut areas = self.read.iter().chain(&self.write);
        areas.any(|area| matches!(area, Area::Prefix(_)))
    }

    /// The origins that may be called.
    pub fn origins(&self) -> &[Url] {
        &self.http
    }

    /// The other servers that may be reached, each `HOST:PORT`.
    pub fn servers(&self) -> &[String] {
        &self.servers
    }

    /// The ADBC drivers that may be loaded, each with the patterns of its options' values.
    pub fn drivers(&self) -> impl Iterator<Item = (&str, Vec<&str>)> {
        self.drivers.iter().map(|(driver, options)| {
            let patterns = options.values().map(|pattern| pattern.glob().glob());
            (driver.as_str(), patterns.collect())
        })
    }

    /// Whether an option of `driver` is `place` itself, and no pattern that matches it.
    pub fn names_database(&self, driver: &str, place: &str) -> bool {
        self.drivers()
            .any(|(name, patterns)| name == driver && patterns.contains(&place))
    }

    /// Whether this `version` of the component that calls itself `name` may run.
    pub fn check_version(&self, name: &str, version: &str) -> Result<(), String> {
        let Some(lowest) = self.trust.min_versions.get(name) else {
            return Ok(());
        };
        if parse_version(version).is_some_and(|version| version.cmp_precedence(lowest).is_ge()) {
            return Ok(());
        }
        Err(self.refusal(format_args!(
            "{name} {version}; its `trust.min_versions` asks for {lowest} or later"
        )))
    }

    /// Whether the pipeline file at `path` may be read. The operator has named it, so it may lie
    /// anywhere; but where a link of the tenant's leads is the tenant's choice.
    pub fn check_pipeline_file(&self, path: &Path) -> Result<(), String> {
        let links = links_to(path).map_err(|error| format!("{}: {error}", path.display()))?;
        // The tenant could have made such a link, to have any file quoted in an error.
        let mut folders = self
            .folders(Access::Read)
            .chain(self.folders(Access::Write));
        let has_tenants_link =
            folders.any(|folder| links.iter().any(|link| link.starts_with(folder)));
        let is_redirected = path.is_symlink() || has_tenants_link;
        self.check(
            !is_redirected || self.check_path(path, Access::Read).is_ok(),
            format_args!(
                "it to read the file to which a link leads {}",
                path.display()
            ),
            &Access::Read,
        )
    }

    /// Whether the file or folder at `path`, wherever its links lead, may be read or written.
    pub fn check_path(&self, path: &Path, access: Access) -> Result<(), String> {
        let within = |real: PathBuf| self.folders(access).any(|folder| real.starts_with(folder));
        self.check(
            real_path(path).is_ok_and(within),
            format_args!("it to {access} {}", path.display()),
            &access,
        )
    }

    /// Whether the object or prefix at `url` may be read or written.
    pub fn check_url(&self, url: &Url, access: Access) -> Result<(), String> {
        self.check(
            self.areas(access).iter().any(|area| area.holds_url(url)),
            format_args!("it to {access} {url}"),
            &access,
        )
    }

    /// Whether the origin of `url` may be called.
    pub fn check_origin(&self, url: &Url) -> Result<(), String> {
        let allowed = self
            .http
            .iter()
            .any(|allowed| allowed.origin() == url.origin());
        self.check(
            allowed,
            format_args!("calls to {}", url.origin().ascii_serialization()),
            &"http",
        )
    }

    /// Whether a server that does not speak HTTP, such as a mail server, may be reached.
    pub fn check_server(&self, host: &str, port: u16) -> Result<(), String> {
        let address = format!("{host}:{port}");
        self.check(
            self.servers
                .iter()
                .any(|allowed| allowed.eq_ignore_ascii_case(&address)),
            format_args!("the server {address}"),
            &"servers",
        )
    }

    /// Whether an ADBC driver may be loaded, with just these options. They alone say what it
    /// reaches.
    pub fn check_driver(
        &self,
        driver: &str,
        options: &BTreeMap<String, String>,
    ) -> Result<(), String> {
        let mut allowed = self.drivers.iter();
        self.check(
            allowed.any(|(name, patterns)| name == driver && options_match(patterns, options)),
            format_args!("the driver {driver} with these options"),
            &"drivers",
        )
    }

    /// `name` is `env/NAME`, or `file/` and a real path.
    pub(crate) fn check_secret(&self, name: &str, written: &str) -> Result<(), String> {
        self.check(
            self.secrets.iter().any(|pattern| pattern.is_match(name)),
            format_args!("the secret {written}"),
            &"secrets",
        )
    }
}

impl Surroundings for Policy {
    fn may_load(&self, path: &Path) -> Result<(), String> {
        self.check_pipeline_file(path)
    }

    fn may_include(&self, path: &Path) -> Result<(), String> {
        self.check_path(path, Access::Read)
    }

    fn variable(&self, name: &str) -> Result<Option<String>, String> {
        if name.contains('.') {
            return Ok(None);
        }
        let value = std::env::var(name).ok();
        if self.check_secret(&format!("env/{name}"), name).is_ok() {
            value
                .iter()
                .for_each(|value| airlock_text::remember_secret(value));
            return Ok(value);
        }
        let allowed = self.env.iter().any(|pattern| pattern.is_match(name));
        self.check(
            allowed,
            format_args!("the environment variable {name}, and the file does not set it"),
            &"env",
        )
        .map(|()| value)
    }
}

impl Area {
    fn holds_url(&self, url: &Url) -> bool {
        let Self::Prefix(prefix) = self else {
            return false;
        };
        let Some(rest) = url
            .as_str()
            .strip_prefix(prefix.as_str().trim_end_matches('/'))
        else {
            return false;
        };
        // A URL has no plain `..` left, but a store may decode an escaped slash before one.
        let may_climb = rest.to_ascii_lowercase().contains("%2f..");
        (rest.is_empty() || rest.starts_with('/')) && !may_climb
    }
}

/// Whether `options` have exactly the keys of `patterns`, and each value matches.
fn options_match(
    patterns: &BTreeMap<String, GlobMatcher>,
    options: &BTreeMap<String, String>,
) -> bool {
    let mut pairs = patterns.values().zip(options.values());
    patterns.keys().eq(options.keys())
        && pairs.all(|(pattern, value)| value_matches(pattern, value))
}

/// With `..`, a path could match a folder's pattern and still leave the folder.
fn value_matches(pattern: &GlobMatcher, value: &str) -> bool {
    pattern.is_match(value) && (pattern.glob().glob() == "*" || !value.contains(".."))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The order is that of the example in the SemVer specification.
    #[test]
    fn versions_are_ordered_as_semantic_ones() {
        let ascending = [
            "0.9",
            "1.0.0-alpha",
            "1.0.0-beta.2",
            "1.0.0-beta.11",
            "v1",
            "1.2",
            "1.10.0",
        ];
        let versions = ascending.map(|text| parse_version(text).unwrap());
        assert!(versions.is_sorted_by(|earlier, later| earlier < later));
        assert_eq!(parse_version("latest"), None);
    }
}
