//! WASI with nothing granted: no files, sockets, arguments or environment, a clock that stands
//! still, and seeded randomness.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::AsyncWrite;

use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};
use wasmtime_wasi::{FsPerms, WasiCtx};

use crate::guest_text::window;
use crate::stand_ins::{SeededRandom, StandInUse, StillClock};
use crate::transcript::Transcript;
use crate::{Error, Grants};

/// `seed` tells instances apart.
pub(crate) fn context(
    grants: &Grants,
    seed: u64,
    transcript: &Arc<Transcript>,
    usage: &Arc<StandInUse>,
) -> Result<WasiCtx, Error> {
    let mut wasi = WasiCtx::builder();
    wasi.allow_tcp(false)
        .allow_udp(false)
        .allow_ip_name_lookup(false)
        .max_random_size(1 << 20);
    wasi.stdout(Printer::new(transcript))
        .stderr(Printer::new(transcript));
    if !grants.clock {
        wasi.wall_clock(StillClock::default())
            .monotonic_clock(StillClock::default());
    }
    if !grants.random {
        wasi.secure_random(SeededRandom::new(seed, usage))
            .insecure_random(SeededRandom::new(!seed, usage));
        wasi.insecure_random_seed(seed.into());
    }
    for (folders, permissions) in [
        (&grants.read, FsPerms::ReadOnly),
        (&grants.write, FsPerms::ReadWrite),
    ] {
        for folder in folders {
            if let Err(error) = wasi.preopened_dir(&folder.path, &folder.name, permissions) {
                let path = folder.path.display();
                return Err(Error::Denied(format!(
                    "the granted folder {path} cannot be opened: {error}"
                )));
            }
        }
    }
    Ok(wasi.build())
}

/// Standard output or error, logged line by line so that a secret is not split between two writes.
#[derive(Clone)]
struct Printer(Arc<Mutex<Line>>);

struct Line {
    transcript: Arc<Transcript>,
    bytes: Vec<u8>,
}

impl Line {
    fn end(&mut self) {
        if !self.bytes.is_empty() {
            self.transcript.log(
                tracing::Level::INFO,
                &String::from_utf8_lossy(&std::mem::take(&mut self.bytes)),
            );
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.end();
    }
}

impl Printer {
    fn new(transcript: &Arc<Transcript>) -> Self {
        Self(Arc::new(Mutex::new(Line {
            transcript: Arc::clone(transcript),
            bytes: Vec::new(),
        })))
    }

    fn print(&self, bytes: &[u8]) {
        let mut line = self.0.lock();
        for part in bytes.split_inclusive(|byte| *byte == b'\n') {
            let room = window().saturating_sub(line.bytes.len());
            line.bytes.extend_from_slice(&part[..part.len().min(room)]);
            if part.ends_with(b"\n") {
                line.end();
            }
        }
    }
}

impl IsTerminal for Printer {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Printer {
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

#[async_trait::async_trait]
impl Pollable for Printer {
    async fn ready(&mut self) {}
}

/// Bytes that one write may have. More would let a single call keep the host busy.
const WRITE_SIZE: usize = 1 << 16;

impl OutputStream for Printer {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.print(&bytes[..bytes.len().min(WRITE_SIZE)]);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(WRITE_SIZE)
    }
}

impl AsyncWrite for Printer {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        let count = bytes.len().min(WRITE_SIZE);
        self.print(&bytes[..count]);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
