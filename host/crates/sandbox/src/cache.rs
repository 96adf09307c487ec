//! Compiled code on disk.
//!
//! An entry is native code, so whoever can write it can run anything: the folder must be its
//! owner's alone. Format 1: `compiled-1/<key>.cwasm` as Wasmtime serializes it, and its CRC-32 in
//! `<key>.crc`, against damage.

use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use wasmtime::Engine;
use wasmtime::component::Component;

/// `AIRLOCK_CACHE_DIR`, or else `airlock` in the user's cache folder.
pub fn cache_folder() -> Option<PathBuf> {
    let chosen = std::env::var_os("AIRLOCK_CACHE_DIR").filter(|folder| !folder.is_empty());
    chosen
        .map(PathBuf::from)
        .or_else(|| Some(dirs::cache_dir()?.join("airlock")))
}

/// Creates `folder` for this user alone, and fails if it exists and anybody else could write there.
pub fn private_folder(folder: &Path) -> io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        let found = folder.metadata()?;
        if found.uid() != rustix::process::geteuid().as_raw() || found.mode() & 0o022 != 0 {
            return Err(io::Error::new(
                io::ErrorKind::PermissionDenied,
                "other users can write to it",
            ));
        }
    }
    Ok(())
}

/// The folder of compiled code within the cache folder `root`.
pub fn compiled_folder(root: &Path) -> PathBuf {
    root.join("compiled-1")
}

pub(crate) struct Cache {
    folder: PathBuf,
    engine_key: u64,
}

impl Cache {
    pub(crate) fn open(root: &Path, engine: &Engine) -> Option<Self> {
        let folder = compiled_folder(root);
        if let Err(error) = private_folder(&folder) {
            tracing::warn!(
                "compiled components are not cached in {}: {error}",
                folder.display()
            );
            return None;
        }
        let mut hasher = std::hash::DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        env!("CARGO_PKG_VERSION").hash(&mut hasher);
        Some(Self {
            folder,
            engine_key: hasher.finish(),
        })
    }

    fn entry(&self, digest: &str) -> PathBuf {
        self.folder.join(format!(
            "{}-{:016x}.cwasm",
            digest.trim_start_matches("sha256:"),
            self.engine_key
        ))
    }

    pub(crate) fn get(&self, digest: &str, engine: &Engine) -> Option<Component> {
        let entry = self.entry(digest);
        let mut file = std::fs::File::open(&entry).ok()?;
        let mut checksum = crc32fast::Hasher::new();
        let mut block = vec![0; 1 << 17];
        while let count @ 1.. = file.read(&mut block).ok()? {
            checksum.update(&block[..count]);
        }
        if std::fs::read(entry.with_extension("crc")).ok()? != checksum.finalize().to_be_bytes() {
            tracing::warn!("{} is damaged, and is compiled again", entry.display());
            return None;
        }
        // SAFETY: only this user can write the folder, entries are replaced and never changed in
        // place, and this one is as `put` wrote it. Wasmtime checks that it suits this engine.
        unsafe { Component::deserialize_file(engine, &entry) }.ok()
    }

    pub(crate) fn put(&self, digest: &str, code: &[u8]) {
        let entry = self.entry(digest);
        // The checksum goes first, so that a reader never finds code that lacks one.
        let checksum = crc32fast::hash(code).to_be_bytes();
        let stored = self.replace(&entry.with_extension("crc"), &checksum);
        if let Err(error) = stored.and_then(|()| self.replace(&entry, code)) {
            tracing::warn!("cannot cache {}: {error}", entry.display());
        }
    }

    /// Other processes see the old bytes or the new, never a part.
    fn replace(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(bytes)?;
        file.persist(path)?;
        Ok(())
    }
}
