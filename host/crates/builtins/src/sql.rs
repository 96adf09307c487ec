use std::sync::Arc;

use airlock_dataflow::{Failure, PhysicalPlan, Pushdown, Result, empty_source, view_of};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Component, Located, SqlDialect, fill_dates, unfilled_placeholder};
use airlock_project::Tables;
use airlock_sql::{Environment, History, Passage, Past, Query};
use airlock_step::{
    Action, BoundQuery, Carrying, DataVersion, Description, Distribution, Lineage, Reads, Relation,
    Request, Step, StepContext, TableRef, Views, moment_of,
};
use arrow::datatypes::SchemaRef;
use datafusion::common::TableReference;
use futures::future::BoxFuture;

use crate::own_target::Unwritten;

struct Sql {
    bound: Arc<BoundQuery>,
    schema: SchemaRef,
}

/// Faults in the query are found, and told, when it is planned.
fn stated_query(component: &Component, tables: &Tables) -> Option<Query> {
    let config = &component.config;
    let inline = config.get("sql").and_then(|sql| sql.string().ok());
    let file = config.get("sql_file").and_then(|file| file.string().ok());
    let text = inline
        .or_else(|| tables.read_text(&file?).ok())
        .unwrap_or_default();
    let mut text = Value::from_json(&text.into(), &config.origin);
    fill_dates(&mut text, Default::default());
    let environment = Environment::default().in_dialect(component.query_dialect);
    Query::parse_in(&text.string().ok()?, &environment).ok()
}

pub(crate) fn mentioned_views(component: &Component, tables: &Tables) -> Vec<String> {
    let names = stated_query(component, tables).and_then(|query| query.tables().ok());
    let views = names
        .into_iter()
        .flatten()
        .filter(|name| name.schema().is_none());
    views.map(|name| name.table().to_owned()).collect()
}

/// Those whose newest version it reads.
pub(crate) fn mentioned_tables(component: &Component, tables: &Tables) -> Vec<String> {
    let Some(query) = stated_query(component, tables) else {
        return Vec::new();
    };
    let mut names = query.tables().unwrap_or_default();
    names.retain(|name| name.schema().is_some() && query.history(name).is_none());
    names.iter().map(|name| name.to_vec().join(".")).collect()
}

fn read_text(request: &Request<'_>, keys: &mut Keys<'_>) -> Option<Located<String>> {
    match (keys.get("sql"), keys.optional("sql_file", Located::string)) {
        (Some(_), Some(file)) => {
            request.refuse(file.fault("`sql` and `sql_file` both give the query; keep one"))
        }
        (None, Some(file)) => {
            let mut text = Value::from_json(
                &request
                    .keep(request.tables().read_text(&file.value), &file.origin)?
                    .into(),
                &file.origin,
            );
            fill_dates(&mut text, request.run.date);
            if let Some(notice) = text
                .string()
                .ok()
                .and_then(|text| unfilled_placeholder(&text, true))
            {
                tracing::warn!("{}: {notice}", file.value);
            }
            Located::string(&text).ok()
        }
        (_, None) => keys.required("sql", Located::string),
    }
}

async fn relation(
    request: &Request<'_>,
    name: &TableReference,
    text: &Located<String>,
) -> Option<Relation> {
    let inputs = request.inputs()?;
    if name.schema().is_some() {
        let table = TableRef::named(request, &name.to_vec().join(".")).await;
        return request
            .keep(table, &text.origin)
            .map(|table| Relation::Table(Box::new(table)));
    }
    let name = name.table();
    let exact = (0..2).find_map(|which| inputs.iter().position(|input| input.names[which] == name));
    let found = exact.or_else(|| {
        inputs
            .iter()
            .position(|input| input.names[0].to_lowercase() == name.to_lowercase())
    });
    found.map(Relation::Input).or_else(|| {
        let others = request
            .run
            .project
            .pipeline
            .components
            .iter()
            .filter(|other| other.name.value != request.component.name.value);
        let views = others
            .filter(|other| other.component_type != airlock_pipeline::ComponentType::Sink)
            .map(|other| other.output_view.value.as_str());
        request.refuse(
            text.fault(format!(
                "the query reads `{name}`, but no other component has that name"
            ))
            .help(airlock_text::did_you_mean(name, views)),
        )
    })
}

async fn earlier_table(request: &Request<'_>, history: &History) -> Result<Relation> {
    let Past::At(point) = &history.past else {
        let advice =
            "in a pipeline, read a change feed with `builtin:read_table` and its `changes`";
        return Err(Failure::new(advice));
    };
    let at = moment_of(point, request.workspace().zone())?;
    let table = TableRef::named_at(request, &history.table, at).await?;
    Ok(Relation::Table(Box::new(table)))
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    // The component has its dialect already. Here, a wrong one is told.
    keys.optional("dialect", SqlDialect::read);
    let environment = request.sql.in_dialect(request.component.query_dialect);
    let text = read_text(request, &mut keys)?;
    let query = request.keep(Query::parse_in(&text.value, &environment), &text.origin)?;
    let mut relations = Vec::new();
    let mut tables = Vec::new();
    let mut unwritten = Vec::new();
    for name in request.keep(query.tables(), &text.origin)? {
        let is_newest_table = name.schema().is_some() && query.history(&name).is_none();
        if is_newest_table
            && let Some(target) = Unwritten::find(request, &name.to_vec().join(".")).await
        {
            unwritten.push((name, target));
            continue;
        }
        let relation = match query.history(&name) {
            Some(history) => request.keep(earlier_table(request, history).await, &text.origin)?,
            None => relation(request, &name, &text).await?,
        };
        let schema = match &relation {
            Relation::Input(input) => &request.inputs()?[*input].schema,
            Relation::Table(table) => &table.schema,
        };
        tables.push((name.clone(), empty_source(schema)));
        relations.push((name, relation));
    }
    for (name, target) in unwritten {
        let table = target
            .for_query(request, &query, &text.value, &name, &tables)
            .await;
        let table = request.keep(table, &text.origin)?;
        tables.push((name.clone(), empty_source(&table.schema)));
        relations.push((name, Relation::Table(Box::new(table))));
    }
    let input_count = request.inputs()?.len();
    let planned = request.keep(query.plan(&tables, request.workspace()).await, &text.origin)?;
    let schema = request.keep(
        planned.check().await.and_then(|()| planned.schema()),
        &text.origin,
    )?;
    let bound = Arc::new(BoundQuery {
        query,
        planned,
        relations,
    });
    let step = Sql { bound, schema };
    let description = step.describe(input_count);
    Some(Action::step(Arc::new(step), description))
}

impl Sql {
    fn describe(&self, input_count: usize) -> Description {
        let tables = self
            .bound
            .relations
            .iter()
            .filter_map(|(_, relation)| match relation {
                Relation::Table(table) => Some(table.as_ref()),
                Relation::Input(_) => None,
            });
        Description {
            input_reads: (0..input_count).map(|input| self.reads(input)).collect(),
            data_version: DataVersion::of_tables(tables),
            distribution: self.distribution(),
            lineage: Lineage::Query(Arc::clone(&self.bound)),
            carrying: self.carrying(),
            ..Description::default()
        }
    }

    fn carrying(&self) -> Carrying {
        match (
            &self.bound.relations[..],
            self.bound.planned.repeated_columns(),
        ) {
            ([(_, Relation::Input(0))], Some(columns)) => Carrying::Through(columns),
            _ => Carrying::Nothing,
        }
    }

    /// A query may name one input by its view's name and by its component's.
    fn reads(&self, input: usize) -> Reads {
        let relations = self.bound.relations.iter();
        let names =
            relations.filter(|(_, own)| matches!(own, Relation::Input(own) if *own == input));
        let scans = names.map(|(name, _)| self.bound.planned.scans_of(name));
        scans
            .sum::<Option<usize>>()
            .map_or(Reads::Repeatedly, Reads::Times)
    }

    fn distribution(&self) -> Distribution {
        match (&self.bound.relations[..], self.bound.planned.passage()) {
            ([], _) => Distribution::Client("it reads no table".into()),
            (_, Passage::FirstRows) => {
                Distribution::Client("its LIMIT takes the first rows, in order".into())
            }
            ([(_, Relation::Input(0))], Passage::RowByRow) if self.reads(0) == Reads::Times(1) => {
                Distribution::Rows
            }
            (relations, _)
                if relations.iter().any(
                    |(_, own)| matches!(own, Relation::Table(table) if table.is_stand_in()),
                ) =>
            {
                Distribution::Client("it reads a table that does not exist yet".into())
            }
            _ if self.bound.query.has_history() => {
                Distribution::Client("it reads an earlier version of a table".into())
            }
            _ if self.bound.query.calls_pipelines_function() => {
                Distribution::Client("it calls a function, and joins, groups or sorts".into())
            }
            _ => Distribution::Query(Arc::clone(&self.bound)),
        }
    }
}

impl Step for Sql {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn plan<'a>(
        self: Arc<Self>,
        inputs: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let mut views = Vec::new();
            for (_, relation) in &self.bound.relations {
                views.push(match relation {
                    Relation::Input(input) => Arc::clone(&inputs[*input]),
                    Relation::Table(table) => {
                        view_of(table.source(context).await?, context.parallelism())
                    }
                });
            }
            self.bound
                .planned
                .plan_on(&views, pushdown, &context.state)
                .await
        })
    }
}
