//! The client's side: queries that Ballista plans, from parts to parts.

use std::sync::Arc;

use airlock_cluster::Cluster;
use airlock_connectors::SentSchema;
use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Spool};
use airlock_project::ComponentId;
use airlock_sql::Query;
use airlock_step::{BoundQuery, Relation, TableRef};
use arrow::datatypes::SchemaRef;
use datafusion::common::TableReference;

use super::chains::{Job, SHUFFLED};
use super::order::Head;
use super::tasks::{OnCluster, tasks_of_parts};
use super::{Dispatcher, definitions};
use crate::stage::{Parts, StageExecution};

/// One of a query's tables.
struct QueryTable {
    name: TableReference,
    /// All the columns that the query may name.
    schema: SchemaRef,
    /// They have those that it does.
    parts: Parts,
}

impl Dispatcher {
    /// A job whose first component is yet to be added, and gives the result of the query of `id`.
    pub(super) async fn step_query(
        &self,
        stage: &Arc<StageExecution>,
        id: ComponentId,
        query: &BoundQuery,
    ) -> Result<Job> {
        let mut tables = Vec::new();
        for (name, relation) in &query.relations {
            let columns = query.planned.columns_of(name);
            let (schema, parts) = match relation {
                Relation::Input(place) => (
                    stage.plan().input_schema(id, *place),
                    self.input(stage, id, *place, columns).await?,
                ),
                Relation::Table(table) => {
                    (&table.schema, self.stored(stage, id, table, columns).await?)
                }
            };
            tables.push(QueryTable {
                name: name.clone(),
                schema: Arc::clone(schema),
                parts,
            });
        }
        let (job, _) = self
            .query_job(&query.query, tables, stage.plan().name(id))
            .await?;
        Ok(job)
    }

    /// These `columns` of an input of `id`, past its contract.
    async fn input(
        &self,
        stage: &Arc<StageExecution>,
        id: ComponentId,
        place: usize,
        columns: Option<Vec<String>>,
    ) -> Result<Parts> {
        let node = stage.plan().node(id);
        let Some(contract) = node.input_contract.as_ref().filter(|_| place == 0) else {
            return self.parts_of(stage, node.inputs[place], columns).await;
        };
        let job = self.job_from(stage, node.inputs[0]).await?;
        let job = job.then(definitions::entrance_of(stage.plan(), id));
        self.save(stage, job, contract.schema(), columns).await
    }

    /// These `columns` of a table that the query of `id` names.
    async fn stored(
        &self,
        stage: &Arc<StageExecution>,
        id: ComponentId,
        table: &TableRef,
        columns: Option<Vec<String>>,
    ) -> Result<Parts> {
        if table.is_delta() {
            let job = Job::reading(table).await?.then(definitions::scan_of(table));
            return self.save(stage, job, &table.schema, columns).await;
        }
        let source = table.source(&stage.step_context(id)).await?;
        let pushdown = Pushdown {
            columns,
            filters: Vec::new(),
        };
        self.upload(source.read(&pushdown, self.workspace.parallelism()))
            .await
    }

    /// A job in which the result of `query` stands in for the component `name`, and its columns.
    async fn query_job(
        &self,
        query: &Query,
        tables: Vec<QueryTable>,
        name: &str,
    ) -> Result<(Job, SchemaRef)> {
        let mut partitions = SHUFFLED;
        let mut sources: Vec<(TableReference, Arc<dyn BatchSource>)> = Vec::new();
        for table in tables {
            let tasks = tasks_of_parts(&table.parts);
            partitions = partitions.max(tasks.len());
            sources.push((
                table.name,
                Arc::new(OnCluster {
                    schema: table.schema,
                    order: self.order(None),
                    tasks,
                }),
            ));
        }
        let planned = query.plan(&sources, &self.workspace).await?;
        let schema = planned.schema()?;
        let plan = planned
            .plan_under(|config| Cluster::configure(config, partitions))
            .await?;
        if let Some(reason) = Cluster::obstacle(&plan) {
            return Err(Failure::new(format!(
                "it cannot run on a cluster: {reason}"
            )));
        }
        let head = Head::Plan(name.into(), SentSchema(Arc::clone(&schema)));
        Ok((
            Job {
                partitions,
                ..Job::new(head, plan)
            },
            schema,
        ))
    }

    /// The rows of one of the host's own queries, which are few unless a check fails.
    pub(super) async fn own_query(
        &self,
        stage: &Arc<StageExecution>,
        sql: &str,
        tables: Vec<(&str, Parts)>,
    ) -> Result<Spool> {
        let mut named = Vec::new();
        for (name, parts) in tables {
            named.push(QueryTable {
                name: TableReference::bare(name),
                schema: parts.schema(),
                parts,
            });
        }
        let (job, schema) = self.query_job(&Query::parse(sql)?, named, "query").await?;
        let job = job.then(definitions::given("query", "query"));
        let result = self.save(stage, job, &schema, None).await?;
        Spool::of(result.open(&Pushdown::default()), &self.workspace).await
    }
}
