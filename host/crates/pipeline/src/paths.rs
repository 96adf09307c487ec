use std::io;
use std::path::{Component, Path, PathBuf};

/// On the way to one file, as in Linux.
const MOST_LINKS: usize = 40;

/// Where `path` leads once every `..` and symbolic link is followed, even if it, or a link's
/// target, does not exist.
pub fn real_path(path: &Path) -> io::Result<PathBuf> {
    follow(&std::path::absolute(path)?, &mut Vec::new())
}

/// Where each symbolic link lies that is followed on the way to `path`.
pub(crate) fn links_to(path: &Path) -> io::Result<Vec<PathBuf>> {
    let mut links = Vec::new();
    follow(&std::path::absolute(path)?, &mut links)?;
    Ok(links)
}

fn follow(path: &Path, links: &mut Vec<PathBuf>) -> io::Result<PathBuf> {
    let mut real = PathBuf::new();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir => _ = real.pop(),
            part => real.push(part),
        }
        if let Ok(target) = real.read_link() {
            if links.len() == MOST_LINKS {
                return Err(io::Error::other("too many symbolic links"));
            }
            links.push(real.clone());
            real.pop();
            real = follow(&real.join(target), links)?;
        }
    }
    Ok(real)
}

/// An ADBC driver: the real path of a library or manifest, from `folder`, or a bare name as it is.
pub fn driver_in(
    folder: &Path,
    value: &airlock_hocon::Value,
) -> Result<String, airlock_hocon::Fault> {
    let text = value.string()?;
    if !text.contains(['/', '\\', '.']) {
        return Ok(text);
    }
    real_path(&folder.join(text))
        .map(|path| path.display().to_string())
        .map_err(|error| value.fault(error))
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn links_are_followed_before_dots_and_even_when_they_dangle() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        std::os::unix::fs::symlink("x/y", root.join("link")).unwrap();
        std::os::unix::fs::symlink("loop", root.join("loop")).unwrap();
        assert_eq!(
            real_path(&root.join("new/../link/../z")).unwrap(),
            root.join("x/z")
        );
        assert!(real_path(&root.join("loop")).is_err());
    }
}
