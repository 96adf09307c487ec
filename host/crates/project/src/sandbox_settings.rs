//! What a guest runs with: the limits and grants that a file states, held to the policy, and the
//! run's memory.

use std::fmt::Display;

use airlock_dataflow::{Cause, Failure, FailureKind};
use airlock_hocon::{Faults, format_duration, format_size};
use airlock_pipeline::{Access, GrantSettings, LimitSettings, Located, Policy};
use airlock_sandbox::{Error, Folder, Grants, Limits};

use crate::Project;

struct Ceilings<'a> {
    policy: Option<&'a Policy>,
    faults: &'a Faults,
}

impl Ceilings<'_> {
    /// A default above the ceiling is lowered to it; a stated limit above it is a fault.
    fn limit<T: Copy + Ord, D: Display>(
        &self,
        key: &str,
        stated: &Option<Located<T>>,
        ceiling: &Option<Located<T>>,
        default: T,
        show: fn(T) -> D,
    ) -> T {
        let wanted = stated.as_ref().map_or(default, |stated| stated.value);
        let Some((ceiling, policy)) = ceiling
            .as_ref()
            .map(|ceiling| ceiling.value)
            .zip(self.policy)
        else {
            return wanted;
        };
        if let Some(stated) = stated.as_ref().filter(|stated| stated.value > ceiling) {
            self.faults.push(
                stated
                    .fault(policy.refusal(format_args!("`limits.{key}` above {}", show(ceiling)))),
            );
        }
        wanted.min(ceiling)
    }
}

/// The `stated` limits, or else the defaults.
pub fn limits(stated: Option<&LimitSettings>, policy: Option<&Policy>, faults: &Faults) -> Limits {
    let none = LimitSettings::default();
    let stated = stated.unwrap_or(&none);
    let most = policy.map_or(&none, |policy| &policy.limits);
    let default = Limits::default();
    let ceilings = Ceilings { policy, faults };
    Limits {
        memory: ceilings.limit(
            "memory",
            &stated.memory,
            &most.memory,
            default.memory,
            format_size,
        ),
        timeout: ceilings.limit(
            "timeout",
            &stated.timeout,
            &most.timeout,
            default.timeout,
            format_duration,
        ),
        output: ceilings.limit(
            "output",
            &stated.output,
            &most.output,
            default.output,
            format_size,
        ),
        output_rows: ceilings.limit(
            "output_rows",
            &stated.output_rows,
            &most.output_rows,
            default.output_rows,
            |rows| rows,
        ),
        total_output: ceilings.limit(
            "total_output",
            &stated.total_output,
            &most.total_output,
            default.total_output,
            format_size,
        ),
        total_time: ceilings.limit(
            "total_time",
            &stated.total_time,
            &most.total_time,
            default.total_time,
            format_duration,
        ),
    }
}

/// The `stated` grants; none if any of them is a fault.
pub fn grants(
    stated: Option<&GrantSettings>,
    project: &Project,
    faults: &Faults,
) -> Option<Grants> {
    let Some(stated) = stated else {
        return Some(Grants::default());
    };
    let before = faults.count();
    let folders = |names: &[Located<String>], accesses: &[Access]| {
        let folder = |name: &Located<String>| {
            let located = accesses
                .iter()
                .map(|access| project.tables.storage.local_path(&name.value, *access));
            let path = located
                .collect::<Result<Vec<_>, _>>()
                .map_err(|failure| name.fault(failure))?
                .remove(0);
            let missing = || {
                name.fault(format!("{} is not a folder", name.value))
                    .help("grants are of folders that exist")
            };
            path.is_dir()
                .then(|| Folder {
                    name: name.value.clone(),
                    path,
                })
                .ok_or_else(missing)
        };
        names
            .iter()
            .filter_map(|name| faults.keep(folder(name)))
            .collect()
    };
    for (origin, policy) in stated
        .http
        .iter()
        .filter_map(|origin| Some((origin, project.policy.as_ref()?)))
    {
        faults.keep(
            policy
                .check_origin(&origin.value)
                .map_err(|refusal| origin.fault(refusal)),
        );
    }
    let grants = Grants {
        columns: stated
            .columns
            .as_ref()
            .map(|columns| columns.iter().map(|column| column.value.clone()).collect()),
        read: folders(&stated.read, &[Access::Read]),
        // WASI has no folder that can be written but not read.
        write: folders(&stated.write, &[Access::Write, Access::Read]),
        http: stated
            .http
            .iter()
            .map(|origin| origin.value.clone())
            .collect(),
        clock: stated.clock,
        random: stated.random,
    };
    Some(grants).filter(|_| faults.count() == before)
}

/// An error of the sandbox, as the run's failure.
pub fn guest_failure(error: Error) -> Failure {
    let cause = match error {
        Error::Io(error) => return error.into(),
        Error::Failed {
            retryable: true, ..
        } => Cause::Transient,
        Error::Stopped => Cause::Stopped,
        _ => Cause::Permanent,
    };
    let kind = match error {
        Error::Violation(_) => FailureKind::Contract,
        _ => FailureKind::Guest,
    };
    Failure::new(&error)
        .caused_by(cause)
        .of_kind(kind)
        .with_source(error)
}
