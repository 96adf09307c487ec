//! A query, from its text to its plan.

use std::sync::Arc;

use airlock_dataflow::{BatchSource, Failure, Result, Workspace, table_of};
use datafusion::catalog::{MemoryCatalogProvider, MemorySchemaProvider};
use datafusion::common::TableReference;
use datafusion::prelude::SQLOptions;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::syntax::{invalid, parser, shallow, tokens};
use crate::{Planned, case};

/// Tables under the names that a query gives them.
pub type Named = [(TableReference, Arc<dyn BatchSource>)];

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
