//! `std:point_in_polygon`: labels points with the polygon that holds them.

use std::collections::BTreeMap;

use airlock_guest::prelude::*;
use geo::{BoundingRect, Intersects};
use geo_types::{Coord, Geometry, Polygon};
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use wkt::TryFromWkt;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PointInPolygon {
    /// `latitude` by default.
    latitude_col: Option<String>,
    /// `longitude` by default.
    longitude_col: Option<String>,
    /// The boundaries' WKT; `geometry` by default.
    geometry_col: Option<String>,
    /// For each column of the boundaries to add, its name in the output.
    output_columns: BTreeMap<String, String>,
    #[serde(skip)]
    boundaries: Boundaries,
}

#[derive(Default)]
struct Boundaries {
    /// For each output column: a lone null, then the values of each batch.
    labels: Vec<Vec<ArrayRef>>,
    rows: usize,
    /// Each polygon, with the batch and row of its labels.
    polygons: Vec<(Polygon, (usize, usize))>,
    index: Option<RTree<GeomWithData<Rectangle<[f64; 2]>, usize>>>,
}

fn polygons(geometry: Geometry) -> Option<Vec<Polygon>> {
    match geometry {
        Geometry::Polygon(polygon) => Some(vec![polygon]),
        Geometry::MultiPolygon(several) => Some(several.0),
        Geometry::GeometryCollection(parts) => {
            Some(parts.into_iter().filter_map(polygons).flatten().collect())
        }
        _ => None,
    }
}

impl Boundaries {
    /// Where the labels of the first boundary that holds or touches `point` are.
    fn find(&mut self, point: Coord) -> Option<(usize, usize)> {
        let boxed = |(number, (polygon, _)): (usize, &(Polygon, _))| {
            let bounds = polygon.bounding_rect()?;
            Some(GeomWithData::new(
                Rectangle::from_corners(bounds.min().into(), bounds.max().into()),
                number,
            ))
        };
        let index = self.index.get_or_insert_with(|| {
            RTree::bulk_load(self.polygons.iter().enumerate().filter_map(boxed).collect())
        });
        let candidates = index
            .locate_all_at_point([point.x, point.y])
            .map(|found| found.data);
        Some(
            self.polygons[candidates
                .filter(|number| self.polygons[*number].0.intersects(&point))
                .min()?]
            .1,
        )
    }
}

impl PointInPolygon {
    fn geometry(&self) -> &str {
        self.geometry_col.as_deref().unwrap_or("geometry")
    }
}

impl Transformation for PointInPolygon {
    fn describe(manifest: Manifest) -> Manifest {
        manifest.example(json!({
            "name": "a point in a hole is outside",
            "config": {"output_columns": {"name": "area"}},
            "input": [{"longitude": 3.5, "latitude": 0.5}, {"longitude": 1.5, "latitude": 1.25}],
            "side_inputs": [[{"name": "A", "geometry": "POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 2 1, 2 2, 1 1))"}]],
            "expect": [{"longitude": 3.5, "latitude": 0.5, "area": "A"}, {"longitude": 1.5, "latitude": 1.25, "area": null}],
        }))
    }

    fn plan(&self, inputs: &[Input]) -> Result<Plan> {
        let [_, boundaries] = inputs else {
            return Err(Error::new(
                "it needs two inputs: the points, then the boundaries",
            ));
        };
        let mut plan = Plan::columns()
            .reads(
                self.longitude_col.as_deref().unwrap_or("longitude"),
                "double",
            )
            .reads(self.latitude_col.as_deref().unwrap_or("latitude"), "double")
            .reads_side(1, self.geometry(), Some("string"));
        for (from, to) in &self.output_columns {
            // The host reports a column that is not there.
            plan = plan.makes(
                to,
                boundaries
                    .field(from)
                    .map_or("string", |field| &field.data_type),
            );
            if from != self.geometry() {
                plan = plan.reads_side(1, from, None);
            }
        }
        Ok(plan)
    }

    fn side_input(&mut self, _: usize, batch: &RecordBatch) -> Result<()> {
        let Boundaries {
            labels,
            rows,
            polygons: known,
            ..
        } = &mut self.boundaries;
        labels.resize(self.output_columns.len(), Vec::new());
        for (from, values) in self.output_columns.keys().zip(labels.iter_mut()) {
            let column = batch.column(batch.schema_ref().index_of(from)?);
            if values.is_empty() {
                values.push(new_null_array(column.data_type(), 1));
            }
            values.push(Arc::clone(column));
        }
        let number = labels.first().map_or(0, |values| values.len() - 1);
        for (row, text) in batch.column(0).as_string::<i32>().iter().enumerate() {
            *rows += 1;
            let Some(text) = text else { continue };
            let fault = |what: &dyn std::fmt::Display| {
                Error::new(format!(
                    "boundary row {rows}: {:?} {what}",
                    format!("{text:.60}")
                ))
            };
            let geometry = Geometry::try_from_wkt_str(text)
                .map_err(|error| fault(&format!("is not WKT: {error}")))?;
            let found = polygons(geometry).ok_or_else(|| fault(&"is not a polygon"))?;
            known.extend(found.into_iter().map(|polygon| (polygon, (number, row))));
        }
        Ok(())
    }

    fn transform(&mut self, batch: &RecordBatch, out: &mut Output) -> Result<()> {
        let [longitudes, latitudes] =
            [0, 1].map(|column| batch.column(column).as_primitive::<Float64Type>());
        let locate = |(x, y): (Option<f64>, Option<f64>)| {
            let point = x.zip(y).filter(|(x, y)| x.is_finite() && y.is_finite());
            point
                .and_then(|point| self.boundaries.find(point.into()))
                .unwrap_or((0, 0))
        };
        let found: Vec<(usize, usize)> = longitudes.iter().zip(latitudes).map(locate).collect();
        let column = |values: &Vec<ArrayRef>| {
            arrow_select::interleave::interleave(
                &values.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
                &found,
            )
        };
        out.emit(
            self.boundaries
                .labels
                .iter()
                .map(column)
                .collect::<Result<_, _>>()?,
        )
    }
}

export_transformation!(PointInPolygon);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_outside_and_edges_inside() -> Result<()> {
        let texts = |values: &[&str]| Arc::new(StringArray::from(values.to_vec())) as ArrayRef;
        let numbers = |values: &[f64]| Arc::new(Float64Array::from(values.to_vec())) as ArrayRef;
        let shape = "MULTIPOLYGON (((0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 2 1, 2 2, 1 2, 1 1)), ((8 0, 9 0, 9 1, 8 0)))";
        let areas =
            RecordBatch::try_from_iter([("geometry", texts(&[shape])), ("name", texts(&["A"]))])?;
        let points = [
            ("longitude", numbers(&[1.5, 4.0, 8.9, f64::NAN])),
            ("latitude", numbers(&[1.5, 2.0, 0.1, 1.0])),
        ];
        let inputs = [RecordBatch::try_from_iter(points)?, areas];
        let made = testing::transform::<PointInPolygon>(
            json!({"output_columns": {"name": "area"}}),
            &inputs,
        )?;
        assert_eq!(
            made.batches[0].column(0).as_string(),
            &StringArray::from(vec![None, Some("A"), Some("A"), None])
        );
        Ok(())
    }
}
