use std::fmt;

use parking_lot::{Mutex, MutexGuard};

use crate::Origin;

/// Something wrong in a file: what, where, and what to do about it.
#[derive(Clone, Debug)]
pub struct Fault {
    /// What is wrong. Lines after the first are details, such as a table.
    pub message: String,
    /// Where it was written.
    pub origin: Option<Origin>,
    /// What to do.
    pub help: Option<String>,
}

impl Fault {
    /// A fault that belongs to no line.
    pub fn new(message: impl fmt::Display) -> Self {
        Self {
            message: message.to_string(),
            origin: None,
            help: None,
        }
    }

    /// A fault in the text at `origin`.
    pub fn at(origin: &Origin, message: impl fmt::Display) -> Self {
        Self {
            origin: Some(origin.clone()),
            ..Self::new(message)
        }
    }

    /// Adds what to do.
    pub fn help(self, help: impl Into<String>) -> Self {
        Self {
            help: Some(help.into()),
            ..self
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = self.message.lines();
        f.write_str(lines.next().unwrap_or_default())?;
        if let Some(origin) = &self.origin {
            write!(f, "\n  --> {origin}")?;
            if let Some(excerpt) = origin.excerpt() {
                write!(f, "\n{excerpt}")?;
            }
        }
        lines.try_for_each(|line| write!(f, "\n  {line}"))?;
        self.help
            .iter()
            .try_for_each(|help| write!(f, "\n  help: {help}"))
    }
}

impl std::error::Error for Fault {}

/// Collects faults, so that a user sees all of them at once.
#[derive(Debug, Default)]
pub struct Faults(Mutex<Vec<Fault>>);

impl Faults {
    /// Records a fault.
    pub fn push(&self, fault: Fault) {
        self.list().push(fault);
    }

    /// The value, or nothing once the fault is recorded.
    pub fn keep<T>(&self, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.push(fault)).ok()
    }

    /// How many were recorded.
    pub fn count(&self) -> usize {
        self.list().len()
    }

    /// Removes and returns the faults, in the order found.
    pub fn take(&self) -> Vec<Fault> {
        std::mem::take(&mut self.list())
    }

    /// `value` if there is one and nothing went wrong.
    pub fn into_result<T>(self, value: Option<T>) -> Result<T, Faults> {
        value.filter(|_| self.count() == 0).ok_or(self)
    }

    fn list(&self) -> MutexGuard<'_, Vec<Fault>> {
        self.0.lock()
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Self {
        Self(Mutex::new(vec![fault]))
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 100;
        let faults = self.list();
        let shown: Vec<String> = faults.iter().take(SHOWN).map(Fault::to_string).collect();
        f.write_str(&shown.join("\n\nerror: "))?;
        if faults.len() > SHOWN {
            write!(f, "\n\n… and {} more", faults.len() - SHOWN)?;
        }
        Ok(())
    }
}

impl std::error::Error for Faults {}
