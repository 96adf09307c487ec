//! What the two processes say to each other. The supervisor believes none of it without a check.
//!
//! A message is its JSON, then a count of attachments, and those. Each part has its length before
//! it.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use airlock_project::CommitState;
use airlock_report::{PastRun, Report};
use airlock_sandbox::MODULE_SIZE;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

/// Of the JSON of a request. A report is the largest.
const REQUEST_BYTES: u64 = 32 << 20;

/// From the worker. Each gets one [`Reply`].
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Policy,
    Trust,
    Secret(PathBuf),
    /// The reply has the bundle attached.
    Fetch(String),
    /// The module is attached, and to the reply its code.
    Compile,
    SaveLock,
    Audit(Json),
    CheckDisk,
    Progress(Box<Report>),
    Commit {
        sink: String,
        state: CommitState,
    },
    StartTask(u64),
    EndTask(u64),
    /// A run has ended, with a report unless it was refused.
    EndRun(Option<(Box<Report>, Vec<PastRun>)>),
}

/// The answer, or why there is none.
pub(crate) type Reply = Result<Json, String>;

pub(crate) struct Message<T> {
    pub(crate) body: T,
    pub(crate) attachments: Vec<Vec<u8>>,
}

impl<T> From<T> for Message<T> {
    fn from(body: T) -> Self {
        Self {
            body,
            attachments: Vec::new(),
        }
    }
}

/// One end of a pair of sockets.
#[derive(Debug)]
pub(crate) struct Channel(UnixStream);

/// What a message may hold at most.
struct Bounds {
    json_bytes: u64,
    attachments: u64,
    attachment_bytes: u64,
}

impl Channel {
    pub(crate) fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = UnixStream::pair()?;
        Ok((Self(one), Self(other)))
    }

    pub(crate) fn send(&mut self, message: &Message<impl Serialize>) -> io::Result<()> {
        let json = serde_json::to_vec(&message.body)?;
        let count = message.attachments.len();
        let head = [&number(json.len())[..], &json, &number(count)].concat();
        self.0.write_all(&head)?;
        for attachment in &message.attachments {
            self.0.write_all(&number(attachment.len()))?;
            self.0.write_all(attachment)?;
        }
        Ok(())
    }

    pub(crate) fn receive_request(&mut self) -> io::Result<Message<Request>> {
        self.receive(Bounds {
            json_bytes: REQUEST_BYTES,
            attachments: 1,
            attachment_bytes: MODULE_SIZE,
        })
    }

    pub(crate) fn receive_reply(&mut self) -> io::Result<Message<Reply>> {
        self.receive(Bounds {
            json_bytes: u64::MAX,
            attachments: u64::MAX,
            attachment_bytes: u64::MAX,
        })
    }

    fn receive<T: DeserializeOwned>(&mut self, bounds: Bounds) -> io::Result<Message<T>> {
        let body = serde_json::from_slice(&self.read_part(bounds.json_bytes)?)?;
        let mut attachments = Vec::new();
        for _ in 0..self.read_number(bounds.attachments)? {
            attachments.push(self.read_part(bounds.attachment_bytes)?);
        }
        Ok(Message { body, attachments })
    }

    fn read_number(&mut self, most: u64) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.0.read_exact(&mut bytes)?;
        let number = Some(u64::from_le_bytes(bytes)).filter(|number| *number <= most);
        number.ok_or_else(|| io::Error::other("the message is too large"))
    }

    fn read_part(&mut self, most: u64) -> io::Result<Vec<u8>> {
        let mut part = vec![0; self.read_number(most)? as usize];
        self.0.read_exact(&mut part)?;
        Ok(part)
    }
}

fn number(value: usize) -> [u8; 8] {
    (value as u64).to_le_bytes()
}
