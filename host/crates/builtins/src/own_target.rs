//! A query that reads the table which its own rows go to, before there is one. It then reads no
//! rows.

use std::sync::Arc;

use airlock_dataflow::{BatchSource, empty_source};
use airlock_pipeline::Access;
use airlock_project::{ComponentId, Dataset};
use airlock_sql::Query;
use airlock_step::{Request, TablePlace, TableRef};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::TableReference;

/// The tables of a query, with their columns.
type Sources = [(TableReference, Arc<dyn BatchSource>)];

/// A target that has yet to be written.
pub(crate) struct Unwritten {
    place: TablePlace,
    sink: ComponentId,
    name: String,
}

impl Unwritten {
    /// The table `name`, if it is a target of the component and has no rows to read yet.
    pub(crate) async fn find(request: &Request<'_>, name: &str) -> Option<Self> {
        let graph = &request.run.project.graph;
        let tables = request.tables();
        let read = Dataset::table(name, Access::Read, tables)?;
        let (sink, _) = graph
            .target_tables(request.id)
            .find(|(_, written)| read.is_read_from(written))?;
        let is_there = match request.stand_ins {
            Some(stand_ins) if stand_ins.tables.contains_key(&read.address) => true,
            Some(stand_ins) if stand_ins.is_sealed => false,
            _ => {
                let is_promised = request
                    .promised(|written| written.url().as_str() == read.address)
                    .is_some();
                is_promised
                    || !matches!(
                        read.stored_rows(tables, request.workspace()).await,
                        Ok(None)
                    )
            }
        };
        let place = TablePlace {
            location: tables.locate(name, Access::Read).ok()?,
            iceberg: None,
        };
        (!is_there).then(|| Self {
            place,
            sink,
            name: name.into(),
        })
    }

    /// An empty table with `schema`.
    pub(crate) fn empty(self, schema: &SchemaRef) -> TableRef {
        TableRef::standing_in(self.place, empty_source(schema))
    }

    /// The columns that it will have, as far as `query` needs them. They are the query's own, which
    /// depend on them in turn. So a guess is tried first, and then what the query makes of that.
    pub(crate) async fn for_query(
        self,
        request: &Request<'_>,
        query: &Query,
        text: &str,
        reference: &TableReference,
        others: &Sources,
    ) -> Result<TableRef, String> {
        let output_with = async |schema: &SchemaRef| {
            let tables = [others, &[(reference.clone(), empty_source(schema))]].concat();
            query.plan(&tables, request.workspace()).await?.schema()
        };
        let mut reason = String::new();
        for guess in self.guesses(request, text, others) {
            let output = match output_with(&guess).await {
                Ok(output) => output,
                Err(failure) => {
                    reason = failure.message;
                    continue;
                }
            };
            tracing::warn!(
                "{} does not exist yet, and is read as empty; a `max` of it is null, which `coalesce` can replace",
                self.name
            );
            let schema = if output_with(&output).await.is_ok() {
                output
            } else {
                guess
            };
            return Ok(self.empty(&schema));
        }
        let sink = request.run.project.name(self.sink);
        Err(format!(
            "{reason}\n{} does not exist yet, so its columns were guessed; state them in the `input_schema` of `{sink}`",
            self.name
        ))
    }

    /// What the sink declares; the columns of each other table; all of those, and the names after
    /// `AS`.
    fn guesses(&self, request: &Request<'_>, text: &str, others: &Sources) -> Vec<SchemaRef> {
        let declared = request.run.project.component(self.sink).input_schema.iter();
        let declared =
            declared.map(|contract| Arc::new(Schema::new(contract.value.fields.clone())));
        let mut guesses =
            Vec::from_iter(declared.chain(others.iter().map(|(_, rows)| rows.schema())));

        let words = Vec::from_iter(
            text.split(|character: char| !character.is_alphanumeric() && character != '_')
                .filter(|word| !word.is_empty()),
        );
        let aliases = words
            .windows(2)
            .filter(|pair| pair[0].eq_ignore_ascii_case("as"));
        let aliases = aliases.map(|pair| Field::new(pair[1], DataType::Null, true));
        let known = guesses
            .iter()
            .flat_map(|schema| schema.fields())
            .map(|field| Field::clone(field));
        let mut all: Vec<Field> = Vec::new();
        for field in known.chain(aliases) {
            if all
                .iter()
                .all(|other| !other.name().eq_ignore_ascii_case(field.name()))
            {
                all.push(field);
            }
        }
        guesses.push(Arc::new(Schema::new(all)));
        guesses
    }
}
