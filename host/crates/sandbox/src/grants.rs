use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use url::Url;

use crate::Error;

/// Something that a component can do only if it declares it and the pipeline grants it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Power {
    /// Reading folders.
    Read,
    /// Writing folders.
    Write,
    /// Calling HTTP origins.
    Http,
    /// The real time.
    Clock,
    /// Real randomness.
    Random,
}

impl Power {
    pub(crate) const NAMED: [(&'static str, Self); 5] = [
        ("read", Self::Read),
        ("write", Self::Write),
        ("http", Self::Http),
        ("clock", Self::Clock),
        ("random", Self::Random),
    ];
}

impl fmt::Display for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMED[*self as usize].0)
    }
}

/// A granted folder.
#[derive(Clone, Debug)]
pub struct Folder {
    /// What the guest calls it.
    pub name: String,
    /// Where it is.
    pub path: PathBuf,
}

/// What a pipeline lets a component do. The default is nothing, but to see every column.
#[derive(Clone, Debug, Default)]
pub struct Grants {
    /// The only columns that it may know of, in any input.
    pub columns: Option<Vec<String>>,
    /// Folders that it may read.
    pub read: Vec<Folder>,
    /// Folders that it may read and write.
    pub write: Vec<Folder>,
    /// Origins that it may call.
    pub http: Vec<Url>,
    /// Whether it sees the real time.
    pub clock: bool,
    /// Whether it gets real randomness.
    pub random: bool,
}

impl Grants {
    pub(crate) fn shows(&self, column: &str) -> bool {
        self.columns
            .as_ref()
            .is_none_or(|granted| granted.iter().any(|name| name == column))
    }

    fn has(&self, power: Power) -> bool {
        match power {
            Power::Read => !self.read.is_empty(),
            Power::Write => !self.write.is_empty(),
            Power::Http => !self.http.is_empty(),
            Power::Clock => self.clock,
            Power::Random => self.random,
        }
    }

    /// The grants for exactly the `declared` powers: a signature covers those, so no other may take
    /// effect.
    pub(crate) fn narrowed(&self, declared: &BTreeSet<Power>, label: &str) -> Result<Self, Error> {
        // A folder that it may write, it may read too.
        let writes = self.has(Power::Write) && declared.contains(&Power::Write);
        let mut missing = Vec::new();
        for &power in declared {
            let is_met = self.has(power) || (power == Power::Read && writes);
            if !is_met {
                missing.push(format!("`grants.{power}`"));
            }
        }
        if !missing.is_empty() {
            return Err(Error::Denied(format!(
                "it needs {}, which the pipeline does not give it",
                missing.join(" and ")
            )));
        }
        let mut kept = self.clone();
        for (_, power) in Power::NAMED
            .into_iter()
            .filter(|(_, power)| self.has(*power) && !declared.contains(power))
        {
            tracing::warn!(
                "{label}: `grants.{power}` has no effect, as the component does not declare that power"
            );
            match power {
                Power::Read => kept.read.clear(),
                Power::Write => kept.write.clear(),
                Power::Http => kept.http.clear(),
                Power::Clock => kept.clock = false,
                Power::Random => kept.random = false,
            }
        }
        Ok(kept)
    }
}
