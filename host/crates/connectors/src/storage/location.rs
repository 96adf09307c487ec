use std::fmt;
use std::io::{self, Read, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use airlock_dataflow::{Context, Failure, Result};
use bytes::Bytes;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{
    GetOptions, OBJECT_STORE_COALESCE_DEFAULT, ObjectStore, ObjectStoreExt, coalesce_ranges,
};
use tokio::io::AsyncWriteExt;
use url::Url;

use super::download::{Download, Seekable};
use super::guard::{Guard, on_disk, url_of};
use super::version::Version;

/// Bytes of one request to a remote store.
const BLOCK: u64 = 8 << 20;
const SMALL_BLOCK: u64 = 64 << 10;

/// A file, an object or a folder of them, that the policy allows. It prints as the user wrote it.
#[derive(Clone, Debug)]
pub struct Location {
    shown: String,
    path: Path,
    guard: Arc<Guard>,
    /// Shared by its clones.
    version: Option<Arc<Version>>,
}

impl Location {
    pub(super) fn local(shown: &str, real: PathBuf, guard: Guard) -> Result<Self> {
        let text = real
            .to_str()
            .ok_or_else(|| Failure::new(format!("{shown}: its name is not UTF-8")))?;
        Ok(Self::remote(
            shown,
            Path::parse(text.replace(std::path::MAIN_SEPARATOR, "/")).at(shown)?,
            guard,
        ))
    }

    pub(super) fn remote(shown: &str, path: Path, guard: Guard) -> Self {
        Self {
            shown: shown.to_owned(),
            path,
            guard: Arc::new(guard),
            version: None,
        }
    }

    /// The same file or object, all of whose ranges must be of one version, which has `size` bytes.
    pub(crate) fn pinned(self, size: u64) -> Self {
        Self {
            version: Some(Arc::new(Version::of_size(size))),
            ..self
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        self.guard.check(&self.path)
    }

    /// The place at `relative`, a path with slashes, below this one.
    pub fn join(&self, relative: &str) -> Result<Self> {
        let shown = format!("{}/{relative}", self.shown.trim_end_matches('/'));
        let path = Path::parse(format!("{}/{relative}", self.path)).at(&shown)?;
        let joined = Self {
            shown: shown.trim_start_matches("./").to_owned(),
            path,
            guard: Arc::clone(&self.guard),
            version: None,
        };
        joined.check().map(|()| joined)
    }

    /// The place in the same store that has this absolute `path`, if `url` is of that store.
    pub(crate) fn in_same_store(&self, url: Option<&Url>, path: &str) -> Result<Self> {
        // Hadoop's names for the same stores.
        fn store_of(url: &Url) -> (&str, &str, Option<&str>) {
            let scheme = match url.scheme() {
                "s3a" | "s3n" => "s3",
                "abfs" => "abfss",
                other => other,
            };
            (scheme, url.username(), url.host_str())
        }
        let shown = url.map_or_else(|| path.to_owned(), Url::to_string);
        if url.is_some_and(|url| store_of(url) != store_of(&self.url())) {
            return Err(Failure::new(format!(
                "{shown} is outside the table's own store, and is not read"
            )));
        }
        let other = Self {
            path: Path::parse(path).at(&shown)?,
            shown,
            guard: Arc::clone(&self.guard),
            version: None,
        };
        other.check().map(|()| other)
    }

    /// The file beside this one that differs in its extension.
    pub(crate) fn with_extension(&self, extension: &str) -> Result<Self> {
        let renamed = |text: &str| {
            format!(
                "{}.{extension}",
                text.rsplit_once('.').map_or(text, |(stem, _)| stem)
            )
        };
        let sibling = Self {
            shown: renamed(&self.shown),
            path: Path::parse(renamed(self.path.as_ref())).at(self)?,
            guard: Arc::clone(&self.guard),
            version: None,
        };
        sibling.check().map(|()| sibling)
    }

    /// The same place, printed as the file `member` of the archive that it is.
    pub(crate) fn shown_with(&self, member: &str) -> Self {
        Self {
            shown: format!("{}/{member}", self.shown),
            ..self.clone()
        }
    }

    /// Its name as the user wrote it, without folders.
    pub fn name(&self) -> &str {
        self.shown.rsplit(['/', '\\']).next().unwrap_or_default()
    }

    /// The one name of the place, however it was written.
    pub fn url(&self) -> Url {
        match &self.guard.root {
            Some(root) => url_of(root, &self.path),
            None => Url::from_file_path(on_disk(&self.path))
                .expect("a local location's path is absolute"),
        }
    }

    /// What [`super::Storage::locate`] takes for it in any process. Unlike a URL, it is not
    /// escaped.
    pub fn address(&self) -> String {
        self.guard.root.as_ref().map_or_else(
            || on_disk(&self.path).display().to_string(),
            |root| format!("{root}{}", self.path),
        )
    }

    /// Its path, if it is on this machine.
    pub fn on_disk(&self) -> Option<PathBuf> {
        self.guard.root.is_none().then(|| on_disk(&self.path))
    }

    /// Whether it is one of the policy's own folders, so that nothing may be written beside it.
    pub(crate) fn is_outermost(&self) -> bool {
        let parent = self.path.parent().unwrap_or_default();
        self.guard.check(&parent).is_err()
    }

    /// The whole store, guarded.
    pub(crate) fn store(&self) -> Arc<dyn ObjectStore> {
        Arc::clone(&self.guard) as _
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Some of its bytes.
    pub async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        self.fetch(range).await.at(self)
    }

    /// Like [`Self::read_range`], for a caller that names the place in a failure.
    pub(crate) async fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let options = GetOptions::new().with_range(Some(range));
        let answer = self.guard.get_opts(&self.path, options).await?;
        if let Some(version) = &self.version {
            version.check(&answer.meta)?;
        }
        Ok(answer.bytes().await?)
    }

    /// The same for each of `ranges`. Those that lie close together take one request.
    pub(crate) async fn fetch_all(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let fetch = |range| self.fetch(range);
        coalesce_ranges(ranges, fetch, OBJECT_STORE_COALESCE_DEFAULT).await
    }

    /// All its bytes, for a file known to be small.
    pub async fn read(&self) -> Result<Bytes> {
        self.guard
            .get(&self.path)
            .await
            .at(self)?
            .bytes()
            .await
            .at(self)
    }

    /// Puts `bytes` here, all at once and durably.
    pub async fn write(&self, bytes: Bytes) -> Result<()> {
        self.guard
            .put(&self.path, bytes.into())
            .await
            .map(drop)
            .at(self)
    }

    /// Writes a file in parts. It is there, durably, once the writer is shut down.
    pub fn writer(&self) -> BufWriter {
        BufWriter::new(self.store(), self.path.clone())
    }

    /// Deletes the file.
    pub async fn delete(&self) -> Result<()> {
        self.guard.delete(&self.path).await.at(self)
    }

    /// Its size, if it is a file that exists.
    pub async fn size(&self) -> Result<Option<u64>> {
        match self.guard.head(&self.path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(|meta| Some(meta.size)).at(self),
        }
    }

    /// Opens it on this machine, checking again where its links lead now.
    pub(crate) fn open(&self) -> Option<Result<std::fs::File>> {
        self.on_disk()
            .map(|path| self.check().and_then(|()| Ok(std::fs::File::open(path)?)))
    }

    /// Its `size` bytes, for a thread that may block.
    pub(crate) fn reader(&self, size: u64) -> Result<Box<dyn Read + Send>> {
        Ok(match self.open() {
            Some(file) => Box::new(file?),
            None => Box::new(Download::new(self, size, BLOCK)),
        })
    }

    /// Like [`Self::reader`], for the bytes in `range`.
    pub(crate) fn range_reader(&self, range: Range<u64>) -> Result<Box<dyn Read + Send>> {
        let mut bytes: Box<dyn Seekable> = match self.open() {
            Some(file) => Box::new(file?),
            None => Box::new(Download::new(self, range.end, BLOCK)),
        };
        bytes.seek(SeekFrom::Start(range.start))?;
        Ok(Box::new(bytes.take(range.end - range.start)))
    }

    /// Like [`Self::reader`], for a few small reads here and there.
    pub(crate) fn seekable(&self, size: u64) -> Result<Box<dyn Seekable>> {
        Ok(match self.open() {
            Some(file) => Box::new(io::BufReader::new(file?)),
            None => Box::new(Download::new(self, size, SMALL_BLOCK)),
        })
    }

    /// Puts the content of `file` here, all at once.
    pub(crate) async fn upload(&self, file: &std::path::Path) -> Result<()> {
        let mut writer = self.writer();
        if let Err(error) =
            tokio::io::copy(&mut tokio::fs::File::open(file).await?, &mut writer).await
        {
            // The first error is the one to tell.
            let _ = writer.abort().await;
            return Err(error).at(self);
        }
        writer.shutdown().await.at(self)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}
