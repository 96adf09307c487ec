//! A query, from its text to its plan.

use std::sync::Arc;

use airlock_dataflow::{BatchSource, Failure, Result, Workspace, table_of};
use datafusion::common::TableReference;
use datafusion::prelude::SQLOptions;
use datafusion::sql::parser::Statement;
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::binder::Binder;
use crate::diagnostics::{explain, invalid};
use crate::syntax::{check_depth, parser, tokens};
use crate::{Environment, History, Planned, SqlDialect, case, guards, history, spark};

/// Tables under the names that a query gives them.
pub type Named = [(TableReference, Arc<dyn BatchSource>)];

/// One parsed query.
#[derive(Clone)]
pub struct Query {
    text: Arc<str>,
    tokens: Vec<TokenWithSpan>,
    histories: Vec<History>,
    environment: Environment,
}

pub(crate) fn starts_a_query(tokens: &[TokenWithSpan]) -> bool {
    let first = tokens
        .first()
        .map(|first| first.to_string().to_ascii_lowercase());
    ["select", "with", "values", "from", "("].contains(&first.unwrap_or_default().as_str())
}

impl Query {
    /// A query in DataFusion's dialect. Anything but one query is refused.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_in(text, &Environment::default())
    }

    /// Like [`Self::parse`], in a dialect and with a pipeline's functions.
    pub fn parse_in(text: &str, environment: &Environment) -> Result<Self> {
        Self::of_tokens(text, tokens(text, environment.dialect)?, environment)
    }

    pub(crate) fn of_tokens(
        text: &str,
        mut tokens: Vec<TokenWithSpan>,
        environment: &Environment,
    ) -> Result<Self> {
        if !starts_a_query(&tokens) {
            return Err(not_a_query());
        }
        let histories = history::extract(&mut tokens).map_err(|error| invalid(text, &error))?;
        let query = Self {
            text: text.into(),
            tokens,
            histories,
            environment: environment.clone(),
        };
        query.syntax(&query.tokens)?;
        Ok(query)
    }

    fn syntax(&self, tokens: &[TokenWithSpan]) -> Result<Box<ast::Query>> {
        let statements = parser(tokens, self.environment.dialect).parse_statements();
        let statements = statements.map_err(|error| invalid(&self.text, &error))?;
        let Ok([ast::Statement::Query(query)]) = <[_; 1]>::try_from(statements) else {
            return Err(not_a_query());
        };
        check_depth(&query).map_err(|error| invalid(&self.text, &error))?;
        Ok(query)
    }

    /// The tables that it names, as it spells them. Some may stand for a [`Self::history`].
    pub fn tables(&self) -> Result<Vec<TableReference>> {
        let mut tokens = self.tokens.clone();
        case::align(&mut tokens, &[]);
        let mut syntax = self.syntax(&tokens)?;
        crate::rewrite::hide_table_functions(&mut syntax);
        let statement = Statement::Statement(Box::new(ast::Statement::Query(syntax)));
        let (tables, _) = resolve_table_references(&statement, false)?;
        Ok(tables)
    }

    /// What one of its [`Self::tables`] stands for, if that is not a table as it is now.
    pub fn history(&self, table: &TableReference) -> Option<&History> {
        self.histories
            .iter()
            .find(|history| history.reference == *table)
    }

    /// Whether it reads any table as that was.
    pub fn has_history(&self) -> bool {
        !self.histories.is_empty()
    }

    /// Whether it calls one of its environment's functions.
    pub fn calls_pipelines_function(&self) -> bool {
        self.tokens
            .windows(2)
            .any(|pair| match (&pair[0].token, &pair[1].token) {
                (Token::Word(name), Token::LParen) => {
                    self.environment.function(&name.value).is_some()
                }
                _ => false,
            })
    }

    /// Binds its names to `tables`, and optimizes it. No table is read.
    pub async fn plan(&self, tables: &Named, workspace: &Workspace) -> Result<Planned> {
        let state = guards::state(workspace, &workspace.session()?);
        let providers = Vec::from_iter(
            tables
                .iter()
                .map(|(_, source)| table_of(Arc::clone(source))),
        );
        let names = tables.iter().map(|(name, _)| name.clone());
        let binder = Binder::new(&state, &self.environment, workspace.zone())
            .with_tables(names.zip(providers.iter().cloned()));

        let mut tokens = self.tokens.clone();
        case::align(&mut tokens, tables);
        let planned = loop {
            match binder.plan_query(self.syntax(&tokens)?) {
                Err(error) if case::mend(&mut tokens, &error) => {}
                planned => break planned,
            }
        };
        let explained = |error| explain(&self.text, &tokens, error);
        let plan = planned.map_err(explained)?;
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
        if self.environment.dialect == SqlDialect::Spark {
            spark::check_plan(&plan).map_err(explained)?;
        }

        let guarded = binder.guard(plan).map_err(explained)?;
        let optimized = state.optimize(&guarded.plan).map_err(explained)?;
        guards::check_joined(&optimized).map_err(explained)?;
        Ok(Planned {
            state,
            providers,
            plan: guarded.plan,
            optimized,
            once_double: guarded.once_double,
        })
    }
}

fn not_a_query() -> Failure {
    Failure::new("SQL here must be one query, such as SELECT or WITH; only sinks write")
}
