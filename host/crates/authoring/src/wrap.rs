//! `host component wrap`.

use std::path::Path;

use airlock_sandbox::{Kind, to_component};
use anyhow::{Context, Result, ensure};

use crate::carried::Selection;
use crate::world;

/// The magic number of WebAssembly, and the version that marks a core module.
const CORE_HEADER: &[u8] = b"\0asm\x01\0\0\0";

/// Makes a component of a core module that has the imports and exports of `kind` in the canonical
/// ABI. The component carries what is in the folder `files`.
pub fn wrap(mut module: Vec<u8>, kind: Kind, files: Option<&Path>) -> Result<Vec<u8>> {
    if module.starts_with(CORE_HEADER) {
        world::embed(&mut module, &[kind])?;
    }
    let mut component =
        to_component(module).with_context(|| format!("it cannot be made a {kind}"))?;
    if let Some(folder) = files {
        let carried = Selection::all(folder)?;
        ensure!(
            !carried.files.is_empty(),
            "{} is not a folder with files in it",
            folder.display()
        );
        carried.announce();
        carried.append_to(&mut component)?;
    }
    Ok(component)
}
