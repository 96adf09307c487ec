//! What the names in SQL stand for: the given tables, and a dialect's functions.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_contract::Tz;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::{TableFunctionArgs, TableProvider};
use datafusion::common::{DFSchema, TableReference, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, WindowUDF,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::planner::{NullOrdering, ParserOptions, PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast;

use crate::guards::{self, Guarded, Literals};
use crate::rewrite::rewrite;
use crate::{Environment, SqlDialect, spark};

/// Plans one text.
pub(crate) struct Binder<'a> {
    state: &'a SessionState,
    pub(crate) environment: &'a Environment,
    pub(crate) zone: Tz,
    /// The fractions that the text has, once it is rewritten.
    pub(crate) literals: Literals,
    tables: HashMap<TableReference, Arc<dyn TableSource>>,
    options: ConfigOptions,
    expression_planners: Vec<Arc<dyn ExprPlanner>>,
    relation_planners: Vec<Arc<dyn RelationPlanner>>,
}

impl<'a> Binder<'a> {
    pub(crate) fn new(state: &'a SessionState, environment: &'a Environment, zone: Tz) -> Self {
        let mut binder = Self {
            state,
            environment,
            zone,
            literals: Literals::default(),
            tables: HashMap::new(),
            options: state.config_options().as_ref().clone(),
            expression_planners: state.expr_planners().to_vec(),
            relation_planners: Vec::new(),
        };
        if binder.is_spark() {
            let planner = Arc::new(spark::Planner::new(zone, environment.clone()));
            binder
                .expression_planners
                .insert(0, Arc::clone(&planner) as _);
            binder.relation_planners.push(planner);
            // Spark's users sort in a subquery to give `collect_list` and `first` an order.
            binder.options.sql_parser.enable_subquery_sort_elimination = false;
        }
        binder
    }

    pub(crate) fn with_tables(
        mut self,
        tables: impl Iterator<Item = (TableReference, Arc<dyn TableProvider>)>,
    ) -> Self {
        self.tables = tables
            .map(|(name, table)| (name, provider_as_source(table)))
            .collect();
        self
    }

    pub(crate) fn is_spark(&self) -> bool {
        self.environment.dialect == SqlDialect::Spark
    }

    fn planner(&self) -> SqlToRel<'_, Self> {
        let nulls = match self.environment.dialect {
            SqlDialect::DataFusion => NullOrdering::NullsMax,
            SqlDialect::Spark => NullOrdering::NullsMin,
        };
        let options = ParserOptions::new()
            .with_enable_ident_normalization(false)
            .with_map_string_types_to_utf8view(false)
            .with_collect_spans(true)
            .with_default_null_ordering(nulls);
        SqlToRel::new_with_options(self, options)
    }

    pub(crate) fn plan_query(&self, mut query: Box<ast::Query>) -> Result<LogicalPlan> {
        rewrite(&mut query, self)?;
        self.plan_rewritten(query)
    }

    pub(crate) fn plan_rewritten(&self, query: Box<ast::Query>) -> Result<LogicalPlan> {
        self.planner()
            .sql_statement_to_plan(ast::Statement::Query(query))
    }

    pub(crate) fn plan_expression(&self, mut expr: ast::Expr, columns: &DFSchema) -> Result<Expr> {
        rewrite(&mut expr, self)?;
        if self.is_spark() {
            expr = spark::operand(expr);
        }
        self.plan_rewritten_expression(expr, columns)
    }

    pub(crate) fn plan_rewritten_expression(
        &self,
        expr: ast::Expr,
        columns: &DFSchema,
    ) -> Result<Expr> {
        self.planner()
            .sql_to_expr(expr, columns, &mut PlannerContext::new())
    }

    pub(crate) fn guard(&self, plan: LogicalPlan) -> Result<Guarded> {
        guards::guard(plan, self, self.state)
    }
}

impl ContextProvider for Binder<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let found = self.tables.get(&name).cloned();
        found.ok_or_else(|| plan_datafusion_err!("there is no table `{name}`"))
    }

    fn get_table_function_source(
        &self,
        name: &str,
        args: Vec<Expr>,
    ) -> Result<Arc<dyn TableSource>> {
        let function = self.state.table_functions().get(&name.to_lowercase());
        let function =
            function.ok_or_else(|| plan_datafusion_err!("there is no table function `{name}`"))?;
        let context = SimplifyContext::builder()
            .with_config_options(Arc::clone(self.state.config_options()))
            .with_query_execution_start_time(
                self.state.execution_props().query_execution_start_time,
            );
        let simplifier = ExprSimplifier::new(context.build());
        let mut values = Vec::new();
        for argument in args {
            values.push(simplifier.simplify(simplifier.coerce(argument, &DFSchema::empty())?)?);
        }
        let arguments = TableFunctionArgs::new(&values, self.state);
        function
            .create_table_provider_with_args(arguments)
            .map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(
            name, schema,
        ))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.expression_planners
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        &self.relation_planners
    }

    // In Spark's dialect, no name reaches one of DataFusion's functions.
    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        if self.is_spark() {
            return spark::scalar_carrier(name);
        }
        let own = self.environment.function(name).cloned();
        own.or_else(|| guards::function(name, self.zone))
            .or_else(|| self.state.scalar_functions().get(name).cloned())
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        if self.is_spark() {
            return spark::higher_order_function(name);
        }
        self.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        if self.is_spark() {
            return spark::aggregate_carrier(name);
        }
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        let found = self.state.window_functions().get(name);
        found.filter(|_| !self.is_spark()).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        &self.options
    }

    fn udf_names(&self) -> Vec<String> {
        let own = self
            .environment
            .functions
            .iter()
            .map(|function| function.name().to_owned());
        own.chain(self.state.scalar_functions().keys().cloned())
            .collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state
            .higher_order_functions()
            .keys()
            .cloned()
            .collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
