//! The columns that a part of a query can see, for rewrites that have to know them.

use std::ops::ControlFlow;

use datafusion::common::DFSchemaRef;
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, Query, SelectItem, SetExpr, TableWithJoins, VisitMut, VisitorMut, With,
};

use crate::binder::Binder;
use crate::nodes;

/// A place in a query, up to which it has been rewritten.
pub(crate) struct Scope<'a> {
    pub(crate) binder: &'a Binder<'a>,
    /// The `WITH` clause of each query around it, the outermost first.
    pub(crate) withs: Vec<Option<With>>,
}

/// A column, and how to refer to it.
#[derive(Clone)]
pub(crate) struct Visible {
    pub(crate) name: String,
    pub(crate) expr: Expr,
}

impl Visible {
    pub(crate) fn is_called(&self, name: &Ident) -> bool {
        let is_exact = name.quote_style == Some('"');
        self.name == name.value || (!is_exact && self.name.eq_ignore_ascii_case(&name.value))
    }
}

impl Scope<'_> {
    /// The columns that `body` gives. It fails if `body` refers to a query around it.
    pub(crate) fn schema_of(&self, body: SetExpr) -> Result<DFSchemaRef> {
        let mut query = nodes::query(body);
        for with in self.withs.iter().rev().flatten() {
            query = nodes::query(SetExpr::Query(query));
            query.with = Some(with.clone());
        }
        Ok(self.binder.plan_rewritten(query)?.schema().clone())
    }

    /// The columns of a `FROM` clause.
    pub(crate) fn columns_of(&self, from: Vec<TableWithJoins>) -> Result<Vec<Visible>> {
        let all = vec![SelectItem::Wildcard(Default::default())];
        let schema = self.schema_of(nodes::select(all, from))?;
        let mut columns = Vec::new();
        for (table, field) in schema.iter() {
            let name = nodes::quoted(field.name());
            let expr = match table {
                None => Expr::Identifier(name),
                Some(table) => {
                    let parts = table.to_vec().into_iter().map(|part| nodes::quoted(&part));
                    Expr::CompoundIdentifier(parts.chain([name]).collect())
                }
            };
            columns.push(Visible {
                name: field.name().clone(),
                expr,
            });
        }
        Ok(columns)
    }
}

/// Calls `edit` on each expression of `syntax`, the inner ones first. It leaves out subqueries, and
/// lambdas' own parameters.
pub(crate) fn edit_own_expressions(syntax: &mut impl VisitMut, mut edit: impl FnMut(&mut Expr)) {
    let mut visitor = OwnExpressions {
        edit: &mut edit,
        depth: 0,
        parameters: Vec::new(),
    };
    _ = syntax.visit(&mut visitor);
}

/// Puts what `meaning` gives for each bare name of `syntax`.
pub(crate) fn replace_names(
    syntax: &mut impl VisitMut,
    mut meaning: impl FnMut(&Ident) -> Option<Expr>,
) {
    edit_own_expressions(syntax, |expr| {
        if let Expr::Identifier(name) = expr
            && let Some(meant) = meaning(name)
        {
            *expr = meant;
        }
    });
}

struct OwnExpressions<'a> {
    /// Not generic: the walk over all of SQL's syntax is compiled anew for each type of visitor.
    edit: &'a mut dyn FnMut(&mut Expr),
    /// How many subqueries the visit is in.
    depth: usize,
    /// Of each lambda that it is in.
    parameters: Vec<Vec<String>>,
}

impl VisitorMut for OwnExpressions<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Lambda(lambda) = expr {
            let names = lambda
                .params
                .iter()
                .map(|parameter| parameter.name.value.clone());
            self.parameters.push(names.collect());
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        match expr {
            Expr::Lambda(_) => _ = self.parameters.pop(),
            Expr::Identifier(name)
                if self
                    .parameters
                    .iter()
                    .flatten()
                    .any(|own| *own == name.value) => {}
            _ if self.depth == 0 => (self.edit)(expr),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
