//! The schema of Parquet, Arrow and Avro files, which carry their own.

use std::sync::Arc;

use airlock_contract::{canonical, fits, list_of, type_name};
use airlock_dataflow::{Context, Failure, Result, Task, blocking};
use airlock_formats::{CHUNK_BYTES, Format, Options};
use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Field, FieldRef, Fields, Schema, SchemaRef,
};
use futures::{StreamExt, stream};

use super::extent::Extent;
use super::inference::differing;
use super::parquet_scan::{self, FOOTERS_AHEAD};
use super::{annotations, arrow_scan, avro_scan};
use crate::FoundFile;

/// What a file says of itself.
struct Described {
    schema: SchemaRef,
    extent: Extent,
}

async fn describe(file: FoundFile, format: Format) -> Result<Described> {
    let location = file.location.clone();
    if format == Format::Parquet {
        let footer = parquet_scan::footer(&file).await.at(location)?;
        return Ok(Described {
            schema: annotations::schema_of(&footer),
            extent: Extent::of_footer(&footer),
        });
    }
    if format == Format::Avro {
        let splits = file.size.div_ceil(CHUNK_BYTES as u64) as usize;
        return Ok(Described {
            schema: blocking(move || Ok(avro_scan::open(&file)?.schema())).await?,
            extent: Extent::new(None, splits),
        });
    }
    let schema = blocking(move || Ok(arrow_scan::reader(&file)?.schema()));
    Ok(Described {
        schema: schema.await.at(location)?,
        extent: Extent::new(None, 1),
    })
}

/// One schema for all files: columns match by name, and types widen without loss.
pub(super) async fn inspect(
    files: &[FoundFile],
    format: Format,
    options: &Options,
) -> Result<(SchemaRef, Extent)> {
    let described = stream::iter(files.to_vec()).map(|file| Task::spawn(describe(file, format)));
    let mut described = described.buffered(FOOTERS_AHEAD).enumerate();
    let mut fields: Vec<Field> = Vec::new();
    let mut total = Extent::default();
    while let Some((number, own)) = described.next().await {
        let Described { schema, extent } = own?;
        let file = &files[number];
        total.add(extent);
        for field in fields
            .iter_mut()
            .filter(|field| schema.fields().find(field.name()).is_none())
        {
            if !options.merge_schema {
                return Err(differing(field.name(), &files[0], file));
            }
            field.set_nullable(true);
        }
        for (index, field) in schema.fields().iter().enumerate() {
            if schema.index_of(field.name())? != index {
                return Err(Failure::new(format!(
                    "{}: it has the column `{}` twice",
                    file.location,
                    field.name()
                )));
            }
            match fields.iter_mut().find(|known| known.name() == field.name()) {
                Some(known) => widen(known, field, options.merge_schema).at(&file.location)?,
                None if number > 0 && !options.merge_schema => {
                    return Err(differing(field.name(), &files[0], file));
                }
                None => fields.push(
                    field
                        .as_ref()
                        .clone()
                        .with_nullable(field.is_nullable() || number > 0),
                ),
            }
        }
    }
    Ok((Arc::new(Schema::new(fields)), total))
}

fn widen(known: &mut Field, other: &Field, may_add_fields: bool) -> Result<()> {
    if !annotations::share_coordinates(known, other) {
        return Err(Failure::new(format!(
            "its column `{}` has another coordinate system than in the files before it; read them apart",
            known.name()
        )));
    }
    let first = known.data_type();
    let second = other.data_type();
    let Some(wider) = common_type(first, second, may_add_fields) else {
        let advice = match common_type(first, second, true) {
            Some(_) => {
                "; set the option `mergeSchema: true` to read a field as null where it is missing"
            }
            None => "",
        };
        return Err(Failure::new(format!(
            "its column `{}` is {}, but {} in the files before it{advice}",
            known.name(),
            type_name(second),
            type_name(first)
        )));
    };
    known.set_data_type(wider);
    known.set_nullable(known.is_nullable() || other.is_nullable());
    Ok(())
}

/// A type that holds every value of both.
fn common_type(first: &DataType, second: &DataType, may_add_fields: bool) -> Option<DataType> {
    if first == second {
        return Some(first.clone());
    }
    match (canonical(first), canonical(second)) {
        (first, second) if fits(&second, &first) => Some(first),
        (first, second) if fits(&first, &second) => Some(second),
        (
            DataType::Decimal128(precision, scale),
            DataType::Decimal128(other_precision, other_scale),
        ) => {
            let whole_digits = i16::from(precision) - i16::from(scale);
            let other_whole_digits = i16::from(other_precision) - i16::from(other_scale);
            let scale = scale.max(other_scale);
            let precision =
                u8::try_from(whole_digits.max(other_whole_digits) + i16::from(scale)).ok()?;
            (precision <= DECIMAL128_MAX_PRECISION)
                .then_some(DataType::Decimal128(precision, scale))
        }
        (DataType::List(first), DataType::List(second)) => {
            common_type(first.data_type(), second.data_type(), may_add_fields).map(list_of)
        }
        (DataType::Map(first, is_sorted), DataType::Map(second, _)) => Some(DataType::Map(
            common_field(&first, &second, may_add_fields)?,
            is_sorted,
        )),
        (DataType::Struct(first), DataType::Struct(second)) => {
            common_fields(&first, &second, may_add_fields).map(DataType::Struct)
        }
        _ => None,
    }
}

fn common_field(first: &Field, second: &Field, may_add_fields: bool) -> Option<FieldRef> {
    let data_type = common_type(first.data_type(), second.data_type(), may_add_fields)?;
    Some(Arc::new(first.clone().with_data_type(data_type)))
}

/// Those of `first`, then those that only `second` has.
fn common_fields(first: &Fields, second: &Fields, may_add_fields: bool) -> Option<Fields> {
    let added = second
        .iter()
        .filter(|field| first.find(field.name()).is_none());
    let mut fields = Vec::new();
    for field in first.iter().chain(added) {
        fields.push(
            match (first.find(field.name()), second.find(field.name())) {
                (Some((_, own)), Some((_, other))) => common_field(own, other, may_add_fields)?,
                _ if may_add_fields => Arc::new(field.as_ref().clone().with_nullable(true)),
                _ => return None,
            },
        );
    }
    Some(fields.into())
}
