//! A HOCON parser that keeps positions.
//!
//! A [`Loader`] reads a file with its includes, lays overrides on it, and resolves substitutions
//! into a [`Document`]. Each [`Value`] in it knows its [`Origin`], so that a [`Fault`] can show the
//! line. [`Keys`] reads an object into a typed structure, collects every fault in [`Faults`], and
//! reports the keys that nobody asked for.

mod fault;
mod keys;
mod lexer;
mod loader;
mod origin;
mod parser;
mod properties;
mod resolver;
mod surroundings;
mod syntax;
mod units;
mod value;

pub use fault::{Fault, Faults};
pub use keys::Keys;
pub use loader::{Document, Loader};
pub use origin::Origin;
pub use surroundings::{Surroundings, Unconfined};
pub use units::{format_duration, format_size, parse_duration, parse_size};
pub use value::{Entry, Kind, Object, Value};
