//! Logs each event.

use airlock_guest::prelude::*;
use airlock_guest::serde_json::Value;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Announce {}

impl Hook for Announce {
    fn notify(&mut self, event: &Value) -> Result<()> {
        log(Level::Info, format!("heard {}", event["event"]));
        Ok(())
    }
}

export_hook!(Announce);
