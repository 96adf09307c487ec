"""`builtin:columns`."""

from datetime import UTC, date, datetime

import pytest
import shapely
from project import file_sink, source, transform

BERLIN = {"type": "to_timestamp", "format": "dd.MM.yyyy HH:mm", "timezone": "Europe/Berlin"}


def convert(project, value, kind, *steps, status=0, **config):
    project.write("in.parquet", [{"v": value, "other": "spare"}, {"v": None, "other": None}])
    columns = [{"name": "v", "type": kind, "transformations": steps}]
    project.define(source("in.parquet"), transform("builtin:columns", {"columns": columns} | config), file_sink())
    ran = project.run(status=status)
    return ran.err if status else project.rows()[0]["v"]


@pytest.mark.parametrize(
    ("value", "kind", "steps", "wanted"),
    [
        (" Äb ", "string", [{"type": "trim"}, {"type": "lower"}], "äb"),
        ("Grüße", "string", [{"type": "substring", "start": 3, "length": 2}], "üß"),
        ("a12", "string", [{"type": "regexp_replace", "pattern": "(\\d)", "replacement": "$1x"}], "a1x2x"),
        (
            "29/02/2567",
            "date",
            [{"type": "to_date", "format": "dd/MM/yyyy", "convert_buddhist_era": True}],
            date(2024, 2, 29),
        ),
        ("01.07.2024 12:00", "timestamp", [BERLIN], datetime(2024, 7, 1, 10, tzinfo=UTC)),
        ("01.01.2024 12:00", "timestamp", [BERLIN], datetime(2024, 1, 1, 11, tzinfo=UTC)),
        ("5:07 PM", "string", [{"type": "to_time", "format": "h:mm a"}], "17:07:00"),
        (date(2024, 3, 1), "string", [{"type": "date_format", "format": "EEE, d MMMM yy"}], "Fri, 1 March 24"),
        ("x", "string", [{"type": "coalesce", "from_columns": ["other", "v"]}], "spare"),
        ("x", "long", [{"type": "static_value", "value": 7}], 7),
        ("LINESTRING (0 0, 1 2)", "binary", [{"type": "to_wkb"}], shapely.LineString([(0, 0), (1, 2)]).wkb),
    ],
)
def test_a_transformation(project, value, kind, steps, wanted):
    assert convert(project, value, kind, *steps) == wanted


@pytest.mark.parametrize(("value", "kind"), [("1.5", "long"), ("2023-02-29", "date"), ("3000000000", "integer")])
def test_a_value_that_cannot_be_converted(project, value, kind):
    assert value in convert(project, value, kind, status=1)
    assert convert(project, value, kind, on_error="null") is None
    convert(project, value, kind, on_error="quarantine")
    assert [row["v"] for row in project.table("quarantine.test.step")] == [value]


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "yyyy-mm-dd", "YYYY-ww"])
def test_a_pattern_that_is_not_supported(project, pattern):
    assert pattern in convert(project, "x", "date", {"type": "to_date", "format": pattern}, status=2)
