//! The file that a source reads.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use serde_json::{Value as Json, json};

/// A file that the host opened for a source.
#[async_trait::async_trait]
pub trait InputFile: Send + Sync {
    /// Its name, without folders.
    fn name(&self) -> &str;
    /// Its size in bytes.
    fn size(&self) -> u64;
    /// The bytes in `range`, which lies within the file.
    async fn read_at(&self, range: Range<u64>) -> io::Result<Bytes>;
}

#[async_trait::async_trait]
impl InputFile for (String, Bytes) {
    fn name(&self) -> &str {
        &self.0
    }

    fn size(&self) -> u64 {
        self.1.len() as u64
    }

    async fn read_at(&self, range: Range<u64>) -> io::Result<Bytes> {
        Ok(self.1.slice(range.start as usize..range.end as usize))
    }
}

pub(crate) fn describe_file(file: &dyn InputFile) -> Json {
    json!({"name": file.name(), "size": file.size()})
}
