//! The crate's modules depend one way.

use std::path::Path;

/// The text of a module, with all its submodules.
fn text_of(path: &Path) -> String {
    let own = std::fs::read_to_string(path.with_extension("rs")).unwrap_or_default();
    let entries = path.read_dir().into_iter().flatten();
    let below = entries.map(|entry| text_of(&entry.unwrap().path().with_extension("")));
    own + &below.collect::<String>()
}

#[test]
fn each_module_uses_only_those_above_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = text_of(&source.join("lib"));
    let lines = root.lines();
    let modules: Vec<&str> = lines
        .filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'))
        .collect();
    assert!(modules.len() > 10);
    for (place, module) in modules.iter().enumerate() {
        // A name from the root could hide any module, so each is named in full.
        for path in text_of(&source.join(module)).split("crate::").skip(1) {
            let used = path.split([':', ';']).next().unwrap();
            assert!(modules[..=place].contains(&used), "{module} uses {used}");
        }
    }
}
