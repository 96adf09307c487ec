//! `wasi:filesystem` over a [`MemoryFs`]. Any descriptor that is not one of its own is Wasmtime's.
//!
//! Both kinds lie in the instance's one resource table, where the type of an entry tells them
//! apart.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;

use wasmtime::component::{HasData, Resource, ResourceTableError};
use wasmtime_wasi::filesystem::WasiFilesystemCtxView;
use wasmtime_wasi::p2::bindings::filesystem::preopens;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    self, Advice, Descriptor, DescriptorFlags, DescriptorStat, DescriptorType, DirectoryEntry,
    DirectoryEntryStream, ErrorCode, HostDescriptor, HostDirectoryEntryStream, MetadataHashValue,
    NewTimestamp, OpenFlags, PathFlags,
};
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream, FsError, FsResult};

use super::memory_fs::{Handle, MemoryFs};
use super::streams::{Reader, Writer};
use super::tree::Node;

type Fd = Resource<Descriptor>;

/// All the files that an instance can reach.
pub(crate) struct FileSystem<'a> {
    pub(crate) granted: WasiFilesystemCtxView<'a>,
    pub(crate) memory: &'a mut MemoryFs,
}

pub(crate) struct HasFileSystem;

impl HasData for HasFileSystem {
    type Data<'a> = FileSystem<'a>;
}

/// A folder that is being read. It holds no entries, so open listings take next to no memory.
struct Listing {
    folder: String,
    previous: String,
}

fn size_of_node(node: &Node) -> Option<u64> {
    match node {
        Node::Folder => None,
        Node::Packed(packed) => Some(packed.size),
        Node::Scratch(file) => Some(file.size()),
    }
}

/// Only a folder has no `size`.
fn type_of(size: Option<u64>) -> DescriptorType {
    size.map_or(DescriptorType::Directory, |_| DescriptorType::RegularFile)
}

fn stat_of(size: Option<u64>) -> DescriptorStat {
    DescriptorStat {
        type_: type_of(size),
        link_count: 1,
        size: size.unwrap_or(0),
        data_access_timestamp: None,
        data_modification_timestamp: None,
        status_change_timestamp: None,
    }
}

fn hash_of(path: &str) -> MetadataHashValue {
    let mut hasher = DefaultHasher::new();
    path.hash(&mut hasher);
    MetadataHashValue {
        lower: hasher.finish(),
        upper: 0,
    }
}

/// Files in memory have no times, but copying one sets them.
fn ignore_times(handle: &Handle) -> FsResult<()> {
    if handle.is_writable {
        Ok(())
    } else {
        Err(ErrorCode::ReadOnly.into())
    }
}

impl FileSystem<'_> {
    fn handle(&mut self, fd: &Fd) -> Option<Handle> {
        let entry = self.granted.table.get_any_mut(fd.rep()).ok()?;
        entry.downcast_ref().cloned()
    }

    /// Stores one of ours, and gives it out as the resource type of WASI's that it stands for.
    fn push<Ours, Theirs>(&mut self, entry: Ours) -> Result<Resource<Theirs>, ResourceTableError>
    where
        Ours: Send + 'static,
        Theirs: 'static,
    {
        Ok(Resource::new_own(self.granted.table.push(entry)?.rep()))
    }

    fn writer(
        &mut self,
        handle: &Handle,
        position: Option<u64>,
    ) -> FsResult<Resource<DynOutputStream>> {
        let file = handle.for_writing()?.clone();
        let stream: DynOutputStream = Box::new(Writer { file, position });
        Ok(self.granted.table.push(stream)?)
    }

    fn listing(&mut self, stream: &Resource<DirectoryEntryStream>) -> Option<Resource<Listing>> {
        let entry = self.granted.table.get_any_mut(stream.rep()).ok()?;
        entry
            .is::<Listing>()
            .then(|| Resource::new_own(stream.rep()))
    }
}

impl preopens::Host for FileSystem<'_> {
    /// Of two folders of one name a guest's libc takes the later, so a grant wins.
    fn get_directories(&mut self) -> wasmtime::Result<Vec<(Fd, String)>> {
        let mut folders = Vec::new();
        for (handle, name) in self.memory.preopens() {
            folders.push((self.push(handle)?, name));
        }
        for (fd, name) in preopens::Host::get_directories(&mut self.granted)? {
            let name = if self.memory.is_empty() {
                name
            } else {
                from_root(&name)
            };
            folders.push((fd, name));
        }
        Ok(folders)
    }
}

/// With carried files, the guest's working folder is `/`. Go then matches absolute names only.
fn from_root(name: &str) -> String {
    let names = name.split('/').filter(|name| !["", "."].contains(name));
    format!("/{}", names.collect::<Vec<_>>().join("/"))
}

impl types::Host for FileSystem<'_> {
    fn convert_error_code(&mut self, error: FsError) -> wasmtime::Result<ErrorCode> {
        error.downcast()
    }

    fn filesystem_error_code(
        &mut self,
        error: Resource<wasmtime::Error>,
    ) -> wasmtime::Result<Option<ErrorCode>> {
        let cause = self.granted.table.get(&error)?.downcast_ref::<io::Error>();
        Ok(cause.map(|cause| match cause.kind() {
            io::ErrorKind::StorageFull => ErrorCode::InsufficientSpace,
            _ => cause.into(),
        }))
    }
}

impl HostDescriptor for FileSystem<'_> {
    async fn open_at(
        &mut self,
        fd: Fd,
        follow: PathFlags,
        path: String,
        how: OpenFlags,
        access: DescriptorFlags,
    ) -> FsResult<Fd> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.open_at(fd, follow, path, how, access).await;
        };
        let is_writable = access.contains(DescriptorFlags::WRITE);
        let opened = self.memory.open(handle.join(&path)?, how, is_writable)?;
        Ok(self.push(opened)?)
    }

    async fn read(&mut self, fd: Fd, length: u64, offset: u64) -> FsResult<(Vec<u8>, bool)> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.read(fd, length, offset).await;
        };
        let bytes = handle.read(offset, usize::try_from(length).unwrap_or(usize::MAX))?;
        let is_at_end = bytes.is_empty() && length > 0;
        Ok((bytes.into(), is_at_end))
    }

    fn read_via_stream(&mut self, fd: Fd, position: u64) -> FsResult<Resource<DynInputStream>> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.read_via_stream(fd, position);
        };
        handle.size().ok_or(ErrorCode::IsDirectory)?;
        let stream: DynInputStream = Box::new(Reader {
            file: handle,
            position,
        });
        Ok(self.granted.table.push(stream)?)
    }

    async fn write(&mut self, fd: Fd, bytes: Vec<u8>, offset: u64) -> FsResult<u64> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.write(fd, bytes, offset).await;
        };
        handle.for_writing()?.write(offset, &bytes)?;
        Ok(bytes.len() as u64)
    }

    fn write_via_stream(&mut self, fd: Fd, position: u64) -> FsResult<Resource<DynOutputStream>> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.write_via_stream(fd, position);
        };
        self.writer(&handle, Some(position))
    }

    fn append_via_stream(&mut self, fd: Fd) -> FsResult<Resource<DynOutputStream>> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.append_via_stream(fd);
        };
        self.writer(&handle, None)
    }

    async fn set_size(&mut self, fd: Fd, size: u64) -> FsResult<()> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.set_size(fd, size).await;
        };
        Ok(handle.for_writing()?.resize(size)?)
    }

    async fn read_directory(&mut self, fd: Fd) -> FsResult<Resource<DirectoryEntryStream>> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.read_directory(fd).await;
        };
        let listing = Listing {
            folder: handle.join(".")?,
            previous: String::new(),
        };
        Ok(self.push(listing)?)
    }

    async fn stat(&mut self, fd: Fd) -> FsResult<DescriptorStat> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.stat(fd).await;
        };
        Ok(stat_of(handle.size()))
    }

    async fn stat_at(
        &mut self,
        fd: Fd,
        follow: PathFlags,
        path: String,
    ) -> FsResult<DescriptorStat> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.stat_at(fd, follow, path).await;
        };
        Ok(stat_of(size_of_node(
            &self.memory.node(&handle.join(&path)?)?,
        )))
    }

    async fn get_type(&mut self, fd: Fd) -> FsResult<DescriptorType> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.get_type(fd).await;
        };
        Ok(type_of(handle.size()))
    }

    async fn get_flags(&mut self, fd: Fd) -> FsResult<DescriptorFlags> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.get_flags(fd).await;
        };
        Ok(match handle.size() {
            _ if !handle.is_writable => DescriptorFlags::READ,
            Some(_) => DescriptorFlags::READ | DescriptorFlags::WRITE,
            None => DescriptorFlags::READ | DescriptorFlags::MUTATE_DIRECTORY,
        })
    }

    async fn metadata_hash(&mut self, fd: Fd) -> FsResult<MetadataHashValue> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.metadata_hash(fd).await;
        };
        Ok(hash_of(&handle.path))
    }

    async fn metadata_hash_at(
        &mut self,
        fd: Fd,
        follow: PathFlags,
        path: String,
    ) -> FsResult<MetadataHashValue> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.metadata_hash_at(fd, follow, path).await;
        };
        let path = handle.join(&path)?;
        self.memory.node(&path)?;
        Ok(hash_of(&path))
    }

    async fn create_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.create_directory_at(fd, path).await;
        };
        let path = handle.join(&path)?;
        if self.memory.node(&path).is_ok() {
            return Err(ErrorCode::Exist.into());
        }
        Ok(self.memory.scratch.create(&path, Node::Folder)?)
    }

    async fn remove_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.remove_directory_at(fd, path).await;
        };
        Ok(self.memory.scratch.remove_folder(&handle.join(&path)?)?)
    }

    async fn unlink_file_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.unlink_file_at(fd, path).await;
        };
        self.memory.scratch.remove_file(&handle.join(&path)?)?;
        Ok(())
    }

    async fn readlink_at(&mut self, fd: Fd, path: String) -> FsResult<String> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.readlink_at(fd, path).await;
        };
        self.memory.node(&handle.join(&path)?)?;
        Err(ErrorCode::Invalid.into())
    }

    async fn set_times(
        &mut self,
        fd: Fd,
        accessed: NewTimestamp,
        modified: NewTimestamp,
    ) -> FsResult<()> {
        let Some(handle) = self.handle(&fd) else {
            return self.granted.set_times(fd, accessed, modified).await;
        };
        ignore_times(&handle)
    }

    async fn set_times_at(
        &mut self,
        fd: Fd,
        follow: PathFlags,
        path: String,
        accessed: NewTimestamp,
        modified: NewTimestamp,
    ) -> FsResult<()> {
        let Some(handle) = self.handle(&fd) else {
            return self
                .granted
                .set_times_at(fd, follow, path, accessed, modified)
                .await;
        };
        ignore_times(&handle)
    }

    async fn advise(&mut self, fd: Fd, offset: u64, length: u64, advice: Advice) -> FsResult<()> {
        match self.handle(&fd) {
            Some(_) => Ok(()),
            None => self.granted.advise(fd, offset, length, advice).await,
        }
    }

    async fn sync(&mut self, fd: Fd) -> FsResult<()> {
        match self.handle(&fd) {
            Some(_) => Ok(()),
            None => self.granted.sync(fd).await,
        }
    }

    async fn sync_data(&mut self, fd: Fd) -> FsResult<()> {
        match self.handle(&fd) {
            Some(_) => Ok(()),
            None => self.granted.sync_data(fd).await,
        }
    }

    async fn rename_at(&mut self, fd: Fd, path: String, to_fd: Fd, to: String) -> FsResult<()> {
        match (self.handle(&fd), self.handle(&to_fd)) {
            (None, None) => self.granted.rename_at(fd, path, to_fd, to).await,
            (Some(folder), Some(to_folder)) => {
                let scratch = &mut self.memory.scratch;
                Ok(scratch.rename(&folder.join(&path)?, &to_folder.join(&to)?)?)
            }
            _ => Err(ErrorCode::CrossDevice.into()),
        }
    }

    async fn link_at(
        &mut self,
        fd: Fd,
        follow: PathFlags,
        path: String,
        to_fd: Fd,
        to: String,
    ) -> FsResult<()> {
        match (self.handle(&fd), self.handle(&to_fd)) {
            (None, None) => self.granted.link_at(fd, follow, path, to_fd, to).await,
            _ => Err(ErrorCode::NotPermitted.into()),
        }
    }

    /// A guest could not follow a link out of its folder, but the host or another program later
    /// might.
    async fn symlink_at(&mut self, _: Fd, _: String, _: String) -> FsResult<()> {
        Err(ErrorCode::NotPermitted.into())
    }

    async fn is_same_object(&mut self, fd: Fd, other: Fd) -> wasmtime::Result<bool> {
        match (self.handle(&fd), self.handle(&other)) {
            (None, None) => self.granted.is_same_object(fd, other).await,
            (Some(one), Some(other)) => Ok(one.path == other.path),
            _ => Ok(false),
        }
    }

    fn drop(&mut self, fd: Fd) -> wasmtime::Result<()> {
        if self.handle(&fd).is_none() {
            return HostDescriptor::drop(&mut self.granted, fd);
        }
        self.granted
            .table
            .delete(Resource::<Handle>::new_own(fd.rep()))?;
        Ok(())
    }
}

impl HostDirectoryEntryStream for FileSystem<'_> {
    async fn read_directory_entry(
        &mut self,
        stream: Resource<DirectoryEntryStream>,
    ) -> FsResult<Option<DirectoryEntry>> {
        let Some(listing) = self.listing(&stream) else {
            return self.granted.read_directory_entry(stream).await;
        };
        let listing = self.granted.table.get_mut(&listing)?;
        let Some((name, node)) = self.memory.next_child(&listing.folder, &listing.previous) else {
            return Ok(None);
        };
        listing.previous = name.to_owned();
        Ok(Some(DirectoryEntry {
            type_: type_of(size_of_node(node)),
            name: name.to_owned(),
        }))
    }

    fn drop(&mut self, stream: Resource<DirectoryEntryStream>) -> wasmtime::Result<()> {
        let Some(listing) = self.listing(&stream) else {
            return HostDirectoryEntryStream::drop(&mut self.granted, stream);
        };
        self.granted.table.delete(listing)?;
        Ok(())
    }
}
