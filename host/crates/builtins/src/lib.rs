//! Trusted components: those that need credentials or the query engine.
//!
//! [`plan`] plans one by its name. Adding one takes a file, and an entry in `BUILTINS`.

mod columns;
mod database_keys;
mod datasets;
mod deduplicate;
mod ingested_files;
mod load_keys;
mod own_target;
mod read_database;
mod read_file;
#[cfg(feature = "kafka")]
mod read_kafka;
mod read_memory;
mod read_table;
mod row_filter;
mod sql;
mod table_keys;
mod write_database;
mod write_file;
mod write_memory;
mod write_table;

use airlock_hocon::Keys;
use airlock_pipeline::ComponentType::{Sink, Source, Transformation};
use airlock_pipeline::{Component, ComponentType, ModuleName};
use airlock_project::Tables;
use airlock_step::{Action, Request};
use futures::FutureExt;
use futures::future::BoxFuture;

pub use self::datasets::mentioned_datasets;

type Planner = for<'a> fn(&'a Request<'a>, Keys<'a>) -> BoxFuture<'a, Option<Action>>;

/// Name, the kinds that it can be, and how it is planned.
const BUILTINS: [(&str, &[ComponentType], Planner); 12] = [
    ("read_database", &[Source], |request, keys| {
        read_database::plan(request, keys).boxed()
    }),
    #[cfg(feature = "kafka")]
    ("read_kafka", &[Source], |request, keys| {
        read_kafka::plan(request, keys).boxed()
    }),
    #[cfg(not(feature = "kafka"))]
    ("read_kafka", &[Source], |request, mut keys| {
        keys.allow_others();
        let fault = request
            .component
            .module
            .fault("this `host` was built without the feature `kafka`");
        std::future::ready(request.refuse(fault)).boxed()
    }),
    ("read_file", &[Source], |request, keys| {
        read_file::plan(request, keys).boxed()
    }),
    ("read_memory", &[Source], |request, keys| {
        read_memory::plan(request, keys).boxed()
    }),
    ("read_table", &[Source], |request, keys| {
        read_table::plan(request, keys).boxed()
    }),
    ("sql", &[Transformation, Source], |request, keys| {
        sql::plan(request, keys).boxed()
    }),
    ("columns", &[Transformation], |request, keys| {
        columns::plan(request, keys).boxed()
    }),
    ("deduplicate", &[Transformation], |request, keys| {
        deduplicate::plan(request, keys).boxed()
    }),
    ("write_database", &[Sink], |request, keys| {
        write_database::plan(request, keys).boxed()
    }),
    ("write_file", &[Sink], |request, keys| {
        write_file::plan(request, keys).boxed()
    }),
    ("write_memory", &[Sink], |request, keys| {
        write_memory::plan(request, keys).boxed()
    }),
    ("write_table", &[Sink], |request, keys| {
        write_table::plan(request, keys).boxed()
    }),
];

/// Plans the component of `request`, whose module is `builtin:<name>`.
pub async fn plan(name: &str, request: &Request<'_>) -> Option<Action> {
    let Component {
        module,
        component_type,
        limits,
        grants,
        on_reject,
        ..
    } = request.component;
    let Some((_, kinds, planner)) = BUILTINS.iter().find(|(known, ..)| *known == name) else {
        let standard = airlock_sandbox::standard_names()
            .find(|standard| *standard == name)
            .map(|name| format!("did you mean `std:{name}`?"));
        let help = standard
            .unwrap_or_else(|| airlock_text::did_you_mean(name, BUILTINS.map(|(known, ..)| known)));
        return request.refuse(
            module
                .fault(format!("there is no `builtin:{name}`"))
                .help(help),
        );
    };
    if let Some(policy) = &request.run.project.policy {
        request.keep(policy.check_module(&module.value), &module.origin)?;
    }
    if !kinds.contains(component_type) {
        return request.refuse(module.fault(format!(
            "builtin:{name} is a {}, but is used as a {component_type}",
            kinds[0]
        )));
    }
    // `builtin:columns` runs Wasm for `point_in_polygon`.
    let limits = limits
        .as_ref()
        .filter(|_| name != "columns")
        .map(|stated| ("limits", &stated.origin));
    let for_wasm = [
        limits,
        grants.as_ref().map(|stated| ("grants", &stated.origin)),
        on_reject
            .as_ref()
            .map(|stated| ("on_reject", &stated.origin)),
    ];
    for (key, origin) in for_wasm.into_iter().flatten() {
        request.faults.push(airlock_hocon::Fault::at(
            origin,
            format!("`{key}` is for Wasm components, and builtin:{name} is none"),
        ));
    }
    let mut config = request.config.clone();
    request
        .run
        .project
        .secrets
        .fill(&mut config, request.faults);
    planner(
        request,
        Keys::new(
            &config,
            format!("the config of builtin:{name}"),
            request.faults,
        ),
    )
    .await
}

/// The names in a component's config that may be other components' views.
pub fn mentioned_views(component: &Component, tables: &Tables) -> Vec<String> {
    match &component.module.value {
        ModuleName::Builtin(name) if name == "sql" => sql::mentioned_views(component, tables),
        ModuleName::Builtin(name) if name == "columns" => {
            columns::mentioned_views(&component.config)
        }
        _ => Vec::new(),
    }
}
