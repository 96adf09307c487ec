//! The five ways to define one of Spark's functions, and all that are defined.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ScalarUDF};

use super::functions::{ALL, aggregates::Aggregation};
use super::kernel::Row;
use super::planner::Context;
use super::signature::Signature;
use super::value::Value;

/// A value, or why there is none.
pub(super) type Computed<'a> = Result<Value<'a>, String>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Body {
    /// Ours, a row at a time.
    Row(for<'a> fn(&Row<'a>) -> Computed<'a>),
    /// A library's function that has Spark's meaning for the types of the signature.
    Library(fn() -> Arc<ScalarUDF>),
    /// An expression that is built for the types of the arguments.
    Plan(fn(&Context<'_>, Vec<Expr>) -> Result<Expr>),
    /// Other SQL of Spark's, in which `$1` is the first argument.
    Template(&'static str),
    /// Like [`Self::Plan`], of aggregate or window functions.
    Aggregate(fn(&Aggregation<'_>, Vec<Expr>) -> Result<Expr>),
}

/// One overload of a function. A name that starts with `_` is not for users.
#[derive(Debug)]
pub(crate) struct Definition {
    pub(crate) signature: &'static str,
    pub(super) body: Body,
    /// Otherwise, a row with a null argument gives null.
    pub(super) sees_nulls: bool,
    /// Whether a row that fails gives null.
    pub(super) is_lenient: bool,
    pub(super) is_volatile: bool,
}

const fn define(signature: &'static str, body: Body) -> Definition {
    Definition {
        signature,
        body,
        sees_nulls: false,
        is_lenient: false,
        is_volatile: false,
    }
}

pub(super) const fn row(
    signature: &'static str,
    compute: for<'a> fn(&Row<'a>) -> Computed<'a>,
) -> Definition {
    define(signature, Body::Row(compute))
}

pub(super) const fn library(
    signature: &'static str,
    function: fn() -> Arc<ScalarUDF>,
) -> Definition {
    define(signature, Body::Library(function))
}

pub(super) const fn plan(
    signature: &'static str,
    build: fn(&Context<'_>, Vec<Expr>) -> Result<Expr>,
) -> Definition {
    define(signature, Body::Plan(build))
}

pub(super) const fn template(signature: &'static str, sql: &'static str) -> Definition {
    define(signature, Body::Template(sql))
}

pub(super) const fn aggregate(
    signature: &'static str,
    build: fn(&Aggregation<'_>, Vec<Expr>) -> Result<Expr>,
) -> Definition {
    define(signature, Body::Aggregate(build))
}

impl Definition {
    pub(super) const fn seeing_nulls(mut self) -> Self {
        self.sees_nulls = true;
        self
    }

    pub(super) const fn lenient(mut self) -> Self {
        self.is_lenient = true;
        self
    }

    pub(super) const fn volatile(mut self) -> Self {
        self.is_volatile = true;
        self
    }
}

pub(super) struct Overload {
    pub(super) definition: &'static Definition,
    pub(super) signature: Signature,
}

pub(super) fn definitions() -> impl Iterator<Item = &'static Definition> {
    ALL.iter().copied().flatten()
}

static BY_NAME: LazyLock<HashMap<&'static str, Vec<Arc<Overload>>>> = LazyLock::new(|| {
    let mut by_name: HashMap<_, Vec<_>> = HashMap::new();
    for definition in definitions() {
        let signature =
            Signature::parse(definition.signature).expect("our own signatures are valid");
        let overload = Arc::new(Overload {
            definition,
            signature,
        });
        for name in &overload.signature.names {
            by_name
                .entry(*name)
                .or_default()
                .push(Arc::clone(&overload));
        }
    }
    by_name
});

/// In the order in which they are tried.
pub(super) fn overloads(name: &str) -> impl Iterator<Item = &'static Overload> + Clone + use<> {
    let found = BY_NAME.get(name).map_or(&[][..], Vec::as_slice);
    found.iter().map(Arc::as_ref)
}

pub(super) fn public_names() -> impl Iterator<Item = &'static str> {
    let mut names = Vec::from_iter(BY_NAME.keys().copied());
    names.sort_unstable();
    names
        .into_iter()
        .filter(|name| name.starts_with(|c: char| c.is_ascii_alphabetic()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_signature_can_be_read_and_is_defined_once() {
        let mut seen = std::collections::HashSet::new();
        for definition in definitions() {
            assert!(
                Signature::parse(definition.signature).is_some(),
                "{}",
                definition.signature
            );
            assert!(
                seen.insert(definition.signature),
                "{}",
                definition.signature
            );
        }
    }
}
