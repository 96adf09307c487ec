use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use airlock_connectors::files::{FileSource, choose_files};
use airlock_connectors::{Division, FoundFile};
use airlock_contract::{Contract, ExtraColumns, canonical};
use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows, Workspace, source_of};
use airlock_formats::{Format, Options};
use airlock_hocon::Keys;
use airlock_pipeline::{Located, real_path};
use arrow::datatypes::{Field, Schema, SchemaRef};

use super::row_filter::RowFilter;
use crate::cluster::{Divisible, Spread};
use crate::incremental::{Arrivals, Arrived, Position, new_files};
use crate::plan::{Request, Tables};
use crate::run::Site;
use crate::step::{Action, Promise, Step, files_version};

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
}

enum Files {
    Found(FileSource),
    /// An earlier sink of the same run writes them.
    Promised(Box<Awaited>),
    /// Each is read once, as it arrives.
    Followed(Box<Awaited>),
}

struct ReadFile {
    files: Files,
    schema: SchemaRef,
    date_filter: Option<RowFilter>,
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let path = keys.required("path", Located::string);
    let stated = keys.optional("format", |value| value.choice(&Format::NAMED));
    let incremental = keys.flag("incremental", request.is_followed_by_default());
    let (filtered, options) = (keys.flag("date_filter", !incremental), keys.get("options"));
    let path = path.filter(|_| stated.is_some() || keys.value().get("format").is_none())?;
    let declared = request.component.declared_output();
    let read_options = |format: Format| {
        let mut read = Options::new(declared.clone(), request.workspace().zone());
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
        let (mut options, tables) = (
            read_options(format)?,
            Arc::clone(&request.plan.project.tables),
        );
        options.declared.fields = schema.fields().clone();
        let home = request.keep(
            real_path(request.plan.project.pipeline.folder()),
            &path.origin,
        )?;
        Some(Box::new(Awaited {
            path: path.value.clone(),
            format,
            options,
            tables,
            home,
        }))
    };
    let inspect = async |mut found: Vec<FoundFile>, most: usize| {
        let format;
        (format, found) = request.keep(choose_files(found, stated), &path.origin)?;
        found.truncate(most);
        Some((
            format,
            request.keep(
                FileSource::inspect(found, format, read_options(format)?).await,
                &path.origin,
            )?,
        ))
    };
    let (files, schema) = match request.promised_files(&path.value) {
        _ if let Some((common, pieces)) = request.pieces() => {
            let source =
                FileSource::of_pieces(&request.tables().storage, common, pieces, read_options);
            request
                .keep(source, &path.origin)
                .map(|(source, schema)| (Files::Found(source), schema))?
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
            (Files::Promised(awaited(format, &schema)?), schema)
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
                    request.tables().storage.find(&path.value).await,
                    &path.origin,
                )?,
                usize::MAX,
            )
            .await?;
            let schema = source.schema();
            (Files::Found(source), schema)
        }
    };
    let date_filter = RowFilter::by_date(request, filtered, &schema)?;
    Some(Action::Step(Arc::new(ReadFile {
        files,
        schema,
        date_filter,
    })))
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
    /// `found`, if they have the `planned` columns.
    async fn feed(
        &self,
        found: Vec<FoundFile>,
        planned: &SchemaRef,
    ) -> Result<Arc<dyn BatchSource>> {
        let source = self.source(found, planned).await?;
        Ok(source.map_or_else(
            || source_of(Rows::of(planned, Vec::new())),
            |source| Arc::new(source),
        ))
    }

    async fn source(
        &self,
        found: Vec<FoundFile>,
        planned: &SchemaRef,
    ) -> Result<Option<FileSource>> {
        let Some(first) = found.first().map(|file| file.location.clone()) else {
            return Ok(None);
        };
        let source = FileSource::inspect(found, self.format, self.options.clone()).await?;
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

#[async_trait::async_trait]
impl Arrivals for ReadFile {
    fn identity(&self) -> String {
        "files".into()
    }

    async fn since(&self, position: &mut Position<'_>, _: &Workspace) -> Result<Arrived> {
        let Files::Followed(awaited) = &self.files else {
            return Err(Failure::new("its files are not followed"));
        };
        let mut new = new_files(position, awaited.found().await?, &awaited.home).await?;
        let any = !new.is_empty();
        new.retain(|_| !position.is_glance);
        Ok(Arrived {
            feed: awaited.feed(new, &self.schema).await?,
            any,
            more: false,
        })
    }
}

#[async_trait::async_trait]
impl Divisible for ReadFile {
    async fn divide(&self) -> Result<(Division, HashMap<String, u64>)> {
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
        Ok((division, HashMap::new()))
    }
}

impl Step for ReadFile {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn open(self: Arc<Self>, _: Vec<Arc<dyn BatchSource>>, pushdown: Pushdown, site: Site) -> Rows {
        Rows::deferred(&self.schema(), async move {
            let open =
                |feed: &dyn BatchSource| RowFilter::open(self.date_filter.as_ref(), feed, pushdown);
            Ok(match (site.increment(), &self.files) {
                (Some(feed), _) => open(feed.as_ref()),
                (_, Files::Found(source)) => open(source),
                (_, Files::Promised(awaited) | Files::Followed(awaited)) => open(
                    awaited
                        .feed(awaited.found().await?, &self.schema)
                        .await?
                        .as_ref(),
                ),
            })
        })
    }

    fn spread(&self) -> Spread<'_> {
        Spread::Pieces(self)
    }

    fn arrivals(&self) -> Option<&dyn Arrivals> {
        matches!(self.files, Files::Followed(_)).then_some(self)
    }

    fn size(&self) -> Option<u64> {
        if let Files::Found(source) = &self.files {
            source.size()
        } else {
            None
        }
    }

    fn data_version(&self) -> String {
        if let Files::Found(source) = &self.files {
            files_version(source.files())
        } else {
            crate::step::ever_changing()
        }
    }
}
