//! Resolves substitutions lazily.
//!
//! A field keeps all its definitions. While one of them is being evaluated, the field shows only
//! the earlier ones: that is what a self-reference sees. Objects are evaluated one level at a time,
//! so their fields may refer to one another.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use indexmap::IndexMap;

use crate::syntax::{MAX_DEPTH, Members, Node, Substitution, Syntax};
use crate::{Entry, Fault, Kind, Object, Origin, Surroundings, Value};

/// How many substitutions may wait on one another.
const MAX_CHAIN: usize = 5_000;
/// What evaluation may produce: a value costs `VALUE_COST`, a byte of text 1.
const MAX_COST: usize = 256 << 20;
const VALUE_COST: usize = 128;

#[derive(Clone)]
enum Definition {
    Written(Rc<Node>),
    /// A field of an object that was substituted in: it is evaluated where it was written.
    Borrowed(Rc<Field>),
}

struct Field {
    key: Origin,
    definitions: Vec<Definition>,
    /// How many definitions a lookup may see.
    visible: Cell<usize>,
    /// The result for each number of visible definitions.
    known: RefCell<HashMap<usize, Option<Shallow>>>,
    /// Whether its contents are being resolved, in which case meeting it again is a cycle.
    entered: Cell<bool>,
}

type Fields = IndexMap<String, Rc<Field>>;

#[derive(Clone)]
enum Shallow {
    Resolved(Rc<Value>),
    Object(Rc<Fields>, Origin),
}

impl Field {
    fn new(key: &Origin, definitions: Vec<Definition>) -> Rc<Self> {
        let visible = Cell::new(definitions.len());
        Rc::new(Self {
            key: key.clone(),
            definitions,
            visible,
            known: RefCell::default(),
            entered: Cell::new(false),
        })
    }
}

fn written(members: &Members) -> Fields {
    let definitions = |nodes: &[Rc<Node>]| nodes.iter().cloned().map(Definition::Written).collect();
    members
        .iter()
        .map(|(name, m)| {
            (
                name.clone(),
                Field::new(&m.key, definitions(&m.definitions)),
            )
        })
        .collect()
}

fn borrowed(fields: &Fields) -> Fields {
    let borrow =
        |field: &Rc<Field>| Field::new(&field.key, vec![Definition::Borrowed(Rc::clone(field))]);
    fields
        .iter()
        .map(|(name, field)| (name.clone(), borrow(field)))
        .collect()
}

fn merged(earlier: &Fields, later: &Fields) -> Fields {
    let mut fields = Fields::new();
    for (name, field) in earlier.iter().chain(later) {
        let mut definitions = fields
            .get(name)
            .map(|known| known.definitions.clone())
            .unwrap_or_default();
        definitions.extend(field.definitions.iter().cloned());
        fields.insert(name.clone(), Field::new(&field.key, definitions));
    }
    fields
}

pub(crate) struct Resolver<'a> {
    root: Rc<Fields>,
    surroundings: &'a dyn Surroundings,
    /// The root keys that substitutions refer to.
    pub(crate) referenced: BTreeSet<String>,
    chain: usize,
    cost: usize,
}

impl<'a> Resolver<'a> {
    pub(crate) fn new(surroundings: &'a dyn Surroundings) -> Self {
        Self {
            root: Rc::default(),
            surroundings,
            referenced: BTreeSet::new(),
            chain: 0,
            cost: 0,
        }
    }

    /// Lays `members` over the root.
    pub(crate) fn lay(&mut self, members: &Members) {
        self.root = Rc::new(merged(&self.root, &written(members)));
    }

    /// Lays the object `section.name` over the root, if it is there. Returns the names in
    /// `section`.
    pub(crate) fn lay_section(&mut self, section: &str, name: &str) -> Result<Vec<String>, Fault> {
        let Some((Shallow::Object(choices, _), _)) = self.lookup(&[section.to_owned()])? else {
            return Ok(Vec::new());
        };
        if let Some(Shallow::Object(fields, _)) = choices
            .get(name)
            .map(|field| self.field(field))
            .transpose()?
            .flatten()
        {
            self.root = Rc::new(merged(&self.root, &borrowed(&fields)));
        }
        Ok(choices.keys().cloned().collect())
    }

    /// The root, with those of its keys that are wanted.
    pub(crate) fn root(
        &mut self,
        origin: &Origin,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Value, Fault> {
        let kept = self.root.iter().filter(|(name, _)| is_wanted(name));
        let fields = kept
            .map(|(name, field)| (name.clone(), Rc::clone(field)))
            .collect();
        self.deep(&Shallow::Object(Rc::new(fields), origin.clone()), 0)
    }

    /// A value outside the root: the list that a file holds in its place.
    pub(crate) fn value(&mut self, node: &Node) -> Result<Option<Value>, Fault> {
        self.node(node)?
            .map(|shallow| self.deep(&shallow, 0))
            .transpose()
    }

    fn spend(&mut self, cost: usize, origin: &Origin) -> Result<(), Fault> {
        self.cost += cost;
        if self.cost > MAX_COST {
            return Err(Fault::at(
                origin,
                "the file grows too large once its substitutions are resolved",
            ));
        }
        Ok(())
    }

    /// A copy of `value` that will stand `depth` deep.
    fn copy(&mut self, value: &Value, depth: usize) -> Result<Value, Fault> {
        self.check_depth(depth, &value.origin)?;
        let kind = match &value.kind {
            Kind::List(items) => Kind::List(
                items
                    .iter()
                    .map(|i| self.copy(i, depth + 1))
                    .collect::<Result<_, _>>()?,
            ),
            Kind::Object(entries) => {
                let mut copies = Object::new();
                for (name, Entry { key, value }) in entries {
                    self.spend(name.len(), key)?;
                    copies.insert(
                        name.clone(),
                        Entry {
                            key: key.clone(),
                            value: self.copy(value, depth + 1)?,
                        },
                    );
                }
                Kind::Object(copies)
            }
            Kind::String(text) | Kind::Number(text) => self
                .spend(text.len(), &value.origin)
                .map(|()| value.kind.clone())?,
            other => other.clone(),
        };
        Ok(Value {
            kind,
            origin: value.origin.clone(),
        })
    }

    fn check_depth(&mut self, depth: usize, origin: &Origin) -> Result<(), Fault> {
        if depth > MAX_DEPTH + 1 {
            return Err(Fault::at(
                origin,
                format!("values nest more than {MAX_DEPTH} deep"),
            ));
        }
        self.spend(VALUE_COST, origin)
    }

    fn deep(&mut self, shallow: &Shallow, depth: usize) -> Result<Value, Fault> {
        let (fields, origin) = match shallow {
            Shallow::Resolved(value) => return self.copy(value, depth),
            Shallow::Object(fields, origin) => (fields, origin),
        };
        self.check_depth(depth, origin)?;
        let mut entries = Object::new();
        for (name, field) in fields.iter() {
            if field.entered.replace(true) {
                return Err(Fault::at(
                    &field.key,
                    format!("`{name}` contains itself, through a substitution"),
                ));
            }
            self.spend(name.len(), &field.key)?;
            if let Some(shallow) = self.field(field)? {
                let value = self.chained(origin, |this| this.deep(&shallow, depth + 1))?;
                entries.insert(
                    name.clone(),
                    Entry {
                        key: field.key.clone(),
                        value,
                    },
                );
            }
            field.entered.set(false);
        }
        Ok(Value {
            kind: Kind::Object(entries),
            origin: origin.clone(),
        })
    }

    /// Bounds recursion.
    fn chained<T>(
        &mut self,
        origin: &Origin,
        step: impl FnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        if self.chain == MAX_CHAIN {
            return Err(Fault::at(
                origin,
                "too many substitutions wait on one another",
            ));
        }
        self.chain += 1;
        let result = step(self);
        self.chain -= 1;
        result
    }

    fn field(&mut self, field: &Field) -> Result<Option<Shallow>, Fault> {
        let visible = field.visible.get();
        if let Some(known) = field.known.borrow().get(&visible) {
            return Ok(known.clone());
        }
        let mut result = None;
        for index in (0..visible).rev() {
            field.visible.set(index);
            let earlier = self.chained(&field.key, |this| match &field.definitions[index] {
                Definition::Written(node) => this.node(node),
                Definition::Borrowed(other) => this
                    .field(other)?
                    .map(|found| this.borrow(found))
                    .transpose(),
            })?;
            match (earlier, &result) {
                (None, _) => {}
                (Some(object @ Shallow::Object(..)), None) => result = Some(object),
                (Some(Shallow::Object(earlier, _)), Some(Shallow::Object(later, origin))) => {
                    result = Some(self.merge(&earlier, later, origin)?);
                }
                // A value that is no object hides whatever came before it.
                (Some(value), _) => {
                    result.get_or_insert(value);
                    break;
                }
            }
        }
        field.visible.set(visible);
        field.known.borrow_mut().insert(visible, result.clone());
        Ok(result)
    }

    fn merge(
        &mut self,
        earlier: &Fields,
        later: &Fields,
        origin: &Origin,
    ) -> Result<Shallow, Fault> {
        let cost = earlier
            .iter()
            .chain(later)
            .map(|(name, field)| name.len() + VALUE_COST * (1 + field.definitions.len()));
        self.spend(cost.sum(), origin)?;
        Ok(Shallow::Object(
            Rc::new(merged(earlier, later)),
            origin.clone(),
        ))
    }

    fn borrow(&mut self, shallow: Shallow) -> Result<Shallow, Fault> {
        let Shallow::Object(fields, origin) = &shallow else {
            return Ok(shallow);
        };
        self.spend(
            fields.keys().map(|name| name.len() + VALUE_COST).sum(),
            origin,
        )?;
        Ok(Shallow::Object(Rc::new(borrowed(fields)), origin.clone()))
    }

    fn node(&mut self, node: &Node) -> Result<Option<Shallow>, Fault> {
        let kind = match &node.shape {
            Syntax::Scalar(kind) => kind.clone(),
            Syntax::Blank(text) => Kind::String(text.clone()),
            Syntax::Object(members) => {
                self.spend(members.len() * VALUE_COST, &node.origin)?;
                return Ok(Some(Shallow::Object(
                    Rc::new(written(members)),
                    node.origin.clone(),
                )));
            }
            Syntax::Substitution(substitution) => {
                return self.substitution(substitution, &node.origin);
            }
            Syntax::Concatenation(parts) => return self.concatenation(parts, &node.origin),
            Syntax::List(nodes) => {
                let items = nodes
                    .iter()
                    .map(|item| self.chained(&node.origin, |this| this.value(item)));
                Kind::List(
                    items
                        .filter_map(Result::transpose)
                        .collect::<Result<_, _>>()?,
                )
            }
        };
        Ok(Some(resolved(kind, &node.origin)))
    }

    /// What stands at `path`, and whether the way led through a field that is being evaluated.
    fn lookup(&mut self, path: &[String]) -> Result<Option<(Shallow, bool)>, Fault> {
        let mut found = Shallow::Object(Rc::clone(&self.root), Origin::named(""));
        let mut looked_back = false;
        for name in path {
            let Shallow::Object(fields, _) = &found else {
                return Ok(None);
            };
            let Some(field) = fields.get(name).cloned() else {
                return Ok(None);
            };
            looked_back |= field.visible.get() < field.definitions.len();
            let Some(inner) = self.field(&field)? else {
                return Ok(None);
            };
            found = inner;
        }
        Ok(Some((found, looked_back)))
    }

    fn substitution(
        &mut self,
        wanted: &Substitution,
        origin: &Origin,
    ) -> Result<Option<Shallow>, Fault> {
        let Substitution {
            path,
            prefix,
            optional,
            appends,
        } = wanted;
        for candidate in [&[prefix.as_slice(), path].concat(), path] {
            if let Some((found, looked_back)) = self.lookup(candidate)? {
                if !appends {
                    self.referenced.extend(candidate.first().cloned());
                }
                return if looked_back {
                    Ok(Some(found))
                } else {
                    self.borrow(found).map(Some)
                };
            }
        }
        let name = path.join(".");
        let variable = if *appends {
            Ok(None)
        } else {
            self.surroundings.variable(&name)
        };
        match variable.map_err(|refusal| Fault::at(origin, refusal))? {
            Some(text) => Ok(Some(resolved(Kind::String(text), origin))),
            None if *optional => Ok(None),
            None => Err(self.undefined(path, origin)),
        }
    }

    fn undefined(&mut self, path: &[String], origin: &Origin) -> Fault {
        let name = path.join(".");
        let fault = Fault::at(
            origin,
            format!("`${{{name}}}` is set neither in the file nor in the environment"),
        );
        let optional = format!("set it, or write `${{?{name}}}` if it may be absent");
        let Some((last, parent)) = path.split_last() else {
            return fault;
        };
        let Ok(Some((Shallow::Object(siblings, _), _))) = self.lookup(parent) else {
            return fault.help(optional);
        };
        match airlock_text::nearest(last, siblings.keys().map(String::as_str)) {
            Some(same) if same == last => Fault::at(
                origin,
                format!("`${{{name}}}` depends on itself, or has no value"),
            ),
            Some(near) => fault.help(format!(
                "did you mean `{}`?",
                [parent, &[near.to_owned()]].concat().join(".")
            )),
            None => fault.help(optional),
        }
    }

    fn concatenation(
        &mut self,
        nodes: &[Rc<Node>],
        origin: &Origin,
    ) -> Result<Option<Shallow>, Fault> {
        let mut parts = Vec::new();
        for node in nodes {
            parts.extend(
                self.node(node)?
                    .map(|part| (part, matches!(node.shape, Syntax::Blank(_)))),
            );
        }
        let is_text = |part: &Shallow| matches!(part, Shallow::Resolved(value) if !matches!(value.kind, Kind::List(_)));
        if !parts.iter().all(|(part, _)| is_text(part)) {
            parts.retain(|(_, blank)| !blank);
        }
        let mut parts = parts.into_iter().map(|(part, _)| part);
        let Some(first) = parts.next() else {
            return Ok(None);
        };
        parts
            .try_fold(first, |left, right| self.join(left, right, origin))
            .map(Some)
    }

    fn join(&mut self, left: Shallow, right: Shallow, origin: &Origin) -> Result<Shallow, Fault> {
        match (left, right) {
            (Shallow::Object(left, _), Shallow::Object(right, _)) => {
                self.merge(&left, &right, origin)
            }
            (Shallow::Resolved(left), Shallow::Resolved(right)) => {
                Ok(resolved(self.concatenate(&left, &right, origin)?, origin))
            }
            _ => Err(cannot_join(origin)),
        }
    }

    /// Two lists as one, or two simple values as one text.
    fn concatenate(&mut self, left: &Value, right: &Value, origin: &Origin) -> Result<Kind, Fault> {
        if let (Kind::List(left), Kind::List(right)) = (&left.kind, &right.kind) {
            let items = left.iter().chain(right).map(|item| self.copy(item, 1));
            return Ok(Kind::List(items.collect::<Result<_, _>>()?));
        }
        let joined = text_to_join(left, origin)? + &text_to_join(right, origin)?;
        self.spend(joined.len(), origin)?;
        Ok(Kind::String(joined))
    }
}

fn resolved(kind: Kind, origin: &Origin) -> Shallow {
    Shallow::Resolved(Rc::new(Value {
        kind,
        origin: origin.clone(),
    }))
}

fn text_to_join(value: &Value, origin: &Origin) -> Result<String, Fault> {
    if value.is_null() {
        return Ok("null".into());
    }
    value.string().map_err(|_| cannot_join(origin))
}

fn cannot_join(origin: &Origin) -> Fault {
    let message = "text, lists and objects cannot be joined with one another";
    let help = "put a comma or a new line between values, or quote text that holds brackets";
    Fault::at(origin, message).help(help)
}
