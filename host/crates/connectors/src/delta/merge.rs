//! A merge into a Delta table: the files that hold one of the source's keys are written again, the others are not touched.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use airlock_dataflow::{BatchSource, Context, Result, Rows, Workspace};
use arrow::array::StringArray;
use arrow::datatypes::{DataType, Field, Schema};
use chrono::NaiveDate;
use datafusion::common::ScalarValue;
use deltalake::kernel::{Action, AddCDCFile, LogicalFileView};
use futures::TryStreamExt;
use futures::future::OptionFuture;

use super::commit::Effect;
use super::data::DataFiles;
use super::layout::Layout;
use super::{CHANGE_TYPE, Table};
use crate::Location;
use crate::load::{FILE_COLUMN, MergeSource, Outcome};

const CHANGE_FILES: &str = "_change_data";

/// A file's partition values, typed: writers differ in how they spell a timestamp or a decimal.
pub(super) fn partition_key(
    values: &HashMap<String, Option<String>>,
    layout: &Layout,
) -> Result<Vec<ScalarValue>> {
    let value = |name: &String| {
        let text = values
            .get(name)
            .cloned()
            .flatten()
            .filter(|text| !text.is_empty());
        let typed = arrow::compute::cast(
            &StringArray::from(vec![text]),
            layout.schema.field_with_name(name)?.data_type(),
        )?;
        Ok(ScalarValue::try_from_array(&typed, 0)?)
    };
    layout.partitions.iter().map(value).collect()
}

/// Two files with one name are both taken, which does no harm.
fn file_name(path: &str) -> String {
    let mut name = path.rsplit('/').next().unwrap_or_default().to_owned();
    name.retain(|c| c.is_ascii_alphanumeric() || c == '%');
    name.split('%').next().unwrap_or_default().to_owned()
}

/// The files that hold a row which the merge may change.
async fn touched_files(
    source: &MergeSource,
    table: &Table,
    workspace: &Workspace,
) -> Result<Vec<LogicalFileView>> {
    let target = Arc::new(
        table
            .provider()
            .with_file_column(FILE_COLUMN)
            .build()
            .await
            .at(table.location())?,
    );
    let session = || Ok(table.session(workspace.session()?));
    let paths = source
        .touched(target, session, workspace)
        .await
        .at(table.location())?;
    let names: Option<HashSet<String>> =
        paths.map(|paths| paths.iter().map(|path| file_name(path)).collect());
    let files = table.snapshot.log_data().into_iter();
    Ok(files
        .filter(|file| {
            names
                .as_ref()
                .is_none_or(|names| names.contains(&file_name(&file.path())))
        })
        .collect())
}

/// What merging into `table` does. The new files are in place, ready for the commit.
pub(super) async fn merge(
    source: &MergeSource,
    (location, table): (&Location, Option<&Table>),
    layout: &Layout,
    date: NaiveDate,
    workspace: Workspace,
) -> Result<Effect> {
    let workspace = &workspace;
    let touched = if let Some(table) = table {
        touched_files(source, table, workspace).await?
    } else {
        Vec::new()
    };
    let mut data = DataFiles::new(location, &layout.schema, layout, workspace)?;
    let change_schema = Arc::new(Schema::new(
        [
            &layout.schema.fields()[..],
            &[Arc::new(Field::new(CHANGE_TYPE, DataType::Utf8, true))],
        ]
        .concat(),
    ));
    // With no row changed or removed, readers take the changes from the new files.
    let feed = (layout.change_feed && !touched.is_empty()).then(|| {
        DataFiles::new(
            &location.join(CHANGE_FILES)?,
            &change_schema,
            layout,
            workspace,
        )
    });
    let mut feed = feed.transpose()?;
    let mut outcome = Outcome::new(
        source,
        &layout.schema,
        feed.as_ref().map(|_| change_schema),
        date,
    );
    let old = match table.filter(|_| !touched.is_empty()) {
        Some(table) => table
            .scan_files(touched.iter().map(|file| file.path().into()), workspace)
            .await?
            .read(&Default::default(), workspace.parallelism()),
        None => Rows::of(&layout.schema, Vec::new()),
    };
    let mut joined = source.join(old, &layout.schema, workspace).await?;
    while let Some(batch) = joined.try_next().await? {
        let (rows, changes) = outcome.of(&batch)?;
        for batch in &rows {
            data.write(batch).await?;
        }
        if let Some(feed) = &mut feed {
            for batch in &changes {
                feed.write(batch).await?;
            }
        }
    }
    let [inserted, updated, deleted] = outcome.counts;
    let metrics = vec![
        ("num_target_rows_inserted", inserted),
        ("num_target_rows_updated", updated),
        ("num_target_rows_deleted", deleted),
    ];
    let mut effect = Effect {
        actions: Vec::new(),
        metrics,
        summary: outcome.summary(),
    };
    if inserted + updated + deleted == 0 {
        return Ok(effect);
    }
    let (data, feed) = (
        data.finish().await?,
        OptionFuture::from(feed.map(DataFiles::finish))
            .await
            .transpose()?,
    );
    for files in std::iter::once(&data).chain(&feed) {
        files.publish().await?;
    }
    let changes = feed.into_iter().flat_map(|feed| feed.adds).map(|add| {
        let path = format!("{CHANGE_FILES}/{}", add.path);
        Action::Cdc(AddCDCFile {
            path,
            size: add.size,
            partition_values: add.partition_values,
            data_change: false,
            tags: None,
        })
    });
    effect.actions = touched
        .iter()
        .map(|file| Action::Remove(file.remove_action(true)))
        .chain(data.adds.into_iter().map(Action::Add))
        .chain(changes)
        .collect();
    Ok(effect)
}
