//! Airlock's access to Kafka.
//!
//! A [`Topic`], reached with [`Settings`], tells each partition's offsets and reads ranges of them
//! as batches of raw messages. It joins no consumer group and commits nothing to the brokers: the
//! offsets belong to the target's commit.

mod registry;
mod settings;
mod topic;
mod topic_id;

pub use self::registry::{RegisteredSchema, SchemaRegistry, unframe};
pub use self::settings::Settings;
pub use self::topic::{KEY, OFFSET, Offsets, PARTITION, TIMESTAMP, Topic, VALUE, message_schema};
