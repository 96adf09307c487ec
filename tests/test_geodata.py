"""Files that GDAL wrote, and labels that shapely gives."""

import random
from datetime import date

import numpy as np
import pyogrio.raw
import pytest
import shapely
from project import file_sink, source, transform

RING = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 2, 2))
ISLANDS = shapely.MultiPolygon([shapely.box(5, 5, 6, 6), shapely.Point(8, 2).buffer(1.5)])
SHAPES = {
    "areas": [RING, ISLANDS, None],
    "points": [shapely.Point(100.123456789012, -13.5), shapely.Point(0, 0), None],
    "lines": [
        shapely.LineString([(0, 0), (1, 2)]),
        shapely.MultiLineString([[(0, 0), (1, 1)], [(2, 2), (3, 4)]]),
        None,
    ],
}
FIELDS = {
    "name": np.array(["Zürich", "กรุงเทพ", None], object),
    "count": np.array([1, 2**40, -3]),
    "share": np.array([0.5, np.nan, 2.0]),
    "since": np.array(["2024-02-29"] * 3, "datetime64[D]"),
}


def write_layer(path, kind, **options):
    wkb = shapely.to_wkb(SHAPES[kind])
    pyogrio.raw.write(path, wkb, [*FIELDS.values()], [*FIELDS], geometry_type="Unknown", crs="EPSG:4326", **options)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("extension", ["geojson", "shp", "gpkg"])
def test_a_layer_is_read(project, extension, kind):
    write_layer(project / f"in.{extension}", kind)
    project.define(source(f"in.{extension}"), file_sink("input"))
    project.run()
    rows = project.rows()
    assert [(row["name"], row["count"], row["share"]) for row in rows] == [
        ("Zürich", 1, 0.5),
        ("กรุงเทพ", 2**40, None),
        (None, -3, 2.0),
    ]
    assert rows[0]["since"] in (date(2024, 2, 29), "2024-02-29") and rows[2]["geometry"] is None
    for row, shape in zip(rows[:2], SHAPES[kind], strict=False):
        assert shapely.from_wkt(row["geometry"]).hausdorff_distance(shape) < 1e-12
        assert shapely.from_wkt(row["geometry"]).area == pytest.approx(shape.area)


def test_a_geopackage_with_two_layers_needs_a_choice(project):
    for kind in ("areas", "points"):
        write_layer(project / "in.gpkg", kind, layer=kind)
    project.define(source("in.gpkg"), file_sink("input"))
    said = project.run(status=2).err
    assert "areas" in said and "points" in said and "layer" in said
    project.define(source("in.gpkg", options={"layer": "points"}), file_sink("input"))
    project.run()
    assert project.rows()[1]["geometry"].startswith("POINT")


def test_points_get_shapelys_labels(project):
    chance = random.Random(1)
    points = [(chance.uniform(-1, 10), chance.uniform(-1, 7)) for _ in range(5000)] + [(0.0, 0.0), (1.0, 1.5)]
    write_layer(project / "areas.gpkg", "areas")
    project.write("in.parquet", [{"longitude": x, "latitude": y} for x, y in points])
    labelled = transform("std:point_in_polygon", {"output_columns": {"name": "area"}}, on=["input", "areas"])
    project.define(source("in.parquet"), source("areas.gpkg", "areas"), labelled, file_sink())
    project.run()
    areas = list(zip(FIELDS["name"], [RING, ISLANDS], strict=False))
    wanted = [next((name for name, area in areas if area.covers(shapely.Point(point))), None) for point in points]
    assert [row["area"] for row in project.rows()] == wanted
