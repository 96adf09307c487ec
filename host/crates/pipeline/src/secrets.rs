use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use airlock_hocon::{Fault, Faults, Origin, Value};
use serde_json::Value as Json;

use crate::{Policy, real_path};

const SCHEME: &str = "secret://";
const LARGEST: u64 = 64 << 10;

enum Reference<'a> {
    Variable(&'a str),
    File(PathBuf),
}

/// Reads the files of secrets for a process that cannot open them.
pub trait SecretFiles: std::fmt::Debug + Send + Sync {
    /// The secret in the file at the real path `path`.
    fn secret(&self, path: &Path) -> Result<String, String>;
}

/// Resolves `secret://` references. Every value that it reads is redacted from all text from then
/// on.
#[derive(Clone, Debug)]
pub struct Secrets {
    folder: PathBuf,
    policy: Option<Arc<Policy>>,
    files: Option<Arc<dyn SecretFiles>>,
}

impl Secrets {
    /// For a pipeline in `folder`.
    pub fn new(folder: &Path, policy: Option<Arc<Policy>>) -> Self {
        Self {
            folder: folder.to_owned(),
            policy,
            files: None,
        }
    }

    /// The same, for which `files` reads the files.
    pub fn read_by(self, files: Option<Arc<dyn SecretFiles>>) -> Self {
        Self { files, ..self }
    }

    fn reference<'a>(&self, text: &'a str) -> Result<Option<Reference<'a>>, String> {
        let Some(rest) = text.strip_prefix(SCHEME) else {
            return Ok(None);
        };
        let (reference, name) = match rest.split_once('/') {
            Some(("env", name)) if !name.is_empty() => (Reference::Variable(name), rest.to_owned()),
            Some(("file", path)) if !path.is_empty() => {
                let real = real_path(&self.folder.join(path))
                    .map_err(|error| format!("{text}: {error}"))?;
                let name = format!("file/{}", real.display());
                (Reference::File(real), name)
            }
            _ => {
                return Err(format!(
                    "{text} is neither secret://env/NAME nor secret://file/PATH"
                ));
            }
        };
        self.policy
            .iter()
            .try_for_each(|policy| policy.check_secret(&name, text))?;
        Ok(Some(reference))
    }

    /// `text` itself, or the secret that it refers to. A file's last line end is no part of it.
    pub fn resolve(&self, text: &str) -> Result<String, String> {
        let value = match self.reference(text)? {
            None => return Ok(text.to_owned()),
            Some(Reference::Variable(name)) => std::env::var(name)
                .map_err(|_| format!("the environment variable {name} is not set")),
            Some(Reference::File(path)) => match &self.files {
                Some(files) => files.secret(&path),
                None => read(&path).map_err(|error| error.to_string()),
            },
        };
        let value = value.and_then(|value| {
            if value.is_empty() {
                Err("it is empty".into())
            } else {
                Ok(value)
            }
        });
        value
            .inspect(|value| airlock_text::remember_secret(value))
            .map_err(|reason| format!("cannot read {text}: {reason}"))
    }

    /// The secret in the file at `path`, for a process that will [`Self::resolve`] it.
    pub fn read_file(&self, path: &Path) -> Result<String, String> {
        match self.reference(&format!("{SCHEME}file/{}", path.display()))? {
            Some(Reference::File(real)) => read(&real).map_err(|error| error.to_string()),
            _ => Err("it is no file".into()),
        }
    }

    /// Checks every reference in `value`, and with `read` also that the secret is there.
    pub fn check(&self, value: &Value, read: bool, faults: &Faults) {
        value.clone().edit_strings(&mut |text, origin: &Origin| {
            let result = if read {
                self.resolve(text).map(drop)
            } else {
                self.reference(text).map(drop)
            };
            faults.keep(result.map_err(|reason| Fault::at(origin, reason)));
        });
    }

    /// Replaces every reference in `value`.
    pub fn fill(&self, value: &mut Value, faults: &Faults) {
        value.edit_strings(&mut |text, origin: &Origin| {
            if let Some(secret) = faults.keep(
                self.resolve(text)
                    .map_err(|reason| Fault::at(origin, reason)),
            ) {
                *text = secret;
            }
        });
    }

    /// `json` with every reference replaced.
    pub fn filled(&self, json: &Json) -> Result<Json, String> {
        match json {
            Json::String(text) => self.resolve(text).map(Json::from),
            Json::Array(items) => items.iter().map(|item| self.filled(item)).collect(),
            Json::Object(members) => members
                .iter()
                .map(|(key, member)| Ok((key.clone(), self.filled(member)?)))
                .collect(),
            other => Ok(other.clone()),
        }
    }
}

fn read(path: &Path) -> std::io::Result<String> {
    let mut text = String::new();
    if std::fs::File::open(path)?
        .take(LARGEST + 1)
        .read_to_string(&mut text)? as u64
        > LARGEST
    {
        return Err(std::io::Error::other("a secret has 64KiB at most"));
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n'])
        .to_owned())
}
