//! The report as one page that needs no other file, and runs no script.

mod figures;

use std::time::Duration;

use airlock_hocon::format_duration;
use serde_json::Value as Json;

use super::{CheckReport, ComponentReport, Report};

/// Users' text, safe in an element or a quoted attribute.
fn escape(text: &str) -> String {
    let entity = |c: char| {
        if "<>&\"'".contains(c) {
            format!("&#{};", c as u32)
        } else {
            c.into()
        }
    };
    airlock_text::redact(text).chars().map(entity).collect()
}

fn each<T>(items: impl IntoIterator<Item = T>, html: impl FnMut(T) -> String) -> String {
    items.into_iter().map(html).collect()
}

fn duration(milliseconds: u64) -> String {
    format_duration(Duration::from_millis(milliseconds))
}

fn count(number: u64) -> String {
    let digits = number.to_string();
    each(digits.char_indices(), |(index, digit)| {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            format!(",{digit}")
        } else {
            digit.into()
        }
    })
}

fn section(title: &str, body: &str) -> String {
    if body.is_empty() {
        String::new()
    } else {
        format!("<section><h2>{title}</h2>{body}</section>")
    }
}

/// `rows` are made of `<td>`s. A heading that starts with `#` is of numbers.
fn table(headings: &[&str], rows: impl IntoIterator<Item = String>) -> String {
    let body = each(rows, |row| format!("<tr>{row}</tr>"));
    let head = each(headings, |heading| {
        heading.strip_prefix('#').map_or_else(
            || format!("<th>{}</th>", escape(heading)),
            |name| format!("<th class=n>{name}</th>"),
        )
    });
    if body.is_empty() {
        body
    } else {
        format!("<div class=scroll><table><tr>{head}</tr>{body}</table></div>")
    }
}

impl Report {
    fn days_table(&self) -> String {
        let ran = self.days.iter().map(|day| {
            let status = day.status;
            let took = duration(day.total_duration_ms);
            format!("<td>{}</td><td><span class=\"badge {status}\">{status}</span></td><td class=n>{took}</td>", day.date)
        });
        let not_run = self
            .days_not_run
            .iter()
            .map(|date| format!("<td>{date}</td><td>not run</td><td></td>"));
        table(&["date", "status", "#took"], ran.chain(not_run))
    }

    /// The report as a web page.
    pub fn to_html(&self) -> String {
        let (name, status) = (escape(&self.pipeline), self.status);
        let facts = [
            ("date", Some(self.date.to_string())),
            (
                "started",
                Some(self.started_at.format("%F %T UTC").to_string()),
            ),
            ("took", Some(duration(self.total_duration_ms))),
            (
                "quality",
                self.quality_score.map(|score| format!("{score:.0}%")),
            ),
            ("version", self.version.clone()),
            ("environment", self.environment.clone()),
            ("tenant", self.tenant.clone()),
            ("run", Some(self.run_id.clone())),
        ];
        let facts = each(facts, |(name, value)| {
            each(value, |value| {
                format!("<div><dt>{name}</dt><dd>{}</dd></div>", escape(&value))
            })
        });
        let about = each(&self.description, |text| format!("<p>{}</p>", escape(text)));
        let sections = [
            each(self.errors(), |error| {
                format!("<pre class=error>{}</pre>", escape(&error))
            }),
            section("Days", &self.days_table()),
            section("Graph", &figures::graph(self)),
            section("Components", &self.components_table()),
            section("Timeline", &figures::timeline(self)),
            section("Quality checks", &self.checks_table()),
            section("Quality over past runs", &figures::trend(&self.history)),
            section("Contracts", &each(&self.components, contracts)),
        ];
        format!(
            "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
             <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\
             <title>{name}: {status}</title><style>{}</style>\
             <header><h1>{name} <span class=\"badge {status}\">{status}</span></h1>{about}<dl>{facts}</dl></header>{}</html>\n",
            include_str!("page.css"),
            sections.concat()
        )
    }

    fn components_table(&self) -> String {
        let row = |c: &ComponentReport| {
            let numbers = [
                c.rows_in,
                c.rows_out,
                c.rows_dropped,
                c.rows_quarantined,
                c.attempts as u64,
            ]
            .map(count);
            let numbers = each(
                numbers.into_iter().chain([duration(c.duration_ms)]),
                |number| format!("<td class=n>{number}</td>"),
            );
            let (name, module, note) = (
                escape(&c.name),
                escape(&c.module),
                escape(&Vec::from_iter(c.note.clone().into_iter().chain(c.place())).join("; ")),
            );
            format!(
                "<td>{name}</td><td><code>{module}</code></td><td><span class=\"badge {0}\">{0}</span></td>{numbers}<td class=note>{note}</td>",
                c.status
            )
        };
        table(
            &[
                "component",
                "module",
                "status",
                "#rows in",
                "#rows out",
                "#dropped",
                "#quarantined",
                "#attempts",
                "#time",
                "",
            ],
            self.components.iter().map(row),
        )
    }

    fn checks_table(&self) -> String {
        let checks = || {
            self.components.iter().flat_map(|component| {
                component
                    .checks
                    .iter()
                    .map(move |check| (escape(&component.name), check))
            })
        };
        let row = |(name, check): (String, &CheckReport)| {
            let (class, verdict) = match (check.passed, check.complete) {
                (false, _) => (
                    if check.on_fail == "fail" {
                        "failed"
                    } else {
                        "partial_success"
                    },
                    "failed",
                ),
                (true, true) => ("success", "passed"),
                (true, false) => ("skipped", "not decided"),
            };
            let (kind, demand, rows) = (
                &check.check_type,
                escape(&check.description),
                count(check.failed_rows),
            );
            format!(
                "<td>{name}</td><td><code>{kind}</code></td><td>{demand}</td><td>{}</td><td><span class=\"badge {class}\">{verdict}</span></td><td class=n>{rows}</td>",
                check.on_fail
            )
        };
        let failures = each(
            checks().filter(|(_, check)| !check.passed),
            |(name, check)| {
                let found = each(&check.found, |found| format!("<p>{}</p>", escape(found)));
                format!(
                    "<h3>{name}: {}</h3>{found}{}",
                    escape(&check.description),
                    objects(&check.samples)
                )
            },
        );
        table(
            &[
                "component",
                "check",
                "demands",
                "on_fail",
                "result",
                "#failed rows",
            ],
            checks().map(row),
        ) + &failures
    }
}

/// JSON objects as a table.
fn objects(rows: &[Json]) -> String {
    let columns: Vec<&str> = rows
        .first()
        .and_then(Json::as_object)
        .into_iter()
        .flat_map(|row| row.keys().map(String::as_str))
        .collect();
    let cell = |value: &Json| match value {
        Json::Null => "<td class=note>null</td>".into(),
        Json::String(text) => format!("<td>{}</td>", escape(text)),
        other => format!("<td>{}</td>", escape(&other.to_string())),
    };
    let headings: Vec<String> = columns
        .iter()
        .map(|name| format!("\u{200b}{name}"))
        .collect();
    table(
        &headings.iter().map(String::as_str).collect::<Vec<_>>(),
        rows.iter()
            .map(|row| each(&columns, |name| cell(&row[name]))),
    )
}

fn contracts(component: &ComponentReport) -> String {
    let parts = [
        ("input_schema", component.input_schema.as_ref()),
        ("output_schema", component.output_schema.as_ref()),
        ("columns", Some(&component.schema)),
    ];
    let parts = each(parts, |(title, fields)| {
        each(fields.and_then(Json::as_array), |fields| {
            format!("<div><h3>{title}</h3>{}</div>", objects(fields))
        })
    });
    let signed = each(&component.signer, |signer| {
        format!(", signed by {}", escape(signer))
    });
    let wasm = each(&component.digest, |digest| {
        format!("<p class=note><code>{digest}</code>{signed}</p>")
    });
    let wasm = wasm + &each(&component.functions, called);
    if parts.is_empty() {
        parts
    } else {
        format!(
            "<details><summary>{}</summary>{wasm}<div class=side>{parts}</div></details>",
            escape(&component.name)
        )
    }
}

fn called(function: &crate::FunctionReport) -> String {
    let signed = each(&function.signer, |signer| {
        format!(", signed by {}", escape(signer))
    });
    let digest = escape(function.digest.as_deref().unwrap_or_default());
    let name = escape(&function.name);
    format!("<p class=note>calls {name}: <code>{digest}</code>{signed}</p>")
}
