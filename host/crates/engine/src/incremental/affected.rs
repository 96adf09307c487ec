//! The keys that changes touch, and the rows that have them.

use std::sync::Arc;

use airlock_contract::{Enforcer, canonical};
use airlock_dataflow::{
    BatchSource, Failure, Operator, PhysicalPlan, Pushdown, Result, Rows, Spool, SpoolWriter,
    Workspace, quote_name, source_of, table_of,
};
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, ident, lit};
use futures::TryStreamExt;

use super::design::Key;

/// The keys of the changes that have been read so far, with repeats.
pub(super) struct Touched {
    /// The target's names and types.
    schema: SchemaRef,
    keys: SpoolWriter,
    workspace: Workspace,
}

impl Touched {
    /// For these `keys` among the columns that are `written`.
    pub(super) fn new(keys: &[Key], written: &Schema, workspace: &Workspace) -> Result<Self> {
        let mut fields = Vec::new();
        for key in keys {
            let data_type = canonical(written.field_with_name(&key.column)?.data_type());
            fields.push(Field::new(&key.column, data_type, true));
        }
        let schema = Arc::new(Schema::new(fields));
        Ok(Self {
            keys: SpoolWriter::new(&schema, workspace),
            schema,
            workspace: workspace.clone(),
        })
    }

    /// Adds the keys that `changes` has in `columns`.
    pub(super) async fn add(
        &mut self,
        changes: &dyn BatchSource,
        columns: &[String],
    ) -> Result<()> {
        let mut changes =
            changes.read(&Pushdown::of_columns(columns), self.workspace.parallelism());
        while let Some(batch) = changes.try_next().await? {
            let mut keys = Vec::new();
            for (column, field) in columns.iter().zip(self.schema.fields()) {
                let values = batch.column(batch.schema().index_of(column)?);
                // A key that the target's type cannot hold is in no row of it, and may become null.
                keys.push(arrow::compute::cast(values, field.data_type())?);
            }
            self.keys
                .push(RecordBatch::try_new(Arc::clone(&self.schema), keys)?)
                .await?;
        }
        Ok(())
    }

    pub(super) async fn finish(self) -> Result<Affected> {
        let workspace = self.workspace;
        let distinct = query(&self.keys.finish()?, "SELECT DISTINCT * FROM k", &workspace).await?;
        let keys = Spool::of(distinct, &workspace).await?;
        let mut ranges = Vec::new();
        for field in self.schema.fields() {
            ranges.push(range(&keys, field, &workspace).await?);
        }
        Ok(Affected {
            keys,
            ranges,
            workspace,
        })
    }
}

/// Runs `sql` on `keys`, which it calls `k`.
async fn query(keys: &Spool, sql: &str, workspace: &Workspace) -> Result<Rows> {
    let tables = [("k", table_of(Arc::new(keys.clone())))];
    workspace
        .query(workspace.lean_session()?, &tables, sql)
        .await
}

/// The least and the greatest value of one key.
struct Range {
    least: ScalarValue,
    most: ScalarValue,
}

/// None if the key has a null, or if a Delta log's statistics of its type are not exact.
async fn range(keys: &Spool, key: &Field, workspace: &Workspace) -> Result<Option<Range>> {
    let data_type = key.data_type();
    if !data_type.is_integer() && !matches!(data_type, DataType::Date32 | DataType::Utf8) {
        return Ok(None);
    }
    let key = quote_name(key.name());
    let sql = format!(
        "SELECT min({key}), max({key}) FROM k HAVING count({key}) = count(*) AND count(*) > 0"
    );
    let batches = query(keys, &sql, workspace).await?.collect().await?;
    let Some(row) = batches.iter().find(|batch| batch.num_rows() > 0) else {
        return Ok(None);
    };
    Ok(Some(Range {
        least: ScalarValue::try_from_array(row.column(0), 0)?,
        most: ScalarValue::try_from_array(row.column(1), 0)?,
    }))
}

/// The keys that are computed again.
pub(super) struct Affected {
    /// Each once.
    pub(super) keys: Spool,
    /// One for each of their columns.
    ranges: Vec<Option<Range>>,
    workspace: Workspace,
}

impl Affected {
    /// Those rows of `source` that have one of the keys in `columns`.
    pub(super) fn rows_of(
        &self,
        source: Arc<dyn BatchSource>,
        columns: Vec<String>,
    ) -> Arc<dyn BatchSource> {
        let mut bounds = Vec::new();
        for (column, range) in columns.iter().zip(&self.ranges) {
            if let Some(Range { least, most }) = range {
                bounds.push(ident(column).between(lit(least.clone()), lit(most.clone())));
            }
        }
        Arc::new(AffectedRows {
            source,
            columns,
            bounds,
            keys: self.keys.clone(),
            workspace: self.workspace.clone(),
        })
    }
}

struct AffectedRows {
    source: Arc<dyn BatchSource>,
    columns: Vec<String>,
    /// Conditions that all the keys meet, by which files are passed over.
    bounds: Vec<Expr>,
    keys: Spool,
    workspace: Workspace,
}

impl BatchSource for AffectedRows {
    fn schema(&self) -> SchemaRef {
        self.source.schema()
    }

    fn open(&self, pushdown: &Pushdown) -> Rows {
        let wanted = Pushdown {
            columns: pushdown.columns.clone(),
            filters: self.bounds.clone(),
        };
        let rows = self.source.read(
            &wanted.with_columns(&self.columns),
            self.workspace.parallelism(),
        );
        semi_join(rows, &self.columns, &self.keys, &self.workspace)
    }

    fn size(&self) -> Option<u64> {
        self.keys.size()
    }
}

/// Those rows of `plan` that have one of the `keys`, in the columns of the same names.
pub(super) fn only_keys(plan: PhysicalPlan, keys: &Spool, workspace: &Workspace) -> PhysicalPlan {
    let columns: Vec<String> = keys
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let keys = keys.clone();
    let workspace = workspace.clone();
    let operator = Operator::new("AffectedKeysExec", columns.join(", "), &plan.schema());
    operator.on_stream(plan, move |rows| {
        Ok(semi_join(rows, &columns, &keys, &workspace))
    })
}

fn semi_join(rows: Rows, columns: &[String], keys: &Spool, workspace: &Workspace) -> Rows {
    let mut conditions = Vec::new();
    for (column, key) in columns.iter().zip(keys.schema().fields()) {
        conditions.push(format!(
            "(r.{} IS NOT DISTINCT FROM k.{})",
            quote_name(column),
            quote_name(key.name())
        ));
    }
    let sql = format!(
        "SELECT r.* FROM k RIGHT SEMI JOIN r ON {}",
        conditions.join(" AND ")
    );
    let schema = Arc::clone(rows.schema());
    let enforcer = Enforcer::new(Arc::clone(&schema), workspace.zone());
    let tables = [
        ("r", table_of(source_of(rows))),
        ("k", table_of(Arc::new(keys.clone()))),
    ];
    let workspace = workspace.clone();
    Rows::deferred(&schema, async move {
        let joined = workspace.query(workspace.session()?, &tables, &sql).await?;
        Ok(joined.enforce(enforcer, Failure::new))
    })
}
