//! Whatever the bytes, the parser gives a document or a fault that can be shown.
#![no_main]

use std::path::Path;

use airlock_hocon::{Loader, Surroundings};

struct Nothing;

impl Surroundings for Nothing {
    fn may_include(&self, _: &Path) -> Result<(), String> {
        Err("no includes".into())
    }

    fn variable(&self, _: &str) -> Result<Option<String>, String> {
        Ok(None)
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Loader::new(&Nothing).text(Path::new("fuzz.conf"), &String::from_utf8_lossy(bytes)) {
        Ok(document) => drop(document.root.to_json()),
        Err(fault) => drop(fault.to_string()),
    }
});
