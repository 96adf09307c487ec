use std::collections::BTreeSet;
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{BatchSource, Failure, Pushdown, Result, Rows};
use airlock_formats::{Format, Options, Table};
use arrow::datatypes::SchemaRef;
use futures::StreamExt;

use super::hive::Partitions;
use super::{columnar, records};
use crate::FoundFile;

/// Beside a Shapefile or in a data folder, but no data.
const COMPANIONS: [&str; 12] = [
    "dbf",
    "shx",
    "prj",
    "cpg",
    "sbn",
    "sbx",
    "qix",
    "qmd",
    "xml",
    "md",
    "crc",
    "gpkg-journal",
];

/// The format to read, and those of `files` that are in it. Files that are passed over are named in a warning.
pub fn choose_files(
    mut files: Vec<FoundFile>,
    stated: Option<Format>,
) -> Result<(Format, Vec<FoundFile>)> {
    let shown = |file: &FoundFile| Format::of(file.location.name());
    let mut formats = files
        .iter()
        .filter_map(|file| Some((shown(file)?, &file.location)));
    let format = match (stated, formats.next()) {
        (Some(format), _) => format,
        (None, Some((format, first))) => match formats.find(|(other, _)| *other != format) {
            Some((_, second)) => {
                return Err(Failure::new(format!(
                    "{first} and {second} differ in format; set `format`, or narrow `path`"
                )));
            }
            None => format,
        },
        (None, None) => {
            let first = files
                .first()
                .map(|file| file.location.to_string())
                .unwrap_or_default();
            return Err(Failure::new(format!(
                "the extension of {first} does not show its format; set `format`"
            )));
        }
    };
    let as_json = |format: Format| {
        if format == Format::GeoJson {
            Format::Json
        } else {
            format
        }
    };
    let companion = |file: &FoundFile| {
        file.location
            .name()
            .rsplit_once('.')
            .is_some_and(|(_, end)| COMPANIONS.contains(&end.to_ascii_lowercase().as_str()))
    };
    let belongs = |file: &FoundFile| match shown(file) {
        Some(other) => as_json(other) == as_json(format),
        None => {
            format != Format::Shapefile
                && !companion(file)
                && (stated.is_some() || !file.location.name().contains('.'))
        }
    };
    if files.iter().any(belongs) {
        for file in files
            .extract_if(.., |file| !belongs(file))
            .filter(|file| !companion(file))
        {
            tracing::warn!(
                "{} is passed over, as its extension is not that of {}",
                file.location,
                format.name()
            );
        }
    }
    Ok((format, files))
}

pub(super) enum Content {
    Records(Arc<Table>),
    Columns,
}

/// Files whose schema is known, ready to be read.
pub struct FileSource {
    pub(super) files: Arc<Vec<FoundFile>>,
    pub(super) format: Format,
    pub(super) options: Arc<Options>,
    pub(super) content: Content,
    /// The columns that the files themselves hold.
    pub(super) stored: SchemaRef,
    pub(super) partitions: Arc<Partitions>,
}

impl FileSource {
    /// Finds the schema of `files`. For text whose types are not all declared, that reads every record.
    pub async fn inspect(
        files: Vec<FoundFile>,
        format: Format,
        mut options: Options,
    ) -> Result<Self> {
        let files = Arc::new(files);
        let in_paths: BTreeSet<&String> = files
            .iter()
            .flat_map(|file| &file.partitions)
            .map(|(name, _)| name)
            .collect();
        let declared = options.declared.clone();
        options.declared.fields = declared
            .fields
            .iter()
            .filter(|field| !in_paths.contains(field.name()))
            .cloned()
            .collect();
        let options = Arc::new(options);
        let (stored, content) = match format {
            Format::Parquet | Format::Arrow => (
                columnar::schema(&files, format, &options).await?,
                Content::Columns,
            ),
            _ => {
                let table = records::inspect(&files, format, &options).await?;
                (Arc::clone(&table.schema), Content::Records(Arc::new(table)))
            }
        };
        let partitions = Arc::new(Partitions::new(
            &files,
            &stored,
            &declared,
            &options.spelling,
        )?);
        Ok(Self {
            files,
            format,
            options,
            content,
            stored,
            partitions,
        })
    }

    /// The files.
    pub fn files(&self) -> &[FoundFile] {
        &self.files
    }
}

impl BatchSource for FileSource {
    fn schema(&self) -> SchemaRef {
        self.partitions.extend(&self.stored)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        let (schema, stored) = (
            pushdown.project(&self.schema()),
            pushdown.project(&self.stored),
        );
        let chosen = self.partitions.prune(self.files.len(), &pushdown.filters);
        let batches = match &self.content {
            Content::Records(table) => records::read(
                &self.files,
                chosen,
                self.format,
                &self.options,
                table,
                &stored,
            )
            .boxed(),
            Content::Columns => {
                let enforcer = Enforcer::new(Arc::clone(&stored), self.options.spelling.zone);
                columnar::read(&self.files, chosen, self.format, enforcer).boxed()
            }
        };
        let (partitions, whole) = (Arc::clone(&self.partitions), Arc::clone(&schema));
        Rows::new(
            &schema,
            batches.map(move |read| {
                read.and_then(|(file, batch)| partitions.fill(file, batch, &whole))
            }),
        )
    }

    fn size(&self) -> Option<u64> {
        // Parquet is packed to about a quarter.
        Some(
            self.files.iter().map(|file| file.size).sum::<u64>()
                * if self.format == Format::Parquet { 4 } else { 1 },
        )
    }
}
