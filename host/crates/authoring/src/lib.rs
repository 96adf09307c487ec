//! Creates, builds, tests and vets Airlock components.
//!
//! [`scaffold`] writes a new [`Project`], whose `build` runs its language's toolchain with an SDK
//! that is embedded here. A [`Case`] gives a component rows in the real sandbox and judges what
//! comes out. [`vet`] adds generated data to the cases, and [`breaking_changes`] compares two
//! versions.

mod build_record;
mod building;
mod carried;
mod case;
mod diff;
mod drive;
mod generate;
mod inspect;
mod listing;
mod mock_server;
mod own_folder;
mod pattern;
mod project;
mod scaffold;
mod sdk;
mod toolchains;
mod vet;
mod world;
mod wrap;

pub use case::Case;
pub use diff::breaking_changes;
pub use inspect::{inspect, inspection_text};
pub use own_folder::Author;
pub use project::Project;
pub use scaffold::{scaffold, write_new_files};
pub use vet::vet;
pub use wrap::wrap;
