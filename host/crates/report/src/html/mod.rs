//! The report as one page that needs no other file, and runs no script.
//!
//! The markup is all in `templates/`, which escapes every value. No value is marked as safe.

mod charts;
mod graph;
mod numbers;

use askama::Template;
use serde_json::Value as Json;

use self::charts::{Timeline, Trend};
use self::graph::Graph;
use self::numbers::{Count, Duration};
use crate::{CheckReport, ComponentReport, Report};

#[derive(Template)]
#[template(path = "page.html")]
struct Page<'a> {
    report: &'a Report,
    facts: Vec<Fact>,
    graph: Graph<'a>,
    timeline: Timeline<'a>,
    checks: Vec<CheckRow<'a>>,
    trend: Trend<'a>,
    contracts: Vec<Contracts<'a>>,
}

impl Report {
    /// The report as a web page.
    pub fn to_html(&self) -> String {
        // A secret could no longer be found once it is escaped.
        let report = &self.clone().redacted();
        let components = report.components.iter();
        let page = Page {
            report,
            facts: facts_of(report),
            graph: Graph::of(&report.components),
            timeline: Timeline::of(report),
            checks: components.clone().flat_map(CheckRow::all_of).collect(),
            trend: Trend::of(&report.history),
            contracts: components.filter_map(Contracts::of).collect(),
        };
        page.to_string()
    }
}

/// An entry of the page's header.
struct Fact {
    name: &'static str,
    value: String,
}

fn facts_of(report: &Report) -> Vec<Fact> {
    let started = report.started_at.format("%F %T UTC");
    let facts = [
        ("date", Some(report.date.to_string())),
        ("started", Some(started.to_string())),
        ("took", Some(Duration(report.total_duration_ms).to_string())),
        ("quality", report.quality_score.map(|s| format!("{s:.0}%"))),
        ("version", report.version.clone()),
        ("environment", report.environment.clone()),
        ("tenant", report.tenant.clone()),
        ("run", Some(report.run_id.clone())),
    ];
    let mut known = Vec::new();
    for (name, value) in facts {
        known.extend(value.map(|value| Fact { name, value }));
    }
    known
}

/// What a component committed or why it was skipped, and where it ran.
fn remarks(component: &ComponentReport) -> String {
    let remarks = component.note.clone().into_iter().chain(component.place());
    Vec::from_iter(remarks).join("; ")
}

/// `text`, in at most this many characters.
fn clipped(text: &str, characters: usize) -> String {
    if text.chars().count() <= characters {
        return text.to_owned();
    }
    text.chars().take(characters - 1).chain(['…']).collect()
}

struct CheckRow<'a> {
    component: &'a str,
    check: &'a CheckReport,
    samples: Cells<'a>,
}

impl<'a> CheckRow<'a> {
    fn all_of(component: &'a ComponentReport) -> impl Iterator<Item = Self> {
        component.checks.iter().map(|check| Self {
            component: &component.name,
            check,
            samples: Cells::of(&check.samples),
        })
    }

    fn verdict(&self) -> &'static str {
        match self.check {
            check if !check.passed => "failed",
            check if check.complete => "passed",
            _ => "not decided",
        }
    }

    /// The class of `page.css` that colours the verdict.
    fn tone(&self) -> &'static str {
        match self.check {
            check if !check.passed && check.on_fail == "fail" => "failed",
            check if !check.passed => "partial_success",
            check if check.complete => "success",
            _ => "skipped",
        }
    }
}

/// JSON objects as a table, with the first one's keys as its columns.
struct Cells<'a> {
    columns: Vec<&'a String>,
    /// None stands for null.
    rows: Vec<Vec<Option<String>>>,
}

impl<'a> Cells<'a> {
    fn of(objects: &'a [Json]) -> Self {
        let first = objects.first().and_then(Json::as_object);
        let columns = Vec::from_iter(first.into_iter().flat_map(|object| object.keys()));
        let mut rows = Vec::new();
        for object in objects {
            rows.push(columns.iter().map(|name| text_of(&object[name])).collect());
        }
        Self { columns, rows }
    }
}

fn text_of(value: &Json) -> Option<String> {
    match value {
        Json::Null => None,
        Json::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

struct Contracts<'a> {
    component: &'a ComponentReport,
    schemas: Vec<TitledSchema<'a>>,
}

struct TitledSchema<'a> {
    title: &'static str,
    fields: Cells<'a>,
}

impl<'a> Contracts<'a> {
    /// None if no schema of `component` is known.
    fn of(component: &'a ComponentReport) -> Option<Self> {
        let candidates = [
            ("input_schema", component.input_schema.as_ref()),
            ("output_schema", component.output_schema.as_ref()),
            ("columns", Some(&component.schema)),
        ];
        let mut schemas = Vec::new();
        for (title, schema) in candidates {
            if let Some(Json::Array(fields)) = schema {
                let fields = Cells::of(fields);
                schemas.push(TitledSchema { title, fields });
            }
        }
        (!schemas.is_empty()).then_some(Self { component, schemas })
    }
}

#[cfg(test)]
mod tests {
    use chrono::NaiveDate;
    use serde_json::json;

    use super::*;
    use crate::FunctionReport;

    const MARKUP: &str = "\"'><img src=x>";

    #[test]
    fn no_text_of_a_report_becomes_markup() {
        let text = Some(MARKUP.to_owned());
        let mut check = CheckReport::new(MARKUP, MARKUP, MARKUP);
        check.passed = false;
        check.found = text.clone();
        check.samples = vec![json!({MARKUP: MARKUP, "list": [MARKUP]})];
        let function = FunctionReport {
            name: MARKUP.into(),
            module: MARKUP.into(),
            digest: text.clone(),
            signer: text.clone(),
        };
        let mut report = Report::new(MARKUP, MARKUP.into(), NaiveDate::MIN);
        report.description = text.clone();
        report.tenant = text.clone();
        report.components.push(ComponentReport {
            name: MARKUP.into(),
            module: MARKUP.into(),
            // It depends on itself, as in a pipeline that was refused for that.
            depends_on: vec![MARKUP.into()],
            duration_ms: 1,
            error: text.clone(),
            note: text.clone(),
            digest: text.clone(),
            signer: text,
            schema: json!([{"name": MARKUP}]),
            checks: vec![check],
            functions: vec![function],
            ..ComponentReport::default()
        });
        let page = report.to_html();
        assert!(!page.contains("<img"));
        assert!(page.contains("<h1>&#34;&#39;&#62;&#60;img src=x&#62; "));
    }

    #[test]
    fn counts_have_commas() {
        let shown = [0, 999, 1_000, 12_034_005].map(|number| Count(number).to_string());
        assert_eq!(shown, ["0", "999", "1,000", "12,034,005"]);
    }
}
