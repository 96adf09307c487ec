mod read;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use airlock_hocon::Surroundings;
use globset::GlobMatcher;
use url::Url;

use crate::{LimitSettings, ModuleName, real_path};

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
    modules: Vec<GlobMatcher>,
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

    /// Whether `module` may be used.
    pub fn check_module(&self, module: &ModuleName) -> Result<(), String> {
        // A pattern for files, such as `*.wasm`, must not admit a registry's tag that ends the same way.
        let is_file = |text: &str| {
            !["builtin:", "std:", "oci://"]
                .iter()
                .any(|scheme| text.starts_with(scheme))
        };
        let name = module.to_string();
        let climbs = is_file(&name) && name.split('/').any(|part| part == "..");
        let admits = |pattern: &GlobMatcher| {
            let text = pattern.glob().glob();
            (text == "*" || is_file(text) == is_file(&name))
                && (!climbs || text.starts_with('*'))
                && pattern.is_match(&name)
        };
        self.check(
            self.modules.iter().any(admits),
            format_args!("the module {name}"),
            &"modules",
        )
    }

    /// Whether the file or folder at `path`, wherever its links lead, may be read or written.
    pub fn check_path(&self, path: &Path, access: Access) -> Result<(), String> {
        let within = |real: PathBuf| {
            self.areas(access)
                .iter()
                .any(|area| matches!(area, Area::Folder(folder) if real.starts_with(folder)))
        };
        self.check(
            real_path(path).is_ok_and(within),
            format_args!("it to {access} {}", path.display()),
            &access,
        )
    }

    /// Whether the object or prefix at `url` may be read or written.
    pub fn check_url(&self, url: &Url, access: Access) -> Result<(), String> {
        let within = |area: &Area| {
            let Area::Prefix(prefix) = area else {
                return false;
            };
            let rest = url
                .as_str()
                .strip_prefix(prefix.as_str().trim_end_matches('/'));
            rest.is_some_and(|rest| {
                (rest.is_empty() || rest.starts_with('/'))
                    && !rest.to_ascii_lowercase().contains("%2f..")
            })
        };
        self.check(
            self.areas(access).iter().any(within),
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

    /// Whether an ADBC driver may be loaded, with just these options. They alone say what it reaches.
    pub fn check_driver(
        &self,
        driver: &str,
        options: &BTreeMap<String, String>,
    ) -> Result<(), String> {
        let fits = |(pattern, value): (&GlobMatcher, &String)| {
            pattern.is_match(value) && (pattern.glob().glob() == "*" || !value.contains(".."))
        };
        let admits = |(name, patterns): &(String, BTreeMap<String, GlobMatcher>)| {
            name == driver
                && patterns.keys().eq(options.keys())
                && patterns.values().zip(options.values()).all(fits)
        };
        self.check(
            self.drivers.iter().any(admits),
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
