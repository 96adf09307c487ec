//! Staging rows, and committing them. As for Delta, each attempt works from the newest version, and
//! is thrown away if another writer gets there first.

use std::collections::HashSet;
use std::sync::Arc;

use airlock_connectors::delta::Stamp;
use airlock_connectors::files::rows_by_key;
use airlock_connectors::load::{
    LoadType, MergeSource, Outcome, TableTarget, Vanished, columns_of, unstorable,
};
use airlock_connectors::{Staged, until_committed};
use airlock_contract::Enforcer;
use airlock_dataflow::{
    BatchSource, Cause, Context, Failure, Pushdown, Result, Rows, Spool, Workspace, table_of,
};
use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use futures::TryStreamExt;
use iceberg::TableIdent;
use iceberg::spec::{MAIN_BRANCH, TableMetadata, TableMetadataBuilder, Transform};
use parking_lot::Mutex;

use crate::bridge::plain_schema;
use crate::catalog::Catalog;
use crate::data::DataFiles;
use crate::files::Files;
use crate::manifest::NewFile;
use crate::metadata::Version;
use crate::partitioning::replaced_columns;
use crate::scan::Scan;
use crate::snapshot::{Removal, next_snapshot};
use crate::{STAMP, layout};

pub(crate) struct TargetTable {
    pub(crate) catalog: Arc<dyn Catalog>,
    pub(crate) ident: TableIdent,
    pub(crate) files: Files,
    pub(crate) target: TableTarget,
    pub(crate) workspace: Workspace,
}

enum Content {
    Files(Vec<NewFile>),
    /// Files that take the place of the rows which the source deletes.
    Replacing(Vec<NewFile>, Box<MergeSource>),
    Keyed(Box<MergeSource>),
}

/// What one attempt would do to the rows.
struct Effect {
    added: Vec<NewFile>,
    removal: Removal,
    summary: String,
}

/// Whether each of the table's files has one value of each partition column.
fn is_partitioned_by_value(table: &TableMetadata) -> bool {
    let mut fields = table.default_partition_spec().fields().iter();
    table.partition_specs_iter().len() == 1
        && fields.all(|field| field.transform == Transform::Identity)
}

struct Pending {
    table: TargetTable,
    input: Schema,
    /// What the table is made as, if it is still not there.
    draft: Option<Version>,
    /// What the content was made for.
    staged: TableMetadata,
    content: Content,
    stamp: Stamp,
}

impl TargetTable {
    fn after(&self, version: &Version, input: &Schema) -> Result<TableMetadataBuilder> {
        self.target.check_absent(version.file.is_some())?;
        layout::after(
            version.metadata.clone(),
            version.file.clone(),
            &self.target,
            input,
        )
    }

    /// Writes `rows`, and notes which values they have in `columns`.
    async fn stage_replacing(
        &self,
        rows: Rows,
        staged: &TableMetadata,
        columns: &[String],
    ) -> Result<Content> {
        let key_schema =
            Pushdown::of_columns(columns).project(&plain_schema(staged.current_schema())?);
        let enforcer = Enforcer::new(Arc::clone(&key_schema), self.workspace.zone());
        let arrived: Arc<Mutex<HashSet<Vec<ScalarValue>>>> = Arc::default();
        let noted = Arc::clone(&arrived);
        let schema = Arc::clone(rows.schema());
        let rows = rows.map_batches(&schema, move |batch, before| {
            let keys = enforcer.apply(&batch, before).map_err(unstorable)?;
            for rows in rows_by_key(keys.columns())? {
                let values = keys
                    .columns()
                    .iter()
                    .map(|key| ScalarValue::try_from_array(key, rows.value(0) as usize));
                noted.lock().insert(values.collect::<Result<_, _>>()?);
            }
            Ok(batch)
        });
        let files = DataFiles::new(staged, &self.files, &self.workspace)?
            .write_all(rows)
            .await?;
        if files.is_empty() {
            return Ok(Content::Files(files));
        }

        let arrived = std::mem::take(&mut *arrived.lock());
        let keys = (0..key_schema.fields().len())
            .map(|place| ScalarValue::iter_to_array(arrived.iter().map(|key| key[place].clone())));
        let keys = RecordBatch::try_new(Arc::clone(&key_schema), keys.collect::<Result<_, _>>()?)?;
        let keys = Spool::of(Rows::of(&key_schema, vec![keys]), &self.workspace).await?;
        Ok(Content::Replacing(
            files,
            Box::new(MergeSource::deleting(keys, &self.workspace)?),
        ))
    }

    pub(crate) async fn stage(self, rows: Rows, stamp: Stamp) -> Result<Box<dyn Staged>> {
        let Self {
            catalog,
            ident,
            files,
            target,
            workspace,
        } = &self;
        let input = columns_of(rows.schema(), target.load_type);
        let version = match catalog.load(ident, files).await? {
            Some(version) => version,
            None => {
                let wanted = layout::first(target, &input)?;
                Version::draft(
                    catalog
                        .draft(ident, wanted, target.has_stated_location)
                        .await?,
                )
            }
        };
        let staged = self
            .after(&version, &input)?
            .build()
            .at("its metadata")?
            .metadata;
        let content = if target.load_type.is_keyed() {
            let columns = plain_schema(staged.current_schema())?;
            let source = MergeSource::gather(
                rows,
                target.load_type,
                &target.merge_keys,
                &columns,
                Vanished::Kept,
                workspace,
            );
            Content::Keyed(Box::new(source.await?.on(stamp.date)))
        } else if let Some(columns) =
            replaced_columns(&staged, target)?.filter(|_| !is_partitioned_by_value(&staged))
        {
            self.stage_replacing(rows, &staged, &columns).await?
        } else {
            Content::Files(
                DataFiles::new(&staged, files, workspace)?
                    .write_all(rows)
                    .await?,
            )
        };
        Ok(Box::new(Pending {
            table: self,
            input,
            draft: version.file.is_none().then_some(version),
            staged,
            content,
            stamp,
        }))
    }
}

impl Pending {
    async fn merge(
        &self,
        source: &MergeSource,
        now: &TableMetadata,
        workspace: Workspace,
    ) -> Result<Effect> {
        let TargetTable { ident, files, .. } = &self.table;
        let mut scan = Scan::new(
            &ident.to_string(),
            now,
            now.current_snapshot_id(),
            now.current_schema_id(),
            files,
        )?;
        let target = table_of(Arc::new(scan.clone().with_file_column()));
        scan.only = source
            .touched(target, || workspace.session(), &workspace)
            .await?
            .map(Arc::new);
        let schema = scan.schema();
        let mut data = DataFiles::new(now, files, &workspace)?;
        let mut outcome = Outcome::new(source, &schema, None, self.stamp.date);
        let mut joined = source
            .join(
                scan.read(&Pushdown::default(), workspace.parallelism()),
                &schema,
                &workspace,
            )
            .await?;
        while let Some(batch) = joined.try_next().await? {
            for rows in outcome.of(&batch)?.0 {
                data.write(rows).await?;
            }
        }
        let mut effect = Effect {
            added: Vec::new(),
            removal: Removal::Nothing,
            summary: outcome.summary(),
        };
        if outcome.counts != [0; 3] {
            effect.added = data.finish().await?;
            effect.removal = scan.only.map_or(Removal::Everything, Removal::Files);
        }
        Ok(effect)
    }

    async fn effect(&self, now: &TableMetadata) -> Result<Effect> {
        let load_type = self.table.target.load_type;
        let summary = load_type.name().to_owned();
        match &self.content {
            Content::Keyed(source) => {
                source
                    .within_memory(|workspace| self.merge(source, now, workspace))
                    .await
            }
            Content::Replacing(files, source) => {
                let mut effect = source
                    .within_memory(|workspace| self.merge(source, now, workspace))
                    .await?;
                effect.added.extend_from_slice(files);
                Ok(Effect { summary, ..effect })
            }
            Content::Files(files) => {
                let removal = match load_type {
                    LoadType::Append => Removal::Nothing,
                    LoadType::PartitionOverwrite if files.is_empty() => Removal::Nothing,
                    LoadType::PartitionOverwrite => Removal::Partitions(
                        files.iter().map(|file| file.partition.clone()).collect(),
                    ),
                    _ => Removal::Everything,
                };
                Ok(Effect {
                    added: files.clone(),
                    removal,
                    summary,
                })
            }
        }
    }

    /// The summary, or none if another writer came first.
    async fn attempt(&self) -> Result<Option<String>> {
        let TargetTable {
            catalog,
            ident,
            files,
            target,
            ..
        } = &self.table;
        let version = catalog.load(ident, files).await?.or(self.draft.clone());
        let version = version.ok_or_else(|| overtaken("dropped it"))?;
        let mut builder = self.table.after(&version, &self.input)?;
        let now = builder.clone().build().at("its metadata")?.metadata;
        if now.current_schema().as_struct() != self.staged.current_schema().as_struct()
            || now.default_partition_spec() != self.staged.default_partition_spec()
        {
            return Err(overtaken("changed its schema"));
        }
        let Effect {
            added,
            removal,
            summary,
        } = self.effect(&now).await?;
        let stamp = self.stamp.recorded(target.load_type).to_string();
        let properties = [(STAMP.to_owned(), stamp)].into();
        let snapshot = next_snapshot(&now, files, &added, &removal, properties).await?;
        let id = snapshot.as_ref().map(|snapshot| snapshot.snapshot_id());
        if let Some(snapshot) = snapshot {
            builder = builder
                .set_branch_snapshot(snapshot, MAIN_BRANCH)
                .at("its metadata")?;
        }
        let built = builder.build().at("its metadata")?;
        if built.changes.is_empty() && version.file.is_some() {
            return Ok(Some(format!("{ident} is unchanged")));
        }
        let file = catalog.prepare(&version, &built, files).await?;
        let written = files.take_written();
        let mut outcome = catalog.commit(ident, &version, &built, file).await;
        // A catalog may have taken the commit and then lost its answer. Trying again then would
        // repeat the rows.
        if let (Err(failure), Some(id)) = (&outcome, id)
            && failure.cause == Cause::Transient
        {
            let doubt = Failure::new(format!(
                "it is not known whether snapshot {id} was committed: {failure}"
            ));
            let found = catalog.load(ident, files).await.ok().flatten();
            let has_it = found.is_some_and(|found| found.metadata.snapshot_by_id(id).is_some());
            // It may yet be at work on it, so its absence proves nothing, and the files must stay.
            if !has_it {
                return Err(doubt.caused_by(Cause::CommitUnknown));
            }
            outcome = Ok(true);
        }
        if !matches!(outcome, Ok(true)) {
            files.give_back(written);
        }
        Ok(outcome?.then(|| match id {
            Some(id) => format!("{ident}, snapshot {id}: {summary}"),
            None => format!("{ident}: {summary}"),
        }))
    }
}

#[async_trait::async_trait]
impl Staged for Pending {
    async fn commit(self: Box<Self>) -> Result<String> {
        until_committed(&self.table.ident, || self.attempt())
            .await
            .at(&self.table.ident)
    }
}

fn overtaken(what: &str) -> Failure {
    let message = format!("another writer {what} meanwhile, so nothing was committed; run again");
    Failure::new(message).caused_by(Cause::Transient)
}
