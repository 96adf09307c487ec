//! Zip archives: their members, and limits on what those unpack to.

use std::io::{self, Read, Seek};
use std::ops::Range;

use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use serde::{Deserialize, Serialize};
use zip::{CompressionMethod, ZipArchive};

use crate::Error;

const MOST_MEMBERS: usize = 10_000;
/// Bytes that any archive may unpack to. A larger one may unpack to [`MOST_GROWTH`] times its size.
const FREE_BYTES: u64 = 256 << 20;
const MOST_GROWTH: u64 = 200;

/// A file in a zip archive.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its path in the archive. It is only ever shown, and no file is made of it.
    pub name: String,
    /// Its bytes once it is unpacked.
    pub size: u64,
    /// Where its packed bytes are in the archive.
    pub packed: Range<u64>,
    is_deflated: bool,
    checksum: u32,
}

fn damaged(error: zip::result::ZipError) -> Error {
    Error::new(format!(
        "it is not a zip archive, or it is damaged: {error}"
    ))
}

/// The files in `archive`, by name. An archive that says it is past a limit is refused, and
/// [`Member::unpack`] holds each member to what was said.
pub fn members_of(mut archive: impl Read + Seek) -> Result<Vec<Member>, Error> {
    let archive_size = archive.seek(io::SeekFrom::End(0))?;
    let mut archive = ZipArchive::new(archive).map_err(damaged)?;
    if archive.len() > MOST_MEMBERS {
        return Err(Error::new(format!(
            "it holds more than {MOST_MEMBERS} files; unpack it first"
        )));
    }
    if archive.has_duplicate_names() {
        return Err(Error::new("it holds two files of one name; pack it anew"));
    }
    let limit = FREE_BYTES.max(archive_size.saturating_mul(MOST_GROWTH));
    let mut total = 0u64;
    let mut members = Vec::new();
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index).map_err(damaged)?;
        if !entry.is_file() {
            continue;
        }
        let name = entry.name().map_err(damaged)?.replace('\\', "/");
        let refused =
            |what: &str| Error::new(format!("its file {name} is {what}; unpack it first"));
        if entry.encrypted() {
            return Err(refused("locked with a password"));
        }
        let is_deflated = match entry.compression() {
            CompressionMethod::Stored => false,
            CompressionMethod::Deflated => true,
            _ => return Err(refused("packed by another method than Deflate")),
        };
        total = total.saturating_add(entry.size());
        if total > limit {
            return Err(Error::new(format!(
                "it would unpack to more than 256MiB and {MOST_GROWTH} times its size; unpack it first if you trust it"
            )));
        }
        let start = entry
            .data_start()
            .ok_or_else(|| refused("without a place"))?;
        members.push(Member {
            size: entry.size(),
            packed: start..start.saturating_add(entry.compressed_size()),
            is_deflated,
            checksum: entry.crc32(),
            name,
        });
    }
    members.sort_by(|first, second| first.name.cmp(&second.name));
    Ok(members)
}

impl Member {
    /// Its bytes, from the `packed` ones. Reading fails unless they have its size and checksum.
    pub fn unpack<'a>(&self, packed: impl Read + Send + 'a) -> impl Read + Send + 'a {
        let bytes: Box<dyn Read + Send + 'a> = if self.is_deflated {
            Box::new(DeflateDecoder::new(packed))
        } else {
            Box::new(packed)
        };
        Checked {
            bytes: CrcReader::new(bytes),
            left: self.size,
            checksum: self.checksum,
        }
    }
}

struct Checked<R> {
    bytes: CrcReader<R>,
    left: u64,
    checksum: u32,
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(buffer)?;
        self.left = self
            .left
            .checked_sub(count as u64)
            .ok_or_else(|| damage("a file is larger than it says"))?;
        let has_ended = count == 0 && !buffer.is_empty();
        if has_ended && self.left > 0 {
            return Err(damage("a file is cut short"));
        }
        if self.left == 0 && self.bytes.crc().sum() != self.checksum {
            return Err(damage("a checksum is wrong"));
        }
        Ok(count)
    }
}

fn damage(what: &str) -> io::Error {
    let message = format!("the archive is damaged: {what}");
    io::Error::new(io::ErrorKind::InvalidData, message)
}
