//! Files and folders by their paths, which have no leading slash and no dot segments.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::archive::Packed;
use super::scratch::ScratchFile;

/// Bytes of a path.
pub(super) const PATH_SIZE: usize = 1_024;

#[derive(Clone)]
pub(super) enum Node {
    Folder,
    Packed(Packed),
    Scratch(ScratchFile),
}

/// The folders that lead to a node are in the tree too.
pub(super) type Tree = BTreeMap<String, Node>;

pub(super) fn parent(path: &str) -> Option<&str> {
    path.rsplit_once('/').map(|(parent, _)| parent)
}

/// The first child of `folder` whose name comes after `previous`, which may be empty.
pub(super) fn next_child<'a>(
    tree: &'a Tree,
    folder: &str,
    previous: &str,
) -> Option<(&'a str, &'a Node)> {
    let prefix = format!("{folder}/");
    let start = Bound::Excluded(format!("{prefix}{previous}"));
    tree.range((start, Bound::Unbounded))
        .map_while(|(path, node)| Some((path.strip_prefix(&prefix)?, node)))
        .find(|(name, _)| !name.contains('/'))
}
