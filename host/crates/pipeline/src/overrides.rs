use std::path::Path;

use airlock_hocon::{Document, Fault, Loader, Surroundings};

pub(crate) const ENVIRONMENTS: &str = "environments";

/// What the command line lays over a file.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// `--env`.
    pub environment: Option<String>,
    /// Each `--set`, as `KEY=VALUE`.
    pub settings: Vec<String>,
}

impl Overrides {
    /// Resolves any HOCON file. With `whole`, the environments that are not chosen must resolve too, and are kept.
    pub fn load(
        &self,
        file: &Path,
        surroundings: &dyn Surroundings,
        whole: bool,
    ) -> Result<Document, Fault> {
        let mut loader = Loader::new(surroundings);
        if !whole {
            loader = loader.skip(ENVIRONMENTS);
        }
        if let Some(name) = &self.environment {
            loader = loader.profile(ENVIRONMENTS, name).set(format!(
                "environment={}",
                serde_json::Value::from(name.as_str())
            ));
        }
        let document = self.settings.iter().fold(loader, Loader::set).file(file)?;
        if let Some(name) = self
            .environment
            .as_ref()
            .filter(|name| !document.profiles.is_empty() && !document.profiles.contains(name))
        {
            // The file's own `environment` needs no block.
            let plain = Loader::new(surroundings).skip(ENVIRONMENTS).file(file).ok();
            if plain
                .and_then(|plain| plain.root.get("environment")?.string().ok())
                .as_ref()
                != Some(name)
            {
                let help =
                    airlock_text::did_you_mean(name, document.profiles.iter().map(String::as_str));
                return Err(Fault::new(format!(
                    "`--env {name}`: {} has no `environments.{name}`",
                    file.display()
                ))
                .help(help));
            }
        }
        Ok(document)
    }
}
