//! `allow.modules`.

use std::path::Path;

use airlock_hocon::{Fault, Value};
use globset::GlobMatcher;

use super::read::glob;
use super::{Access, Policy};
use crate::{ModuleName, real_path};

const SCHEMES: [&str; 3] = ["builtin:", "std:", "oci://"];

/// One entry. A pattern for files, such as `*.wasm`, must not admit a registry's tag that ends the
/// same way, so each kind has its own.
#[derive(Clone, Debug)]
pub(super) enum ModulePattern {
    /// `*`.
    Any,
    /// Of a name with a scheme.
    Named(GlobMatcher),
    /// Of a file's real path.
    Path(GlobMatcher),
    /// One that starts with a wildcard, and so names no folder.
    Anywhere(GlobMatcher),
}

impl ModulePattern {
    /// `folder` is the policy's.
    pub(super) fn read(value: &Value, folder: &Path) -> Result<Self, Fault> {
        let text = value.string()?;
        if text == "*" {
            return Ok(Self::Any);
        }
        if SCHEMES.iter().any(|scheme| text.starts_with(scheme)) {
            return glob(value, &text).map(Self::Named);
        }
        if text.starts_with('*') {
            return glob(value, &text).map(Self::Anywhere);
        }
        // Files are matched by their real paths, so the part before any wildcard must be one too.
        let (fixed, rest) = match text.find(['*', '?', '[', '{']) {
            Some(wildcard) => text.split_at(text[..wildcard].rfind('/').map_or(0, |end| end + 1)),
            None => (text.as_str(), ""),
        };
        let start = real_path(&folder.join(fixed)).map_err(|error| value.fault(error))?;
        let start = globset::escape(&start.to_string_lossy());
        let whole = format!("{}/{rest}", start.trim_end_matches('/'));
        glob(value, whole.trim_end_matches('/')).map(Self::Path)
    }
}

impl Policy {
    /// Whether `module` may be used by a pipeline that lies beside the policy.
    pub fn check_module(&self, module: &ModuleName) -> Result<(), String> {
        self.check_module_in(module, &self.folder)
    }

    /// Whether `module` may be used by a pipeline in `folder`.
    pub fn check_module_in(&self, module: &ModuleName, folder: &Path) -> Result<(), String> {
        let ModuleName::File(path) = module else {
            let name = module.to_string();
            let is_allowed = self.modules.iter().any(|pattern| match pattern {
                ModulePattern::Any => true,
                ModulePattern::Named(pattern) => pattern.is_match(&name),
                ModulePattern::Path(_) | ModulePattern::Anywhere(_) => false,
            });
            return self.check(is_allowed, format_args!("the module {name}"), &"modules");
        };
        let real = real_path(&folder.join(path));
        let is_allowed = real.is_ok_and(|real| self.admits_file(&real, folder));
        let key = "modules";
        self.check(is_allowed, format_args!("the module {path}"), &key)
            .map_err(|refusal| format!("{refusal}, whose paths start at the policy's folder"))
    }

    fn admits_file(&self, real: &Path, pipeline_folder: &Path) -> bool {
        let is_near = real.starts_with(&self.folder)
            || real_path(pipeline_folder).is_ok_and(|folder| real.starts_with(folder))
            || self.check_path(real, Access::Read).is_ok();
        self.modules.iter().any(|pattern| match pattern {
            ModulePattern::Any => true,
            ModulePattern::Named(_) => false,
            ModulePattern::Path(pattern) => pattern.is_match(real),
            ModulePattern::Anywhere(pattern) => is_near && pattern.is_match(real),
        })
    }
}
