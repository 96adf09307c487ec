//! A folder that a run's client and its executors all reach, for what they hand one another. It
//! goes with the run.

use std::io::{BufReader, BufWriter, Write};
use std::sync::Arc;

use airlock_contract::Enforcer;
use airlock_dataflow::{Context, Failure, Result, Rows, blocking, blocking_iter, bytes_of};
use airlock_pipeline::Access;
use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::storage::StagingFolder;
use crate::{Location, Storage};

/// It is there for as long as the run is.
const SIGN: &str = "open";

/// A file of rows in an exchange.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    name: String,
    /// Its size.
    pub bytes: u64,
}

/// A schema that can be serialized.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct SentSchema(pub SchemaRef);

impl From<SentSchema> for String {
    fn from(schema: SentSchema) -> Self {
        BASE64_STANDARD.encode(
            StreamWriter::try_new(Vec::new(), &schema.0)
                .and_then(StreamWriter::into_inner)
                .unwrap_or_default(),
        )
    }
}

impl TryFrom<String> for SentSchema {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self> {
        Ok(Self(
            StreamReader::try_new(
                BASE64_STANDARD.decode(text).at("a schema")?.as_slice(),
                None,
            )?
            .schema(),
        ))
    }
}

/// The client's own folder on this machine, and the warehouse if that was made just for it.
struct Owned(Option<StagingFolder>, Vec<std::path::PathBuf>);

impl Drop for Owned {
    fn drop(&mut self) {
        self.0 = None;
        // One that holds a table by now stays.
        self.1
            .iter()
            .for_each(|folder| _ = std::fs::remove_dir(folder));
    }
}

/// One run's exchange. Clones share it.
#[derive(Clone)]
pub struct Exchange {
    folder: Location,
    _owned: Option<Arc<Owned>>,
}

impl Exchange {
    /// A new one in `warehouse`.
    pub async fn create(storage: &Storage, warehouse: &str) -> Result<Self> {
        let warehouse = storage.locate(warehouse, Access::Write)?;
        let exchange = match warehouse.on_disk() {
            Some(path) => {
                let missing = path
                    .ancestors()
                    .take_while(|folder| !folder.exists())
                    .map(Into::into)
                    .collect();
                let staging = std::fs::create_dir_all(&path)
                    .and_then(|()| StagingFolder::near(&path))
                    .at(&warehouse)?;
                let folder = storage.locate(&staging.path().to_string_lossy(), Access::Write)?;
                Self {
                    folder,
                    _owned: Some(Arc::new(Owned(Some(staging), missing))),
                }
            }
            None => Self {
                folder: warehouse.join(&format!("_airlock_exchange/{}", uuid::Uuid::now_v7()))?,
                _owned: None,
            },
        };
        exchange
            .put(SIGN, Bytes::from_static(b"1"))
            .await
            .map(|()| exchange)
    }

    /// What other processes call it.
    pub fn address(&self) -> String {
        self.folder.address()
    }

    /// The one at `address`.
    pub async fn join(storage: &Storage, address: &str) -> Result<Self> {
        let folder = storage.locate(address, Access::Write)?;
        let advice = "the run has ended, or this executor does not share the client's warehouse, under the same path";
        folder
            .join(SIGN)?
            .size()
            .await?
            .ok_or_else(|| Failure::new(format!("{address} is not there: {advice}")))?;
        Ok(Self {
            folder,
            _owned: None,
        })
    }

    /// Deletes what is in an object store. A folder on this machine goes when the client drops it.
    pub async fn close(&self) -> Result<()> {
        if self.folder.on_disk().is_none() {
            for (name, ..) in self.folder.entries(None).await? {
                self.folder.join(&name)?.delete().await?;
            }
        }
        Ok(())
    }

    /// Leaves a small file for the others.
    pub async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.folder.join(name)?.write(bytes).await
    }

    /// A file that was put, if it is there and has no more than `most` bytes.
    pub async fn get(&self, name: &str, most: u64) -> Result<Option<Vec<u8>>> {
        let file = self.folder.join(name)?;
        match file.size().await? {
            Some(size) if size > most => Err(Failure::new(format!("{file} is too large"))),
            Some(_) => Ok(Some(file.read().await?.into())),
            None => Ok(None),
        }
    }

    /// Writes `rows` as parts of about `size` bytes. Each has a new name, so a task that is run
    /// twice spoils nothing.
    pub async fn save(
        &self,
        mut rows: Rows,
        size: usize,
        spill: &std::path::Path,
    ) -> Result<Vec<Part>> {
        let mut parts = Vec::new();
        while let Some(first) = rows.try_next().await? {
            let name = format!("{}.arrows", uuid::Uuid::new_v4().simple());
            let place = self.folder.join(&name)?;
            let path = place.on_disk().unwrap_or_else(|| spill.join(&name));
            let file = BufWriter::with_capacity(1 << 18, std::fs::File::create(&path).at(&place)?);
            let mut writer = StreamWriter::try_new(file, rows.schema())?;
            let mut next = Some(first);
            let mut written = 0;
            while let Some(batch) = next {
                written += bytes_of(&batch);
                writer = blocking(move || Ok(writer.write(&batch).map(|()| writer)?))
                    .await
                    .at(&place)?;
                next = if written < size {
                    rows.try_next().await?
                } else {
                    None
                };
            }
            writer.into_inner()?.flush().at(&place)?;
            parts.push(Part {
                name,
                bytes: path.metadata()?.len(),
            });
            if place.on_disk().is_none() {
                place.upload(&path).await?;
                std::fs::remove_file(&path)?;
            }
        }
        Ok(parts)
    }

    /// The columns of `schema` in `parts`, in order.
    pub fn read(&self, parts: Vec<Part>, schema: &SchemaRef) -> Rows {
        let folder = self.folder.clone();
        let wanted = Arc::clone(schema);
        let batches = stream::iter(parts).flat_map(move |part| {
            let folder = folder.clone();
            let wanted = Arc::clone(&wanted);
            blocking_iter(move || part.read(&folder, &wanted))
        });
        let enforcer = Enforcer::new(Arc::clone(schema), Default::default());
        Rows::new(schema, batches).enforce(enforcer, Failure::new)
    }
}

impl Part {
    /// It may block.
    fn read(
        self,
        folder: &Location,
        wanted: &Schema,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let file = folder.join(&self.name)?;
        let bytes = BufReader::new(file.reader(self.bytes).at(&file)?);
        let reader = StreamReader::try_new(bytes, None).at(&file)?;
        let places = places_of(wanted, &reader.schema())?;
        Ok(reader.map(move |batch| Ok(batch.at(&file)?.project(&places)?)))
    }
}

fn places_of(wanted: &Schema, stored: &Schema) -> Result<Vec<usize>> {
    Ok(wanted
        .fields()
        .iter()
        .map(|field| stored.index_of(field.name()))
        .collect::<Result<_, _>>()?)
}
