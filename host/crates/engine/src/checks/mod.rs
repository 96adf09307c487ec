//! Quality checks, made in the same pass as the data. Adding one takes an entry in `row::RULES` or
//! `table::RULES`.

mod judge;
mod pass;
mod row;
mod table;

use std::sync::Arc;

use airlock_dataflow::{Failure, FailureKind, Pushdown, Result, Rows};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::Located;
use airlock_project::ComponentId;
use airlock_report::CheckReport;
use airlock_sql::Formula;
use airlock_step::Request;
use airlock_text::{counted, redact};
use arrow::datatypes::{DataType, SchemaRef};

pub(crate) use self::judge::{Finding, orphan_query, unmatched};
pub(crate) use self::table::TableRule;
use crate::account::Account;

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

impl Check {
    fn failure(&self, found: &str) -> Failure {
        let message = format!(
            "the check `{}` failed ({}): {found}",
            self.name, self.description
        );
        Failure::new(message).of_kind(FailureKind::Check)
    }

    fn columns(&self) -> Vec<String> {
        match &self.rule {
            Rule::Row(formula) => formula
                .reads
                .fields()
                .iter()
                .map(|field| field.name().clone())
                .collect(),
            Rule::Table(rule) => rule.columns(),
        }
    }

    fn lookup(&self) -> Option<Lookup> {
        let Rule::Table(TableRule::Relationship {
            to: Some(to),
            field,
            ..
        }) = &self.rule
        else {
            return None;
        };
        Some(Lookup {
            component: *to,
            column: field.clone(),
        })
    }
}

/// Another component, that a check names.
pub(crate) struct Referenced {
    pub(crate) id: ComponentId,
    /// Its view's name and its own.
    pub(crate) names: [String; 2],
    /// None after a fault of its own.
    pub(crate) schema: Option<SchemaRef>,
}

/// A column of another component, in which a check looks values up.
pub(crate) struct Lookup {
    pub(crate) component: ComponentId,
    pub(crate) column: String,
}

/// Reads one check against a schema.
struct Reader<'a, 'b> {
    keys: Keys<'b>,
    request: &'a Request<'a>,
    schema: &'a SchemaRef,
    referenced: &'a [Referenced],
}

/// A check's type, and how it is read into what it demands and its rule.
type Entry = (
    &'static str,
    fn(&mut Reader<'_, '_>) -> Option<(String, Rule)>,
);

impl Reader<'_, '_> {
    fn check(mut self) -> Option<Check> {
        let on_fail = self
            .keys
            .optional("on_fail", |value| value.choice(&ON_FAIL));
        let on_fail = on_fail.unwrap_or(OnFail::Fail);
        let stated = self.keys.optional("description", Value::string);
        let entries = row::RULES.iter().chain(&table::RULES);
        let types: Vec<(&str, Entry)> = entries.map(|entry| (entry.0, *entry)).collect();
        let Some((name, read)) = self.keys.required("type", |value| value.choice(&types)) else {
            self.keys.allow_others();
            return None;
        };
        self.keys.call_it(format!("the check `{name}`"));
        let (description, rule) = read(&mut self)?;
        if matches!(rule, Rule::Table(_)) && matches!(on_fail, OnFail::Drop | OnFail::Quarantine) {
            let message =
                format!("`{name}` checks the whole table, so its `on_fail` must be fail or warn");
            return self.request.refuse(self.keys.value().fault(message));
        }
        Some(Check {
            name,
            description: stated.unwrap_or(description),
            on_fail,
            rule,
        })
    }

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

/// A component's checks. Each is known by its place among them.
#[derive(Clone, Default)]
pub(crate) struct Checks(Arc<Vec<Check>>);

impl Checks {
    pub(crate) fn read(
        request: &Request<'_>,
        schema: &SchemaRef,
        referenced: &[Referenced],
    ) -> Self {
        let mut checks = Vec::new();
        for value in &request.component.quality_checks {
            let keys = Keys::new(value, "a quality check", request.faults);
            checks.extend(
                Reader {
                    keys,
                    request,
                    schema,
                    referenced,
                }
                .check(),
            );
        }
        Self(Arc::new(checks))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn quarantines(&self) -> bool {
        self.0
            .iter()
            .any(|check| check.on_fail == OnFail::Quarantine)
    }

    /// Their types.
    pub(crate) fn names(&self) -> Vec<&'static str> {
        self.0.iter().map(|check| check.name).collect()
    }

    pub(crate) fn lookups(&self) -> Vec<Lookup> {
        self.0.iter().filter_map(Check::lookup).collect()
    }

    /// The rule of the check at `place`, if that judges the whole table.
    pub(crate) fn table_rule(&self, place: usize) -> Option<&TableRule> {
        match &self.0.get(place)?.rule {
            Rule::Table(rule) => Some(rule),
            Rule::Row(_) => None,
        }
    }

    pub(crate) fn judges_single_rows(&self) -> bool {
        let mut checks = self.0.iter();
        checks.any(|check| matches!(check.rule, Rule::Row(_)))
    }

    /// `pushdown`, with the columns of `schema` that they need. A row goes to quarantine whole.
    pub(crate) fn with_their_columns(&self, pushdown: Pushdown, schema: &SchemaRef) -> Pushdown {
        if self.quarantines() {
            return pushdown.with_columns(schema.fields().iter().map(|field| field.name()));
        }
        pushdown.with_columns(self.0.iter().flat_map(Check::columns))
    }

    pub(crate) fn blank_reports(&self) -> Vec<CheckReport> {
        let reports = self.0.iter().map(|check| {
            let (on_fail, _) = ON_FAIL[check.on_fail as usize];
            CheckReport::new(check.name, &redact(&check.description), on_fail)
        });
        reports.collect()
    }

    /// The rows that stay. They end only once the checks on the whole table have passed.
    ///
    /// `lookups` has the rows of each of [`Self::lookups`]. It is none where `rows` are only a part
    /// of the table: what those checks have kept is then left in `account`, unjudged.
    pub(crate) fn apply(
        &self,
        rows: Rows,
        lookups: Option<Vec<Rows>>,
        account: &Arc<Account>,
    ) -> Rows {
        pass::run(self.clone(), rows, lookups, Arc::clone(account))
    }

    /// Notes the `findings` of the checks on the whole table, by place. Then fails, or warns, for
    /// each check that did not pass.
    pub(crate) fn conclude(
        &self,
        findings: Vec<(usize, Finding)>,
        account: &Account,
    ) -> Result<()> {
        let reports = account.update(|report| {
            for (place, finding) in findings {
                let check = &mut report.checks[place];
                check.passed = false;
                check.failed_rows = finding.rows;
                check.found = Some(redact(&finding.found));
                check.samples = finding.samples.iter().map(pass::sample).collect();
            }
            for check in &mut report.checks {
                check.complete = true;
            }
            report.checks.clone()
        });
        for (check, report) in self
            .0
            .iter()
            .zip(reports)
            .filter(|(_, report)| !report.passed)
        {
            let rows = format!(
                "{}, on_fail: {}",
                counted(report.failed_rows, "row"),
                report.on_fail
            );
            let failure = check.failure(&report.found.unwrap_or(rows));
            if check.on_fail == OnFail::Fail {
                return Err(failure);
            }
            tracing::warn!("{}: {failure}", account.name);
        }
        Ok(())
    }
}
