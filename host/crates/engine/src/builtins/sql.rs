use std::sync::Arc;

use airlock_cluster::Cluster;
use airlock_dataflow::{BatchSource, Pushdown, Rows, source_of};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Located, fill_dates};
use arrow::datatypes::SchemaRef;
use datafusion::common::TableReference;

use super::table_keys::TableRef;
use crate::cluster::{OnCluster, Relation, Spread};
use crate::plan::{Request, Tables};
use crate::run::Site;
use crate::step::{Action, Lineage, Step};
use airlock_sql::{Passage, Planned, Query, Tracer};

struct Sql {
    /// Why it cannot run on a cluster, if there is one.
    obstacle: Option<String>,
    query: Query,
    relations: Vec<(TableReference, Relation)>,
    planned: Planned,
    schema: SchemaRef,
}

/// Faults in the query are found, and told, when it is planned.
pub(super) fn mentioned_views(config: &Value, tables: &Tables) -> Vec<String> {
    let from_file = || {
        tables
            .read_text(&config.get("sql_file")?.string().ok()?)
            .ok()
    };
    let text = config
        .get("sql")
        .and_then(|sql| sql.string().ok())
        .or_else(from_file)
        .unwrap_or_default();
    let mut text = Value::from_json(&text.into(), &config.origin);
    fill_dates(&mut text, Default::default());
    let names = Query::parse(&text.string().unwrap_or_default())
        .and_then(|query| query.tables())
        .unwrap_or_default();
    names
        .iter()
        .filter(|name| name.schema().is_none())
        .map(|name| name.table().to_owned())
        .collect()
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
            fill_dates(&mut text, request.plan.date);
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
            .plan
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
                "the query reads `{name}`, which is no other component's view"
            ))
            .help(airlock_text::did_you_mean(name, views)),
        )
    })
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let text = read_text(request, &mut keys)?;
    let query = request.keep(Query::parse(&text.value), &text.origin)?;
    let (mut relations, mut tables) = (Vec::new(), Vec::new());
    for name in request.keep(query.tables(), &text.origin)? {
        let relation = relation(request, &name, &text).await?;
        let schema = match &relation {
            Relation::Input(input) => &request.inputs()?[*input].schema,
            Relation::Table(table) => &table.schema,
        };
        tables.push((name.clone(), source_of(Rows::of(schema, Vec::new()))));
        relations.push((name, relation));
    }
    request.inputs()?;
    let planned = request.keep(query.plan(&tables, request.workspace()).await, &text.origin)?;
    let schema = request.keep(
        planned.check().await.and_then(|()| planned.schema()),
        &text.origin,
    )?;
    let mut obstacle = None;
    if request.plan.project.cluster.is_some() {
        let examples = tables.iter().map(|(name, feed)| {
            (
                name.clone(),
                Arc::new(OnCluster::example(feed.schema())) as _,
            )
        });
        let tried = async {
            query
                .plan(&examples.collect::<Vec<_>>(), request.workspace())
                .await?
                .plan_under(|config| Cluster::configure(config, 2))
                .await
        };
        obstacle = tried.await.map_or_else(
            |failure| Some(failure.message),
            |plan| Cluster::obstacle(&plan),
        );
    }
    Some(Action::Step(Arc::new(Sql {
        obstacle,
        query,
        relations,
        planned,
        schema,
    })))
}

impl Sql {
    fn inputs(&self) -> impl Iterator<Item = (&TableReference, usize)> {
        self.relations.iter().filter_map(|(name, relation)| {
            if let Relation::Input(input) = relation {
                Some((name, *input))
            } else {
                None
            }
        })
    }

    fn tables(&self) -> impl Iterator<Item = &TableRef> {
        self.relations.iter().filter_map(|(_, relation)| {
            if let Relation::Table(table) = relation {
                Some(table.as_ref())
            } else {
                None
            }
        })
    }

    fn tracer(&self, tracked: &[bool]) -> Tracer<'_> {
        Tracer(self.inputs().filter(|(_, input)| tracked[*input]).collect())
    }
}

impl Step for Sql {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(self: Arc<Self>, inputs: Vec<Arc<dyn BatchSource>>, _: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            let mut tables = Vec::new();
            for (name, relation) in &self.relations {
                let feed = match relation {
                    Relation::Input(input) => Arc::clone(&inputs[*input]),
                    Relation::Table(table) => table.feed(&site).await?,
                };
                tables.push((name.clone(), feed));
            }
            self.query
                .plan(&tables, site.workspace())
                .await?
                .execute()
                .await
        })
    }

    fn spread(&self) -> Spread<'_> {
        match (&self.relations[..], self.planned.passage(), &self.obstacle) {
            ([], ..) => Spread::Client("it reads no table".into()),
            (_, Passage::FirstRows, _) => {
                Spread::Client("its LIMIT takes the first rows, in order".into())
            }
            ([(_, Relation::Input(0))], Passage::RowByRow, _) if self.openings(0) == 1 => {
                Spread::Rows
            }
            (_, _, Some(obstacle)) => Spread::Client(obstacle.clone()),
            (relations, ..) => Spread::Query(&self.query, &self.planned, relations),
        }
    }

    fn openings(&self, input: usize) -> usize {
        self.inputs()
            .filter(|(_, known)| *known == input)
            .map(|(name, _)| self.planned.scans_of(name))
            .sum()
    }

    fn size(&self) -> Option<u64> {
        self.tables().filter_map(TableRef::size).max()
    }

    fn data_version(&self) -> String {
        self.tables().map(TableRef::data_version).collect()
    }

    fn lineage(&self, column: &str, tracked: &[bool]) -> Lineage {
        if self.planned.drifts() {
            return Err("which rows it keeps depends on the time or on chance".into());
        }
        let index = self
            .schema
            .index_of(column)
            .map_err(|error| error.to_string())?;
        Ok(self
            .tracer(tracked)
            .keys(&self.planned.optimized, index)?
            .into_iter()
            .collect())
    }

    fn only_adds(&self, tracked: &[bool]) -> bool {
        !self.planned.drifts() && self.tracer(tracked).only_adds(&self.planned.optimized)
    }
}
