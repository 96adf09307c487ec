use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Workspace};
use airlock_hocon::{Fault, Keys, Value};
use airlock_pipeline::{GrantSettings, LimitSettings, Located, ModuleName, Secrets, fill_dates};
use airlock_project::{RunPool, grants, guest_failure, limits};
use airlock_sandbox::{Error, Instance, Kind, Plan, Setup};

use super::read::Reading;
use super::{Listener, Notice, Undelivered};

/// Each event gets a new instance.
struct WasmHook {
    plan: Arc<Plan>,
    secrets: Secrets,
    workspace: Workspace,
    /// Whether it may see every column. Any error may quote a cell of any.
    hears_errors: bool,
}

pub(crate) async fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let run = reading.run;
    let faults = keys.faults();
    let mut config = keys
        .get("config")
        .cloned()
        .unwrap_or_else(|| Value::empty(&keys.value().origin));
    let limits = limits(
        keys.nested("limits")
            .map(|mut keys| LimitSettings::read(&mut keys))
            .as_ref(),
        run.project.policy.as_deref(),
        faults,
    );
    let grants = grants(
        keys.nested("grants")
            .map(|mut keys| GrantSettings::read(&mut keys))
            .as_ref(),
        &run.project,
        faults,
    )?;
    let name = keys.required("module", |value| Located::read(value, ModuleName::read))?;
    fill_dates(&mut config, run.date);
    run.project
        .secrets
        .check(&config, run.reads_secrets, faults);
    let (module, _) = faults.keep(
        run.project
            .modules
            .load(&name, &limits, &run.workspace)
            .await,
    )?;
    let policy = run.project.policy.as_deref();
    let needs_grant = policy.is_some_and(|policy| policy.require.column_grants);
    let hears_errors = grants.columns.is_none() && !needs_grant;
    let setup = Setup {
        label: name.value.to_string(),
        config,
        inputs: Vec::new(),
        first_file: None,
        limits,
        grants,
        zone: run.workspace.zone(),
    };
    let planned = async {
        module
            .expect_kind(Kind::Hook)
            .map(|()| module.plan_within(setup, RunPool::new(&run.workspace)))?
            .await
    }
    .await
    .map_err(|error| match error {
        Error::Config(found) => found
            .take()
            .into_iter()
            .for_each(|fault| faults.push(fault)),
        error => faults.push(Fault::at(
            &name.origin,
            format!("the hook {}: {error}", name.value),
        )),
    });
    Some(Box::new(WasmHook {
        plan: planned.ok()?,
        secrets: run.project.secrets.clone(),
        workspace: run.workspace.clone(),
        hears_errors,
    }))
}

/// What failed, in words that hold nothing of the data.
fn failures(notice: &Notice) -> String {
    let components = notice.members();
    let mut lines = Vec::new();
    for component in components.iter().filter(|each| each.error.is_some()) {
        let kind = component.error_kind.as_deref().unwrap_or("other");
        lines.push(format!("component `{}` failed ({kind})", component.name));
    }
    if lines.is_empty() {
        lines.push("the run failed".into());
    }
    lines.join("\n")
}

#[async_trait::async_trait]
impl Listener for WasmHook {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        let Self {
            plan,
            secrets,
            workspace,
            hears_errors,
        } = self;
        let mut payload = notice.payload();
        if let Some(error) = payload.get_mut("error").filter(|_| !hears_errors) {
            *error = failures(notice).into();
        }
        // A hook makes no rows, so nothing listens for any.
        let (out, _) = tokio::sync::mpsc::channel(1);
        let config = secrets.filled(plan.config()).map_err(Failure::new)?;
        let mut instance = Instance::open(plan, &config, 0, RunPool::new(workspace), &out)
            .await
            .map_err(guest_failure)?;
        instance
            .notify(&payload, &out)
            .await
            .map_err(guest_failure)?;
        Ok(instance.finish(&out).await.map_err(guest_failure)?)
    }
}
