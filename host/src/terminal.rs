//! Standard error. All of it passes through here, so that no secret and no terminal escape does.

use std::fmt::Write as _;
use std::io::{IsTerminal, Write};
use std::sync::{LazyLock, OnceLock};

use airlock_text::{printable, redact};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::{Map, Value as Json};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::{LookupSpan, Scope};
use tracing_subscriber::util::SubscriberInitExt;

use crate::arguments::LogFormat;

static SETTINGS: OnceLock<(Level, LogFormat)> = OnceLock::new();

/// The lines that are redrawn at the bottom of a terminal.
static LIVE: LazyLock<ProgressBar> = LazyLock::new(|| {
    let style =
        ProgressStyle::with_template("{msg}").unwrap_or_else(|_| ProgressStyle::default_spinner());
    ProgressBar::with_draw_target(
        None,
        if is_live() {
            ProgressDrawTarget::stderr()
        } else {
            ProgressDrawTarget::hidden()
        },
    )
    .with_style(style)
});

/// Whether text for people is wanted beside the log.
fn is_chatty() -> bool {
    SETTINGS
        .get()
        .is_some_and(|(level, format)| *level >= Level::INFO && *format == LogFormat::Text)
}

pub(crate) fn is_live() -> bool {
    is_chatty()
        && std::io::stderr().is_terminal()
        && std::env::var_os("TERM").is_none_or(|kind| kind != "dumb")
}

pub(crate) fn safe(text: &str) -> String {
    redact(&printable(&redact(text)))
}

fn write_line(line: &str) {
    // With standard error closed there is nobody left to tell.
    LIVE.suspend(|| _ = writeln!(std::io::stderr(), "{line}"));
}

/// Shows `text` in the place of the last; an empty one clears it.
pub(crate) fn show_live(text: &str) {
    LIVE.set_message(safe(text));
    // Drawing is rationed, and what stayed would be drawn again under the next line.
    if text.is_empty() {
        LIVE.force_draw();
    }
}

/// Text for people, such as a table, which a JSON log leaves out.
pub(crate) fn say(text: &str) {
    if is_chatty() {
        write_line(&safe(text));
    }
}

pub(crate) fn set_up(level: Level, format: LogFormat) {
    SETTINGS.get_or_init(|| (level, format));
    // The libraries' own logs repeat our errors, and could show what we would redact.
    let libraries = (level == Level::TRACE).then_some(Level::DEBUG);
    let progress = (!is_live()).then_some(level);
    let filter = Targets::new()
        .with_default(libraries)
        .with_target("airlock", level)
        .with_target("host", level)
        .with_target("airlock::progress", progress);
    // As a filter of the layer's own, it would drop the next event after a library had asked
    // whether it may log.
    tracing_subscriber::registry()
        .with(filter)
        .with(Log(format))
        .init();
    // A library's panic on odd data becomes that component's failure, which is told once, as an
    // error.
    std::panic::set_hook(Box::new(|panic| {
        tracing::debug!(
            "a thread gave up: {}",
            panic.to_string().replace("panicked ", "")
        )
    }));
}

struct Log(LogFormat);

struct Fields(Map<String, Json>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.0
            .insert(field.name().into(), safe(&format!("{value:?}")).into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), safe(value).into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Log {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut fields = Fields(Map::new());
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields(Map::new());
        let level = *event.metadata().level();
        if self.0 == LogFormat::Json {
            fields.0.extend([
                ("timestamp".into(), chrono::Utc::now().to_rfc3339().into()),
                ("level".into(), level.as_str().into()),
            ]);
            // The innermost span has the last word: it is the component that the event is of.
            for span in context
                .event_scope(event)
                .into_iter()
                .flat_map(Scope::from_root)
            {
                if let Some(Fields(own)) = span.extensions().get() {
                    fields.0.extend(own.clone());
                }
            }
            event.record(&mut fields);
            return write_line(&Json::Object(fields.0).to_string());
        }
        event.record(&mut fields);
        let (label, colour) = match level {
            Level::ERROR => ("error: ", "1;31"),
            Level::WARN => ("warning: ", "1;33"),
            Level::INFO => ("", "0"),
            _ => ("debug: ", "2"),
        };
        let coloured = is_live() && std::env::var_os("NO_COLOR").is_none() && !label.is_empty();
        let mut line = if coloured {
            format!("\u{1b}[{colour}m{label}\u{1b}[0m")
        } else {
            label.into()
        };
        line += fields
            .0
            .shift_remove("message")
            .as_ref()
            .and_then(Json::as_str)
            .unwrap_or_default();
        fields
            .0
            .iter()
            .for_each(|(name, value)| _ = write!(line, " {name}={value}"));
        write_line(&line);
    }
}
