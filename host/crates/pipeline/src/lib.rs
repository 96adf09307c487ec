//! Airlock's pipeline and policy files, as checked types.
//!
//! [`Pipeline::read`] turns a HOCON file and [`Overrides`] into a [`Pipeline`] of [`Component`]s.
//! What only a module can judge, its `config` above all, stays a positioned value. A [`Policy`] is
//! the operator's bound on what a pipeline may reach, and [`Secrets`] resolves `secret://`
//! references within it.

mod catalog;
mod component;
mod dialect;
mod file;
mod for_each;
mod function;
mod grants;
mod hocon_source;
mod limits;
mod located;
mod module;
mod overrides;
mod paths;
mod pipeline;
mod placeholders;
mod policy;
mod resilience;
mod secrets;
mod trigger;

pub use catalog::{Catalog, IcebergSettings};
pub use component::{Component, ComponentType, OnReject};
pub use dialect::SqlDialect;
pub use file::PipelineFile;
pub use for_each::{ControlRow, MOST_CONTROL_ROWS};
pub use function::Function;
pub use grants::{GrantSettings, read_origin};
pub use hocon_source::HoconSource;
pub use limits::LimitSettings;
pub use located::Located;
pub use module::ModuleName;
pub use overrides::Overrides;
pub use paths::{driver_in, real_path};
pub use pipeline::{Layer, Pipeline};
pub use placeholders::{fill_dates, unfilled_placeholder};
pub use policy::{Access, Finding, Policy, Requirements, Severity, Trust};
pub use resilience::{CircuitBreaker, Retry};
pub use secrets::{SecretFiles, Secrets};
pub use trigger::Trigger;
