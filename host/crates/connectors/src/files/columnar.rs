//! The schema of Parquet and Arrow files, which carry their own.

use std::sync::Arc;

use airlock_contract::{canonical, fits, type_name};
use airlock_dataflow::{Context, Failure, Result, Task, blocking};
use airlock_formats::{Format, Options};
use arrow::datatypes::{Field, Schema, SchemaRef};
use futures::{StreamExt, stream};

use super::arrow_scan;
use super::extent::Extent;
use super::parquet_scan::{self, FOOTERS_AHEAD};
use super::records::differing;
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
            schema: Arc::clone(footer.schema()),
            extent: Extent::of_footer(&footer),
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
                Some(known) => widen(known, field).at(&file.location)?,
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

fn widen(known: &mut Field, other: &Field) -> Result<()> {
    let (first, second) = (known.data_type(), other.data_type());
    let wider = match () {
        () if first == second => first.clone(),
        () if fits(second, first) => canonical(first),
        () if fits(first, second) => canonical(second),
        () => {
            return Err(Failure::new(format!(
                "its column `{}` is {}, but {} in the files before it",
                known.name(),
                type_name(second),
                type_name(first)
            )));
        }
    };
    known.set_data_type(wider);
    known.set_nullable(known.is_nullable() || other.is_nullable());
    Ok(())
}
