//! The framing of an IPC stream, and where a batch's buffers lie in it.

use std::ops::Range;

use arrow::buffer::Buffer;
use arrow::ipc::{Message, MetadataVersion, RecordBatch, root_as_message};

use super::arrays::Parts;
use super::{Node, malformed};
use crate::Error;

const MARKER: [u8; 4] = [0xff; 4];
/// Bytes of one frame's FlatBuffer.
const METADATA_SIZE: usize = 4 << 20;
/// A schema, a dictionary for each field, and a batch.
const MOST_FRAMES: usize = crate::limits::SCHEMA_WIDTH + 2;

pub(super) struct Frame<'a> {
    pub(super) message: Message<'a>,
    pub(super) body: Range<usize>,
}

pub(super) struct Frames<'a> {
    stream: &'a [u8],
    position: usize,
    count: usize,
}

impl<'a> Frames<'a> {
    pub(super) fn new(stream: &'a [u8]) -> Self {
        Self {
            stream,
            position: 0,
            count: 0,
        }
    }

    fn advance(&mut self, length: i64, what: &str) -> Result<Range<usize>, Error> {
        let left = self.stream.len() - self.position;
        let fitting = usize::try_from(length)
            .ok()
            .filter(|length| *length <= left);
        let length = fitting.ok_or_else(|| {
            malformed(format!(
                "{what} has a length of {length}, and {left} bytes are left"
            ))
        })?;
        self.position += length;
        Ok(self.position - length..self.position)
    }

    /// None at the end of the bytes, or at the end-of-stream marker if nothing follows that.
    pub(super) fn next(&mut self) -> Result<Option<Frame<'a>>, Error> {
        if self.position == self.stream.len() {
            return Ok(None);
        }
        let stream = self.stream;
        let ([marker, length], _) = stream[self.advance(8, "a frame's prefix")?].as_chunks() else {
            return Err(malformed("a frame has no prefix"));
        };
        self.count += 1;
        match i32::from_le_bytes(*length) {
            _ if *marker != MARKER => Err(malformed(
                "a frame does not start with the continuation marker",
            )),
            0 if self.position == stream.len() => Ok(None),
            0 => Err(malformed("there are trailing bytes after its end")),
            _ if self.count > MOST_FRAMES => Err(malformed("it has too many frames")),
            length => {
                let metadata = &stream[self.advance(length.into(), "a frame's metadata")?];
                if metadata.len() > METADATA_SIZE {
                    return Err(malformed("a frame's metadata is larger than 4MiB"));
                }
                let message = root_as_message(metadata)
                    .map_err(|_| malformed("a frame's metadata is no valid FlatBuffer"))?;
                if message.version() != MetadataVersion::V5 {
                    return Err(malformed("its metadata version is not V5"));
                }
                Ok(Some(Frame {
                    message,
                    body: self.advance(message.bodyLength(), "a frame's body")?,
                }))
            }
        }
    }
}

/// A batch's metadata, with every number in range.
pub(super) struct Body {
    pub(super) rows: u32,
    pub(super) nodes: Vec<Node>,
    /// Ranges of the whole stream: within the body, in order, and apart.
    pub(super) buffers: Vec<Range<usize>>,
    view_buffers: Vec<u32>,
}

fn count(number: i64, what: &str) -> Result<u32, Error> {
    i32::try_from(number)
        .ok()
        .and_then(|n| u32::try_from(n).ok())
        .ok_or_else(|| malformed(format!("{what} of {number} is out of range")))
}

impl Body {
    pub(super) fn of(batch: RecordBatch<'_>, body: &Range<usize>) -> Result<Self, Error> {
        if batch.compression().is_some() {
            return Err(malformed("compression is refused"));
        }
        let nodes = batch.nodes().into_iter().flatten().map(read_node);
        let view_buffers = batch.variadicBufferCounts().into_iter().flatten();
        let view_buffers = view_buffers.map(|number| count(number, "a buffer count"));
        Ok(Self {
            rows: count(batch.length(), "a row count")?,
            nodes: nodes.collect::<Result<_, _>>()?,
            buffers: buffer_ranges(batch, body)?,
            view_buffers: view_buffers.collect::<Result<_, _>>()?,
        })
    }

    pub(super) fn parts(self, stream: &Buffer) -> Parts {
        let buffers = self
            .buffers
            .iter()
            .map(|range| stream.slice_with_length(range.start, range.len()))
            .collect();
        Parts {
            rows: self.rows,
            nodes: self.nodes.into(),
            buffers,
            view_buffers: self.view_buffers.into(),
        }
    }
}

fn read_node(node: &arrow::ipc::FieldNode) -> Result<Node, Error> {
    Ok(Node {
        length: count(node.length(), "a length")?,
        null_count: count(node.null_count(), "a null count")?,
    })
}

/// No byte of `body` is in two of them, so the arrays cannot be larger than their message.
fn buffer_ranges(batch: RecordBatch<'_>, body: &Range<usize>) -> Result<Vec<Range<usize>>, Error> {
    let mut ranges = Vec::new();
    let mut used_until = body.start;
    for buffer in batch.buffers().into_iter().flatten() {
        let start = body.start + count(buffer.offset(), "a buffer offset")? as usize;
        let end = start + count(buffer.length(), "a buffer length")? as usize;
        if end > body.end {
            return Err(malformed("a buffer lies outside the body"));
        }
        // An empty buffer may point anywhere in the body.
        if start < end {
            if start < used_until {
                return Err(malformed("buffers overlap, or are out of order"));
            }
            used_until = end;
        }
        ranges.push(start..end);
    }
    Ok(ranges)
}
