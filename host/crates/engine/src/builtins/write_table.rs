use std::sync::Arc;

use airlock_connectors::load::{LoadType, TableTarget};
use airlock_connectors::{SharedWrite, Staged};
use airlock_dataflow::{Result, Rows};
use airlock_hocon::{Keys, Value};
use airlock_pipeline::{Access, Located};
use arrow::datatypes::SchemaRef;

use super::load_keys::{Loading, input_columns};
use super::table_keys::{Place, locate};
use crate::plan::Request;
use crate::run::Site;
use crate::step::{Action, Promise, Sink};

struct WriteTable {
    place: Place,
    target: TableTarget,
    loading: Loading,
    stored: SchemaRef,
}

pub(super) async fn plan(request: &Request<'_>, mut keys: Keys<'_>) -> Option<Action> {
    let (found, loading) = (
        locate(request, &mut keys, "output_table", Access::Write),
        Loading::read(request, &mut keys),
    );
    let (zorder_by, optimize) = (
        keys.optional("zorder_by", Located::strings),
        keys.flag("optimize", false),
    );
    let change_feed = keys.optional("change_feed", Value::boolean);
    let description = keys
        .optional("description", Value::string)
        .or_else(|| request.component.description.clone());
    let (zorder_by, (place, origin), loading) = (
        input_columns(request, zorder_by.as_deref()),
        found?,
        loading?,
    );
    let mut target = TableTarget::new(place.location.clone(), loading.load_type);
    (
        target.partition_columns,
        target.merge_keys,
        target.merge_schema,
    ) = (
        loading.partition_columns.clone(),
        loading.merge_keys.clone(),
        loading.merge_schema,
    );
    (
        target.zorder_by,
        target.change_feed,
        target.optimize,
        target.description,
    ) = (zorder_by?, change_feed, optimize, description);
    let declared = request
        .component
        .input_schema
        .iter()
        .flat_map(|contract| contract.value.fields.iter());
    target.required = declared
        .filter(|field| !field.is_nullable())
        .map(|field| field.name().clone())
        .collect();
    let schema = request.only_input()?;
    let stored = match &place.iceberg {
        Some((catalog, name)) => {
            for (key, value) in ["change_feed", "optimize", "zorder_by"]
                .into_iter()
                .filter_map(|key| Some((key, keys.value().get(key)?)))
            {
                request
                    .faults
                    .push(value.fault(format!("`{key}` is for Delta tables")));
            }
            if let Some(path) = keys.optional("location", Located::string) {
                (target.location, target.has_stated_location) =
                    (request.locate(&path, Access::Write)?, true);
            }
            catalog.check(name, &target, schema).await
        }
        None => target.check(schema).await,
    };
    Some(Action::Sink(Arc::new(WriteTable {
        stored: request.keep(stored, &origin)?,
        place,
        target,
        loading,
    })))
}

impl WriteTable {
    fn target_in(&self, site: &Site) -> TableTarget {
        let mut target = self.target.clone();
        if site.load().starts_over {
            target.load_type = LoadType::Overwrite;
        }
        target
    }
}

#[async_trait::async_trait]
impl Sink for WriteTable {
    async fn stage(&self, rows: Rows, site: &Site) -> Result<Box<dyn Staged>> {
        let (rows, load, target) = (
            self.loading.flagged(rows),
            site.load(),
            self.target_in(site),
        );
        let stamp = site.stamp(load.marks.clone());
        match &self.place.iceberg {
            Some((catalog, name)) => {
                catalog
                    .stage(name, &target, rows, stamp, site.workspace())
                    .await
            }
            None => {
                target
                    .stage(rows, load.vanished.clone(), stamp, site.workspace())
                    .await
            }
        }
    }

    fn why_not_shared(&self) -> Option<&'static str> {
        let merges = self
            .target
            .load_type
            .is_keyed()
            .then_some("a merge has one writer");
        merges.or(self
            .place
            .iceberg
            .as_ref()
            .map(|_| "an Iceberg table has one writer"))
    }

    async fn share(&self, site: &Site) -> Result<Box<dyn SharedWrite>> {
        self.target_in(site)
            .share(
                site.schema(),
                site.stamp(site.load().marks.clone()),
                site.workspace(),
            )
            .await
    }

    async fn write_share(
        &self,
        within: Option<&std::path::Path>,
        rows: Rows,
        site: &Site,
    ) -> Result<serde_json::Value> {
        self.target
            .write_share(within, rows, site.workspace())
            .await
    }

    fn promise(&self) -> Option<Promise> {
        Some(Promise {
            location: self.place.location.clone(),
            schema: Some(Arc::clone(&self.stored)),
            format: None,
        })
    }

    fn table(&self) -> Option<&TableTarget> {
        self.place.iceberg.is_none().then_some(&self.target)
    }

    fn appends(&self) -> bool {
        self.target.load_type == LoadType::Append
    }
}
