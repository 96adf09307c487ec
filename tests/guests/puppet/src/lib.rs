//! A guest that does what its config says, however wrong. It is made of `wit/` and stock tools, with no SDK.
//!
//! The config has the text of its `plan`, and a list of acts for each call: `on_planning`, `on_open`, `on_process`,
//! `on_read`, `on_notify` and `on_finish`. Tests patch the manifest in the compiled file.

mod acts;
mod system;
mod wasm32;

use std::cell::RefCell;

use serde_json::Value;

use crate::airlock::pipeline::types::Failure;
use crate::exports::airlock::pipeline::{lifecycle, listener, processor, reader};

wit_bindgen::generate!({
    path: "../../../wit",
    inline: "package test:puppet; world puppet {
        include airlock:pipeline/source@1.0.0; include airlock:pipeline/sink@1.0.0; include airlock:pipeline/hook@1.0.0;
    }",
    world: "test:puppet/puppet",
    generate_all,
});

/// The manifest, or `!` and the acts of `describe`. Tests find it by its dots.
static MANIFEST: [u8; 2048] = [b'.'; 2048];

thread_local!(static REQUEST: RefCell<Value> = RefCell::default());

/// The last answer of the acts for `call`.
fn perform(call: &str, message: &[u8]) -> Result<Option<String>, Failure> {
    REQUEST.with_borrow(|request| acts::perform(&request["config"][call], request, message))
}

struct Puppet;

impl lifecycle::Guest for Puppet {
    fn describe() -> String {
        let text = String::from_utf8_lossy(std::hint::black_box(&MANIFEST))
            .trim()
            .to_owned();
        if text.starts_with('.') {
            return r#"{"name": "puppet", "version": "1.0.0", "kind": "transformation"}"#.into();
        }
        let Some(script) = text.strip_prefix('!') else {
            return text;
        };
        acts::perform(&serde_json::from_str(script).unwrap(), &Value::Null, &[])
            .unwrap()
            .unwrap_or_default()
    }

    fn plan(request: String) -> Result<String, Failure> {
        REQUEST.set(serde_json::from_str(&request).unwrap());
        let stated = REQUEST.with_borrow(|request| {
            request["config"]["plan"]
                .as_str()
                .unwrap_or("{}")
                .to_owned()
        });
        Ok(perform("on_planning", &[])?.unwrap_or(stated))
    }

    fn open(request: String) -> Result<(), Failure> {
        REQUEST.set(serde_json::from_str(&request).unwrap());
        perform("on_open", &[]).map(drop)
    }

    fn finish() -> Result<(), Failure> {
        perform("on_finish", &[]).map(drop)
    }
}

impl processor::Guest for Puppet {
    fn process(_: u32, rows: Vec<u8>) -> Result<(), Failure> {
        perform("on_process", &rows).map(drop)
    }
}

impl reader::Guest for Puppet {
    fn begin(_: String) -> Result<(), Failure> {
        Ok(())
    }

    fn read() -> Result<bool, Failure> {
        perform("on_read", &[]).map(|answer| answer.is_some())
    }
}

impl listener::Guest for Puppet {
    fn notify(event: String) -> Result<(), Failure> {
        perform("on_notify", event.as_bytes()).map(drop)
    }
}

export!(Puppet);
