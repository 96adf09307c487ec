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
    let folders: Vec<_> = Path::new("../pipelines").read_dir().unwrap().collect();
    assert!(folders.len() >= 6);
    for file in folders
        .into_iter()
        .map(|folder| folder.unwrap().path().join("pipeline.conf"))
    {
        let theirs = json(
            HoconLoader::new()
                .no_system()
                .load_file(&file)
                .unwrap()
                .hocon()
                .unwrap(),
        );
        assert_eq!(
            airlock_hocon::Loader::default()
                .file(&file)
                .unwrap()
                .root
                .to_json(),
            theirs,
            "{}",
            file.display()
        );
    }
}
