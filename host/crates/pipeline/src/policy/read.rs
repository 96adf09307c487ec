//! The policy file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use airlock_hocon::{Fault, Faults, Keys, Loader, Origin, Surroundings, Unconfined, Value};
use globset::{Glob, GlobMatcher};
use serde_json::Value as Json;
use url::Url;

use super::modules::ModulePattern;
use super::{Access, Area, Policy, Requirements, Trust};
use crate::component::read_name;
use crate::limits::above_zero;
use crate::paths::links_to;
use crate::{LimitSettings, driver_in, read_origin, real_path};

const SECTIONS: [&str; 5] = ["tenant", "trust", "allow", "limits", "require"];

/// Lets a file reach anything, and notes what it includes.
#[derive(Default)]
struct Included(Mutex<Vec<PathBuf>>);

impl Surroundings for Included {
    fn may_include(&self, path: &Path) -> Result<(), String> {
        let mut paths = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        paths.push(path.to_owned());
        Ok(())
    }

    fn variable(&self, name: &str) -> Result<Option<String>, String> {
        Unconfined.variable(name)
    }
}

fn each<T>(keys: &mut Keys<'_>, key: &str, read: impl Fn(&Value) -> Result<T, Fault>) -> Vec<T> {
    keys.optional(key, |value| value.items()?.into_iter().map(&read).collect())
        .unwrap_or_default()
}

pub(super) fn glob(value: &Value, text: &str) -> Result<GlobMatcher, Fault> {
    Glob::new(text)
        .map(|glob| glob.compile_matcher())
        .map_err(|error| value.fault(error))
}

fn read_pattern(value: &Value) -> Result<GlobMatcher, Fault> {
    glob(value, &value.string()?)
}

fn read_area(value: &Value, folder: &Path) -> Result<Area, Fault> {
    let text = value.string()?;
    if text.contains('*') {
        return Err(value.expected("a folder or a URL prefix, with no wildcard"));
    }
    if text.contains("://") {
        let prefix = Url::parse(&text).map_err(|error| value.fault(error))?;
        return Ok(Area::Prefix(prefix));
    }
    let real = real_path(&folder.join(text)).map_err(|error| value.fault(error))?;
    Ok(Area::Folder(real))
}

fn read_secret(value: &Value, folder: &Path) -> Result<GlobMatcher, Fault> {
    match value.string()?.split_once('/') {
        Some(("env", _)) => read_pattern(value),
        Some(("file", path)) if path.starts_with('/') => read_pattern(value),
        Some(("file", path)) => {
            let start = globset::escape(&folder.to_string_lossy());
            glob(value, &format!("file/{start}/{path}"))
        }
        _ => Err(value.expected("`env/NAME` or `file/PATH`")),
    }
}

fn read_driver_options(value: &Value) -> Result<BTreeMap<String, GlobMatcher>, Fault> {
    let options = value.flattened()?.into_iter();
    options
        .map(|(key, value)| Ok((key, read_pattern(value)?)))
        .collect()
}

fn read_port(value: &Value) -> Result<u16, Fault> {
    value.converted("a port from 1 to 65535", |text| {
        text.parse().ok().filter(|port| *port > 0)
    })
}

fn read_versions(value: &Value) -> Result<BTreeMap<String, semver::Version>, Fault> {
    let mut versions = BTreeMap::new();
    for (name, value) in value.flattened()? {
        let version = value.converted("a version such as \"1.4.0\"", super::parse_version)?;
        versions.insert(name, version);
    }
    Ok(versions)
}

impl Policy {
    /// Reads `file`, whose paths are relative to it.
    pub fn read(file: &Path) -> Result<Self, Faults> {
        let included = Included::default();
        let document = Loader::new(&included).file(file)?;
        let free = document.referenced.iter().map(String::as_str);
        let mut policy = Self::of(&document.root, file, free.chain(["vars"]))?;
        let included = included.0.into_inner();
        policy.includes = included.unwrap_or_else(PoisonError::into_inner);
        Ok(policy)
    }

    /// From what [`Self::resolved`] gave for `file`, which is not read.
    pub fn from_resolved(resolved: &Json, file: &Path) -> Result<Self, Faults> {
        let root = Value::from_json(resolved, &Origin::named("the policy"));
        Self::of(&root, file, std::iter::empty())
    }

    /// Its keys, with includes and substitutions resolved.
    pub fn resolved(&self) -> &Json {
        &self.resolved
    }

    fn of<'a>(
        root: &Value,
        file: &Path,
        free: impl Iterator<Item = &'a str>,
    ) -> Result<Self, Faults> {
        let parent = file.parent().unwrap_or(Path::new(""));
        let folder = real_path(&parent.join(".")).map_err(Fault::new)?;
        let faults = Faults::default();
        let mut keys = Keys::new(root, "the policy", &faults);
        free.for_each(|key| _ = keys.get(key));
        let sections = SECTIONS.iter().filter_map(|key| {
            let section = root.get(key)?;
            Some((key.to_string(), section.to_json()))
        });
        let tenant = keys.required("tenant", read_name);
        let mut policy = Self {
            tenant: tenant.map(|name| name.value).unwrap_or_default(),
            file: file.to_owned(),
            folder,
            resolved: Json::Object(sections.collect()),
            ..Self::default()
        };
        if let Some(mut trust) = keys.nested("trust") {
            policy.read_trust(&mut trust);
        }
        if let Some(mut allow) = keys.nested("allow") {
            policy.read_allowances(&mut allow);
            policy.check_links(&mut allow);
        }
        if let Some(mut limits) = keys.nested("limits") {
            policy.read_limits(&mut limits);
        }
        if let Some(mut require) = keys.nested("require") {
            policy.require = Requirements {
                column_grants: require.flag("column_grants", false),
                audit_trail: require.optional("audit_trail", |value| policy.read_path(value)),
                landlock: require.flag("landlock", false),
            };
        }
        drop(keys);
        faults.into_result(Some(policy))
    }

    fn read_path(&self, value: &Value) -> Result<PathBuf, Fault> {
        match value.string()? {
            text if text.contains("://") => Err(value.expected("a file on this machine")),
            text => Ok(self.folder.join(text)),
        }
    }

    fn read_trust(&mut self, trust: &mut Keys<'_>) {
        let min_versions = trust.optional("min_versions", read_versions);
        self.trust = Trust {
            keys: each(trust, "keys", |value| self.read_path(value)),
            revocations: trust.optional("revocations", |value| self.read_path(value)),
            min_versions: min_versions.unwrap_or_default(),
        };
    }

    fn read_limits(&mut self, limits: &mut Keys<'_>) {
        self.limits = LimitSettings::read(limits);
        let memory = limits.optional("run_memory", above_zero(Value::size));
        let time = limits.optional("run_time", above_zero(Value::duration));
        let disk = limits.optional("run_disk", above_zero(Value::size));
        self.run_memory = memory.map(|size| size.value);
        self.run_time = time.map(|time| time.value);
        self.run_disk = disk.map(|size| size.value);
    }

    fn read_allowances(&mut self, allow: &mut Keys<'_>) {
        let folder = &self.folder;
        self.modules = each(allow, "modules", |value| ModulePattern::read(value, folder));
        self.read = each(allow, "read", |value| read_area(value, folder));
        self.write = each(allow, "write", |value| read_area(value, folder));
        self.http = each(allow, "http", read_origin);
        self.servers = allow.strings("servers");
        self.ports = allow.optional("ports", |value| {
            value.items()?.into_iter().map(read_port).collect()
        });
        self.drivers = allow.each("drivers", |entry| {
            let options = entry.optional("options", read_driver_options);
            let driver = entry.required("driver", |value| driver_in(folder, value))?;
            Some((driver, options.unwrap_or_default()))
        });
        self.secrets = each(allow, "secrets", |value| read_secret(value, folder));
        self.env = each(allow, "env", read_pattern);
    }

    /// With `read: [acme], write: ["acme/out"]`, a tenant who brings `acme` could make `out` a link
    /// to any folder, and the policy would allow that.
    fn check_links(&self, allow: &mut Keys<'_>) {
        let stated = ["read", "write"].map(|key| allow.get(key));
        let stated = stated.into_iter().flatten();
        for value in stated.flat_map(|list| list.items().unwrap_or_default()) {
            let path = self.folder.join(value.string().unwrap_or_default());
            let target = real_path(&path).unwrap_or_default();
            for link in links_to(&path).unwrap_or_default() {
                let mut folders = self
                    .folders(Access::Read)
                    .chain(self.folders(Access::Write));
                let is_escape =
                    folders.any(|folder| link.starts_with(folder) && !target.starts_with(folder));
                if is_escape {
                    let message = format!(
                        "{} is a link within the tenant's own folders, and leads out of them",
                        link.display()
                    );
                    let help = "if that is meant, name the folder that it leads to";
                    allow.faults().push(value.fault(message).help(help));
                }
            }
        }
    }
}
