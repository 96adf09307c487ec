//! The one walk over a syntax tree that makes it fit for DataFusion's planner.
//!
//! Inner parts are rewritten before outer ones, so whatever a rewrite finds below it can already be
//! planned, to learn its columns.

use std::ops::ControlFlow;

use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    Cte, Expr, OrderBy, Query, Select, SetExpr, TableFactor, VisitMut, VisitorMut, With,
};

use crate::binder::Binder;
use crate::scope::Scope;
use crate::{guards, nodes, spark};

pub(crate) fn rewrite(syntax: &mut impl VisitMut, binder: &Binder<'_>) -> Result<()> {
    let mut rewriter = Rewriter {
        scope: Scope {
            binder,
            withs: Vec::new(),
        },
        lowering: spark::Lowering::new(binder.environment),
    };
    rewriter.walk(syntax)
}

struct Rewriter<'a> {
    scope: Scope<'a>,
    lowering: spark::Lowering<'a>,
}

impl Rewriter<'_> {
    fn walk(&mut self, syntax: &mut impl VisitMut) -> Result<()> {
        syntax.visit(self).break_value().map_or(Ok(()), Err)
    }

    fn is_spark(&self) -> bool {
        self.scope.binder.is_spark()
    }

    /// Moves the `WITH` clause of `query` to the scope, one table at a time, as each sees only
    /// those before it.
    fn enter(&mut self, query: &mut Query) -> Result<()> {
        if self.is_spark() {
            spark::prepare_query(query);
        }
        guards::check_query(query)?;
        self.scope.withs.push(None);
        let Some(mut with) = query.with.take() else {
            return Ok(());
        };
        for mut table in std::mem::take(&mut with.cte_tables) {
            let is_visible_to_itself = with.recursive && !self.is_spark();
            if is_visible_to_itself {
                // Its columns are those of its first term, which is right as it is written.
                let mut with_itself = with.clone();
                with_itself.cte_tables.push(first_term_of(&table));
                self.set_with(with_itself);
            }
            self.walk(&mut table.query)?;
            with.cte_tables.push(table);
            self.set_with(with.clone());
        }
        Ok(())
    }

    fn set_with(&mut self, with: With) {
        if let Some(innermost) = self.scope.withs.last_mut() {
            *innermost = Some(with);
        }
    }

    fn leave(&mut self, query: &mut Query) -> Result<()> {
        self.finish(&mut query.body, query.order_by.as_mut())?;
        if self.is_spark() {
            spark::widen_branches(&mut query.body, &self.scope)?;
        }
        query.with = self.scope.withs.pop().flatten();
        Ok(())
    }

    /// Rewrites the selects of one query. `order` belongs to a select only if that is all of it.
    fn finish(&mut self, body: &mut SetExpr, mut order: Option<&mut OrderBy>) -> Result<()> {
        match body {
            SetExpr::Select(select) => {
                guards::resolve_using(select, order.as_deref_mut(), &self.scope)?;
                if self.is_spark() {
                    spark::finish_select(select, order, &self.scope)?;
                }
                guards::expand_group_modifiers(select)
            }
            SetExpr::SetOperation { left, right, .. } => {
                self.finish(left, None)?;
                self.finish(right, None)
            }
            SetExpr::Values(_) if self.is_spark() => spark::widen_values(body, &self.scope),
            _ => Ok(()),
        }
    }
}

fn first_term_of(table: &Cte) -> Cte {
    let mut table = table.clone();
    if let SetExpr::SetOperation { left, .. } = *table.query.body.clone() {
        table.query.body = left;
    }
    table
}

fn flow(result: Result<()>) -> ControlFlow<DataFusionError> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Rewriter<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        flow(self.enter(query))
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        flow(self.leave(query))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        if self.is_spark() {
            flow(spark::prepare_select(select))?;
        }
        flow(guards::check_select(select))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        if self.is_spark() {
            flow(spark::prepare_table(table))?;
        }
        flow(guards::check_table(table, self.is_spark()))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        if self.is_spark() {
            flow(self.lowering.lower(expr))
        } else {
            flow(guards::mend_expression(expr, self.scope.binder))
        }
    }
}

/// Puts an empty subquery for each call of a table function, which DataFusion takes for a table
/// when it lists those of a query.
pub(crate) fn hide_table_functions(query: &mut Query) {
    struct Hider;
    impl VisitorMut for Hider {
        type Break = ();

        fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
            if matches!(table, TableFactor::Table { args: Some(_), .. }) {
                *table = nodes::derived(nodes::select(Vec::new(), Vec::new()), None);
            }
            ControlFlow::Continue(())
        }
    }
    _ = query.visit(&mut Hider);
}
