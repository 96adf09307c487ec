//! Which input rows a query's output rows depend on, for incremental loads. When in doubt, it says
//! that it cannot tell.

use std::collections::BTreeSet;

use datafusion::common::TableReference;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, Join, JoinType, LogicalPlan};

use crate::clock::is_unsteady;

type Keys = Result<BTreeSet<(usize, String)>, String>;

/// The tables whose changes are followed, each with its input's number.
pub struct Tracer<'a>(pub Vec<(&'a TableReference, usize)>);

/// Where the column that `expression` merely repeats, or widens, is in `plan`'s output.
fn column_of(expression: &Expr, plan: &LogicalPlan) -> Option<usize> {
    match expression {
        Expr::Alias(alias) => column_of(&alias.expr, plan),
        Expr::Cast(cast)
            if airlock_contract::fits(
                &cast.expr.get_type(plan.schema().as_ref()).ok()?,
                cast.field.data_type(),
            ) =>
        {
            column_of(&cast.expr, plan).filter(|_| !cast.field.data_type().is_temporal())
        }
        Expr::Column(column) => plan.schema().maybe_index_of_column(column),
        _ => None,
    }
}

impl Tracer<'_> {
    fn input_of(&self, plan: &LogicalPlan) -> Option<usize> {
        let LogicalPlan::TableScan(scan) = plan else {
            return None;
        };
        self.0
            .iter()
            .find(|(table, _)| **table == scan.table_name)
            .map(|(_, input)| *input)
    }

    fn follows(&self, plan: &LogicalPlan) -> bool {
        let search = |plan: &LogicalPlan| {
            Ok(if self.input_of(plan).is_some() {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        };
        !matches!(
            plan.apply_with_subqueries(search),
            Ok(TreeNodeRecursion::Continue)
        )
    }

    /// Whether a subquery in one of `plan`'s own expressions reads a followed table.
    fn looks_aside(&self, plan: &LogicalPlan) -> bool {
        let search = |subquery: &LogicalPlan| {
            Ok(if self.follows(subquery) {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        };
        !matches!(
            plan.apply_subqueries(search),
            Ok(TreeNodeRecursion::Continue)
        )
    }

    /// Whether which rows pass depends on the time or on chance. `plan` is as written: the
    /// optimizer puts a value for `now()`.
    pub fn drifts(plan: &LogicalPlan) -> bool {
        let decides =
            |plan: &LogicalPlan| matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        plan.exists(|plan| Ok(decides(plan) && plan.expressions().iter().any(is_unsteady)))
            .unwrap_or(true)
    }

    /// The columns of followed tables whose value decides which rows of `plan` have that value in
    /// column `index`.
    pub fn keys(&self, plan: &LogicalPlan, index: usize) -> Keys {
        let through = |expression: Option<&Expr>, input: &LogicalPlan, otherwise: &str| {
            self.keys(
                input,
                expression
                    .and_then(|expression| column_of(expression, input))
                    .ok_or(otherwise)?,
            )
        };
        match plan {
            _ if !self.follows(plan) => Ok(BTreeSet::new()),
            _ if self.looks_aside(plan) => Err("a subquery reads rows of other keys".into()),
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => Ok(self
                .input_of(plan)
                .map(|input| (input, plan.schema().field(index).name().clone()))
                .into_iter()
                .collect()),
            LogicalPlan::Projection(projection) => through(
                projection.expr.get(index),
                &projection.input,
                "the column is computed",
            ),
            LogicalPlan::Aggregate(aggregate)
                if !aggregate
                    .group_expr
                    .iter()
                    .any(|group| matches!(group, Expr::GroupingSet(_))) =>
            {
                through(
                    aggregate.group_expr.get(index),
                    &aggregate.input,
                    "it aggregates across keys",
                )
            }
            LogicalPlan::Window(window) => {
                let partitioned = |function: &Expr| match function.clone().unalias() {
                    Expr::WindowFunction(call) => call
                        .params
                        .partition_by
                        .iter()
                        .any(|by| column_of(by, &window.input) == Some(index)),
                    _ => false,
                };
                if window.window_expr.iter().all(partitioned) {
                    self.keys(&window.input, index)
                } else {
                    Err("a window function spans keys".into())
                }
            }
            LogicalPlan::Unnest(unnest) => {
                let from = unnest.dependency_indices[index];
                let unnested = unnest
                    .list_type_columns
                    .iter()
                    .any(|(list, _)| *list == from)
                    || unnest.struct_type_columns.contains(&from);
                if unnested {
                    Err("the column is computed".into())
                } else {
                    self.keys(&unnest.input, from)
                }
            }
            LogicalPlan::Join(join) => self.join_keys(join, index),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.keys(&sort.input, index),
            LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Union(_)
            | LogicalPlan::Distinct(Distinct::All(_)) => plan
                .inputs()
                .into_iter()
                .try_fold(BTreeSet::new(), |all, input| {
                    Ok(&all | &self.keys(input, index)?)
                }),
            _ => Err("it limits rows, or otherwise looks across keys".into()),
        }
    }

    fn join_keys(&self, join: &Join, index: usize) -> Keys {
        let column = datafusion::common::Column::from(join.schema.qualified_field(index));
        let on_left = join.left.schema().maybe_index_of_column(&column);
        let (own, other) = if on_left.is_some() {
            (&join.left, &join.right)
        } else {
            (&join.right, &join.left)
        };
        let padded = matches!(
            (join.join_type, on_left),
            (JoinType::Full, _) | (JoinType::Left, None) | (JoinType::Right, Some(_))
        );
        let index = own
            .schema()
            .maybe_index_of_column(&column)
            .filter(|_| !padded && !join.null_aware);
        let index = index.ok_or("the column comes from the outer side of a join")?;
        let keys = self.keys(own, index)?;
        if !self.follows(other) {
            return Ok(keys);
        }
        let pairs = join.on.iter().map(|(left, right)| {
            if on_left.is_some() {
                (left, right)
            } else {
                (right, left)
            }
        });
        let same = |found: usize| {
            found == index || (!keys.is_empty() && self.keys(own, found).as_ref() == Ok(&keys))
        };
        let matched = pairs.filter(|(ours, _)| column_of(ours, own).is_some_and(same));
        let theirs = matched
            .filter_map(|(_, theirs)| self.keys(other, column_of(theirs, other)?).ok())
            .next();
        Ok(&keys | &theirs.ok_or("it joins an incremental input on other columns")?)
    }

    /// Whether new rows in the followed tables only add the rows that they would give on their own.
    pub fn only_adds(&self, plan: &LogicalPlan) -> bool {
        use JoinType::*;
        match plan {
            _ if !self.follows(plan) || self.looks_aside(plan) => false,
            LogicalPlan::TableScan(scan) => scan.fetch.is_none(),
            LogicalPlan::Sort(sort) => sort.fetch.is_none() && self.only_adds(&sort.input),
            LogicalPlan::Join(join) if !self.follows(&join.right) => {
                matches!(
                    join.join_type,
                    Inner | Left | LeftSemi | LeftAnti | LeftMark
                ) && self.only_adds(&join.left)
            }
            LogicalPlan::Join(join) => {
                !self.follows(&join.left)
                    && matches!(
                        join.join_type,
                        Inner | Right | RightSemi | RightAnti | RightMark
                    )
                    && self.only_adds(&join.right)
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Unnest(_)
            | LogicalPlan::Union(_) => plan.inputs().into_iter().all(|input| self.only_adds(input)),
            _ => false,
        }
    }
}
