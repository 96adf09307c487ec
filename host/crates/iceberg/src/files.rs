//! The library's files, through Airlock's storage: a table's metadata may name any path, and each
//! is held to the policy.

use std::ops::Range;
use std::sync::Arc;

use airlock_connectors::Location;
use airlock_dataflow::Failure;
use airlock_pipeline::Access;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use iceberg::io::{
    FileIO, FileIOBuilder, FileMetadata, FileRead, FileWrite, InputFile, OutputFile, Storage,
    StorageConfig, StorageFactory,
};
use iceberg::{Error, ErrorKind, Result};
use object_store::buffered::BufWriter;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

/// Files that no commit names yet. Those on this machine go with it; in an object store they do no
/// harm.
#[derive(Debug, Default)]
struct Uncommitted(Mutex<Vec<Location>>);

impl Drop for Uncommitted {
    fn drop(&mut self) {
        for file in self.0.get_mut().iter().filter_map(Location::on_disk) {
            // Only an empty folder can be removed, and one that stays is no worse than the file.
            let _ = std::fs::remove_file(&file);
            file.ancestors()
                .skip(1)
                .take(3)
                .for_each(|folder| _ = std::fs::remove_dir(folder));
        }
    }
}

/// The library demands that it can be serialized, but never does that here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Files {
    #[serde(skip)]
    storage: Option<(Arc<airlock_connectors::Storage>, Access)>,
    #[serde(skip)]
    written: Arc<Uncommitted>,
}

/// What metadata calls a place.
pub(crate) fn name_of(location: &Location) -> String {
    let address = location.address();
    // Readers that take it for a URL would cut it at these.
    if location.on_disk().is_none() || address.contains(['#', '?', ';']) {
        address
    } else {
        format!("file://{address}")
    }
}

fn wrapped(error: impl Into<Failure>) -> Error {
    Error::new(ErrorKind::Unexpected, "a file cannot be reached").with_source(error.into())
}

impl Files {
    pub(crate) fn new(storage: &Arc<airlock_connectors::Storage>, access: Access) -> Self {
        Self {
            storage: Some((Arc::clone(storage), access)),
            written: Arc::default(),
        }
    }

    pub(crate) fn io(&self) -> FileIO {
        FileIOBuilder::new(Arc::new(self.clone())).build()
    }

    pub(crate) fn access(&self) -> Access {
        self.storage
            .as_ref()
            .map_or(Access::Read, |(_, access)| *access)
    }

    pub(crate) fn locate(&self, name: &str) -> airlock_dataflow::Result<Location> {
        let (storage, access) = self
            .storage
            .as_ref()
            .ok_or_else(|| Failure::new("there is no storage"))?;
        storage.locate(
            name.strip_prefix("file://")
                .or(name.strip_prefix("file:"))
                .unwrap_or(name),
            *access,
        )
    }

    /// What was written, which stays unless it is given back: a commit is about to name it.
    pub(crate) fn take_written(&self) -> Vec<Location> {
        std::mem::take(&mut self.written.0.lock())
    }

    pub(crate) fn give_back(&self, written: Vec<Location>) {
        self.written.0.lock().extend(written);
    }

    /// Where a file goes that is removed again unless a commit names it.
    pub(crate) fn new_file(&self, name: &str) -> Result<Location> {
        self.locate(name)
            .inspect(|location| self.written.0.lock().push(location.clone()))
            .map_err(wrapped)
    }
}

#[typetag::serde]
impl StorageFactory for Files {
    fn build(&self, _: &StorageConfig) -> Result<Arc<dyn Storage>> {
        Ok(Arc::new(self.clone()))
    }
}

#[async_trait::async_trait]
#[typetag::serde]
impl Storage for Files {
    async fn exists(&self, path: &str) -> Result<bool> {
        Ok(self
            .locate(path)
            .map_err(wrapped)?
            .size()
            .await
            .map_err(wrapped)?
            .is_some())
    }

    async fn metadata(&self, path: &str) -> Result<FileMetadata> {
        let size = self
            .locate(path)
            .map_err(wrapped)?
            .size()
            .await
            .map_err(wrapped)?;
        Ok(FileMetadata {
            size: size.ok_or_else(|| wrapped(Failure::new(format!("{path} is missing"))))?,
        })
    }

    async fn read(&self, path: &str) -> Result<Bytes> {
        self.locate(path)
            .map_err(wrapped)?
            .read()
            .await
            .map_err(wrapped)
    }

    async fn reader(&self, path: &str) -> Result<Box<dyn FileRead>> {
        Ok(Box::new(Reader(self.locate(path).map_err(wrapped)?)))
    }

    async fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        self.new_file(path)?.write(bytes).await.map_err(wrapped)
    }

    async fn writer(&self, path: &str) -> Result<Box<dyn FileWrite>> {
        Ok(Box::new(Writer(self.new_file(path)?.writer(), 0)))
    }

    async fn delete(&self, path: &str) -> Result<()> {
        self.locate(path)
            .map_err(wrapped)?
            .delete()
            .await
            .map_err(wrapped)
    }

    async fn delete_prefix(&self, path: &str) -> Result<()> {
        Err(Error::new(
            ErrorKind::FeatureUnsupported,
            format!("Airlock deletes no folders, such as {path}"),
        ))
    }

    async fn delete_stream(&self, mut paths: BoxStream<'static, String>) -> Result<()> {
        while let Some(path) = paths.next().await {
            self.delete(&path).await?;
        }
        Ok(())
    }

    fn new_input(&self, path: &str) -> Result<InputFile> {
        Ok(InputFile::new(Arc::new(self.clone()), path.into()))
    }

    fn new_output(&self, path: &str) -> Result<OutputFile> {
        Ok(OutputFile::new(Arc::new(self.clone()), path.into()))
    }
}

struct Reader(Location);

#[async_trait::async_trait]
impl FileRead for Reader {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.0.read_range(range).await.map_err(wrapped)
    }
}

/// With the bytes so far.
struct Writer(BufWriter, u64);

#[async_trait::async_trait]
impl FileWrite for Writer {
    async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.1 += bytes.len() as u64;
        self.0.put(bytes).await.map_err(wrapped)
    }

    async fn close(&mut self) -> Result<FileMetadata> {
        self.0
            .shutdown()
            .await
            .map(|()| FileMetadata { size: self.1 })
            .map_err(wrapped)
    }
}
