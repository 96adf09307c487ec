//! Which input rows a step's rows depend on, for incremental loads. When in doubt, it says that it
//! cannot tell.

use std::collections::HashMap;
use std::sync::Arc;

use airlock_sql::Tracer;

use crate::{BoundQuery, Relation};

/// A column of one of a step's inputs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InputColumn {
    /// The input's place, from 0 for the main one.
    pub input: usize,
    /// The column's name there.
    pub name: String,
}

/// Which input rows a step's rows depend on.
#[derive(Clone, Default)]
pub enum Lineage {
    /// Any, for all that is known.
    #[default]
    Unknown,
    /// Some of the main input's, and all of any other input's.
    Rows(RowLineage),
    /// As a query's plan shows.
    Query(Arc<BoundQuery>),
}

/// How a step's rows come from those of its main input.
#[derive(Clone, Debug)]
pub struct RowLineage {
    /// Which of them one row depends on.
    pub scope: Scope,
    /// For each output column that merely repeats one of the main input, that one.
    pub carried: HashMap<String, String>,
}

/// Which rows of the main input one output row depends on.
#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    /// One.
    Row,
    /// Those that happen to share a batch.
    Batch,
    /// Those with the same values in these columns; with no columns, all.
    Key(Vec<String>),
    /// Like [`Self::Key`], and it only chooses among them, as a merge does from load to load.
    PickedByKey(Vec<String>),
}

impl Lineage {
    /// Columns of all `tracked` inputs such that the step's rows with some value in `column` depend
    /// only on their rows with that value; or why there are none.
    pub fn trace(&self, column: &str, tracked: &[bool]) -> Result<Vec<InputColumn>, String> {
        match self {
            Self::Unknown => Err("its rows may depend on any of its input".into()),
            Self::Rows(rows) => {
                let name = rows.trace(column, tracked)?.to_owned();
                Ok(vec![InputColumn { input: 0, name }])
            }
            Self::Query(query) => trace_query(query, column, tracked),
        }
    }

    /// Whether more rows in the `tracked` inputs only ever add rows, those that they give on their
    /// own.
    pub fn only_adds(&self, tracked: &[bool]) -> bool {
        match self {
            Self::Unknown => false,
            Self::Rows(rows) => rows.scope == Scope::Row && !has_tracked_side(tracked),
            Self::Query(query) => {
                let planned = &query.planned;
                !planned.drifts() && tracer(query, tracked).only_adds(&planned.optimized)
            }
        }
    }

    /// Whether the step only chooses among rows of one key.
    pub fn picks_rows(&self) -> bool {
        matches!(self, Self::Rows(rows) if matches!(rows.scope, Scope::PickedByKey(_)))
    }
}

fn has_tracked_side(tracked: &[bool]) -> bool {
    tracked.iter().skip(1).any(|is_tracked| *is_tracked)
}

impl RowLineage {
    fn trace(&self, column: &str, tracked: &[bool]) -> Result<&str, &'static str> {
        if has_tracked_side(tracked) {
            return Err("any row may depend on its side input");
        }
        match &self.scope {
            Scope::Key(keys) if keys.iter().all(|key| key != column) => {
                Err("it keeps state across keys")
            }
            Scope::PickedByKey(keys) if keys.iter().all(|key| key != column) => {
                Err("it deduplicates across keys")
            }
            _ => Ok(self.carried.get(column).ok_or("the column is computed")?),
        }
    }
}

fn tracer<'a>(query: &'a BoundQuery, tracked: &[bool]) -> Tracer<'a> {
    let followed = query
        .relations
        .iter()
        .filter_map(|(name, relation)| match relation {
            Relation::Input(input) if tracked[*input] => Some((name, *input)),
            _ => None,
        });
    Tracer(followed.collect())
}

fn trace_query(
    query: &BoundQuery,
    column: &str,
    tracked: &[bool],
) -> Result<Vec<InputColumn>, String> {
    let planned = &query.planned;
    if planned.drifts() {
        return Err("which rows it keeps depends on the time or on chance".into());
    }
    let schema = planned.optimized.schema().as_arrow();
    let index = schema.index_of(column).map_err(|error| error.to_string())?;
    let keys = tracer(query, tracked).keys(&planned.optimized, index)?;
    Ok(keys
        .into_iter()
        .map(|(input, name)| InputColumn { input, name })
        .collect())
}

#[cfg(test)]
mod tests {
    use airlock_dataflow::{Workspace, empty_source};
    use airlock_sql::Query;
    use arrow::datatypes::{DataType, Field, Schema};

    use super::*;

    /// A query on `a` and `b`, which both have the columns `k` and `v`.
    async fn query(sql: &str) -> Lineage {
        let fields = ["k", "v"].map(|name| Field::new(name, DataType::Int64, true));
        let source = empty_source(&Arc::new(Schema::new(fields.to_vec())));
        let tables = ["a", "b"].map(|name| (name.into(), Arc::clone(&source)));
        let workspace = Workspace::new(1 << 30, &std::env::temp_dir(), Default::default()).unwrap();
        let query = Query::parse(sql).unwrap();
        Lineage::Query(Arc::new(BoundQuery {
            planned: query.plan(&tables, &workspace).await.unwrap(),
            query,
            relations: vec![
                ("a".into(), Relation::Input(0)),
                ("b".into(), Relation::Input(1)),
            ],
        }))
    }

    /// As `input.column`, or else the reason.
    fn traced(lineage: &Lineage, column: &str, tracked: [bool; 2]) -> String {
        match lineage.trace(column, &tracked) {
            Ok(found) => {
                Vec::from_iter(found.iter().map(|c| format!("{}.{}", c.input, c.name))).join(" ")
            }
            Err(reason) => reason,
        }
    }

    #[tokio::test]
    async fn a_key_is_traced_through_a_query() {
        for (sql, wanted) in [
            ("SELECT k AS id FROM a WHERE v > 0", "0.k"),
            ("SELECT v AS id, sum(k) AS n FROM a GROUP BY v", "0.v"),
            ("SELECT a.k AS id FROM a JOIN b ON a.k = b.v", "0.k 1.v"),
            ("SELECT k AS id FROM a UNION ALL SELECT v FROM b", "0.k 1.v"),
            ("SELECT k + 1 AS id FROM a", "the column is computed"),
            ("SELECT max(k) AS id FROM a", "it aggregates across keys"),
            (
                "SELECT k AS id, rank() OVER (ORDER BY v) AS r FROM a",
                "a window function spans keys",
            ),
            (
                "SELECT a.k AS id FROM a JOIN b ON a.v = b.v",
                "it joins an incremental input on other columns",
            ),
            (
                "SELECT b.k AS id FROM a LEFT JOIN b ON a.k = b.k",
                "the column comes from the outer side of a join",
            ),
        ] {
            assert_eq!(
                traced(&query(sql).await, "id", [true, true]),
                wanted,
                "{sql}"
            );
        }
    }

    #[tokio::test]
    async fn a_query_only_adds_if_no_earlier_row_can_change() {
        let joined = query("SELECT a.k, b.v FROM a LEFT JOIN b ON a.k = b.k").await;
        assert!(joined.only_adds(&[true, false]));
        assert!(!joined.only_adds(&[false, true]));
        assert!(
            !query("SELECT DISTINCT k FROM a")
                .await
                .only_adds(&[true, false])
        );
        assert!(
            !query("SELECT k FROM a WHERE random() < 0.5")
                .await
                .only_adds(&[true, false])
        );
    }

    #[test]
    fn a_keyed_guest_is_traced_only_by_its_carried_keys() {
        let lineage = Lineage::Rows(RowLineage {
            scope: Scope::Key(vec!["user".into(), "made".into()]),
            carried: ["user", "page"]
                .map(|name| (name.into(), name.into()))
                .into(),
        });
        assert_eq!(traced(&lineage, "user", [true, false]), "0.user");
        assert_eq!(
            traced(&lineage, "page", [true, false]),
            "it keeps state across keys"
        );
        assert_eq!(
            traced(&lineage, "made", [true, false]),
            "the column is computed"
        );
        assert_eq!(
            traced(&lineage, "user", [true, true]),
            "any row may depend on its side input"
        );
        assert!(!lineage.only_adds(&[true, false]));
    }
}
