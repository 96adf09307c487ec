use super::Json;
use crate::well_known_text::{GEOMETRY, group};

/// A feature's properties, its `id` unless a property has that name, and its geometry. A bare
/// geometry has only that.
pub(crate) fn flatten_feature(feature: Json<'_>) -> Result<Json<'_>, String> {
    let is_feature = feature.member("type", 0).text() == Some("Feature");
    let geometry = match if is_feature {
        feature.member(GEOMETRY, 0)
    } else {
        &feature
    } {
        Json::Null => Json::Null,
        geometry => Json::Text(wkt(geometry)?.into()),
    };
    let mut members = match feature.member("properties", 0) {
        Json::Object(properties, _) => properties.clone(),
        _ => Vec::new(),
    };
    if members.iter().any(|(name, _)| name == GEOMETRY) {
        return Err(format!(
            "a property is called `{GEOMETRY}`, as the geometry's column is; rename it"
        ));
    }
    if feature.member("id", 0).text().is_some() && members.iter().all(|(name, _)| name != "id") {
        members.insert(0, ("id".into(), feature.member("id", 0).clone()));
    }
    members.push((GEOMETRY.into(), geometry));
    Ok(Json::Object(members, ""))
}

fn items<'a, 'b>(value: &'a Json<'b>) -> Result<&'a [Json<'b>], String> {
    if let Json::List(items, _) = value {
        Ok(items)
    } else {
        Err("a geometry's coordinates are not nested as its type needs".into())
    }
}

fn wkt(geometry: &Json<'_>) -> Result<String, String> {
    let kind = geometry.member("type", 0).text().unwrap_or_default();
    let coordinates = geometry.member("coordinates", 1);
    let mut size = None;
    let text = match kind {
        "Point" if items(coordinates)?.is_empty() => group([]),
        "Point" => group([nested(coordinates, 0, &mut size)?]),
        "MultiPoint" => group(
            items(coordinates)?
                .iter()
                .map(|point| Ok(group([nested(point, 0, &mut size)?])))
                .collect::<Result<Vec<_>, String>>()?,
        ),
        "LineString" => nested(coordinates, 1, &mut size)?,
        "Polygon" | "MultiLineString" => nested(coordinates, 2, &mut size)?,
        "MultiPolygon" => nested(coordinates, 3, &mut size)?,
        "GeometryCollection" => group(
            items(geometry.member("geometries", 1))?
                .iter()
                .map(wkt)
                .collect::<Result<Vec<_>, _>>()?,
        ),
        other => {
            return Err(format!(
                "{} is no GeoJSON type",
                airlock_text::quoted(other)
            ));
        }
    };
    let dimensions = match size {
        Some(3) => " Z",
        Some(4) => " ZM",
        _ => "",
    };
    Ok(format!("{}{dimensions} {text}", kind.to_ascii_uppercase()))
}

/// Positions `depth` lists down, all of one `size`.
fn nested(value: &Json<'_>, depth: usize, size: &mut Option<usize>) -> Result<String, String> {
    let items = items(value)?;
    if depth > 0 {
        let parts = items.iter().map(|item| nested(item, depth - 1, size));
        return Ok(group(parts.collect::<Result<Vec<_>, _>>()?));
    }
    // The first position settles how many numbers all have.
    let numbers: Option<Vec<String>> = items.iter().map(coordinate).collect();
    match numbers {
        Some(numbers)
            if (2..=4).contains(&numbers.len())
                && *size.get_or_insert(numbers.len()) == numbers.len() =>
        {
            Ok(numbers.join(" "))
        }
        _ => Err("a geometry's positions must all have two, three or four numbers".into()),
    }
}

fn coordinate(item: &Json<'_>) -> Option<String> {
    let Json::Number(text) = item else {
        return None;
    };
    Some(text.parse::<f64>().ok()?.to_string())
}
