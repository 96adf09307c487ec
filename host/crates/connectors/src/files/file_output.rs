//! Where the bytes of a table's data file go.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use airlock_dataflow::Result;
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use super::parquet_encoder::WRITE_BYTES;
use crate::storage::WriteBehind;

/// A data file that is being written.
pub struct FileOutput {
    destination: Destination,
    bytes: usize,
}

enum Destination {
    Store {
        unsent: Vec<u8>,
        upload: Box<BufWriter>,
    },
    Staged(io::BufWriter<WriteBehind>),
}

impl From<BufWriter> for FileOutput {
    fn from(upload: BufWriter) -> Self {
        Self::to(Destination::Store {
            unsent: Vec::new(),
            upload: Box::new(upload),
        })
    }
}

impl FileOutput {
    /// A new file in a staging folder. Nobody sees it half written there, and the commit syncs it.
    pub(crate) fn staged(path: &Path) -> Result<Self> {
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder)?;
        }
        let file = WriteBehind::new(File::create_new(path)?);
        let file = io::BufWriter::with_capacity(WRITE_BYTES, file);
        Ok(Self::to(Destination::Staged(file)))
    }

    fn to(destination: Destination) -> Self {
        Self {
            destination,
            bytes: 0,
        }
    }

    /// How many have been written.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes room for `more` bytes before the next [`Self::send`].
    pub(super) fn reserve(&mut self, more: usize) {
        if let Destination::Store { unsent, .. } = &mut self.destination {
            unsent.reserve(more);
        }
    }

    /// Sends what has been written on to its store.
    pub(super) async fn send(&mut self) -> Result<()> {
        if let Destination::Store { unsent, upload } = &mut self.destination {
            upload.put(std::mem::take(unsent).into()).await?;
        }
        Ok(())
    }

    pub(super) async fn close(mut self) -> Result<()> {
        self.send().await?;
        match self.destination {
            Destination::Store { mut upload, .. } => Ok(upload.shutdown().await?),
            Destination::Staged(mut file) => Ok(file.flush()?),
        }
    }
}

impl Write for FileOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = match &mut self.destination {
            Destination::Store { unsent, .. } => Write::write(unsent, bytes)?,
            Destination::Staged(file) => file.write(bytes)?,
        };
        self.bytes += count;
        Ok(count)
    }

    /// Only [`Self::close`] has to get all bytes there.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
