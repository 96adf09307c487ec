use std::collections::BTreeSet;
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Context, Parallelism, Pushdown, Result, Rows, SetAside, Split, Splits,
    statistics_by_size,
};
use airlock_formats::{Format, Options, Table};
use arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::extent::Extent;
use super::hive::Partitions;
use super::original::{Original, Originals, is_worth_copying};
use super::parquet_scan::ParquetFile;
use super::pruning::Pruner;
use super::records::RecordFiles;
use super::sample::Sample;
use super::{archives, arrow_scan, avro_scan, columnar, inference, parquet_scan};
use crate::FoundFile;

#[derive(Clone)]
pub(super) enum Content {
    Records(Arc<Table>),
    Columns,
}

/// Files whose schema is known, ready to be read.
#[derive(Clone)]
pub struct FileSource {
    pub(super) files: Arc<Vec<FoundFile>>,
    pub(super) format: Format,
    pub(super) options: Arc<Options>,
    pub(super) content: Content,
    /// The columns that the files themselves hold.
    pub(super) stored: SchemaRef,
    pub(super) partitions: Arc<Partitions>,
    pub(super) extent: Extent,
    pub(super) set_aside: Option<SetAside>,
    pub(super) sample: Option<Arc<Sample>>,
}

impl FileSource {
    /// Like [`Self::inspect_with`], on all the machine's cores.
    pub async fn inspect(files: Vec<FoundFile>, format: Format, options: Options) -> Result<Self> {
        Self::inspect_with(files, format, options, Parallelism::default()).await
    }

    /// Finds the schema of `files`. For text whose types are not all declared, that reads every
    /// record.
    pub async fn inspect_with(
        files: Vec<FoundFile>,
        format: Format,
        options: Options,
        parallelism: Parallelism,
    ) -> Result<Self> {
        Self::new(files, format, options, parallelism, false).await
    }

    /// Like [`Self::inspect_with`], but much CSV is judged by its first records. If it then has a
    /// [`Self::sample`], nothing that is made of its rows counts until that holds.
    pub async fn inspect_sample(
        files: Vec<FoundFile>,
        format: Format,
        options: Options,
        parallelism: Parallelism,
    ) -> Result<Self> {
        Self::new(files, format, options, parallelism, true).await
    }

    async fn new(
        files: Vec<FoundFile>,
        format: Format,
        mut options: Options,
        parallelism: Parallelism,
        may_sample: bool,
    ) -> Result<Self> {
        let files = Arc::new(archives::expand(files, format).await?);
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
        let mut sample = None;
        let (stored, extent, content) = match format {
            Format::Parquet | Format::Arrow | Format::Avro => {
                let (stored, extent) = columnar::inspect(&files, format, &options).await?;
                (stored, extent, Content::Columns)
            }
            _ => {
                let records = RecordFiles {
                    files: Arc::clone(&files),
                    format,
                    options: Arc::clone(&options),
                    parallelism,
                };
                let sampled = if may_sample {
                    Sample::take(&records).await
                } else {
                    None
                };
                let (table, extent) = match sampled {
                    Some((taken, extent)) => (Arc::clone(&sample.insert(taken).table), extent),
                    None => {
                        let (table, extent) = inference::inspect(&records).await?;
                        (Arc::new(table), extent)
                    }
                };
                (Arc::clone(&table.schema), extent, Content::Records(table))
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
            extent,
            set_aside: None,
            sample,
        })
    }

    /// What its schema rests on, if that is not all its records.
    pub fn sample(&self) -> Option<&Arc<Sample>> {
        self.sample.as_ref()
    }

    /// The files.
    pub fn files(&self) -> &[FoundFile] {
        &self.files
    }

    /// Whether the files store columns apart, so that a second scan costs only what it reads.
    pub fn is_columnar(&self) -> bool {
        self.format == Format::Parquet
    }

    /// The files that its rows' addresses point into, unless they have nothing worth copying.
    pub fn originals(&self, parallelism: Parallelism) -> Option<Arc<dyn Originals>> {
        let rows = self.extent.rows.filter(|_| self.is_columnar())?;
        let originals = FileOriginals {
            source: self.clone(),
            memory: parallelism.memory(),
        };
        is_worth_copying(rows as usize, self.extent.splits).then(|| Arc::new(originals) as _)
    }

    /// The splits of the files that can have wanted rows, each with its file's number. They lack
    /// the columns that folder names hold.
    fn stored_splits(
        &self,
        pushdown: &Pushdown,
        parallelism: Parallelism,
    ) -> BoxStream<'static, Result<(usize, Split)>> {
        let stored = pushdown.project(&self.stored);
        let chosen = self.partitions.prune(self.files.len(), &pushdown.filters);
        if let Content::Records(table) = &self.content {
            let records = RecordFiles {
                files: Arc::clone(&self.files),
                format: self.format,
                options: Arc::clone(&self.options),
                parallelism,
            };
            return records
                .splits(
                    chosen,
                    table,
                    self.sample(),
                    &stored,
                    self.set_aside.clone(),
                )
                .boxed();
        }
        let enforcer = Enforcer::new(stored, self.options.spelling.zone);
        let files = chosen
            .into_iter()
            .map(|number| (number, self.files[number].clone()));
        let files: Vec<(usize, FoundFile)> = files.collect();
        if self.format == Format::Parquet {
            let pruner = Pruner::new(&self.stored, &pushdown.filters);
            return parquet_scan::splits(files, enforcer, pruner, parallelism.memory()).boxed();
        }
        if self.format == Format::Avro {
            return avro_scan::splits(files, enforcer).boxed();
        }
        let splits = stream::iter(files)
            .map(move |(number, file)| Ok((number, arrow_scan::split(file, enforcer.clone()))));
        splits.boxed()
    }
}

impl BatchSource for FileSource {
    fn schema(&self) -> SchemaRef {
        self.partitions.extend(&self.stored)
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        self.read(pushdown, Parallelism::default())
    }

    fn splits(&self, pushdown: &Pushdown, parallelism: Parallelism) -> Splits {
        let schema = pushdown.project(&self.schema());
        let whole = Arc::clone(&schema);
        let partitions = Arc::clone(&self.partitions);
        let splits = self
            .stored_splits(pushdown, parallelism)
            .map_ok(move |(file, split)| {
                let whole = Arc::clone(&whole);
                let partitions = Arc::clone(&partitions);
                split.map(move |batch| partitions.fill(file, batch?, &whole))
            });
        Splits::new(&schema, splits)
    }

    fn setting_aside(&self, set_aside: SetAside) -> Option<Arc<dyn BatchSource>> {
        Some(Arc::new(Self {
            set_aside: Some(set_aside),
            ..self.clone()
        }))
    }

    fn split_count(&self) -> usize {
        self.extent.splits
    }

    fn statistics(&self) -> Statistics {
        let schema = self.schema();
        match self.extent.rows {
            Some(_) => self.extent.statistics(&schema),
            None => statistics_by_size(&schema, self.size()),
        }
    }

    fn size(&self) -> Option<u64> {
        // Parquet is packed to about a quarter.
        Some(
            self.files.iter().map(|file| file.size).sum::<u64>()
                * if self.format == Format::Parquet { 4 } else { 1 },
        )
    }
}

struct FileOriginals {
    source: FileSource,
    /// The run's, in bytes.
    memory: usize,
}

impl FileOriginals {
    async fn open(&self, number: usize) -> Result<Original> {
        let file = self.source.files[number].clone();
        let footer = parquet_scan::footer_for_rows(&file, true).await;
        let footer = footer.at(&file.location)?;
        let names = footer.schema().fields().iter().map(|field| field.name());
        let stored = Arc::clone(&self.source.stored);
        let zone = self.source.options.spelling.zone;
        let memory = self.memory;
        Ok(Original {
            file: file.clone(),
            footer: footer.clone(),
            stored_as: names.map(|name| (name.clone(), name.clone())).collect(),
            decode: Box::new(move |wanted, selected| {
                let reading = ParquetFile {
                    file: file.clone(),
                    number,
                    footer: footer.clone(),
                    enforcer: Enforcer::new(wanted.project(&stored), zone),
                    memory,
                };
                Arc::new(reading).split(selected)
            }),
        })
    }
}

impl Originals for FileOriginals {
    fn columns(&self) -> SchemaRef {
        Arc::clone(&self.source.stored)
    }

    fn open_file(&self, number: usize) -> BoxFuture<'_, Result<Original>> {
        Box::pin(self.open(number))
    }
}
