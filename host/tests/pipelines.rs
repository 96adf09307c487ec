//! Another HOCON parser reads the shipped pipelines as ours does.

use std::path::Path;

use hocon::{Hocon, HoconLoader};
use serde_json::Value as Json;

fn json(value: Hocon) -> Json {
    match value {
        Hocon::Real(number) => number.into(),
        Hocon::Integer(number) => number.into(),
        Hocon::String(text) => text.into(),
        Hocon::Boolean(flag) => flag.into(),
        Hocon::Array(items) => items.into_iter().map(json).collect(),
        Hocon::Hash(members) => members
            .into_iter()
            .map(|(key, member)| (key, json(member)))
            .collect(),
        Hocon::Null | Hocon::BadValue(_) => Json::Null,
    }
}

#[test]
fn both_parsers_agree() {
    let entries = Path::new("../pipelines").read_dir().unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let folders = Vec::from_iter(paths.filter(|path| path.is_dir()));
    assert!(folders.len() >= 6);
    for folder in folders {
        let file = folder.join("pipeline.conf");
        let loaded = HoconLoader::new().no_system().load_file(&file).unwrap();
        let theirs = json(loaded.hocon().unwrap());
        let ours = airlock_hocon::Loader::default().file(&file).unwrap();
        assert_eq!(ours.root.to_json(), theirs, "{}", file.display());
    }
}
