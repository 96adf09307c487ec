use std::sync::Arc;

use airlock_dataflow::{Failure, Result, Workspace};
use airlock_hocon::{Fault, Keys, Value};
use airlock_pipeline::{GrantSettings, LimitSettings, Located, ModuleName, Secrets, fill_dates};
use airlock_project::{RunPool, grants, guest_failure, limits};
use airlock_sandbox::{Error, Instance, Kind, Plan, Setup};

use super::read::Reading;
use super::{Listener, Notice};

/// Each event gets a new instance.
struct WasmHook(Arc<Plan>, Secrets, Workspace);

pub(crate) async fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let (run, faults) = (reading.run, keys.faults());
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
    Some(Box::new(WasmHook(
        planned.ok()?,
        run.project.secrets.clone(),
        run.workspace.clone(),
    )))
}

#[async_trait::async_trait]
impl Listener for WasmHook {
    async fn hear(&self, notice: &Notice) -> Result<()> {
        let Self(plan, secrets, workspace) = self;
        // A hook makes no rows, so nothing listens for any.
        let (out, _) = tokio::sync::mpsc::channel(1);
        let config = secrets.filled(plan.config()).map_err(Failure::new)?;
        let mut instance = Instance::open(plan, &config, 0, RunPool::new(workspace), &out)
            .await
            .map_err(guest_failure)?;
        instance
            .notify(&notice.payload(), &out)
            .await
            .map_err(guest_failure)?;
        instance.finish(&out).await.map_err(guest_failure)
    }
}
