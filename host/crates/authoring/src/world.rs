//! The WIT world that a build targets: a kind's own world, and the imports that came after it.

use std::path::Path;

use airlock_sandbox::Kind;
use anyhow::Result;
use wit_component::StringEncoding;
use wit_parser::Resolve;

/// The name of the world that [`write`] describes.
pub(crate) const NAME: &str = "component";
/// For a runtime that serves as any kind. The manifest then tells which it is.
pub(crate) const ALL_KINDS: [Kind; 4] =
    [Kind::Source, Kind::Transformation, Kind::Sink, Kind::Hook];

const PACKAGES: [(&str, &str); 2] = [
    ("pipeline.wit", include_str!("../embedded/wit/pipeline.wit")),
    (
        "component.wit",
        include_str!("../embedded/wit/deps/component.wit"),
    ),
];

fn text(kinds: &[Kind]) -> String {
    let mut text = format!("package airlock:build;\nworld {NAME} {{\n");
    for kind in kinds {
        text += &format!("include airlock:pipeline/{kind}@1.0.0;\n");
    }
    text += "import airlock:component/files@1.0.0;\n";
    text += "import airlock:component/progress@1.0.0;\n}\n";
    text
}

/// Writes the world as a WIT package into `folder`, for a tool that reads one.
pub(crate) fn write(folder: &Path, kinds: &[Kind]) -> Result<()> {
    let dependencies = folder.join("deps");
    std::fs::create_dir_all(&dependencies)?;
    for (name, text) in PACKAGES {
        std::fs::write(dependencies.join(name), text)?;
    }
    Ok(std::fs::write(folder.join("build.wit"), text(kinds))?)
}

/// Makes a core module carry the world, so that it can be turned into a component.
pub(crate) fn embed(module: &mut Vec<u8>, kinds: &[Kind]) -> Result<()> {
    let mut resolve = Resolve::default();
    for (name, text) in PACKAGES {
        resolve.push_str(name, text)?;
    }
    let package = resolve.push_str("build.wit", &text(kinds))?;
    let world = resolve.select_world(&[package], Some(NAME))?;
    wit_component::embed_component_metadata(module, &resolve, world, StringEncoding::UTF8)
}
