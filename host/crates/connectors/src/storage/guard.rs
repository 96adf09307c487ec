//! An object store that holds each access to the policy, whoever came up with the path: a glob, a
//! link or a Delta log.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use airlock_dataflow::{Failure, blocking};
use airlock_pipeline::{Access, Policy};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use url::Url;

use super::{local, walk};

#[derive(Clone, Debug)]
pub(super) struct Guard {
    store: Arc<dyn ObjectStore>,
    /// None for this machine's files.
    pub(super) root: Option<Url>,
    policy: Option<Arc<Policy>>,
    access: Access,
}

pub(super) fn url_of(root: &Url, path: &Path) -> Url {
    let mut url = root.clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments
            .pop_if_empty()
            .extend(path.parts().map(|part| part.as_ref().to_owned()));
    }
    url
}

pub(super) fn on_disk(path: &Path) -> PathBuf {
    PathBuf::from(if cfg!(windows) {
        path.to_string()
    } else {
        format!("/{path}")
    })
}

impl Guard {
    pub(super) fn new(
        store: Arc<dyn ObjectStore>,
        root: Option<Url>,
        policy: Option<Arc<Policy>>,
        access: Access,
    ) -> Self {
        Self {
            store,
            root,
            policy,
            access,
        }
    }

    pub(super) fn check(&self, path: &Path) -> Result<(), Failure> {
        let check = |policy: &Arc<Policy>| match &self.root {
            Some(root) => policy.check_url(&url_of(root, path), self.access),
            None => policy.check_path(&on_disk(path), self.access),
        };
        self.policy.iter().try_for_each(check).map_err(Failure::new)
    }

    fn allow(&self, path: &Path, access: Access) -> Result<()> {
        let read_only = || Failure::new(format!("{path} was opened to be read"));
        let allowed = if access == Access::Write && self.access == Access::Read {
            Err(read_only())
        } else {
            self.check(path)
        };
        allowed.map_err(|failure| Error::PermissionDenied {
            path: path.to_string(),
            source: Box::new(failure),
        })
    }

    fn listing(
        &self,
        prefix: Option<&Path>,
        list: impl FnOnce() -> BoxStream<'static, Result<ObjectMeta>>,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        match self.allow(prefix.unwrap_or(&Path::default()), Access::Read) {
            Ok(()) => list(),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.store.fmt(f)
    }
}

#[async_trait::async_trait]
impl ObjectStore for Guard {
    /// `object_store` does not sync this machine's files, and a commit must survive a loss of
    /// power.
    async fn put_opts(
        &self,
        location: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.allow(location, Access::Write)?;
        if self.root.is_some() {
            return self.store.put_opts(location, payload, options).await;
        }
        let path = on_disk(location);
        let replace = options.mode == PutMode::Overwrite;
        match blocking(move || Ok(local::write_durably(&path, &Bytes::from(payload), replace)))
            .await
        {
            Ok(Ok(())) => Ok(PutResult {
                e_tag: None,
                version: None,
            }),
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::AlreadyExists => {
                Err(Error::AlreadyExists {
                    path: location.to_string(),
                    source: Box::new(error),
                })
            }
            Ok(Err(error)) => Err(Error::Generic {
                store: "LocalFileSystem",
                source: Box::new(error),
            }),
            Err(failure) => Err(Error::Generic {
                store: "LocalFileSystem",
                source: Box::new(failure),
            }),
        }
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.allow(location, Access::Write)?;
        let upload = self.store.put_multipart_opts(location, options).await?;
        Ok(if self.root.is_some() {
            upload
        } else {
            Box::new(local::SyncedUpload(upload, on_disk(location)))
        })
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.allow(location, Access::Read)?;
        self.store.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.allow(location, Access::Read)?;
        self.store.get_ranges(location, ranges).await
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let guard = self.clone();
        self.store.delete_stream(
            locations
                .map(move |path| {
                    path.and_then(|path| guard.allow(&path, Access::Write).map(|()| path))
                })
                .boxed(),
        )
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, || self.store.list(prefix))
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, || self.store.list_with_offset(prefix, offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.allow(prefix.unwrap_or(&Path::default()), Access::Read)?;
        if self.root.is_some() {
            return self.store.list_with_delimiter(prefix).await;
        }
        let folder = prefix.cloned().unwrap_or_default();
        let listing = blocking(move || Ok(walk::list_one_level(&folder)?)).await;
        listing.map_err(|failure| Error::Generic {
            store: "LocalFileSystem",
            source: Box::new(failure),
        })
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.allow(from, Access::Read)
            .and(self.allow(to, Access::Write))?;
        self.store.copy_opts(from, to, options).await
    }
}
