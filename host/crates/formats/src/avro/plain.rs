//! Avro's enums and unions in the types that tables have, as Spark reads them.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, RecordBatch, RecordBatchOptions, StructArray,
    UnionArray,
};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{cast, is_null, union_extract};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};

use crate::Error;

pub(super) fn batch(batch: &RecordBatch) -> Result<RecordBatch, Error> {
    let (fields, columns) = members(batch.schema_ref().fields(), batch.columns())?;
    let count = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(
        Arc::new(Schema::new(fields)),
        columns,
        &count,
    )?)
}

/// The library's notes on a field are left out: they would make types differ between files.
fn member(field: &Field, values: &ArrayRef) -> Result<(FieldRef, ArrayRef), Error> {
    let may_be_null =
        field.is_nullable() || matches!(field.data_type(), DataType::Union(..) | DataType::Null);
    let values = array(values)?;
    Ok((
        Arc::new(Field::new(
            field.name(),
            values.data_type().clone(),
            may_be_null,
        )),
        values,
    ))
}

fn members(fields: &Fields, columns: &[ArrayRef]) -> Result<(Fields, Vec<ArrayRef>), Error> {
    let pairs = fields
        .iter()
        .zip(columns)
        .map(|(field, values)| member(field, values));
    let (fields, columns): (Vec<FieldRef>, _) = pairs.collect::<Result<_, _>>()?;
    Ok((fields.into(), columns))
}

fn array(values: &ArrayRef) -> Result<ArrayRef, Error> {
    let nulls = values.nulls().cloned();
    Ok(match values.data_type() {
        DataType::Dictionary(..) => cast(values, &DataType::Utf8)?,
        DataType::Union(..) => union(values.as_union())?,
        DataType::Struct(fields) => {
            let (fields, columns) = members(fields, values.as_struct().columns())?;
            Arc::new(StructArray::try_new_with_length(
                fields,
                columns,
                nulls,
                values.len(),
            )?)
        }
        DataType::List(item) => {
            let list = values.as_list::<i32>();
            let (item, items) = member(item, list.values())?;
            Arc::new(ListArray::try_new(
                item,
                list.offsets().clone(),
                items,
                nulls,
            )?)
        }
        DataType::Map(entry, is_sorted) => {
            let map = values.as_map();
            let (entry, entries) = member(entry, &(Arc::new(map.entries().clone()) as ArrayRef))?;
            let entries = entries.as_struct().clone();
            Arc::new(MapArray::try_new(
                entry,
                map.offsets().clone(),
                entries,
                nulls,
                *is_sorted,
            )?)
        }
        _ => Arc::clone(values),
    })
}

/// `int` with `long` is a long, and `float` with `double` a double. Any other union is a struct
/// with a field for each branch.
fn union(values: &UnionArray) -> Result<ArrayRef, Error> {
    let mut branches = Vec::new();
    for (_, field) in values.fields().iter() {
        if *field.data_type() != DataType::Null {
            branches.push(array(&union_extract(values, field.name())?)?);
        }
    }
    let types = Vec::from_iter(branches.iter().map(|branch| branch.data_type()));
    let wider = match types.as_slice() {
        [_] => return Ok(Arc::clone(&branches[0])),
        [DataType::Int32, DataType::Int64] | [DataType::Int64, DataType::Int32] => DataType::Int64,
        [DataType::Float32, DataType::Float64] | [DataType::Float64, DataType::Float32] => {
            DataType::Float64
        }
        _ => {
            let numbered = types.iter().enumerate();
            let fields = numbered
                .map(|(index, own)| Field::new(format!("member{index}"), (*own).clone(), true));
            let fields: Fields = fields.collect();
            let nulls = values.logical_nulls();
            return Ok(Arc::new(StructArray::try_new_with_length(
                fields,
                branches,
                nulls,
                values.len(),
            )?));
        }
    };
    let first = cast(&branches[0], &wider)?;
    let second = cast(&branches[1], &wider)?;
    Ok(zip(&is_null(&first)?, &second, &first)?)
}
