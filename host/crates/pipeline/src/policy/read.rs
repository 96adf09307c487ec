//! The policy file.

use std::path::Path;

use airlock_hocon::{Fault, Faults, Keys, Loader, Value};
use globset::{Glob, GlobMatcher};
use url::Url;

use super::{Area, Policy, Trust};
use crate::component::read_name;
use crate::limits::above_zero;
use crate::{LimitSettings, driver_in, read_origin, real_path};

fn each<T>(keys: &mut Keys<'_>, key: &str, read: impl Fn(&Value) -> Result<T, Fault>) -> Vec<T> {
    keys.optional(key, |value| value.items()?.into_iter().map(&read).collect())
        .unwrap_or_default()
}

fn glob(value: &Value, text: &str) -> Result<GlobMatcher, Fault> {
    Glob::new(text)
        .map(|glob| glob.compile_matcher())
        .map_err(|error| value.fault(error))
}

impl Policy {
    /// Reads `file`, whose paths are relative to it.
    pub fn read(file: &Path) -> Result<Self, Faults> {
        let root = Loader::default().file(file)?;
        let folder = real_path(
            file.parent()
                .filter(|folder| *folder != Path::new(""))
                .unwrap_or(Path::new(".")),
        )
        .map_err(Fault::new)?;
        let faults = Faults::default();
        let mut keys = Keys::new(&root.root, "the policy", &faults);
        root.referenced
            .iter()
            .map(String::as_str)
            .chain(["vars"])
            .for_each(|free| _ = keys.get(free));
        let mut policy = Self {
            tenant: keys
                .required("tenant", read_name)
                .map(|name| name.value)
                .unwrap_or_default(),
            ..Self::default()
        };
        let path = |value: &Value| Ok(folder.join(value.string()?));
        if let Some(mut trust) = keys.nested("trust") {
            policy.trust = Trust {
                keys: each(&mut trust, "keys", path),
                revocations: trust.optional("revocations", path),
            };
        }
        if let Some(mut allow) = keys.nested("allow") {
            policy.read_allowances(&mut allow, &folder);
        }
        if let Some(mut limits) = keys.nested("limits") {
            policy.limits = LimitSettings::read(&mut limits);
            policy.run_memory = limits
                .optional("run_memory", above_zero(Value::size))
                .map(|size| size.value);
            policy.run_time = limits
                .optional("run_time", above_zero(Value::duration))
                .map(|time| time.value);
        }
        drop(keys);
        faults.into_result(Some(policy))
    }

    fn read_allowances(&mut self, allow: &mut Keys<'_>, folder: &Path) {
        let pattern = |value: &Value| glob(value, &value.string()?);
        let area = |value: &Value| match value.string()? {
            text if text.contains('*') => {
                Err(value.expected("a folder or a URL prefix, with no wildcard"))
            }
            text if text.contains("://") => Url::parse(&text)
                .map(Area::Prefix)
                .map_err(|error| value.fault(error)),
            text => real_path(&folder.join(text))
                .map(Area::Folder)
                .map_err(|error| value.fault(error)),
        };
        let secret = |value: &Value| match value.string()?.split_once('/') {
            Some(("env", _)) => pattern(value),
            Some(("file", path)) => {
                let start = if path.starts_with('/') {
                    String::new()
                } else {
                    globset::escape(&format!("{}/", folder.display()))
                };
                glob(value, &format!("file/{start}{path}"))
            }
            _ => Err(value.expected("`env/NAME` or `file/PATH`")),
        };
        self.modules = each(allow, "modules", pattern);
        self.read = each(allow, "read", area);
        self.write = each(allow, "write", area);
        self.http = each(allow, "http", read_origin);
        self.servers = allow.strings("servers");
        let options = |value: &Value| {
            value
                .flattened()?
                .into_iter()
                .map(|(key, value)| Ok((key, pattern(value)?)))
                .collect::<Result<_, _>>()
        };
        self.drivers = allow.each("drivers", |entry| {
            let options = entry.optional("options", options).unwrap_or_default();
            Some((
                entry.required("driver", |value| driver_in(folder, value))?,
                options,
            ))
        });
        self.secrets = each(allow, "secrets", secret);
        self.env = each(allow, "env", pattern);
    }
}
