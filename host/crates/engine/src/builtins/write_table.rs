use std::sync::Arc;

use airlock_connectors::Staged;
use airlock_connectors::delta::{DELETE_FLAG, LoadType, TableTarget};
use airlock_dataflow::{Result, Rows};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Access, Located};
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::table_keys::locate;
use crate::plan::Request;
use crate::run::Site;
use crate::sql::Formula;
use crate::step::{Action, Promise, Sink};

struct WriteTable {
    target: TableTarget,
    delete_when: Option<Formula>,
    stored: SchemaRef,
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let found = locate(request, &mut keys, "output_table", Access::Write);
    let load_type = keys.optional("load_type", |value| value.choice(&LoadType::NAMED));
    let [partitions, merge_keys, zorder_by] =
        ["partition_columns", "merge_keys", "zorder_by"].map(|key| keys.optional(key, Located::strings));
    let delete_when = keys.optional("delete_when", Located::string);
    let (merge_schema, optimize) = (keys.flag("merge_schema", false), keys.flag("optimize", false));
    let change_feed = keys.optional("change_feed", Value::boolean);
    let description = keys.optional("description", Value::string).or_else(|| request.component.description.clone());
    let load_type = load_type.or(keys.value().get("load_type").is_none().then_some(LoadType::Overwrite))?;
    if load_type.is_keyed() && merge_keys.as_ref().is_none_or(Vec::is_empty) {
        request.faults.push(keys.value().fault(format!("`load_type: {}` needs `merge_keys`", load_type.name())));
    }
    for (key, value) in ["merge_keys", "delete_when"]
        .into_iter()
        .filter_map(|key| Some((key, keys.value().get(key)?)))
        .filter(|_| !load_type.is_keyed())
    {
        request.faults.push(value.fault(format!("`{key}` needs `load_type: merge` or `scd2`")));
    }
    let ((location, origin), schema) = (found?, request.only_input()?);
    let names = |columns: &[Located<String>]| {
        request.columns(schema, columns).map(|_| columns.iter().map(|column| column.value.clone()).collect::<Vec<_>>())
    };
    let [partition_names, merge_keys, zorder_by] =
        [&partitions, &merge_keys, &zorder_by].map(|columns| names(columns.as_deref().unwrap_or_default()));
    let mut target = TableTarget::new(location, load_type);
    (target.partition_columns, target.merge_keys, target.zorder_by) =
        (partitions.and(Some(partition_names?)), merge_keys?, zorder_by?);
    (target.merge_schema, target.change_feed, target.optimize, target.description) =
        (merge_schema, change_feed, optimize, description);
    let declared = request.component.input_schema.iter().flat_map(|contract| contract.value.fields.iter());
    target.required = declared.filter(|field| !field.is_nullable()).map(|field| field.name().clone()).collect();
    let condition = |sql: Located<String>| {
        request.keep(
            Formula::parse(&sql.value, schema, "source", request.workspace()).and_then(Formula::into_condition),
            &sql.origin,
        )
    };
    let delete_when = match delete_when {
        Some(sql) => Some(condition(sql)?),
        None => None,
    };
    let reserved = schema.fields().iter().find(|field| field.name().starts_with("_airlock_"));
    request.keep(
        reserved.map_or(Ok(()), |field| Err(format!("the column name `{}` is reserved; rename it", field.name()))),
        &origin,
    )?;
    let stored = request.keep(target.check(schema).await, &origin)?;
    Some(Action::Sink(Arc::new(WriteTable { target, delete_when, stored })))
}

#[async_trait::async_trait]
impl Sink for WriteTable {
    async fn stage(&self, mut rows: Rows, site: &Site) -> Result<Box<dyn Staged>> {
        if let Some(condition) = self.delete_when.clone() {
            let flag = Arc::new(Field::new(DELETE_FLAG, DataType::Boolean, true));
            let schema = Arc::new(Schema::new([&rows.schema().fields()[..], &[flag]].concat()));
            rows = rows.map_batches(&Arc::clone(&schema), move |batch, _| {
                Ok(RecordBatch::try_new(
                    Arc::clone(&schema),
                    [batch.columns(), &[condition.evaluate(&batch)?]].concat(),
                )?)
            });
        }
        let mut target = self.target.clone();
        let load = site.load();
        if load.starts_over {
            target.load_type = LoadType::Overwrite;
        }
        target.stage(rows, load.vanished.clone(), site.stamp(load.marks.clone()), site.workspace()).await
    }

    fn promise(&self) -> Option<Promise> {
        Some(Promise { location: self.target.location.clone(), schema: Some(Arc::clone(&self.stored)), format: None })
    }

    fn table(&self) -> Option<&TableTarget> {
        Some(&self.target)
    }
}
