//! The `hooks` block.

use std::time::Duration;

use airlock_hocon::{Fault, Keys, Value};
use airlock_project::RunSettings;
use airlock_project::{ComponentId, Project};
use url::Url;

use super::delivery::PATIENCE;
use super::{
    EVENTS, Event, Hook, Hooks, Listener, audit, command, email, lineage, metrics, wasm, web,
};

const TIMEOUT: Duration = Duration::from_secs(10);

/// What a kind of hook is read with.
pub(crate) struct Reading<'a> {
    pub(crate) run: &'a RunSettings,
}

type Read = fn(&Reading<'_>, &mut Keys<'_>) -> Option<Box<dyn Listener>>;

/// The kinds in `hooks.on`, by the key that chooses each; but for `module`, which has to be loaded.
const KINDS: [(&str, Read); 5] = [
    ("webhook", web::webhook),
    ("slack", web::slack),
    ("pagerduty", web::pagerduty),
    ("email", email::read),
    ("command", command::read),
];

/// The blocks beside it, and the events that they hear; none stands for all.
const BLOCKS: [(&str, Read, &[Event]); 3] = [
    ("metrics", metrics::read, &[Event::PipelineEnd]),
    ("audit", audit::read, &[]),
    (
        "openlineage",
        lineage::read,
        &[Event::PipelineStart, Event::PipelineEnd],
    ),
];

impl Reading<'_> {
    /// A text that may be a secret. Validation only checks the reference, and gets none.
    pub(crate) fn secret(&self, value: &Value) -> Result<Option<String>, Fault> {
        let text = value.string()?;
        let project = &self.run.project;
        if text.starts_with("secret://") && !self.run.reads_secrets {
            project.secrets.check(value, false, &project.faults);
            return Ok(None);
        }
        project
            .secrets
            .resolve(&text)
            .map(Some)
            .map_err(|reason| value.fault(reason))
    }

    pub(crate) fn text(&self, value: &Value) -> Result<String, Fault> {
        self.secret(value).map(Option::unwrap_or_default)
    }

    /// An HTTP URL that the policy allows.
    pub(crate) fn url(&self, value: &Value) -> Result<Url, Fault> {
        let Some(text) = self.secret(value)? else {
            return Url::parse("secret:unread").map_err(Fault::new);
        };
        let url = Url::parse(&text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| value.expected("an http or https URL"))?;
        self.run
            .project
            .policy
            .iter()
            .try_for_each(|policy| policy.check_origin(&url))
            .map_err(|refusal| value.fault(refusal))?;
        Ok(url)
    }
}

fn hook(
    keys: &mut Keys<'_>,
    kind: &str,
    events: Vec<Event>,
    listener: Option<Box<dyn Listener>>,
) -> Option<Hook> {
    let required = keys.flag("required", false);
    let timeout = keys.optional("timeout", Value::duration).unwrap_or(TIMEOUT);
    let events = if events.is_empty() {
        EVENTS.map(|(_, event)| event).into()
    } else {
        events
    };
    Some(Hook {
        label: format!("`{kind}` at {}", keys.value().origin),
        events,
        components: Vec::new(),
        min_rows: 0,
        required,
        timeout,
        patience: PATIENCE,
        listener: listener?.into(),
    })
}

impl Hooks {
    /// Those of the pipeline. What is wrong with them joins its faults.
    pub async fn read(run: &RunSettings) -> Self {
        let mut hooks = Self::stated(run).await;
        if let Some(listener) = audit::required(&run.project) {
            hooks.push(Hook {
                label: "of the policy's `require.audit_trail`".into(),
                events: EVENTS.map(|(_, event)| event).into(),
                components: Vec::new(),
                min_rows: 0,
                required: true,
                timeout: TIMEOUT,
                patience: PATIENCE,
                listener: listener.into(),
            });
        }
        Self(hooks)
    }

    /// Like [`Self::read`], without the audit trail that the policy requires.
    pub async fn read_own(run: &RunSettings) -> Self {
        Self(Self::stated(run).await)
    }

    async fn stated(run: &RunSettings) -> Vec<Hook> {
        let Some(value) = &run.project.pipeline.hooks else {
            return Vec::new();
        };
        let mut block = Keys::new(value, "`hooks`", &run.project.faults);
        let reading = Reading { run };
        let mut hooks = Vec::new();
        for entry in block.optional("on", Value::list).unwrap_or_default() {
            hooks.extend(read_entry(&reading, entry).await);
        }
        for (kind, read, events) in BLOCKS {
            let Some(mut keys) = block.nested(kind) else {
                continue;
            };
            let enabled = keys.flag("enabled", true);
            let listener = read(&reading, &mut keys);
            hooks.extend(hook(&mut keys, kind, events.into(), listener).filter(|_| enabled));
        }
        // A run that is stopped still waits for the hook that it is telling.
        let policy = run.project.policy.as_ref();
        if let Some(limit) = policy.and_then(|policy| policy.run_time) {
            for hook in &mut hooks {
                hook.timeout = hook.timeout.min(limit);
                hook.patience = hook.patience.min(limit / 4);
            }
        }
        hooks
    }
}

/// An entry of `hooks.on`. All its keys are read even if one has a fault, so that all faults are
/// told.
async fn read_entry(reading: &Reading<'_>, entry: &Value) -> Option<Hook> {
    let project = &reading.run.project;
    let mut keys = Keys::new(entry, "a hook", &project.faults);
    let events = keys.required("events", read_events).unwrap_or_default();
    let all_kinds = KINDS.iter().map(|(kind, _)| *kind).chain(["module"]);
    let kinds = Vec::from_iter(all_kinds.filter(|kind| keys.get(kind).is_some()));
    let listener = if let [only] = kinds[..] {
        match KINDS.iter().find(|(kind, _)| *kind == only) {
            Some((_, read)) => read(reading, &mut keys),
            None => wasm::read(reading, &mut keys).await,
        }
    } else {
        let message =
            "a hook needs exactly one of webhook, slack, pagerduty, email, command and module";
        project.faults.push(entry.fault(message));
        None
    };
    let components = keys.optional("components", |value| {
        let names = value.items()?.into_iter();
        names.map(|name| find_component(project, name)).collect()
    });
    let min_rows = keys.optional("min_rows", Value::count);
    let hook = hook(&mut keys, kinds.first().unwrap_or(&""), events, listener)?;
    Some(Hook {
        components: components.unwrap_or_default(),
        min_rows: min_rows.unwrap_or(0),
        ..hook
    })
}

fn read_events(value: &Value) -> Result<Vec<Event>, Fault> {
    let items = value.items()?;
    if items.is_empty() {
        return Err(value.expected("some events"));
    }
    items
        .into_iter()
        .map(|event| event.choice(&EVENTS))
        .collect()
}

fn find_component(project: &Project, name: &Value) -> Result<ComponentId, Fault> {
    project.find(&name.string()?).map_err(|fault| Fault {
        origin: Some(name.origin.clone()),
        ..fault
    })
}
