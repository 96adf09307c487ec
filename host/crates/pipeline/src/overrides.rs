use std::path::Path;

use airlock_hocon::{Document, Fault, Loader, Surroundings};

use crate::hocon_source::HoconSource;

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
    /// Resolves any HOCON file. With `whole`, the environments that are not chosen must resolve
    /// too, and are kept.
    pub fn load(
        &self,
        file: &Path,
        surroundings: &dyn Surroundings,
        whole: bool,
    ) -> Result<Document, Fault> {
        self.load_source(HoconSource::file(file), surroundings, whole)
    }

    pub(crate) fn load_source(
        &self,
        source: HoconSource<'_>,
        surroundings: &dyn Surroundings,
        whole: bool,
    ) -> Result<Document, Fault> {
        let file = source.path;
        let mut loader = self.loader(surroundings);
        if !whole {
            loader = loader.skip(ENVIRONMENTS);
        }
        let mut document = source.load(&loader, surroundings)?;
        if let Some(name) = self
            .environment
            .as_ref()
            .filter(|name| !document.profiles.is_empty() && !document.profiles.contains(name))
        {
            // The file's own `environment` needs no block.
            let plain = Loader::new(surroundings).skip(ENVIRONMENTS);
            let plain = source.load(&plain, surroundings).ok();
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
        document
            .notices
            .extend(self.environment_warning(&document, file));
        Ok(document)
    }

    pub(crate) fn loader<'a>(&'a self, surroundings: &'a dyn Surroundings) -> Loader<'a> {
        let mut loader = Loader::new(surroundings);
        if let Some(name) = &self.environment {
            let setting = format!("environment={}", serde_json::Value::from(name.as_str()));
            loader = loader.profile(ENVIRONMENTS, name).set(setting);
        }
        self.settings.iter().fold(loader, Loader::set)
    }

    /// What to say of an environment that is probably not the one that is meant.
    fn environment_warning(&self, document: &Document, file: &Path) -> Option<String> {
        let Some(name) = &self.environment else {
            return self.unapplied_block_warning(document);
        };
        // With blocks for environments, a name that has none is refused.
        if !document.profiles.is_empty() {
            return None;
        }
        if !document.referenced.contains("environment") {
            return Some(format!(
                "`--env {name}` changes no setting: {} has no `environments.{name}` block, and no \
                 ${{environment}} outside quotes",
                file.display()
            ));
        }
        let meant = environment_meant_by(name)?;
        Some(format!(
            "`--env {name}` may be a typo for `--env {meant}`; if it is meant, add \
             `environments.{name} {{}}` to the file"
        ))
    }

    fn unapplied_block_warning(&self, document: &Document) -> Option<String> {
        let mut settings = self.settings.iter();
        let name = settings.find_map(|setting| setting.strip_prefix("environment="))?;
        let blocks = document.root.get(ENVIRONMENTS);
        let has_block = blocks.is_some_and(|all| all.get(name).is_some())
            || document.profiles.iter().any(|profile| profile == name);
        has_block.then(|| {
            format!(
                "`--set environment={name}` does not apply `environments.{name}`; `--env {name}` does"
            )
        })
    }
}

/// The common name of an environment that `name` is a misspelling of.
fn environment_meant_by(name: &str) -> Option<&'static str> {
    const COMMON: [&str; 12] = [
        "dev",
        "development",
        "test",
        "qa",
        "qat",
        "uat",
        "stage",
        "staging",
        "stg",
        "prod",
        "prd",
        "production",
    ];
    if COMMON.contains(&name) {
        return None;
    }
    // A name such as `prod2` is no misspelling.
    let others = COMMON
        .into_iter()
        .filter(|common| !name.starts_with(common));
    others
        .rev()
        .find(|common| airlock_text::nearest(name, [*common]).is_some())
}
