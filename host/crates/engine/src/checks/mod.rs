//! Quality checks, made in the same pass as the data. Adding one takes an entry in `row::RULES` or `table::RULES`.

mod pass;
mod row;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_dataflow::{Result, Rows};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Component, Located};
use arrow::datatypes::{DataType, SchemaRef};

use self::table::TableRule;
use crate::CheckReport;
use crate::cluster::{Dispatcher, Parts};
use crate::plan::Request;
use crate::run::Site;
use airlock_sql::Formula;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum OnFail {
    Warn,
    Drop,
    Quarantine,
    Fail,
}

const ON_FAIL: [(&str, OnFail); 4] = [
    ("warn", OnFail::Warn),
    ("drop", OnFail::Drop),
    ("quarantine", OnFail::Quarantine),
    ("fail", OnFail::Fail),
];

enum Rule {
    /// A row fails where this is false; null passes.
    Row(Formula),
    Table(TableRule),
}

struct Check {
    name: &'static str,
    /// What it demands.
    description: String,
    on_fail: OnFail,
    rule: Rule,
}

/// Reads one check against a schema.
struct Reader<'a, 'b> {
    keys: Keys<'b>,
    request: &'a Request<'a>,
    schema: &'a SchemaRef,
}

/// A check's type, and how it is read into what it demands and its rule.
type Entry = (
    &'static str,
    fn(&mut Reader<'_, '_>) -> Option<(String, Rule)>,
);

impl Reader<'_, '_> {
    fn column(&mut self) -> Option<(String, DataType)> {
        let column = self.keys.required("column", Located::string)?;
        let index = self.request.column(self.schema, &column)?;
        Some((
            column.value,
            airlock_contract::canonical(self.schema.field(index).data_type()),
        ))
    }

    /// `column` or `columns`.
    fn columns(&mut self) -> Option<Vec<String>> {
        let several = self
            .keys
            .optional("columns", Located::strings)
            .filter(|columns| !columns.is_empty());
        let lone = if several.is_some() {
            self.keys.optional("column", Located::string)
        } else {
            Some(self.keys.required("column", Located::string)?)
        };
        let columns: Vec<_> = lone
            .into_iter()
            .chain(several.unwrap_or_default())
            .collect();
        self.request
            .columns(self.schema, &columns)
            .map(|_| columns.into_iter().map(|column| column.value).collect())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Checks(Arc<Vec<Check>>);

/// The views that a component's checks look rows up in.
pub(crate) fn referenced_views(component: &Component) -> Vec<Located<String>> {
    component
        .quality_checks
        .iter()
        .filter_map(|check| Located::string(check.get("to")?).ok())
        .collect()
}

impl Checks {
    pub(crate) fn read(request: &Request<'_>, schema: &SchemaRef) -> Self {
        let rules: Vec<(&str, Entry)> = row::RULES
            .iter()
            .chain(&table::RULES)
            .map(|entry| (entry.0, *entry))
            .collect();
        let check = |value: &Value| {
            let mut reader = Reader {
                keys: Keys::new(value, "a quality check", request.faults),
                request,
                schema,
            };
            let on_fail = reader
                .keys
                .optional("on_fail", |value| value.choice(&ON_FAIL))
                .unwrap_or(OnFail::Fail);
            let stated = reader.keys.optional("description", Value::string);
            let Some((name, read)) = reader.keys.required("type", |value| value.choice(&rules))
            else {
                reader.keys.allow_others();
                return None;
            };
            reader.keys.call_it(format!("the check `{name}`"));
            let (description, rule) = read(&mut reader)?;
            if matches!(
                (&rule, on_fail),
                (Rule::Table(_), OnFail::Drop | OnFail::Quarantine)
            ) {
                return request.refuse(value.fault(format!(
                    "`{name}` judges the whole table, so its `on_fail` is fail or warn"
                )));
            }
            Some(Check {
                name,
                description: stated.unwrap_or(description),
                on_fail,
                rule,
            })
        };
        Self(Arc::new(
            request
                .component
                .quality_checks
                .iter()
                .filter_map(check)
                .collect(),
        ))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn quarantines(&self) -> bool {
        self.0
            .iter()
            .any(|check| check.on_fail == OnFail::Quarantine)
    }

    /// The columns that they need; none stands for all.
    pub(crate) fn columns(&self) -> Option<Vec<String>> {
        let needed = |check: &Check| match &check.rule {
            Rule::Row(formula) => formula
                .reads
                .fields()
                .iter()
                .map(|field| field.name().clone())
                .collect(),
            Rule::Table(rule) => rule.columns(),
        };
        (!self.quarantines()).then(|| self.0.iter().flat_map(needed).collect())
    }

    pub(crate) fn blank_reports(&self) -> Vec<CheckReport> {
        let report = |check: &Check| {
            CheckReport::new(
                check.name,
                &airlock_text::redact(&check.description),
                ON_FAIL[check.on_fail as usize].0,
            )
        };
        self.0.iter().map(report).collect()
    }

    /// Judges whole tables by what each check `kept` on the executors, which narrow that down to the rows at fault.
    pub(crate) async fn conclude_elsewhere(
        &self,
        kept: BTreeMap<usize, Parts>,
        site: &Site,
        cluster: &Dispatcher,
    ) -> Result<()> {
        let mut findings = Vec::new();
        for (number, parts) in kept {
            if let Some(Rule::Table(rule)) = self.0.get(number).map(|check| &check.rule) {
                findings.push((
                    number,
                    rule.judge_elsewhere(
                        parts,
                        site.update(|report| report.rows_out),
                        site,
                        cluster,
                    )
                    .await?,
                ));
            }
        }
        pass::conclude(self, findings, site)
    }

    /// The rows that stay. They end only once the checks on the whole table have passed.
    pub(crate) fn apply(&self, rows: Rows, site: &Site) -> Rows {
        if self.is_empty() {
            rows
        } else {
            pass::run(self.clone(), rows, site.clone())
        }
    }
}
