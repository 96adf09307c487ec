//! Users' SQL: queries only, on the tables that they are given and nothing else.
//!
//! A [`Query`] is parsed once, and becomes [`Planned`] against its tables' schemas. A [`Formula`] is
//! an expression on single rows. A [`Tracer`] tells which input rows a query's rows depend on.

mod case;
mod clock;
mod formula;
mod lineage;
mod pattern;
mod pruning;
mod view;

use std::ops::ControlFlow;
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Failure, Result, Rows, Workspace, table_of};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{MemoryCatalogProvider, MemorySchemaProvider, TableProvider};
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SQLOptions, SessionConfig};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub use self::clock::ClockUse;
pub use self::formula::Formula;
pub use self::lineage::Tracer;
pub use self::pattern::java_regex;

/// Tokens of one text. Planning recurses as deep as an expression is long.
const MOST_TOKENS: usize = 100_000;

/// Tables under the names that a query gives them.
pub type Named = [(TableReference, Arc<dyn BatchSource>)];

fn tokens(text: &str) -> Result<Vec<TokenWithSpan>> {
    let tokens = Tokenizer::new(&GenericDialect, text)
        .tokenize_with_location()
        .map_err(invalid)?;
    if tokens
        .iter()
        .filter(|token| !matches!(token.token, Token::Whitespace(_)))
        .count()
        > MOST_TOKENS
    {
        return Err(Failure::new(format!(
            "SQL may have {MOST_TOKENS} tokens at most"
        )));
    }
    Ok(tokens)
}

/// Planning time grows with the cube of an expression's depth, and each operator of a chain is a level.
fn shallow<T: ast::Visit>(syntax: T) -> Result<T> {
    const MOST_LEVELS: usize = 256;
    struct Depth(usize);
    impl ast::Visitor for Depth {
        type Break = ();

        fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
            self.0 += 1;
            if self.0 > MOST_LEVELS {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        }

        fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
            self.0 -= 1;
            ControlFlow::Continue(())
        }
    }
    let too_deep = || {
        format!(
            "an expression may chain {MOST_LEVELS} operators at most; use IN, or group them in brackets"
        )
    };
    syntax
        .visit(&mut Depth(0))
        .continue_value()
        .map(|()| syntax)
        .ok_or_else(|| Failure::new(too_deep()))
}

fn invalid(error: impl std::fmt::Display) -> Failure {
    Failure::new(format!(
        "the SQL is not valid: {}",
        error.to_string().trim_start_matches("sql parser error: ")
    ))
}

fn parser(tokens: &[TokenWithSpan]) -> Parser<'static> {
    Parser::new(&GenericDialect).with_tokens_with_locations(tokens.to_vec())
}

/// One parsed query.
#[derive(Clone)]
pub struct Query(Vec<TokenWithSpan>);

impl Query {
    /// Anything but one query is refused.
    pub fn parse(text: &str) -> Result<Self> {
        let tokens = tokens(text)?;
        let first = tokens
            .iter()
            .find(|token| !matches!(token.token, Token::Whitespace(_)));
        let starts = |word: &str| {
            ["select", "with", "values", "from", "("].contains(&word.to_ascii_lowercase().as_str())
        };
        if !first.is_some_and(|first| starts(&first.to_string())) {
            return Err(not_a_query());
        }
        Self::statement(&tokens).map(|_| Self(tokens))
    }

    fn statement(tokens: &[TokenWithSpan]) -> Result<Statement> {
        match <[_; 1]>::try_from(parser(tokens).parse_statements().map_err(invalid)?) {
            Ok([query @ ast::Statement::Query(_)]) => {
                Ok(Statement::Statement(Box::new(shallow(query)?)))
            }
            _ => Err(not_a_query()),
        }
    }

    /// The tables that it names, as it spells them.
    pub fn tables(&self) -> Result<Vec<TableReference>> {
        let mut tokens = self.0.clone();
        case::align(&mut tokens, &[]);
        let (tables, _) =
            datafusion::sql::resolve::resolve_table_references(&Self::statement(&tokens)?, false)?;
        let is_function = |table: &TableReference| {
            table.schema().is_none()
                && ["generate_series", "range"].contains(&table.table().to_lowercase().as_str())
        };
        Ok(tables
            .into_iter()
            .filter(|table| !is_function(table))
            .collect())
    }

    /// Binds its names to `tables`, and optimizes it. No table is read.
    pub async fn plan(&self, tables: &Named, workspace: &Workspace) -> Result<Planned> {
        let session = workspace.session()?;
        let mut providers = Vec::new();
        for (name, source) in tables {
            let catalog = name.catalog().unwrap_or("datafusion");
            if session.catalog(catalog).is_none() {
                session.register_catalog(catalog, Arc::new(MemoryCatalogProvider::new()));
            }
            if let Some((schema, catalog)) = name
                .schema()
                .zip(session.catalog(catalog))
                .filter(|(schema, catalog)| catalog.schema(schema).is_none())
            {
                catalog.register_schema(schema, Arc::new(MemorySchemaProvider::new()))?;
            }
            let provider = table_of(Arc::clone(source));
            session.register_table(name.clone(), Arc::clone(&provider))?;
            providers.push(provider);
        }
        let state = workspace.state(&session);
        let mut tokens = self.0.clone();
        case::align(&mut tokens, tables);
        let plan = loop {
            match state.statement_to_plan(Self::statement(&tokens)?).await {
                Err(error) if case::mend(&mut tokens, &error) => {}
                planned => break planned.map_err(case::explain)?,
            }
        };
        SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false)
            .verify_plan(&plan)
            .map_err(|_| not_a_query())?;
        if plan.schema().fields().is_empty() {
            return Err(Failure::new(
                "the query gives no column; start it with SELECT *",
            ));
        }
        let optimized = state.optimize(&plan)?;
        Ok(Planned {
            state,
            providers,
            plan,
            optimized,
        })
    }
}

fn not_a_query() -> Failure {
    Failure::new("SQL here must be one query, such as SELECT or WITH; only sinks write")
}

/// How rows pass through a query.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Passage {
    /// Each on its own.
    RowByRow,
    /// Each on its own, up to a `LIMIT`.
    FirstRows,
    /// They are joined, grouped or sorted.
    Mixed,
}

fn passage(plan: &LogicalPlan) -> Passage {
    use LogicalPlan::*;
    let own = match plan {
        Projection(_) | Filter(_) | SubqueryAlias(_) | TableScan(_) | Unnest(_) => {
            Passage::RowByRow
        }
        Limit(_) => Passage::FirstRows,
        _ => Passage::Mixed,
    };
    plan.inputs()
        .into_iter()
        .map(passage)
        .fold(own, Passage::max)
}

/// A query that fits its tables.
pub struct Planned {
    state: SessionState,
    /// The tables that it was planned with, in their order.
    providers: Vec<Arc<dyn TableProvider>>,
    plan: LogicalPlan,
    /// As DataFusion would run it.
    pub optimized: LogicalPlan,
}

impl Planned {
    /// Every column may be null: DataFusion's own word on that is no contract.
    pub fn schema(&self) -> Result<SchemaRef> {
        let mut fields: Vec<Field> = Vec::new();
        for field in self.optimized.schema().fields() {
            if fields.iter().any(|earlier| earlier.name() == field.name()) {
                return Err(Failure::new(format!(
                    "the query gives two columns called `{}`; rename one with AS",
                    field.name()
                )));
            }
            fields.push(field.as_ref().clone().with_nullable(true));
        }
        Ok(Arc::new(Schema::new(fields)))
    }

    /// Checks that it can be run at all.
    pub async fn check(&self) -> Result<()> {
        let planner = self.state.query_planner();
        planner
            .create_physical_plan(&self.optimized, &self.state)
            .await?;
        Ok(())
    }

    /// How often it reads `table`. None for a recursive query, which does in each round.
    pub fn scans_of(&self, table: &TableReference) -> Option<usize> {
        let mut scans = 0;
        let mut is_recursive = false;
        let counted = self.optimized.apply_with_subqueries(|plan| {
            match plan {
                LogicalPlan::TableScan(scan) if scan.table_name == *table => scans += 1,
                LogicalPlan::RecursiveQuery(_) => is_recursive = true,
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        });
        (counted.is_ok() && !is_recursive).then_some(scans)
    }

    /// How rows pass through it.
    pub fn passage(&self) -> Passage {
        passage(&self.plan)
    }

    /// The columns that it reads of `table`.
    pub fn columns_of(&self, table: &TableReference) -> Option<Vec<String>> {
        let mut names = Vec::new();
        let found = self.optimized.apply_with_subqueries(|plan| {
            if let LogicalPlan::TableScan(scan) = plan
                && scan.table_name == *table
            {
                names.extend(
                    scan.projected_schema
                        .fields()
                        .iter()
                        .map(|field| field.name().clone()),
                );
            }
            Ok(TreeNodeRecursion::Continue)
        });
        found.ok().map(|_| names)
    }

    /// Its physical plan under other settings, such as a cluster's.
    pub async fn plan_under(
        &self,
        configure: impl FnOnce(SessionConfig) -> SessionConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut state = self.state.clone();
        *state.config_mut() = configure(state.config().clone());
        Ok(state.create_physical_plan(&self.plan).await?)
    }

    /// Whether which rows it keeps depends on the time or on chance.
    pub fn drifts(&self) -> bool {
        Tracer::drifts(&self.plan)
    }

    /// How its values depend on the time or on chance.
    pub fn clock_use(&self) -> ClockUse {
        ClockUse::of(&self.plan)
    }

    /// Runs it on the tables that it was planned with.
    pub async fn execute(&self, workspace: &Workspace) -> Result<Rows> {
        let state = workspace.view_state()?;
        let planner = state.query_planner();
        let plan = planner
            .create_physical_plan(&self.optimized, &state)
            .await?;
        airlock_dataflow::execute(plan, &state)
    }
}
