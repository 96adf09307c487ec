//! The keys that say how rows are loaded, into a table or into a database.

use std::sync::Arc;

use airlock_connectors::load::{DELETE_FLAG, LoadType};
use airlock_dataflow::Rows;
use airlock_hocon::Keys;
use airlock_pipeline::Located;
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};

use airlock_sql::Formula;
use airlock_step::Request;

#[derive(Clone)]
pub(crate) struct Loading {
    pub(crate) load_type: LoadType,
    pub(crate) partition_columns: Option<Vec<String>>,
    pub(crate) merge_keys: Vec<String>,
    pub(crate) merge_schema: bool,
    delete_when: Option<Formula>,
}

/// The names of `columns`, if the input has them all.
pub(crate) fn input_columns(
    request: &Request<'_>,
    columns: Option<&[Located<String>]>,
) -> Option<Vec<String>> {
    let columns = columns.unwrap_or_default();
    request.columns(&request.inputs()?.first()?.schema, columns)?;
    Some(columns.iter().map(|column| column.value.clone()).collect())
}

impl Loading {
    pub(crate) fn read(request: &Request<'_>, keys: &mut Keys<'_>) -> Option<Self> {
        let load_type = keys.optional("load_type", |value| value.choice(&LoadType::NAMED));
        let [partitions, merge_keys] =
            ["partition_columns", "merge_keys"].map(|key| keys.optional(key, Located::strings));
        let delete_when = keys.optional("delete_when", Located::string);
        let merge_schema = keys.flag("merge_schema", false);
        let load_type = load_type.or(keys
            .value()
            .get("load_type")
            .is_none()
            .then_some(LoadType::Overwrite))?;
        if load_type.is_keyed() && merge_keys.as_ref().is_none_or(Vec::is_empty) {
            request.faults.push(keys.value().fault(format!(
                "`load_type: {}` needs `merge_keys`",
                load_type.name()
            )));
        }
        let for_keyed = ["merge_keys", "delete_when"]
            .into_iter()
            .filter_map(|key| Some((key, keys.value().get(key)?)));
        for (key, value) in for_keyed.filter(|_| !load_type.is_keyed()) {
            request
                .faults
                .push(value.fault(format!("`{key}` needs `load_type: merge` or `scd2`")));
        }
        let schema = request.only_input()?;
        let [partition_names, merge_keys] =
            [&partitions, &merge_keys].map(|columns| input_columns(request, columns.as_deref()));
        if let Some(field) = schema
            .fields()
            .iter()
            .find(|field| field.name().starts_with("_airlock_"))
        {
            return request.refuse(keys.value().fault(format!(
                "the column name `{}` is reserved; rename it",
                field.name()
            )));
        }
        if load_type.is_keyed()
            && delete_when.is_none()
            && schema.fields().find("_change_type").is_some()
        {
            tracing::warn!(
                "{}: its input is a change feed, whose deleted rows and old versions of rows would be merged as new ones; \
                 to apply the changes, set `incremental: true` on the source instead of `changes`",
                request.component.name.value
            );
        }
        let condition = |sql: &str| {
            Formula::parse_in(sql, schema, "source", request.workspace(), &request.sql)
                .and_then(Formula::into_condition)
        };
        let delete_when = match delete_when {
            Some(sql) => Some(request.keep(condition(&sql.value), &sql.origin)?),
            None => None,
        };
        Some(Self {
            load_type,
            partition_columns: partitions.and(Some(partition_names?)),
            merge_keys: merge_keys?,
            merge_schema,
            delete_when,
        })
    }

    /// `rows`, with [`DELETE_FLAG`] if there is a `delete_when`.
    pub(crate) fn flagged(&self, rows: Rows) -> Rows {
        let Some(condition) = self.delete_when.clone() else {
            return rows;
        };
        let flag = Arc::new(Field::new(DELETE_FLAG, DataType::Boolean, true));
        let schema = Arc::new(Schema::new([&rows.schema().fields()[..], &[flag]].concat()));
        rows.map_batches(&Arc::clone(&schema), move |batch, _| {
            Ok(RecordBatch::try_new(
                Arc::clone(&schema),
                [batch.columns(), &[condition.evaluate(&batch)?]].concat(),
            )?)
        })
    }
}
