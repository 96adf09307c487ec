use crate::{Fault, Faults, Kind, Value};

/// Reads an object key by key. When dropped, it reports each key that was never asked for, with the
/// nearest that was.
///
/// So ask for every key before returning early.
pub struct Keys<'a> {
    value: &'a Value,
    faults: &'a Faults,
    place: String,
    asked: Vec<String>,
    missing: Vec<String>,
    lenient: bool,
}

impl<'a> Keys<'a> {
    /// Starts on `value`, which messages call `place`.
    pub fn new(value: &'a Value, place: impl Into<String>, faults: &'a Faults) -> Self {
        let lenient = faults.keep(value.object()).is_none();
        Self {
            value,
            faults,
            place: place.into(),
            asked: Vec::new(),
            missing: Vec::new(),
            lenient,
        }
    }

    /// The object being read.
    pub fn value(&self) -> &'a Value {
        self.value
    }

    /// Where faults are collected.
    pub fn faults(&self) -> &'a Faults {
        self.faults
    }

    /// The value under `key`, unless it is absent or null.
    pub fn get(&mut self, key: &str) -> Option<&'a Value> {
        self.asked.push(key.to_owned());
        self.value.get(key)
    }

    /// The value under `key`; its absence is a fault.
    pub fn need(&mut self, key: &str) -> Option<&'a Value> {
        let value = self.get(key);
        if value.is_none() {
            self.missing.push(key.to_owned());
        }
        value
    }

    /// Reads `key` if it is there.
    pub fn optional<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Result<T, Fault>,
    ) -> Option<T> {
        let value = self.get(key)?;
        self.read(key, read(value))
    }

    /// Reads `key`; its absence is a fault.
    pub fn required<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Result<T, Fault>,
    ) -> Option<T> {
        let value = self.need(key)?;
        self.read(key, read(value))
    }

    /// Reads the boolean under `key`.
    pub fn flag(&mut self, key: &str, default: bool) -> bool {
        self.optional(key, Value::boolean).unwrap_or(default)
    }

    /// Reads the texts under `key`; none if it is absent.
    pub fn strings(&mut self, key: &str) -> Vec<String> {
        self.optional(key, Value::strings).unwrap_or_default()
    }

    /// Starts on the object under `key`, if it is there.
    pub fn nested(&mut self, key: &str) -> Option<Keys<'a>> {
        Some(Keys::new(self.get(key)?, format!("`{key}`"), self.faults))
    }

    /// Reads each object in the list under `key`, and leaves out those that `read` gives up on.
    pub fn each<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut Keys<'a>) -> Option<T>,
    ) -> Vec<T> {
        let items = self.optional(key, Value::list).unwrap_or_default();
        let place = format!("an entry of `{key}`");
        items
            .into_iter()
            .filter_map(|item| read(&mut Keys::new(item, &place, self.faults)))
            .collect()
    }

    /// Changes what messages call this object.
    pub fn call_it(&mut self, place: String) {
        self.place = place;
    }

    /// Reports no unknown keys: for when a fault leaves open which ones belong here.
    pub fn allow_others(&mut self) {
        self.lenient = true;
    }

    fn read<T>(&self, key: &str, result: Result<T, Fault>) -> Option<T> {
        self.faults.keep(result.map_err(|fault| Fault {
            message: format!("`{key}`: {}", fault.message),
            ..fault
        }))
    }
}

impl Drop for Keys<'_> {
    fn drop(&mut self) {
        let Kind::Object(entries) = &self.value.kind else {
            return;
        };
        let asked = || self.asked.iter().map(String::as_str);
        for (key, entry) in entries
            .iter()
            .filter(|(key, _)| !self.lenient && !self.asked.contains(key))
        {
            // A misspelt key is one fault, not also a missing one.
            let meant = airlock_text::nearest(key, asked());
            self.missing
                .retain(|missing| Some(missing.as_str()) != meant);
            let fault = Fault::at(&entry.key, format!("unknown key `{key}` in {}", self.place));
            self.faults
                .push(fault.help(airlock_text::did_you_mean(key, asked())));
        }
        for key in &self.missing {
            self.faults
                .push(self.value.fault(format!("{} needs `{key}`", self.place)));
        }
    }
}
