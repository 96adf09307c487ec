use std::path::Path;

use arrow::datatypes::DataType;
use base64::prelude::{BASE64_STANDARD, Engine};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::error::FeatureError;
use super::{Features, MOST_DEPTH, with_geometry};
use crate::{Chunks, Error, Options, chunks_from};

fn unreadable(error: rusqlite::Error) -> Error {
    Error::new(format!("it is not a readable GeoPackage: {error}"))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn pairs(
    database: &Connection,
    query: &str,
    parameters: impl rusqlite::Params,
) -> Result<Vec<(String, String)>, Error> {
    let rows = database
        .prepare(query)
        .and_then(|mut query| query.query_map(parameters, |row| row.try_into())?.collect());
    rows.map_err(unreadable)
}

/// The chunks of a layer of the GeoPackage at `path`, without the feature ids. `guard` lives as
/// long as they do.
pub fn read_geopackage(
    path: &Path,
    guard: impl Send + 'static,
    options: &Options,
) -> Result<Chunks, Error> {
    let database =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(unreadable)?;
    // Only real tables: a view is a program that the file's author wrote.
    database
        .set_db_config(
            rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW,
            false,
        )
        .map_err(unreadable)?;
    let layers = pairs(
        &database,
        "SELECT table_name, column_name FROM gpkg_geometry_columns ORDER BY 1",
        [],
    )?;
    let (layer, geometry) = choose_layer(&layers, options.layer.as_deref())?;
    let query = "SELECT name, upper(type) FROM pragma_table_info(?1) WHERE name <> ?2 AND NOT (pk AND name = 'fid')";
    let columns: Vec<_> = pairs(&database, query, [layer, geometry])?
        .into_iter()
        .map(|(name, declared)| (name, data_type(&declared)))
        .collect();
    let selected: Vec<String> = columns
        .iter()
        .map(|(name, _)| name)
        .chain([geometry])
        .map(|name| quoted(name))
        .collect();
    let query = format!(
        "SELECT {}, rowid FROM {} WHERE rowid >= ?1 ORDER BY rowid",
        selected.join(", "),
        quoted(layer)
    );
    let columns = with_geometry(columns)?;
    let mut count = 0;
    let mut from = Some(i64::MIN);
    let mut first = true;
    Ok(chunks_from(move || {
        let _held = &guard;
        let mut statement = database.prepare(&query).map_err(unreadable)?;
        let mut rows = statement.query([from]).map_err(unreadable)?;
        let features = Features::gather(&columns, &mut count, || {
            let Some(row) = rows.next()? else {
                return Ok(None);
            };
            from = row.get::<_, i64>(columns.len())?.checked_add(1);
            let mut cells = Vec::new();
            for index in 0..columns.len() {
                let value = row.get_ref(index)?;
                let is_geometry = index + 1 == columns.len();
                cells.push(text(value, is_geometry)?);
            }
            Ok(Some(cells))
        })?;
        Ok(Some(features)
            .filter(|features| std::mem::take(&mut first) || !features.rows.is_empty()))
    }))
}

fn data_type(declared: &str) -> DataType {
    match declared.split('(').next().unwrap_or_default().trim() {
        "BOOLEAN" => DataType::Boolean,
        "TINYINT" | "SMALLINT" | "MEDIUMINT" | "INT" | "INTEGER" => DataType::Int64,
        "FLOAT" | "DOUBLE" | "REAL" => DataType::Float64,
        "DATE" => DataType::Date32,
        "DATETIME" => airlock_contract::timestamp(),
        "BLOB" => DataType::Binary,
        _ => DataType::Utf8,
    }
}

fn text(value: ValueRef<'_>, is_geometry: bool) -> Result<Option<String>, FeatureError> {
    Ok(Some(match value {
        ValueRef::Null => return Ok(None),
        ValueRef::Blob(blob) if is_geometry => wkt(blob).ok_or(FeatureError::UnreadableGeometry)?,
        ValueRef::Blob(blob) => BASE64_STANDARD.encode(blob),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => format!("{number:?}"),
        ValueRef::Text(bytes) => std::str::from_utf8(bytes)
            .map_err(|_| FeatureError::NotUtf8)?
            .to_owned(),
    }))
}

/// A header, an optional envelope, then WKB.
fn wkt(blob: &[u8]) -> Option<String> {
    let [b'G', b'P', _, flags, ..] = blob else {
        return None;
    };
    let wkb = blob.get(8 + [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7))?..)?;
    skip_wkb(&mut &*wkb, 0)?;
    let mut text = String::new();
    wkt::to_wkt::write_geometry(&mut text, &wkb::reader::read_wkb(wkb).ok()?).ok()?;
    // As the other formats spell it.
    Some(text.replacen('(', " (", 1).replace(',', ", "))
}

/// Checks that every count in a geometry has its bytes, as the parser allocates by them.
fn skip_wkb(rest: &mut &[u8], depth: usize) -> Option<()> {
    let is_little_endian = match rest.split_off_first()? {
        0 => false,
        1 => true,
        _ => return None,
    };
    if depth >= MOST_DEPTH {
        return None;
    }
    // The thousands tell whether a position has Z, M or both.
    let kind = take_word(rest, is_little_endian)?;
    let position_bytes = *[16, 24, 24, 32].get(kind / 1_000)?;
    match kind % 1_000 {
        1 => rest.split_off(..position_bytes).map(drop),
        2 => skip_path(rest, is_little_endian, position_bytes),
        3 => {
            let rings = take_word(rest, is_little_endian)?;
            (0..rings).try_for_each(|_| skip_path(rest, is_little_endian, position_bytes))
        }
        4..=7 => {
            let members = take_word(rest, is_little_endian)?;
            (0..members).try_for_each(|_| skip_wkb(rest, depth + 1))
        }
        _ => None,
    }
}

fn take_word(rest: &mut &[u8], is_little_endian: bool) -> Option<usize> {
    let bytes = rest.split_off(..4)?.try_into().ok()?;
    let word = if is_little_endian {
        u32::from_le_bytes(bytes)
    } else {
        u32::from_be_bytes(bytes)
    };
    Some(word as usize)
}

fn skip_path(rest: &mut &[u8], is_little_endian: bool, position_bytes: usize) -> Option<()> {
    let positions = take_word(rest, is_little_endian)?;
    rest.split_off(..positions * position_bytes).map(drop)
}

/// `layers` has each one's name and its column of geometries.
fn choose_layer<'a>(
    layers: &'a [(String, String)],
    wanted: Option<&str>,
) -> Result<&'a (String, String), Error> {
    let names = Vec::from_iter(layers.iter().map(|(name, _)| name.as_str()));
    match (wanted, layers) {
        (Some(wanted), _) => layers
            .iter()
            .find(|(name, _)| name == wanted)
            .ok_or_else(|| {
                let help = airlock_text::did_you_mean(wanted, names);
                Error::new(format!("it has no layer `{wanted}`; {help}"))
            }),
        (None, [only]) => Ok(only),
        (None, _) => {
            let names = names.join(", ");
            Err(Error::new(format!(
                "set the option `layer` to one of its layers: {names}"
            )))
        }
    }
}
