//! The components shipped inside the host. `scripts/build-std` makes the files.

use crate::Error;

macro_rules! embedded {
    ($($name:literal),*) => { [$(($name, include_bytes!(concat!("../std/", $name, ".wasm.zst")))),*] };
}

const STANDARD: [(&str, &[u8]); 5] = embedded!(
    "mask",
    "point_in_polygon",
    "read_fixed_width",
    "sessionize",
    "write_fixed_width"
);

/// The names that may follow `std:`.
pub fn standard_names() -> impl Iterator<Item = &'static str> {
    STANDARD.iter().map(|(name, _)| *name)
}

/// The bytes of `std:name`.
pub fn standard_component(name: &str) -> Result<Vec<u8>, Error> {
    let Some((_, packed)) = STANDARD.iter().find(|(known, _)| *known == name) else {
        let help = airlock_text::did_you_mean(name, standard_names());
        return Err(std::io::Error::other(format!("there is no `std:{name}`; {help}")).into());
    };
    // In one piece: a stream would need a window, and a vector that grows.
    let size = zstd::zstd_safe::get_frame_content_size(packed)
        .ok()
        .flatten()
        .unwrap_or(crate::limits::MODULE_SIZE);
    Ok(zstd::bulk::decompress(packed, size as usize)?)
}
