use std::io::{BufReader, Cursor, Read};

use shapefile::{Point, PointM, PointZ, PolygonRing, ReadableShape, Shape};

use super::dbase::{Attributes, Record};
use super::error::FeatureError;
use super::{Features, group, with_geometry};
use crate::{Chunks, Error, Options, chunks_from};

/// Bytes of one shape.
const LARGEST_SHAPE: usize = 256 << 20;

/// The chunks of a Shapefile. `open` gives the file with an extension, such as `dbf`, if there is
/// one.
pub fn read_shapefile(
    open: impl Fn(&str) -> std::io::Result<Option<Box<dyn Read + Send>>>,
    options: &Options,
) -> Result<Chunks, Error> {
    let code_page = short_text(open("cpg")?)?;
    // ArcGIS writes `ANSI 1252` and `88591`.
    let respelled = code_page.replace("ANSI ", "").replace("8859", "iso-8859");
    let named =
        airlock_text::encoding_named(&respelled).or(airlock_text::encoding_named(&code_page));
    let encoding = options.encoding.or(named);
    let notice = short_text(open("prj")?)?.starts_with("PROJCS").then(|| {
        "its coordinates are projected, not longitude and latitude, and are not converted"
            .to_owned()
    });
    let attributes = open("dbf")?.ok_or_else(|| Error::new("its .dbf file is missing"))?;
    let mut attributes =
        Attributes::new(BufReader::new(attributes), encoding).map_err(Error::new)?;
    let shapes = open("shp")?.ok_or_else(|| Error::new("its .shp file is missing"))?;
    let mut shapes = BufReader::new(shapes);
    let mut header = [0; 100];
    if shapes.read_exact(&mut header).is_err() || header[..4] != 9994u32.to_be_bytes() {
        return Err(Error::new("it is not a Shapefile"));
    }
    let columns = with_geometry(
        attributes
            .fields
            .iter()
            .map(|(name, data_type, _)| (name.clone(), data_type.clone()))
            .collect(),
    )?;
    let mut next = move || loop {
        let Some(record) = attributes.next()? else {
            return Ok(None);
        };
        let geometry = wkt(&next_shape(&mut shapes)?)?;
        if let Record::Live(cells) = record {
            return Ok(Some(cells.into_iter().chain([geometry]).collect()));
        }
    };
    let mut count = 0;
    let mut first = true;
    Ok(chunks_from(move || {
        let features = Features {
            notice: notice.clone(),
            ..Features::gather(&columns, &mut count, &mut next)?
        };
        Ok(Some(features)
            .filter(|features| std::mem::take(&mut first) || !features.rows.is_empty()))
    }))
}

fn next_shape(shapes: &mut impl Read) -> Result<Shape, FeatureError> {
    let mut head = [0; 8];
    shapes
        .read_exact(&mut head)
        .map_err(|_| FeatureError::MissingShape)?;
    let length = u32::from_be_bytes([head[4], head[5], head[6], head[7]]) as usize * 2;
    let mut bytes = Vec::new();
    if length > LARGEST_SHAPE || shapes.take(length as u64).read_to_end(&mut bytes)? < length {
        return Err(FeatureError::ShapeCutShort);
    }
    // The parser allocates what a shape's counts and part offsets say, so they are held against its
    // length first.
    let words: Vec<usize> = bytes
        .as_chunks()
        .0
        .iter()
        .map(|word| u32::from_le_bytes(*word) as usize)
        .collect();
    let sound = match words.as_slice() {
        [8 | 18 | 28, _, _, _, _, _, _, _, _, points, ..] => points * 16 <= length,
        [
            3 | 5 | 13 | 15 | 23 | 25 | 31,
            _,
            _,
            _,
            _,
            _,
            _,
            _,
            _,
            parts,
            points,
            rest @ ..,
        ] => {
            points * 16 <= length
                && rest.get(..*parts).is_some_and(|starts| {
                    starts.is_sorted() && starts.last().is_none_or(|last| last < points)
                })
        }
        _ => true,
    };
    if !sound {
        return Err(FeatureError::DamagedShape);
    }
    Ok(Shape::read_from(&mut Cursor::new(bytes), length as i32)?)
}

/// Measures are left out, as they are not coordinates.
trait Position {
    const DIMENSIONS: &str = "";
    fn xy(&self) -> (f64, f64);
    fn text(&self) -> String {
        format!("{} {}", self.xy().0, self.xy().1)
    }
}

impl Position for Point {
    fn xy(&self) -> (f64, f64) {
        (self.x, self.y)
    }
}

impl Position for PointM {
    fn xy(&self) -> (f64, f64) {
        (self.x, self.y)
    }
}

impl Position for PointZ {
    const DIMENSIONS: &str = " Z";

    fn xy(&self) -> (f64, f64) {
        (self.x, self.y)
    }

    fn text(&self) -> String {
        format!("{} {} {}", self.x, self.y, self.z)
    }
}

fn wkt(shape: &Shape) -> Result<Option<String>, FeatureError> {
    Ok(Some(match shape {
        Shape::NullShape => return Ok(None),
        Shape::Point(point) => points(std::slice::from_ref(point), false),
        Shape::PointM(point) => points(std::slice::from_ref(point), false),
        Shape::PointZ(point) => points(std::slice::from_ref(point), false),
        Shape::Multipoint(several) => points(several.points(), true),
        Shape::MultipointM(several) => points(several.points(), true),
        Shape::MultipointZ(several) => points(several.points(), true),
        Shape::Polyline(line) => lines(line.parts()),
        Shape::PolylineM(line) => lines(line.parts()),
        Shape::PolylineZ(line) => lines(line.parts()),
        Shape::Polygon(polygon) => polygons(polygon.rings()),
        Shape::PolygonM(polygon) => polygons(polygon.rings()),
        Shape::PolygonZ(polygon) => polygons(polygon.rings()),
        Shape::Multipatch(_) => return Err(FeatureError::Multipatch),
    }))
}

fn path<P: Position>(points: &[P]) -> String {
    group(points.iter().map(P::text))
}

fn one_or_several<P: Position>(kind: &str, mut parts: Vec<String>, several: bool) -> String {
    match parts.pop_if(|_| !several) {
        Some(only) => format!("{kind}{} {only}", P::DIMENSIONS),
        None => format!("MULTI{kind}{} {}", P::DIMENSIONS, group(parts)),
    }
}

fn points<P: Position>(points: &[P], several: bool) -> String {
    one_or_several::<P>("POINT", points.chunks(1).map(path).collect(), several)
}

fn lines<P: Position>(parts: &[Vec<P>]) -> String {
    one_or_several::<P>(
        "LINESTRING",
        parts.iter().map(|part| path(part)).collect(),
        parts.len() != 1,
    )
}

fn edges<P: Position>(ring: &[P]) -> impl Iterator<Item = ((f64, f64), (f64, f64))> {
    ring.windows(2).map(|pair| (pair[0].xy(), pair[1].xy()))
}

/// By most of its vertices, as a hole may touch its ring.
fn encloses<P: Position>(outer: &[P], hole: &[P]) -> bool {
    // A hole may touch its ring in one vertex, so two of three decide.
    let inside = hole
        .iter()
        .take(3)
        .filter(|vertex| is_inside(outer, vertex.xy()));
    inside.count() >= 2
}

/// A ray from a point inside crosses the ring an odd number of times.
fn is_inside<P: Position>(ring: &[P], (x, y): (f64, f64)) -> bool {
    let crossed = edges(ring).filter(|((x1, y1), (x2, y2))| {
        (*y1 > y) != (*y2 > y) && x < x1 + (y - y1) * (x2 - x1) / (y2 - y1)
    });
    crossed.count() % 2 == 1
}

/// Twice the area, by the shoelace formula.
fn area<P: Position>(ring: &[P]) -> f64 {
    let terms = edges(ring).map(|((x1, y1), (x2, y2))| x1 * y2 - x2 * y1);
    terms.sum::<f64>().abs()
}

/// The format does not say whose hole a hole is: it is that of the smallest ring around it.
fn polygons<P: Position>(rings: &[PolygonRing<P>]) -> String {
    let (outer, holes): (Vec<_>, Vec<_>) = rings
        .iter()
        .partition(|ring| matches!(ring, PolygonRing::Outer(_)));
    let mut polygons: Vec<Vec<&[P]>> = outer.iter().map(|ring| vec![ring.points()]).collect();
    for hole in holes.iter().map(|ring| ring.points()) {
        let around = polygons
            .iter_mut()
            .filter(|polygon| encloses(polygon[0], hole));
        match around.min_by(|a, b| area(a[0]).total_cmp(&area(b[0]))) {
            Some(polygon) => polygon.push(hole),
            None => polygons.push(vec![hole]),
        }
    }
    let several = polygons.len() != 1;
    one_or_several::<P>(
        "POLYGON",
        polygons
            .into_iter()
            .map(|rings| group(rings.into_iter().map(path)))
            .collect(),
        several,
    )
}

/// The start of a file beside the `.shp`. Empty if there is none.
fn short_text(file: Option<impl Read>) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    if let Some(file) = file {
        file.take(1 << 16).read_to_end(&mut bytes)?;
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
