use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Rows, Workspace, source_of};
use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{DFSchema, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::case;
use crate::syntax::{invalid, parser, shallow, tokens};

/// The whole of `text`, as `rule` parses it.
fn read<T>(
    text: &str,
    schema: &SchemaRef,
    qualifier: &str,
    rule: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Result<T> {
    let mut tokens = tokens(text)?;
    case::align(
        &mut tokens,
        &[(
            TableReference::bare(qualifier),
            source_of(Rows::of(schema, Vec::new())),
        )],
    );
    let mut parser = parser(&tokens);
    rule(&mut parser)
        .and_then(|parsed| parser.expect_token(&Token::EOF).map(|_| parsed))
        .map_err(invalid)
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
    /// Columns may also be written `qualifier.name`.
    pub fn parse(
        text: &str,
        schema: &SchemaRef,
        qualifier: &str,
        workspace: &Workspace,
    ) -> Result<Self> {
        Self::from_syntax(
            shallow(read(text, schema, qualifier, Parser::parse_expr)?)?,
            schema,
            qualifier,
            workspace,
        )
    }

    /// The terms of an ORDER BY. Nulls go last in either direction, unless it says otherwise.
    pub fn parse_order(
        text: &str,
        schema: &SchemaRef,
        workspace: &Workspace,
    ) -> Result<Vec<(Self, SortOptions)>> {
        let term = |term: ast::OrderByExpr| {
            let options = SortOptions {
                descending: term.options.asc == Some(false),
                nulls_first: term.options.nulls_first == Some(true),
            };
            Ok((
                Self::from_syntax(term.expr, schema, "input", workspace)?,
                options,
            ))
        };
        shallow(read(text, schema, "input", |parser| {
            parser.parse_comma_separated(Parser::parse_order_by_expr)
        })?)?
        .into_iter()
        .map(term)
        .collect()
    }

    fn from_syntax(
        expr: ast::Expr,
        schema: &SchemaRef,
        qualifier: &str,
        workspace: &Workspace,
    ) -> Result<Self> {
        let state = workspace.state(&workspace.lean_session()?);
        let columns = DFSchema::try_from_qualified_schema(TableReference::bare(qualifier), schema)?;
        let expression = state
            .create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr, alias: None }, &columns)
            .map_err(case::explain)?;
        if let Some(unknown) = expression
            .column_refs()
            .into_iter()
            .find(|column| !columns.has_column(column))
        {
            let help = airlock_text::did_you_mean(
                &unknown.name,
                schema.fields().iter().map(|field| field.name().as_str()),
            );
            return Err(Failure::new(format!(
                "there is no column `{}`; {help}",
                unknown.flat_name()
            )));
        }
        Self::compile(unnormalize_col(expression), schema, &state)
    }

    /// One of the host's own expressions, on the columns of `schema`.
    pub fn new(expression: Expr, schema: &SchemaRef, workspace: &Workspace) -> Result<Self> {
        Self::compile(
            expression,
            schema,
            &workspace.state(&workspace.lean_session()?),
        )
    }

    fn compile(expression: Expr, schema: &Schema, state: &SessionState) -> Result<Self> {
        let used = expression.column_refs();
        let fields = schema
            .fields()
            .iter()
            .filter(|field| used.iter().any(|column| column.name == *field.name()));
        let reads = Arc::new(Schema::new(
            fields
                .map(|field| field.as_ref().clone().with_nullable(true))
                .collect::<Vec<_>>(),
        ));
        let columns = Arc::new(DFSchema::try_from(Arc::clone(&reads))?);
        // Only the optimizer gives `now()` and `coalesce` a value, and finds a literal that its column's type cannot hold.
        let rows = LogicalPlanBuilder::from(LogicalPlan::EmptyRelation(
            datafusion::logical_expr::EmptyRelation {
                produce_one_row: true,
                schema: Arc::clone(&columns),
            },
        ));
        let plan = state.analyzer().execute_and_check(
            rows.project([expression.alias("_")])?.build()?,
            state.config_options(),
            |_, _| {},
        )?;
        let simplify = datafusion::optimizer::simplify_expressions::SimplifyExpressions::new();
        let simplified =
            datafusion::optimizer::OptimizerRule::rewrite(&simplify, plan, state)?.data;
        let expression = simplified
            .expressions()
            .pop()
            .ok_or_else(|| Failure::new("the expression is empty"))?;
        let data_type = expression.get_type(columns.as_ref())?;
        Ok(Self {
            expression: state.create_physical_expr(expression, &columns)?,
            reads,
            data_type,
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
