//! Avro: container files, and single records such as a topic's messages.
//!
//! `arrow-avro` decodes the records. The framing is ours, as its own takes a file that is cut short
//! for a whole one, checks no marker, and unpacks a block whatever its size.

mod container;
mod plain;
mod records;

pub use self::container::{AvroBlocks, AvroFile};
pub use self::records::AvroDecoder;
