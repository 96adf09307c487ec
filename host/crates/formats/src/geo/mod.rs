//! Geodata as rows: a feature's attributes, and its `geometry` as WKT. Coordinates are not
//! reprojected.

mod dbase;

mod error;
mod geopackage;
mod shapefile;

use std::str::FromStr;
use std::sync::Arc;

use airlock_values::parse_column;
use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};

use self::error::FeatureError;
pub use self::geopackage::read_geopackage;
pub use self::shapefile::read_shapefile;
use crate::inferred_type::InferredType;
use crate::well_known_text::{GEOMETRY, group};
use crate::{CHUNK_BYTES, Chunk, Error, Survey, Table};

/// How deep geometry collections may nest; the parsers recurse.
const MOST_DEPTH: usize = 32;

/// WKT as little-endian ISO WKB.
pub fn wkt_to_wkb(text: &str) -> Result<Vec<u8>, String> {
    let mut depth = 0usize;
    let mut closed = false;
    for byte in text.trim_end().bytes() {
        depth = (depth + usize::from(byte == b'(')).saturating_sub(usize::from(byte == b')'));
        if depth > MOST_DEPTH || std::mem::replace(&mut closed, byte == b')' && depth == 0) {
            return Err("it nests too deep, or goes on after its end".into());
        }
    }
    let geometry = wkt::Wkt::<f64>::from_str(text.trim())?;
    let mut bytes = Vec::new();
    let options = wkb::writer::WriteOptions {
        endianness: wkb::Endianness::LittleEndian,
    };
    wkb::writer::write_geometry(&mut bytes, &geometry, &options)
        .map_err(|error| error.to_string())?;
    Ok(bytes)
}

type Columns = Arc<Vec<(String, DataType)>>;

/// Features of a file that declares its columns, each value as text.
struct Features {
    columns: Columns,
    /// How many came before.
    before: usize,
    rows: Vec<Vec<Option<String>>>,
    notice: Option<String>,
}

impl Features {
    /// Takes rows from `next` until there are enough for a chunk.
    fn gather(
        columns: &Columns,
        before: &mut usize,
        mut next: impl FnMut() -> Result<Option<Vec<Option<String>>>, FeatureError>,
    ) -> Result<Self, Error> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        while bytes < CHUNK_BYTES {
            let at = |reason| Error::new(format!("feature {}: {reason}", *before + rows.len() + 1));
            let Some(row) = next().map_err(at)? else {
                break;
            };
            bytes += row
                .iter()
                .map(|cell| 24 + cell.as_ref().map_or(0, String::len))
                .sum::<usize>();
            rows.push(row);
        }
        let first = std::mem::replace(before, *before + rows.len());
        Ok(Self {
            columns: Arc::clone(columns),
            before: first,
            rows,
            notice: None,
        })
    }
}

fn with_geometry(mut columns: Vec<(String, DataType)>) -> Result<Columns, Error> {
    columns.push((GEOMETRY.into(), DataType::Utf8));
    match columns
        .iter()
        .enumerate()
        .find(|(index, (name, _))| columns[..*index].iter().any(|(other, _)| other == name))
    {
        Some((_, (name, _))) => Err(Error::new(format!(
            "two columns would be called `{name}`; rename one in the file"
        ))),
        None => Ok(Arc::new(columns)),
    }
}

impl Chunk for Features {
    fn survey(&self) -> Result<Survey, Error> {
        let columns = self
            .columns
            .iter()
            .map(|(name, data_type)| (name.clone(), InferredType::Typed(data_type.clone())))
            .collect();
        Ok(Survey {
            columns,
            from_header: true,
            records: self.rows.len() as u64,
            notices: self.notice.iter().cloned().collect(),
            ..Survey::default()
        })
    }

    fn batch(&self, table: &Table, columns: &SchemaRef) -> Result<RecordBatch, Error> {
        let mut arrays = Vec::new();
        for field in columns.fields() {
            let names = self.columns.iter().map(|(name, _)| name.as_str());
            let Some(index) = crate::inference::matching(field.name(), names) else {
                arrays.push(new_null_array(field.data_type(), self.rows.len()));
                continue;
            };
            let cells = self.rows.iter().map(|row| row[index].as_deref());
            let spelling = &table.spellings[field.name()];
            let parsed = parse_column(cells, field.data_type(), spelling, &mut Err);
            arrays.push(parsed.map_err(|bad| {
                let feature = self.before + bad.index + 1;
                Error::new(format!(
                    "feature {feature}: column `{}`: {}",
                    field.name(),
                    bad.reason
                ))
            })?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows.len()));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(columns),
            arrays,
            &options,
        )?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wkt_is_read_whole_or_not_at_all() {
        assert_eq!(
            wkt_to_wkb("POINT (1 2)").unwrap(),
            [
                &[1, 1, 0, 0, 0][..],
                &1f64.to_le_bytes(),
                &2f64.to_le_bytes()
            ]
            .concat()
        );
        for text in [
            "POINT (1)",
            "POINT (1 2) POINT (3 4)",
            &"GEOMETRYCOLLECTION(".repeat(100_000),
        ] {
            assert!(wkt_to_wkb(text).is_err());
        }
    }
}
