//! The library cannot read a file that lacks a field which was later added to a struct. So it is asked for the fields
//! that the file has, and the others are filled with nulls afterwards.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use airlock_dataflow::{Context, Result};
use iceberg::scan::FileScanTask;
use iceberg::spec::{ListType, MapType, NestedField, NestedFieldRef, Schema, StructType, Type};
use parquet_58::file::metadata::{FooterTail, ParquetMetaDataReader};
use parquet_58::schema::types::Type as Stored;

use crate::files::Files;

fn gather_ids(stored: &Stored, ids: &mut HashSet<i32>) {
    let info = stored.get_basic_info();
    ids.extend(info.has_id().then(|| info.id()));
    if stored.is_group() {
        stored
            .get_fields()
            .iter()
            .for_each(|field| gather_ids(field, ids));
    }
}

fn pruned(field: &NestedFieldRef, ids: &HashSet<i32>) -> NestedFieldRef {
    let field_type = match &*field.field_type {
        _ if !ids.contains(&field.id) => return Arc::clone(field),
        Type::Struct(members) => {
            let stored = members
                .fields()
                .iter()
                .filter(|member| ids.contains(&member.id));
            Type::Struct(StructType::new(
                stored.map(|member| pruned(member, ids)).collect(),
            ))
        }
        Type::List(list) => Type::List(ListType::new(pruned(&list.element_field, ids))),
        Type::Map(map) => Type::Map(MapType::new(
            pruned(&map.key_field, ids),
            pruned(&map.value_field, ids),
        )),
        flat => flat.clone(),
    };
    Arc::new(NestedField {
        field_type: Box::new(field_type),
        ..field.as_ref().clone()
    })
}

/// `task`, for the nested fields that its file has.
pub(crate) async fn as_stored(task: FileScanTask, files: &Files) -> Result<FileScanTask> {
    let (file, end) = (
        files.locate(task.data_file_path())?,
        task.file_size_in_bytes().saturating_sub(8),
    );
    let tail = FooterTail::try_from(&file.read_range(end..end + 8).await?[..]).at(&file)?;
    let footer = file
        .read_range(end.saturating_sub(tail.metadata_length() as u64)..end)
        .await?;
    let mut ids = HashSet::new();
    gather_ids(
        ParquetMetaDataReader::decode_metadata(&footer)
            .at(&file)?
            .file_metadata()
            .schema(),
        &mut ids,
    );
    let fields = task
        .schema()
        .as_struct()
        .fields()
        .iter()
        .map(|field| pruned(field, &ids));
    let schema = Schema::builder().with_fields(fields).build().at(&file)?;
    let bytes = task.start()..task.start() + task.length();
    narrowed(&task, Arc::new(schema), bytes)
}

/// `task`, for the fields of `schema` in the row groups that lie in `bytes`.
pub(crate) fn narrowed(
    task: &FileScanTask,
    schema: Arc<Schema>,
    bytes: Range<u64>,
) -> Result<FileScanTask> {
    let is_whole = bytes.end - bytes.start == task.length();
    FileScanTask::builder()
        .with_schema(schema)
        .with_file_size_in_bytes(task.file_size_in_bytes())
        .with_start(bytes.start)
        .with_length(bytes.end - bytes.start)
        .with_record_count(task.record_count().filter(|_| is_whole))
        .with_first_row_id(task.first_row_id())
        .with_data_sequence_number(task.data_sequence_number())
        .with_data_file_path(task.data_file_path().into())
        .with_data_file_format(task.data_file_format())
        .with_project_field_ids(task.project_field_ids().into())
        .with_predicate(task.predicate().cloned())
        .with_deletes(task.deletes().into())
        .with_partition(task.partition().cloned())
        .with_partition_spec(task.partition_spec().cloned())
        .with_name_mapping(task.name_mapping().cloned())
        .with_case_sensitive(task.case_sensitive())
        .build()
        .at(task.data_file_path())
}
