//! A file as parsed, before substitutions are resolved.

use std::rc::Rc;

use indexmap::IndexMap;

use crate::{Kind, Origin};

/// How deep objects, lists and dotted keys may nest.
pub(crate) const MAX_DEPTH: usize = 100;

pub(crate) struct Node {
    pub(crate) shape: Syntax,
    pub(crate) origin: Origin,
}

pub(crate) enum Syntax {
    Scalar(Kind),
    /// Blanks between the parts of a concatenation: they count between texts only.
    Blank(String),
    List(Vec<Rc<Node>>),
    Object(Members),
    Substitution(Substitution),
    Concatenation(Vec<Rc<Node>>),
}

pub(crate) struct Substitution {
    pub(crate) path: Vec<String>,
    /// Where the file that holds it was included; the path is tried from there first.
    pub(crate) prefix: Vec<String>,
    pub(crate) optional: bool,
    /// Written as `+=`, which never falls back to the environment.
    pub(crate) appends: bool,
}

/// Each key with all its definitions, in order.
pub(crate) type Members = IndexMap<String, Member>;

pub(crate) struct Member {
    pub(crate) key: Origin,
    pub(crate) definitions: Vec<Rc<Node>>,
}

impl Node {
    pub(crate) fn new(shape: Syntax, origin: &Origin) -> Rc<Self> {
        Rc::new(Self {
            shape,
            origin: origin.clone(),
        })
    }
}

/// Adds `path = value` after what `members` holds. `path` is not empty.
pub(crate) fn define(members: &mut Members, path: &[String], key: &Origin, value: Rc<Node>) {
    let Some((first, rest)) = path.split_first() else {
        return;
    };
    let mut inner = Members::new();
    define(&mut inner, rest, key, Rc::clone(&value));
    let value = if rest.is_empty() {
        value
    } else {
        Node::new(Syntax::Object(inner), key)
    };
    extend(
        members,
        Members::from([(
            first.clone(),
            Member {
                key: key.clone(),
                definitions: vec![value],
            },
        )]),
    );
}

/// Adds `later`'s definitions after those of `members`.
pub(crate) fn extend(members: &mut Members, later: Members) {
    for (name, Member { key, definitions }) in later {
        let member = members.entry(name).or_insert_with(|| Member {
            key: key.clone(),
            definitions: Vec::new(),
        });
        member.key = key;
        for mut definition in definitions {
            // Joining neighbouring objects here keeps a thousand `a.x = …` lines from being a
            // thousand merges deep.
            let earlier = member
                .definitions
                .last_mut()
                .and_then(Rc::get_mut)
                .map(|node| &mut node.shape);
            match (
                earlier,
                Rc::get_mut(&mut definition).map(|node| &mut node.shape),
            ) {
                (Some(Syntax::Object(earlier)), Some(Syntax::Object(later))) => {
                    extend(earlier, std::mem::take(later))
                }
                _ => member.definitions.push(definition),
            }
        }
    }
}
