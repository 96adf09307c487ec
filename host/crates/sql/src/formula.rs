//! Expressions on single rows, outside any query.

use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Workspace, empty_source};
use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{DFSchema, TableReference};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{
    EmptyRelation, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder,
};
use datafusion::optimizer::OptimizerRule;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::binder::Binder;
use crate::diagnostics::{explain, invalid};
use crate::syntax::{check_depth, parser, tokens};
use crate::{Environment, case, guards};

/// A text with one or more expressions, and what they are planned with.
struct Source<'a> {
    text: &'a str,
    tokens: Vec<TokenWithSpan>,
    schema: &'a SchemaRef,
    qualifier: TableReference,
    workspace: &'a Workspace,
    environment: &'a Environment,
}

impl<'a> Source<'a> {
    fn new(
        text: &'a str,
        schema: &'a SchemaRef,
        qualifier: &str,
        workspace: &'a Workspace,
        environment: &'a Environment,
    ) -> Result<Self> {
        let qualifier = TableReference::bare(qualifier);
        let mut tokens = tokens(text, environment.dialect)?;
        case::align(&mut tokens, &[(qualifier.clone(), empty_source(schema))]);
        Ok(Self {
            text,
            tokens,
            schema,
            qualifier,
            workspace,
            environment,
        })
    }

    /// The whole text, as `rule` parses it.
    fn read<T: ast::Visit>(
        &self,
        rule: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
    ) -> Result<T> {
        let mut parser = parser(&self.tokens, self.environment.dialect);
        let parsed = rule(&mut parser).and_then(|parsed| {
            parser.expect_token(&Token::EOF)?;
            check_depth(&parsed)?;
            Ok(parsed)
        });
        parsed.map_err(|error| invalid(self.text, &error))
    }

    fn formula(&self, syntax: ast::Expr) -> Result<Formula> {
        let state = self.workspace.state(&self.workspace.lean_session()?);
        let planned = self.plan(syntax, &state);
        planned.map_err(|error| explain(self.text, &self.tokens, error))
    }

    fn plan(&self, syntax: ast::Expr, state: &SessionState) -> Result<Formula, DataFusionError> {
        let binder = Binder::new(state, self.environment, self.workspace.zone());
        let columns = DFSchema::try_from_qualified_schema(self.qualifier.clone(), self.schema)?;
        let expression = unnormalize_col(binder.plan_expression(syntax, &columns)?);
        let guarded = binder.guard(projection_of(expression, self.schema)?)?;
        guards::check_joined(&guarded.plan)?;
        Formula::compile(guarded.plan, state)
    }
}

/// A plan that computes `expression` from just those columns of `schema` that it reads.
fn projection_of(expression: Expr, schema: &Schema) -> Result<LogicalPlan, DataFusionError> {
    let used = expression.column_refs();
    let fields = schema.fields().iter();
    let fields = fields.filter(|field| used.iter().any(|column| column.name == *field.name()));
    let fields = Vec::from_iter(fields.map(|field| field.as_ref().clone().with_nullable(true)));
    let rows = LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: true,
        schema: Arc::new(DFSchema::try_from(Schema::new(fields))?),
    });
    LogicalPlanBuilder::from(rows)
        .project([expression.alias("_")])?
        .build()
}

/// An expression on single rows, ready to be evaluated on any batch that has its columns.
#[derive(Clone)]
pub struct Formula {
    expression: Arc<dyn PhysicalExpr>,
    /// The columns that it reads.
    pub reads: SchemaRef,
    /// The type of its values.
    pub data_type: DataType,
}

impl Formula {
    /// An expression in DataFusion's dialect. Columns may also be written `qualifier.name`.
    pub fn parse(
        text: &str,
        schema: &SchemaRef,
        qualifier: &str,
        workspace: &Workspace,
    ) -> Result<Self> {
        Self::parse_in(text, schema, qualifier, workspace, &Environment::default())
    }

    /// Like [`Self::parse`], in a dialect and with a pipeline's functions.
    pub fn parse_in(
        text: &str,
        schema: &SchemaRef,
        qualifier: &str,
        workspace: &Workspace,
        environment: &Environment,
    ) -> Result<Self> {
        let source = Source::new(text, schema, qualifier, workspace, environment)?;
        source.formula(source.read(Parser::parse_expr)?)
    }

    /// The terms of an ORDER BY. Nulls go last in either direction, unless it says otherwise.
    pub fn parse_order(
        text: &str,
        schema: &SchemaRef,
        workspace: &Workspace,
    ) -> Result<Vec<(Self, SortOptions)>> {
        Self::parse_order_in(text, schema, workspace, &Environment::default())
    }

    /// Like [`Self::parse_order`]. In Spark's dialect, nulls are less than any value.
    pub fn parse_order_in(
        text: &str,
        schema: &SchemaRef,
        workspace: &Workspace,
        environment: &Environment,
    ) -> Result<Vec<(Self, SortOptions)>> {
        let source = Source::new(text, schema, "input", workspace, environment)?;
        let is_spark = environment.dialect == crate::SqlDialect::Spark;
        let mut terms = Vec::new();
        for term in
            source.read(|parser| parser.parse_comma_separated(Parser::parse_order_by_expr))?
        {
            let descending = term.options.asc == Some(false);
            let options = SortOptions {
                descending,
                nulls_first: term.options.nulls_first.unwrap_or(is_spark && !descending),
            };
            terms.push((source.formula(term.expr)?, options));
        }
        Ok(terms)
    }

    /// One of the host's own expressions, on the columns of `schema`.
    pub fn new(expression: Expr, schema: &SchemaRef, workspace: &Workspace) -> Result<Self> {
        let state = workspace.state(&workspace.lean_session()?);
        Ok(Self::compile(projection_of(expression, schema)?, &state)?)
    }

    fn compile(projection: LogicalPlan, state: &SessionState) -> Result<Self, DataFusionError> {
        let analyzer = state.analyzer();
        let analyzed = analyzer.execute_and_check(projection, state.config_options(), |_, _| {})?;
        // Only the optimizer gives `now()` and `coalesce` a value, and finds a literal that its
        // column's type cannot hold.
        let simplified = SimplifyExpressions::new().rewrite(analyzed, state)?.data;
        let LogicalPlan::Projection(mut projection) = simplified else {
            return Err(Failure::new("the expression must be on single rows").into());
        };
        let columns = projection.input.schema();
        let expression = projection.expr.remove(0);
        Ok(Self {
            data_type: expression.get_type(columns.as_ref())?,
            expression: state.create_physical_expr(expression, columns)?,
            reads: Arc::clone(columns.inner()),
        })
    }

    /// Fails unless it gives true or false.
    pub fn into_condition(self) -> Result<Self> {
        match &self.data_type {
            DataType::Boolean => Ok(self),
            other => Err(Failure::new(format!(
                "the expression must be true or false, but it is {}",
                airlock_contract::type_name(other)
            ))),
        }
    }

    /// Its value in each row.
    pub fn evaluate(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        let read = airlock_contract::Enforcer::new(Arc::clone(&self.reads), Default::default())
            .apply(batch, 0)
            .map_err(Failure::new)?;
        Ok(self
            .expression
            .evaluate(&read)?
            .into_array(batch.num_rows())?)
    }

    /// Like [`Self::evaluate`], for a condition.
    pub fn holds(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        self.evaluate(batch)?
            .as_boolean_opt()
            .cloned()
            .ok_or_else(|| Failure::new("the expression is not true or false"))
    }
}
