//! Text on its way in and out of Airlock.
//!
//! [`Decoder`] turns a file in any common encoding into UTF-8. On the way out, [`printable`]
//! removes what would steer a terminal, [`redact`] removes secrets, and [`nearest`] finds the name
//! that a typo meant.

mod decode;
mod nearest;
mod printable;
mod redact;

pub use decode::{Decoder, encoding_named};
pub use encoding_rs::Encoding;
pub use nearest::{did_you_mean, nearest};
pub use printable::{counted, printable, quoted, shortened};
pub use redact::{longest_secret, redact, remember_secret};
