//! A literal such as `1.19` that meets a decimal is exact.
//!
//! DataFusion reads it as a double and makes the decimal one too, so `round(2.50 * 1.19, 2)` loses
//! a cent (datafusion#14612). Its `parse_float_as_decimal` would make `1.5` a decimal everywhere,
//! which changes the columns of tables that exist.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};
use datafusion::sql::sqlparser::ast;

use super::literal_columns::{Digits, LiteralColumns};
use super::operands::{CHOOSERS, meetings};
use super::walk::{
    bottom_up, cast_column, column_types, rewrite_branches, rewrite_nodes, rewrite_roots,
};

/// Arrow gives a quotient four more digits than its dividend. With this many, it is as fine as the
/// double that it replaces.
const DIVIDEND_SCALE: i8 = 12;

/// A number with a fraction, without trailing zeros.
#[derive(Clone, Copy, PartialEq)]
struct Exact {
    unscaled: i128,
    scale: i8,
}

impl Exact {
    /// None if it has more digits than a decimal.
    fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let fraction = fraction.trim_end_matches('0');
        let mut unscaled: i128 = format!("0{whole}{fraction}")
            .replace('_', "")
            .parse()
            .ok()?;
        let scale = i32::try_from(fraction.len())
            .ok()?
            .checked_sub(exponent.parse().ok()?)?;
        if scale < 0 {
            unscaled = unscaled.checked_mul(10_i128.checked_pow(scale.unsigned_abs())?)?;
        }
        let scale = i8::try_from(scale.max(0)).ok()?;
        (scale <= 38 && unscaled < 10_i128.pow(38)).then_some(Self { unscaled, scale })
    }

    fn literal(self, is_negative: bool) -> Expr {
        let digits = self.unscaled.checked_ilog10().unwrap_or(0) as u8 + 1;
        let value = if is_negative {
            -self.unscaled
        } else {
            self.unscaled
        };
        let precision = digits.max(self.scale.unsigned_abs());
        lit(ScalarValue::Decimal128(Some(value), precision, self.scale))
    }
}

/// The numbers of one text as they are written, by the bits of the double that each is planned as.
#[derive(Default)]
pub(crate) struct Literals(RefCell<HashMap<u64, Vec<Exact>>>);

impl Literals {
    pub(super) fn note(&self, expr: &ast::Expr) {
        if let ast::Expr::Value(value) = expr
            && let ast::Value::Number(text, _) = &value.value
            && text.parse::<u64>().is_err()
            && let (Ok(double), Some(exact)) = (text.parse::<f64>(), Exact::parse(text))
        {
            let mut all = self.0.borrow_mut();
            let alike = all.entry(double.to_bits()).or_default();
            if !alike.contains(&exact) {
                alike.push(exact);
            }
        }
    }

    pub(super) fn digits(&self, double: f64) -> Option<Digits> {
        match self.0.borrow().get(&double.abs().to_bits())?[..] {
            [only] => Some(Digits::of(
                only.unscaled.unsigned_abs(),
                only.scale.unsigned_abs().into(),
            )),
            _ => None,
        }
    }

    fn exact(&self, double: f64) -> Result<Option<Expr>> {
        match self
            .0
            .borrow()
            .get(&double.abs().to_bits())
            .map(Vec::as_slice)
        {
            Some([only]) => Ok(Some(only.literal(double < 0.0))),
            Some(_) => plan_err!(
                "two numbers near {double} differ only past 15 digits; write each as CAST('…' AS DECIMAL(38, …))"
            ),
            None => Ok(None),
        }
    }
}

struct Rewrite<'a> {
    literals: &'a Literals,
    /// The names of columns that are decimals only because a literal was taken exactly.
    once_double: HashSet<String>,
    /// Those of the node that is being rewritten.
    inputs: Vec<LogicalPlan>,
}

/// Gives the plan, and those of its columns that would be doubles without this rewrite.
pub(super) fn take_literals_exactly(
    plan: LogicalPlan,
    literals: &Literals,
) -> Result<(LogicalPlan, Vec<String>)> {
    let mut rewrite = Rewrite {
        literals,
        once_double: HashSet::new(),
        inputs: Vec::new(),
    };
    let plan = rewrite_nodes(plan, |node| rewrite.node(node))?;
    let fields = plan.schema().fields().iter();
    let decimals = fields.filter(|field| field.data_type().is_decimal());
    let names = decimals.map(|field| field.name().clone());
    let names = names
        .filter(|name| rewrite.once_double.contains(name))
        .collect();
    Ok((plan, names))
}

impl Rewrite<'_> {
    fn node(&mut self, node: LogicalPlan) -> Result<LogicalPlan> {
        let node = rewrite_branches(node, |branches, place| self.meet_branches(branches, place))?;
        self.inputs = node.inputs().into_iter().cloned().collect();
        let node = rewrite_roots(node, |root, schema| {
            bottom_up(root, |part| self.expression(part, schema))
        })?;
        let made = match &node {
            LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => {
                node.expressions()
            }
            _ => Vec::new(),
        };
        let verdicts = Vec::from_iter(made.iter().map(|expr| self.was_double(expr)));
        for (expr, was_double) in made.iter().zip(verdicts) {
            let (_, name) = expr.qualified_name();
            if was_double {
                self.once_double.insert(name);
            } else {
                self.once_double.remove(&name);
            }
        }
        if let LogicalPlan::TableScan(scan) = &node {
            let fields = scan.projected_schema.fields().iter();
            let marked =
                fields.filter(|field| airlock_contract::is_marked_for(field, &DataType::Float64));
            self.once_double
                .extend(marked.map(|field| field.name().clone()));
        }
        Ok(node)
    }

    /// In a union too, a real double makes them all doubles.
    fn meet_branches(&mut self, branches: &mut [Arc<LogicalPlan>], place: usize) -> Result<()> {
        let types = column_types(branches, place);
        if !types.iter().any(DataType::is_decimal) || !types.iter().any(DataType::is_floating) {
            return Ok(());
        }
        let mut exact = Vec::new();
        for (branch, found) in branches.iter().zip(types) {
            match LiteralColumns(self.literals).type_at(branch, place) {
                _ if !found.is_floating() => exact.push(found),
                Some(decimal) => exact.push(decimal),
                None => return Ok(()),
            }
        }
        for (branch, exact) in branches.iter_mut().zip(exact) {
            *branch = cast_column(branch, place, &exact)?;
        }
        let name = branches[0].schema().field(place).name();
        self.once_double.insert(name.clone());
        Ok(())
    }

    /// The decimal type that holds `expr` exactly, if that is a column of literals.
    fn type_as_written(&self, expr: &Expr) -> Option<DataType> {
        LiteralColumns(self.literals).type_of(expr, &Vec::from_iter(&self.inputs))
    }

    /// Whether `expr`, if it is a decimal, owes that to this rewrite. SQL has no other way to write
    /// a decimal literal.
    fn was_double(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Literal(value, _) => value.data_type().is_decimal(),
            Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => {
                self.once_double.contains(&column.name)
            }
            Expr::Cast(cast) if is_dividend(cast.field.data_type()) => self.was_double(&cast.expr),
            Expr::Cast(cast) => {
                self.type_as_written(&cast.expr).as_ref() == Some(cast.field.data_type())
            }
            Expr::TryCast(_) => false,
            Expr::BinaryExpr(binary) if !binary.op.is_numerical_operators() => false,
            Expr::ScalarSubquery(query) => self
                .once_double
                .contains(query.subquery.schema().field(0).name()),
            _ => {
                let mut found = false;
                _ = expr.apply_children(|child| {
                    found |= self.was_double(child);
                    Ok(TreeNodeRecursion::Continue)
                });
                found
            }
        }
    }

    fn expression(&self, mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
        for operands in meetings(&mut expr) {
            self.meet(operands, schema)?;
        }
        match &mut expr {
            Expr::Cast(cast) if cast.field.data_type().is_decimal() => {
                self.make_exact(&mut cast.expr, schema)?
            }
            Expr::TryCast(cast) if cast.field.data_type().is_decimal() => {
                self.make_exact(&mut cast.expr, schema)?
            }
            _ => {}
        }
        self.refine_quotient(&mut expr, schema);
        Ok(expr)
    }

    /// A real double among the operands makes them all doubles, as before.
    fn meet(&self, operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
        if !operands.iter().any(|operand| is_decimal(operand, schema)) {
            return Ok(());
        }
        let mut exact = Vec::new();
        for operand in &operands {
            match self.exact(operand, schema)? {
                Some(found) => exact.push(found),
                None => return Ok(()),
            }
        }
        for (operand, exact) in operands.into_iter().zip(exact) {
            *operand = exact;
        }
        Ok(())
    }

    fn make_exact(&self, expr: &mut Expr, schema: &DFSchema) -> Result<()> {
        if let Some(exact) = self.exact(expr, schema)? {
            *expr = exact;
        }
        Ok(())
    }

    /// `expr` with no double in its value, if literals are all that made it one.
    fn exact(&self, expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
        if !expr.get_type(schema).is_ok_and(|found| found.is_floating()) {
            return Ok(Some(expr.clone()));
        }
        if let Some(decimal) = self.type_as_written(expr) {
            return Ok(Some(cast(expr.clone(), decimal)));
        }
        let mut expr = expr.clone();
        let parts = match &mut expr {
            Expr::Literal(ScalarValue::Float64(Some(double)), _) => {
                return self.literals.exact(*double);
            }
            Expr::Negative(inner) => vec![inner.as_mut()],
            Expr::Alias(alias) => vec![alias.expr.as_mut()],
            Expr::ScalarFunction(call) if !CHOOSERS.contains(&call.name()) => return Ok(None),
            // The results of a CASE are its last group.
            other => meetings(other).pop().unwrap_or_default(),
        };
        if parts.is_empty() {
            return Ok(None);
        }
        for part in parts {
            match self.exact(part, schema)? {
                Some(exact) => *part = exact,
                None => return Ok(None),
            }
        }
        self.refine_quotient(&mut expr, schema);
        Ok(Some(expr))
    }

    fn refine_quotient(&self, expr: &mut Expr, schema: &DFSchema) {
        if !self.was_double(expr) || !is_decimal(expr, schema) {
            return;
        }
        if let Expr::BinaryExpr(binary) = expr
            && binary.op == Operator::Divide
            && !matches!(
                binary.left.get_type(schema),
                Ok(DataType::Decimal128(_, DIVIDEND_SCALE..))
            )
        {
            let dividend = std::mem::take(binary.left.as_mut());
            *binary.left = cast(dividend, DataType::Decimal128(38, DIVIDEND_SCALE));
        }
    }
}

fn is_dividend(data_type: &DataType) -> bool {
    *data_type == DataType::Decimal128(38, DIVIDEND_SCALE)
}

fn is_decimal(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|found| found.is_decimal())
}
