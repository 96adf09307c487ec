//! The client's side: checks on whole tables, whose rows no one executor has seen.

use std::collections::BTreeMap;
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Pushdown, Result, Spool, quote_name};
use airlock_project::ComponentId;
use futures::future::BoxFuture;

use super::Dispatcher;
use crate::checks::{Finding, TableRule, orphan_query, unmatched};
use crate::stage::{Parts, StageExecution};

impl Dispatcher {
    /// Concludes a component's checks, by what each has `kept` on the executors.
    pub(super) fn conclude_checks<'a>(
        &'a self,
        stage: &'a Arc<StageExecution>,
        id: ComponentId,
        kept: BTreeMap<usize, Parts>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let checks = &stage.plan().node(id).checks;
            let account = stage.account(id);
            let count = account.update(|report| report.rows_out);
            let mut findings = Vec::new();
            for (place, parts) in kept {
                if let Some(rule) = checks.table_rule(place) {
                    let finding = self.judge(stage, rule, parts, count).await?;
                    findings.extend(finding.map(|finding| (place, finding)));
                }
            }
            checks.conclude(findings, account)
        })
    }

    /// The executors find the rows at fault, and only those come here.
    async fn judge(
        &self,
        stage: &Arc<StageExecution>,
        rule: &TableRule,
        kept: Parts,
        count: u64,
    ) -> Result<Option<Finding>> {
        let suspects = match rule {
            TableRule::Relationship { column, to, field } => {
                let theirs = match to {
                    Some(other) => {
                        self.parts_of(stage, *other, Some(vec![field.clone()]))
                            .await?
                    }
                    None => kept.clone(),
                };
                let tables = vec![("ours", kept), ("theirs", theirs)];
                let orphans = self
                    .own_query(stage, &orphan_query(column, field), tables)
                    .await?;
                return unmatched(orphans.rows()).await;
            }
            TableRule::Unique(columns) => {
                self.own_query(stage, &repeat_query(columns), vec![("ours", kept)])
                    .await?
            }
            TableRule::RowCount { .. } | TableRule::Recency { .. } => {
                Spool::of(kept.open(&Pushdown::default()), &stage.workspace).await?
            }
        };
        rule.judge(suspects, count, None, &stage.workspace).await
    }
}

/// A query for all the rows of `ours` whose `columns` another row has too.
fn repeat_query(columns: &[String]) -> String {
    let listed = Vec::from_iter(columns.iter().map(|column| quote_name(column))).join(", ");
    let counted =
        format!("SELECT *, count(*) OVER (PARTITION BY {listed}) AS _airlock_count FROM ours");
    format!("SELECT {listed} FROM ({counted}) WHERE _airlock_count > 1")
}
