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

/// Files that an incremental read infers its columns from: always the first, so that every run finds the same.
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
    let stated = keys.optional("format", |value| value.choice(Format::ALL));
    let incremental = keys.flag("incremental", request.is_followed_by_default());
    let filtered = keys.flag("date_filter", !incremental);
    let options = keys.get("options");
    let on_error = keys.optional("on_error", |value| {
        Located::read(value, |value| value.choice(&OnReject::NAMED))
    });
    let sets_aside = on_error
        .as_ref()
        .filter(|stated| stated.value != OnReject::Fail);
    let path = path.filter(|_| stated.is_some() || keys.value().get("format").is_none())?;
    let parallelism = request.workspace().parallelism();
    let declared = request.component.declared_output();
    let read_options = |format: Format| {
        let mut read = Options::new(declared.clone(), request.workspace().zone());
        if let Some(stated) = sets_aside.filter(|_| !format.has_separate_records()) {
            let message = format!(
                "a {} file has no records that could be broken one by one",
                format.name()
            );
            return request.refuse(stated.fault(message).help("take `on_error` out"));
        }
        read.expected = request.expected.clone();
        read.sets_aside = sets_aside.is_some();
        let faults_before = request.faults.count();
        options.iter().for_each(|value| {
            read.read(
                &mut Keys::new(
                    value,
                    format!("the options for {}", format.name()),
                    request.faults,
                ),
                format,
            )
        });
        Some(read).filter(|_| request.faults.count() == faults_before)
    };
    let awaited = |format: Format, schema: &SchemaRef| {
        let mut options = read_options(format)?;
        let tables = Arc::clone(&request.run.project.tables);
        options.declared.fields = schema.fields().clone();
        let home = request.keep(
            real_path(request.run.project.pipeline.folder()),
            &path.origin,
        )?;
        Some(Box::new(Awaited {
            path: path.value.clone(),
            format,
            options,
            tables,
            home,
            parallelism,
        }))
    };
    let inspect = async |mut found: Vec<FoundFile>, most: usize| {
        let known = match stated {
            Some(format) => Some(format),
            None => request.keep(format_in_archives(&found).await, &path.origin)?,
        };
        let format;
        (format, found) = request.keep(choose_files(found, known), &path.origin)?;
        found.truncate(most);
        let options = read_options(format)?;
        let source = if request.note_sample.is_some() && !incremental {
            FileSource::inspect_sample(found, format, options, parallelism).await
        } else {
            FileSource::inspect_with(found, format, options, parallelism).await
        };
        let source = request.keep(source, &path.origin)?;
        if let Some((note, sample)) = request.note_sample.zip(source.sample()) {
            note(Arc::clone(sample));
        }
        Some((format, source))
    };
    let (files, schema) = match request.promised_files(&path.value) {
        _ if let Some(pieces) = request.pieces() => {
            let source = FileSource::of_pieces(
                &request.tables().storage,
                &pieces.common,
                &pieces.own,
                read_options,
            );
            request
                .keep(source, &path.origin)
                .map(|(source, schema)| (Files::Found(Arc::new(source)), schema))?
        }
        Some(_) if incremental => {
            return request.refuse(
                path.fault("an earlier sink replaces these files, so they cannot be followed"),
            );
        }
        Some(promise) => {
            let unknown = "an earlier sink writes this file, so it cannot be looked at yet; set `format` and `output_schema`";
            let format = request.keep(
                stated
                    .or(promise.format)
                    .or(Format::of(&path.value))
                    .ok_or(unknown),
                &path.origin,
            )?;
            let schema = request.keep(
                promised_schema(&promise, format, &declared).ok_or(unknown),
                &path.origin,
            )?;
            let mut awaited = awaited(format, &schema)?;
            // A built-in sink writes no empty rows but those of nulls.
            awaited.options.keeps_empty_rows |= promise.schema.is_some();
            (Files::Promised(awaited), schema)
        }
        None if incremental => {
            let mut found = request.keep(
                request.tables().storage.find_any(&path.value).await,
                &path.origin,
            )?;
            found.retain(|file| file.size > 0);
            let (format, schema) = if found.is_empty() {
                let unknown = "no file has arrived yet; set `format` and `output_schema`, and it waits for them";
                let format = stated
                    .or(Format::of(&path.value))
                    .filter(|_| !declared.fields.is_empty());
                (
                    request.keep(format.ok_or(unknown), &path.origin)?,
                    Arc::new(Schema::new(declared.fields.clone())),
                )
            } else {
                inspect(found, SAMPLED_FILES)
                    .await
                    .map(|(format, source)| (format, source.schema()))?
            };
            (Files::Followed(awaited(format, &schema)?), schema)
        }
        None => {
            let (_, source) = inspect(
                request.keep(
                    request
                        .with_retry(|| request.tables().storage.find(&path.value))
                        .await,
                    &path.origin,
                )?,
                usize::MAX,
            )
            .await?;
            let schema = source.schema();
            (Files::Found(Arc::new(source)), schema)
        }
    };
    let date_filter = RowFilter::by_date(request, filtered, &schema)?;
    let step = Arc::new(ReadFile {
        files,
        schema,
        date_filter,
        on_error: on_error.map(|stated| stated.value).unwrap_or_default(),
    });
    Some(Action::step(
        Arc::clone(&step) as _,
        step.describe(parallelism),
    ))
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
        return Some(Arc::new(Schema::new(declared.fields.clone())))
            .filter(|_| !declared.fields.is_empty());
    };
    let as_text = |field: &Arc<Field>| {
        let plain = Some(canonical(field.data_type())).filter(|plain| {
            airlock_contract::parse_type(&airlock_contract::type_name(plain)).is_ok()
        });
        let own = declared
            .fields
            .find(field.name())
            .map(|(_, own)| own.data_type().clone());
        Field::new(
            field.name(),
            own.or(plain).unwrap_or(arrow::datatypes::DataType::Utf8),
            true,
        )
    };
    Some(if matches!(format, Format::Parquet | Format::Arrow) {
        Arc::clone(written)
    } else {
        Arc::new(Schema::new(
            written.fields().iter().map(as_text).collect::<Vec<_>>(),
        ))
    })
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
        let mismatch = |mismatch| {
            Failure::new(format!(
                "{first}: what it reads is not what was planned for\n{mismatch}"
            ))
        };
        contract
            .bind(&source.schema(), self.options.spelling.zone)
            .map_err(mismatch)?;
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
                return Err(Failure::new("its files are not followed"));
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
