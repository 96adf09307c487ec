use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use airlock_connectors::FoundFile;
use airlock_connectors::files::{
    FileSource, broken_record_schema, choose_files, format_in_archives,
};
use airlock_contract::{Contract, ExtraColumns, canonical};
use airlock_dataflow::{
    BatchSource, Failure, Operator, Parallelism, PhysicalPlan, Pushdown, Result, SetAside,
    Workspace, empty_source,
};
use airlock_formats::{Format, Options};
use airlock_hocon::Keys;
use airlock_pipeline::{Located, OnReject, real_path};
use airlock_project::Tables;
use airlock_step::{
    Action, Arrivals, Arrived, Carrying, DataVersion, Description, Distribution, Divided,
    Divisible, Follows, Position, Promise, Request, Rescan, Step, StepContext, Views,
};
use arrow::datatypes::{Field, Schema, SchemaRef};
use futures::future::BoxFuture;

use crate::ingested_files::new_files;
use crate::row_filter::RowFilter;

/// Files that an incremental read infers its columns from: always the first, so that every run
/// finds the same.
const SAMPLED_FILES: usize = 16;

/// Files that are looked for as the run goes.
struct Awaited {
    path: String,
    format: Format,
    options: Options,
    tables: Arc<Tables>,
    /// The pipeline's folder.
    home: PathBuf,
    parallelism: Parallelism,
}

enum Files {
    Found(Arc<FileSource>),
    /// An earlier sink of the same run writes them.
    Promised(Box<Awaited>),
    /// Each is read once, as it arrives.
    Followed(Box<Awaited>),
}

struct ReadFile {
    files: Files,
    schema: SchemaRef,
    date_filter: Option<RowFilter>,
    on_error: OnReject,
}

pub(crate) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let path = keys.required("path", Located::string);
    let format = keys.optional("format", |value| value.choice(Format::ALL));
    let incremental = keys.flag("incremental", request.is_followed_by_default());
    let filtered = keys.flag("date_filter", !incremental);
    let options = keys.get("options");
    let on_error = keys.optional("on_error", |value| {
        Located::read(value, |value| value.choice(&OnReject::NAMED))
    });
    // With a format that is misspelt, the files would be read as another.
    let has_bad_format = format.is_none() && keys.value().get("format").is_some();
    let planner = Planner {
        request,
        path: path.filter(|_| !has_bad_format)?,
        format,
        incremental,
        options,
        on_error,
        declared: request.component.declared_output(),
    };
    let (files, schema) = planner.files().await?;
    let date_filter = RowFilter::by_date(request, filtered, &schema)?;
    let step = Arc::new(ReadFile {
        files,
        schema,
        date_filter,
        on_error: planner
            .on_error
            .map(|stated| stated.value)
            .unwrap_or_default(),
    });
    let description = step.describe(request.workspace().parallelism());
    Some(Action::step(step, description))
}

/// A source's keys. Each method that gives none has left a fault with the request.
struct Planner<'a> {
    request: &'a Request<'a>,
    path: Located<String>,
    format: Option<Format>,
    incremental: bool,
    options: Option<&'a airlock_hocon::Value>,
    on_error: Option<Located<OnReject>>,
    declared: Contract,
}

impl Planner<'_> {
    /// Blames a failure on `path`.
    fn keep<T>(&self, result: Result<T, impl std::fmt::Display>) -> Option<T> {
        self.request.keep(result, &self.path.origin)
    }

    async fn files(&self) -> Option<(Files, SchemaRef)> {
        let request = self.request;
        let storage = &request.tables().storage;
        if let Some(pieces) = request.pieces() {
            let options = |format| self.read_options(format);
            let source = FileSource::of_pieces(storage, &pieces.common, &pieces.own, options);
            let (source, schema) = self.keep(source)?;
            return Some((Files::Found(Arc::new(source)), schema));
        }
        if let Some(promise) = request.promised_files(&self.path.value) {
            return self.promised(&promise);
        }
        if self.incremental {
            return self.followed().await;
        }
        let found = request.with_retry(|| storage.find(&self.path.value)).await;
        let (_, source) = self.inspect(self.keep(found)?, usize::MAX).await?;
        let schema = source.schema();
        Some((Files::Found(Arc::new(source)), schema))
    }

    /// For files that an earlier sink of the same run writes.
    fn promised(&self, promise: &Promise) -> Option<(Files, SchemaRef)> {
        if self.incremental {
            let message =
                "an earlier sink replaces these files, so they cannot be read incrementally";
            return self.request.refuse(self.path.fault(message));
        }
        let unknown = "an earlier sink writes this file, so it cannot be looked at yet; set `format` and `output_schema`";
        let format = self
            .format
            .or(promise.format)
            .or(Format::of(&self.path.value));
        let format = self.keep(format.ok_or(unknown))?;
        let schema = self.keep(promised_schema(promise, format, &self.declared).ok_or(unknown))?;
        let mut awaited = self.awaited(format, &schema)?;
        // A built-in sink writes no empty rows but those of nulls.
        awaited.options.keeps_empty_rows |= promise.schema.is_some();
        Some((Files::Promised(awaited), schema))
    }

    /// For files that are read as they arrive. There may be none yet.
    async fn followed(&self) -> Option<(Files, SchemaRef)> {
        let storage = &self.request.tables().storage;
        let mut found = self.keep(storage.find_any(&self.path.value).await)?;
        found.retain(|file| file.size > 0);
        let (format, schema) = if found.is_empty() {
            let unknown =
                "no file has arrived yet; set `format` and `output_schema`, and it waits for them";
            let format = self.format.or(Format::of(&self.path.value));
            let format = format.filter(|_| !self.declared.fields.is_empty());
            let schema = Arc::new(Schema::new(self.declared.fields.clone()));
            (self.keep(format.ok_or(unknown))?, schema)
        } else {
            let (format, source) = self.inspect(found, SAMPLED_FILES).await?;
            (format, source.schema())
        };
        Some((Files::Followed(self.awaited(format, &schema)?), schema))
    }

    fn read_options(&self, format: Format) -> Option<Options> {
        let request = self.request;
        let sets_aside = self
            .on_error
            .as_ref()
            .filter(|stated| stated.value != OnReject::Fail);
        if let Some(stated) = sets_aside.filter(|_| !format.has_separate_records()) {
            let message = format!(
                "bad records cannot be skipped one by one in a {} file",
                format.name()
            );
            return request.refuse(stated.fault(message).help("take `on_error` out"));
        }
        let mut options = Options::new(self.declared.clone(), request.workspace().zone());
        options.expected = request.expected.clone();
        options.sets_aside = sets_aside.is_some();
        let faults_before = request.faults.count();
        if let Some(stated) = self.options {
            let place = format!("the options for {}", format.name());
            options.read(&mut Keys::new(stated, place, request.faults), format);
        }
        (request.faults.count() == faults_before).then_some(options)
    }

    /// For files that are listed only when the run gets to them, and must then have `schema`.
    fn awaited(&self, format: Format, schema: &SchemaRef) -> Option<Box<Awaited>> {
        let project = &self.request.run.project;
        let mut options = self.read_options(format)?;
        options.declared.fields = schema.fields().clone();
        Some(Box::new(Awaited {
            path: self.path.value.clone(),
            format,
            options,
            tables: Arc::clone(&project.tables),
            home: self.keep(real_path(project.pipeline.folder()))?,
            parallelism: self.request.workspace().parallelism(),
        }))
    }

    /// Finds the format of the `found` files, and the columns of the first `most` of them.
    async fn inspect(&self, found: Vec<FoundFile>, most: usize) -> Option<(Format, FileSource)> {
        let known = match self.format {
            Some(format) => Some(format),
            None => self.keep(format_in_archives(&found).await)?,
        };
        let (format, mut found) = self.keep(choose_files(found, known))?;
        found.truncate(most);
        let options = self.read_options(format)?;
        let parallelism = self.request.workspace().parallelism();
        let source = if self.request.note_sample.is_some() && !self.incremental {
            FileSource::inspect_sample(found, format, options, parallelism).await
        } else {
            FileSource::inspect_with(found, format, options, parallelism).await
        };
        let source = self.keep(source)?;
        if let Some((note, sample)) = self.request.note_sample.zip(source.sample()) {
            note(Arc::clone(sample));
        }
        Some((format, source))
    }
}

impl ReadFile {
    fn describe(self: &Arc<Self>, parallelism: Parallelism) -> Description {
        let mut description = Description {
            distribution: Distribution::Pieces(Arc::clone(self) as _),
            data_version: DataVersion::EverChanging,
            judges_rows: self.on_error != OnReject::Fail,
            quarantine_schema: (self.on_error == OnReject::Quarantine).then(broken_record_schema),
            ..Description::default()
        };
        match &self.files {
            Files::Found(source) => {
                description.data_version = DataVersion::of_files(source.files());
                if let Some(originals) = source.originals(parallelism) {
                    description.carrying = Carrying::From(originals);
                }
                // Text would be parsed again whole, whichever columns are wanted.
                if source.is_columnar() {
                    let locations = source.files().iter().map(|file| file.location.clone());
                    description.rescan = Rescan::UnlessReplaced(locations.collect());
                }
            }
            Files::Followed(_) => {
                description.follows = Some(Follows::Arrivals(Arc::clone(self) as _))
            }
            Files::Promised(_) => {}
        }
        description
    }

    /// A scan of all records, so that the same ones are set aside whatever later steps filter.
    fn scan_setting_aside(
        &self,
        source: Arc<dyn BatchSource>,
        pushdown: &Pushdown,
        context: &StepContext,
    ) -> Result<PhysicalPlan> {
        let rejections = Arc::clone(&context.rejections);
        let quarantines = self.on_error == OnReject::Quarantine;
        let set_aside: SetAside = Arc::new(move |records, reasons| {
            let rejections = Arc::clone(&rejections);
            Box::pin(async move { rejections.set_aside(records, reasons, quarantines).await })
        });
        let source = source.setting_aside(set_aside).unwrap_or(source);
        let unfiltered = Pushdown {
            columns: pushdown.columns.clone(),
            filters: Vec::new(),
        };
        let scan = context.scan(
            RowFilter::apply(self.date_filter.as_ref(), source),
            &unfiltered,
        )?;
        let operator = Operator::new("SetAsideExec", "broken records", &scan.schema());
        Ok(operator.on_stream(scan, Ok))
    }
}

/// Text is read back in the types that it was written from, unless others are declared.
fn promised_schema(promise: &Promise, format: Format, declared: &Contract) -> Option<SchemaRef> {
    let Some(written) = &promise.schema else {
        return (!declared.fields.is_empty())
            .then(|| Arc::new(Schema::new(declared.fields.clone())));
    };
    if matches!(format, Format::Parquet | Format::Arrow) {
        return Some(Arc::clone(written));
    }
    let fields = written
        .fields()
        .iter()
        .map(|field| read_back_from_text(field, declared));
    Some(Arc::new(Schema::new(Vec::from_iter(fields))))
}

/// A type that contracts have no name for cannot be parsed, and stays text.
fn read_back_from_text(written: &Field, declared: &Contract) -> Field {
    let plain = canonical(written.data_type());
    let data_type = match declared.fields.find(written.name()) {
        Some((_, own)) => own.data_type().clone(),
        None if airlock_contract::parse_type(&airlock_contract::type_name(&plain)).is_ok() => plain,
        None => arrow::datatypes::DataType::Utf8,
    };
    Field::new(written.name(), data_type, true)
}

impl Awaited {
    /// The rows of `found`, if they have the `planned` columns.
    async fn rows(
        &self,
        found: Vec<FoundFile>,
        planned: &SchemaRef,
    ) -> Result<Arc<dyn BatchSource>> {
        Ok(match self.source(found, planned).await? {
            Some(source) => Arc::new(source),
            None => empty_source(planned),
        })
    }

    async fn source(
        &self,
        found: Vec<FoundFile>,
        planned: &SchemaRef,
    ) -> Result<Option<FileSource>> {
        let Some(first) = found.first().map(|file| file.location.clone()) else {
            return Ok(None);
        };
        let source =
            FileSource::inspect_with(found, self.format, self.options.clone(), self.parallelism)
                .await?;
        // A new column is left out only where the contract says so.
        let extra_columns =
            Some(self.options.declared.extra_columns).filter(|extra| *extra == ExtraColumns::Drop);
        let contract = Contract {
            fields: planned.fields().clone(),
            extra_columns: extra_columns.unwrap_or(ExtraColumns::Fail),
        };
        if let Err(mismatch) = contract.bind(&source.schema(), self.options.spelling.zone) {
            let message =
                format!("{first}: its schema has changed since the run was planned\n{mismatch}");
            return Err(Failure::new(message));
        }
        Ok(Some(source))
    }

    async fn found(&self) -> Result<Vec<FoundFile>> {
        Ok(choose_files(
            self.tables.storage.find_any(&self.path).await?,
            Some(self.format),
        )?
        .1)
    }
}

impl Arrivals for ReadFile {
    fn identity(&self) -> String {
        "files".into()
    }

    fn since<'a>(
        &'a self,
        position: &'a mut Position<'_>,
        _: &'a Workspace,
    ) -> BoxFuture<'a, Result<Arrived>> {
        Box::pin(async move {
            let Files::Followed(awaited) = &self.files else {
                return Err(Failure::new("its files are not read incrementally"));
            };
            let mut new = new_files(position, awaited.found().await?, &awaited.home).await?;
            let any = !new.is_empty();
            new.retain(|_| !position.is_glance);
            Ok(Arrived {
                source: awaited.rows(new, &self.schema).await?,
                any,
                more: false,
            })
        })
    }
}

impl Divisible for ReadFile {
    fn divide(&self) -> BoxFuture<'_, Result<Divided>> {
        Box::pin(async move {
            let pushdown = Pushdown {
                columns: None,
                filters: self
                    .date_filter
                    .iter()
                    .map(|filter| filter.condition.clone())
                    .collect(),
            };
            let division = match &self.files {
                Files::Found(source) => source.divide(&pushdown, &self.schema).await?,
                Files::Promised(awaited) | Files::Followed(awaited) => {
                    match awaited.source(awaited.found().await?, &self.schema).await? {
                        Some(source) => source.divide(&pushdown, &self.schema).await?,
                        None => FileSource::empty_division(&self.schema),
                    }
                }
            };
            Ok(Divided {
                division,
                versions: HashMap::new(),
            })
        })
    }
}

impl Step for ReadFile {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn plan<'a>(
        self: Arc<Self>,
        _: &'a Views,
        pushdown: &'a Pushdown,
        context: &'a StepContext,
    ) -> BoxFuture<'a, Result<PhysicalPlan>> {
        Box::pin(async move {
            let source = match (&context.increment, &self.files) {
                (Some(increment), _) => Arc::clone(increment),
                (_, Files::Found(source)) => Arc::clone(source) as _,
                _ if context.is_outline => empty_source(&self.schema),
                (_, Files::Promised(awaited) | Files::Followed(awaited)) => {
                    awaited.rows(awaited.found().await?, &self.schema).await?
                }
            };
            if self.on_error == OnReject::Fail {
                return context.scan(
                    RowFilter::apply(self.date_filter.as_ref(), source),
                    pushdown,
                );
            }
            self.scan_setting_aside(source, pushdown, context)
        })
    }
}
