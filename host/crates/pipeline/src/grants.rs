use airlock_hocon::{Fault, Keys, Value};
use url::Url;

use crate::Located;

/// The grants that a file states.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GrantSettings {
    /// The only columns that the component may know of.
    pub columns: Option<Vec<Located<String>>>,
    /// Folders to read.
    pub read: Vec<Located<String>>,
    /// Folders to read and write.
    pub write: Vec<Located<String>>,
    /// Origins to call.
    pub http: Vec<Located<Url>>,
    /// The real time.
    pub clock: bool,
    /// Real randomness.
    pub random: bool,
}

/// Reads an HTTP origin: scheme, host and port, and nothing more, as nothing more would be
/// enforced.
pub fn read_origin(value: &Value) -> Result<Url, Fault> {
    value.converted(
        "an origin such as \"https://api.example.com\", with no path and no wildcard",
        |text| {
            let url = Url::parse(text)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https") && !text.contains('*'))?;
            (url.as_str().trim_end_matches('/') == url.origin().ascii_serialization())
                .then_some(url)
        },
    )
}

impl GrantSettings {
    /// Reads the keys of `grants`.
    pub fn read(keys: &mut Keys<'_>) -> Self {
        Self {
            columns: keys.optional("columns", Located::strings),
            read: keys.optional("read", Located::strings).unwrap_or_default(),
            write: keys.optional("write", Located::strings).unwrap_or_default(),
            http: keys.optional("http", read_origins).unwrap_or_default(),
            clock: keys.flag("clock", false),
            random: keys.flag("random", false),
        }
    }
}

fn read_origins(value: &Value) -> Result<Vec<Located<Url>>, Fault> {
    let items = value.items()?.into_iter();
    items.map(|item| Located::read(item, read_origin)).collect()
}
