//! What a consumer tells its source, so that less is read.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, ident};

use crate::{ROW_ADDRESS, RowAddresses};

/// What a consumer needs of a source. The source may give more; the consumer applies the filters
/// again.
#[derive(Clone, Debug, Default)]
pub struct Pushdown {
    /// The only columns that it reads.
    pub columns: Option<Vec<String>>,
    /// Conditions that every row it wants meets.
    pub filters: Vec<Expr>,
}

/// `column operator value`.
#[derive(Clone, Debug)]
pub struct Comparison {
    /// The column's name.
    pub column: String,
    /// One of `=`, `<`, `<=`, `>` and `>=`.
    pub operator: Operator,
    /// It is not null.
    pub value: ScalarValue,
}

impl Pushdown {
    /// These columns, of all rows.
    pub fn of_columns(columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            columns: Some(columns.into_iter().map(Into::into).collect()),
            filters: Vec::new(),
        }
    }

    /// The columns of `schema`, of all rows.
    pub fn of_schema(schema: &Schema) -> Self {
        Self::of_columns(schema.fields().iter().map(|field| field.name()))
    }

    /// The same, with `more` columns.
    pub fn with_columns(mut self, more: impl IntoIterator<Item = impl Into<String>>) -> Self {
        if let Some(columns) = &mut self.columns {
            for column in more.into_iter().map(Into::into) {
                if !columns.contains(&column) {
                    columns.push(column);
                }
            }
        }
        self
    }

    /// The same columns, for something that must see every row.
    pub fn without_filters(&self) -> Self {
        Self {
            columns: self.columns.clone(),
            filters: Vec::new(),
        }
    }

    /// Whether the consumer reads the column `name`.
    pub fn wants(&self, name: &str) -> bool {
        let columns = self.columns.as_ref();
        columns.is_none_or(|columns| columns.iter().any(|column| column == name))
    }

    /// Whether the consumer asks for the hidden column [`ROW_ADDRESS`]. It has to name it.
    pub fn wants_addresses(&self) -> bool {
        self.columns.is_some() && self.wants(ROW_ADDRESS)
    }

    /// The filters that can be put on an input, given the input column that each of our columns
    /// repeats. A filter on any other column is left out.
    pub fn filters_through(&self, repeated: impl Fn(&str) -> Option<String>) -> Vec<Expr> {
        let terms = self.filters.iter().flat_map(split_conjunction);
        let renamed =
            terms.map(|term| replace_columns(term, |column| repeated(&column.name).map(ident)));
        renamed.flatten().collect()
    }

    /// Those of the filters' terms that compare a column with a value, for a source that has its
    /// own language.
    pub fn comparisons(&self) -> Vec<Comparison> {
        let comparison = |term: &Expr| {
            let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else {
                return None;
            };
            let (column, operator, value) = match (left.as_ref(), right.as_ref()) {
                (Expr::Column(column), Expr::Literal(value, _)) => (column, *op, value),
                (Expr::Literal(value, _), Expr::Column(column)) => (column, op.swap()?, value),
                _ => return None,
            };
            let is_order = [
                Operator::Eq,
                Operator::Lt,
                Operator::LtEq,
                Operator::Gt,
                Operator::GtEq,
            ]
            .contains(&operator);
            (is_order && !value.is_null()).then(|| Comparison {
                column: column.name.clone(),
                operator,
                value: value.clone(),
            })
        };
        self.filters
            .iter()
            .flat_map(split_conjunction)
            .filter_map(comparison)
            .collect()
    }

    /// Those of the filters' terms that cannot fail on any row, and that statistics judge rightly.
    pub fn harmless_filters(&self) -> Vec<Expr> {
        let terms = self.filters.iter().flat_map(split_conjunction);
        terms.filter(|term| is_harmless(term)).cloned().collect()
    }

    /// The wanted part of `schema`, in its order, and then [`ROW_ADDRESS`] if that is wanted.
    pub fn project(&self, schema: &SchemaRef) -> SchemaRef {
        let Some(columns) = &self.columns else {
            return Arc::clone(schema);
        };
        let mut fields = schema.fields().to_vec();
        fields.retain(|field| columns.contains(field.name()));
        if self.wants_addresses() && schema.fields().find(ROW_ADDRESS).is_none() {
            fields.push(RowAddresses::field());
        }
        Arc::new(Schema::new(fields))
    }
}

/// `expression` with each column replaced, unless `replacement` has none for some column.
pub fn replace_columns(
    expression: &Expr,
    replacement: impl Fn(&Column) -> Option<Expr>,
) -> Option<Expr> {
    let mut is_complete = true;
    let replaced = expression.clone().transform_up(|part| {
        let Expr::Column(column) = &part else {
            return Ok(Transformed::no(part));
        };
        let found = replacement(column);
        is_complete &= found.is_some();
        Ok(Transformed::yes(found.unwrap_or(part)))
    });
    let replaced = replaced.ok()?.data;
    is_complete.then_some(replaced)
}

fn is_harmless(expression: &Expr) -> bool {
    let is_risky = expression.exists(|part| {
        Ok(match part {
            // Statistics leave NaN out, and SQL has it above every number.
            Expr::Literal(value, _) => value.data_type().is_floating(),
            Expr::BinaryExpr(binary) => {
                !(binary.op.is_logic_operator() || binary.op.negate().is_some())
            }
            Expr::Like(like) => !matches!(*like.pattern, Expr::Literal(..)),
            Expr::Column(_)
            | Expr::Not(_)
            | Expr::IsNull(_)
            | Expr::IsNotNull(_)
            | Expr::IsTrue(_)
            | Expr::IsFalse(_)
            | Expr::Between(_)
            | Expr::InList(_) => false,
            _ => true,
        })
    });
    matches!(is_risky, Ok(false))
}
