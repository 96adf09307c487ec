use std::sync::Arc;

use airlock_connectors::files::{FileSource, choose_files};
use airlock_contract::{Contract, canonical};
use airlock_dataflow::{Demand, Failure, Feed, Result, Rows};
use airlock_formats::{Format, Options};
use airlock_hocon::Keys;
use airlock_pipeline::Located;
use arrow::datatypes::{Field, Schema, SchemaRef};

use super::date_filter::DateFilter;
use crate::plan::{Request, Tables};
use crate::run::Site;
use crate::step::{Action, Promise, Step, files_version};

enum Files {
    Found(FileSource),
    /// An earlier sink of the same run writes them.
    Promised {
        path: String,
        format: Format,
        options: Box<Options>,
        tables: Arc<Tables>,
    },
}

struct ReadFile {
    files: Files,
    schema: SchemaRef,
    date_filter: Option<DateFilter>,
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let path = keys.required("path", Located::string);
    let stated = keys.optional("format", |value| value.choice(&Format::NAMED));
    let (filtered, options) = (keys.flag("date_filter", true), keys.get("options"));
    let path = path.filter(|_| stated.is_some() || keys.value().get("format").is_none())?;
    let declared = request.component.output_schema.as_ref().map(|contract| contract.value.clone()).unwrap_or_default();
    let read_options = |format: Format| {
        let mut read = Options::new(declared.clone(), request.workspace().zone());
        let faults_before = request.faults.count();
        options.iter().for_each(|value| {
            read.read(&mut Keys::new(value, format!("the options for {}", format.name()), request.faults), format)
        });
        Some(read).filter(|_| request.faults.count() == faults_before)
    };
    let (files, schema) = match request.promised_files(&path.value) {
        Some(promise) => {
            let unknown =
                "an earlier sink writes this file, so it cannot be looked at yet; set `format` and `output_schema`";
            let format =
                request.keep(stated.or(promise.format).or(Format::of(&path.value)).ok_or(unknown), &path.origin)?;
            let schema = request.keep(promised_schema(&promise, format, &declared).ok_or(unknown), &path.origin)?;
            let mut options = Box::new(read_options(format)?);
            options.declared.fields = schema.fields().clone();
            (
                Files::Promised { path: path.value, format, options, tables: Arc::clone(&request.plan.project.tables) },
                schema,
            )
        }
        None => {
            let found = request.keep(request.tables().storage.find(&path.value).await, &path.origin)?;
            let (format, found) = request.keep(choose_files(found, stated), &path.origin)?;
            let source = request.keep(FileSource::inspect(found, format, read_options(format)?).await, &path.origin)?;
            let schema = source.schema();
            (Files::Found(source), schema)
        }
    };
    let date_filter = DateFilter::plan(request, filtered, &schema)?;
    Some(Action::Step(Arc::new(ReadFile { files, schema, date_filter })))
}

/// Text is read back in the types that it was written from, unless others are declared.
fn promised_schema(promise: &Promise, format: Format, declared: &Contract) -> Option<SchemaRef> {
    let Some(written) = &promise.schema else {
        return Some(Arc::new(Schema::new(declared.fields.clone()))).filter(|_| !declared.fields.is_empty());
    };
    let as_text = |field: &Arc<Field>| {
        let plain = Some(canonical(field.data_type()))
            .filter(|plain| airlock_contract::parse_type(&airlock_contract::type_name(plain)).is_ok());
        let own = declared.fields.find(field.name()).map(|(_, own)| own.data_type().clone());
        Field::new(field.name(), own.or(plain).unwrap_or(arrow::datatypes::DataType::Utf8), true)
    };
    Some(if matches!(format, Format::Parquet | Format::Arrow) {
        Arc::clone(written)
    } else {
        Arc::new(Schema::new(written.fields().iter().map(as_text).collect::<Vec<_>>()))
    })
}

impl ReadFile {
    async fn open_promised(&self, demand: Demand, site: &Site) -> Result<Rows> {
        let Files::Promised { path, format, options, tables } = &self.files else {
            return Err(Failure::new("no files are promised"));
        };
        let (format, found) = choose_files(tables.storage.find(path).await?, Some(*format))?;
        if found.is_empty() {
            return Ok(Rows::of(&self.schema, Vec::new()));
        }
        let source = FileSource::inspect(found, format, options.as_ref().clone()).await?;
        site.check_promise(&self.schema, &source.schema())?;
        Ok(DateFilter::open(self.date_filter.as_ref(), &source, demand))
    }
}

impl Step for ReadFile {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(self: Arc<Self>, _: Vec<Arc<dyn Feed>>, demand: Demand, site: Site) -> Rows {
        match &self.files {
            Files::Found(source) => DateFilter::open(self.date_filter.as_ref(), source, demand),
            Files::Promised { .. } => {
                Rows::deferred(&self.schema(), async move { self.open_promised(demand, &site).await })
            }
        }
    }

    fn size(&self) -> Option<u64> {
        if let Files::Found(source) = &self.files { source.size() } else { None }
    }

    fn data_version(&self) -> String {
        if let Files::Found(source) = &self.files {
            files_version(source.files())
        } else {
            uuid::Uuid::new_v4().to_string()
        }
    }
}
