//! A new file whose bytes start for the disk while more are being made.
//!
//! A commit syncs its files. The kernel would keep all their bytes until then, and every thread
//! would wait for the disk at the end.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

/// Bytes that are sent on their way together.
const STRIDE_BYTES: u64 = 4 << 20;

pub(crate) struct WriteBehind {
    file: File,
    /// The bytes that only the kernel's cache has.
    waiting: Range<u64>,
}

impl WriteBehind {
    /// `file` is empty. It still has to be synced.
    pub(crate) fn new(file: File) -> Self {
        Self {
            file,
            waiting: 0..0,
        }
    }
}

impl Write for WriteBehind {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.waiting.end += count as u64;
        // A page that is being sent cannot be added to, so only whole strides are.
        let whole = self.waiting.end - self.waiting.end % STRIDE_BYTES;
        if self.waiting.start < whole {
            start_writing(&self.file, self.waiting.start..whole);
            self.waiting.start = whole;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// It does not wait for the disk, so it takes no error away from the sync.
#[cfg(target_os = "linux")]
fn start_writing(file: &File, range: Range<u64>) {
    use std::os::fd::AsRawFd;
    let start = range.start as _;
    let length = (range.end - range.start) as _;
    // SAFETY: the file is open, and the call touches no memory of the process.
    unsafe { libc::sync_file_range(file.as_raw_fd(), start, length, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
fn start_writing(_: &File, _: Range<u64>) {}
