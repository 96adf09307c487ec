"""A large CSV source is read once, by byte ranges, and planned by its first records. No result depends on that."""

import gzip
import json

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from project import contract, file_sink, query, source, table_sink

COUNT = 36_000
LATE = COUNT - 1_000
# Long lines make a large file of few cells.
FILLER = "x" * 480
HEADER = "id,amount,day,note,filler"
STARTED_OVER = "starting again"


def lines(**late):
    """Records, of which one near the end has the `late` cells."""
    rows = [{"id": n, "amount": n % 97, "day": "2024-01-15", "note": f"n{n}", "filler": FILLER} for n in range(COUNT)]
    rows[LATE] |= late
    return [",".join(map(str, row.values())) for row in rows]


def write(project, records, name="in.csv", end="\n", encoding="utf-8", header=HEADER):
    return project.write(name, (end.join([header, *records]) + end).encode(encoding))


def run(project, *components, status=0, **root):
    project.define(*components or (source("in.csv"), file_sink("input")), **root)
    return project.run("--log-level", "info", status=status).err


@pytest.mark.parametrize(
    ("late", "column", "kind"),
    [
        ({}, "amount", pa.int64()),
        ({"amount": "1.5"}, "amount", pa.float64()),
        # These two could be parsed as the sample's type, and would lose something.
        ({"amount": "007"}, "amount", pa.string()),
        ({"day": "2024-01-15T00:00:00"}, "day", pa.timestamp("us", "UTC")),
    ],
    ids=["none", "fraction", "zeros", "time"],
)
def test_a_late_record_decides_a_type(project, late, column, kind):
    write(project, lines(**late))
    said = run(project)
    found = pq.read_table(project / "out.parquet")
    assert found.schema.field(column).type == kind and found["id"].to_pylist() == list(range(COUNT))
    assert (STARTED_OVER in said) == bool(late)
    report = project.report("input")
    assert (report["rows_out"], report["attempts"], report["status"]) == (COUNT, 1, "success")


@pytest.mark.parametrize("sql", ["SELECT amount FROM input LIMIT 2", "SELECT max(amount) AS amount FROM input"])
def test_so_does_one_that_no_query_asks_for(project, sql):
    write(project, lines(amount="1.5"))
    run(project, source("in.csv"), query(sql), file_sink())
    assert pq.read_schema(project / "out.parquet").types == [pa.float64()]


def test_a_query_that_fits_only_the_true_types_is_not_refused(project):
    write(project, lines(amount="none"))
    said = run(
        project,
        source("in.csv", output_schema=contract(id="long")),
        query("SELECT count(*) AS n FROM input WHERE amount = 'none'", input_schema=contract(amount="string")),
        file_sink(),
    )
    assert project.rows() == [{"n": 1}] and said.count('because of "none"') == 1


def test_a_failure_that_only_the_samples_types_cause_is_not_told(project):
    write(project, lines(amount="1.5"))
    sql = "SELECT count(1 / (amount - 96)) AS n FROM input"
    said = run(project, source("in.csv"), query(sql), file_sink())
    assert project.rows() == [{"n": COUNT}] and "zero" not in said


@pytest.mark.parametrize(
    ("late", "words"),
    [
        ({"note": "a,b"}, f"line {LATE + 2}"),
        ({"note": '"open'}, f"line {LATE + 2}"),
        ({"day": "03/04/2024"}, "`dateFormat`"),
    ],
    ids=["wide", "quote", "ambiguous"],
)
def test_a_late_fault_refuses_the_run_before_any_sink_commits(project, late, words):
    write(project, lines(**late))
    project.write("small.csv", "a\n1\n")
    quick = [source("small.csv", "small"), table_sink("small", name="quick")]
    said = run(project, *quick, source("in.csv"), file_sink("input"), status=2)
    assert words in said and words in project.host("validate", "pipeline.conf", status=2).err
    assert not (project / "warehouse/db/target/_delta_log").exists() and not (project / "out.parquet").exists()


def test_a_refusal_leaves_what_an_unfinished_run_has_committed(project):
    write(project, lines())
    project.write("small.csv", "a\n1\n")
    quick = [source("small.csv", "small"), table_sink("small", name="quick", load_type="append")]
    check = {"type": "expression", "sql": "note <> 'bad'"}
    slow = [source("in.csv", quality_checks=[check], depends_on=["quick"]), file_sink("input")]
    for late, status in [({"note": "bad"}, 1), ({"note": "a,b"}, 2)]:
        write(project, lines(**late))
        run(project, *quick, *slow, status=status)
    write(project, lines())
    project.run("--resume")
    assert project.table() == [{"a": 1}]


def test_a_late_warning_is_given_once(project):
    write(project, lines(note="Müller"), encoding="cp1252")
    said = run(project)
    assert said.count("Windows-1252") == 1 and STARTED_OVER not in said
    assert pq.read_table(project / "out.parquet")["note"][LATE].as_py() == "Müller"


def test_hooks_hear_of_one_run(project, web):
    write(project, lines(amount="1.5"))
    events = ["pipeline_start", "pre_read", "post_read", "post_save", "pipeline_end"]
    for heard in (events, events[-2:]):
        web.requests.clear()
        said = run(project, hooks={"on": [{"events": heard, "webhook": web.url}]})
        assert [json.loads(request.body)["event"] for request in web.requests] == heard
        assert (STARTED_OVER in said) == (heard != events)


def test_many_files_are_one_sample(project):
    records = lines(amount="1.5")
    for number in range(9):
        write(project, records[number * 4_000 :][:4_000], f"in/part={number}/0.csv")
    for sql, count in [("FROM input SELECT *", COUNT), ("FROM input SELECT * WHERE part = 1", 4_000)]:
        run(project, source("in"), query(sql), file_sink())
        found = pq.read_table(project / "out.parquet")
        assert (len(found), found.schema.field("amount").type) == (count, pa.float64())
    write(project, records[:4_000], "in/part=8/0.csv", header=HEADER.replace("note", "other"))
    assert "mergeSchema" in run(project, source("in"), file_sink("input"), status=2)


def quoted(records, every):
    """Some records get a cell with line ends, between which is what looks like a record."""
    cell = '"' + "\n".join([f"1,2,2024-01-15,n,{FILLER}"] * 3) + ' ""q"""'
    return [record.replace(FILLER, cell) if number % every == 0 else record for number, record in enumerate(records)]


LAYOUTS = {
    "CR LF": {"end": "\r\n"},
    "CR": {"end": "\r"},
    "a mark": {"encoding": "utf-8-sig"},
    "UTF-16": {"encoding": "utf-16"},
    "few lines in cells": {"change": lambda records: quoted(records, 9)},
    "all lines in cells": {"change": lambda records: quoted(records, 1)},
    "a long line": {"change": lambda records: [*records[:9_000], "1,2,2024-01-15,n," + "y" * 2**21, *records[9_000:]]},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_ranges_find_the_records_that_duckdb_finds(project, layout):
    options = dict(LAYOUTS[layout])
    records = options.pop("change", list)(lines(note="Grüße"))
    plain = write(project, records, "plain.csv")
    wanted = duckdb.sql(f"FROM read_csv('{plain}', max_line_size=9999999, parallel=false)").fetchall()
    write(project, records, **options)
    project.define(source("in.csv"), file_sink("input"))
    written = set()
    for threads in (1, 7):
        project.run("--threads", threads)
        written.add((project / "out.parquet").read_bytes())
    assert len(written) == 1 and [tuple(row.values()) for row in project.rows()] == wanted


@pytest.mark.parametrize("ending", [b"", b"\r\n\x1a", b"\n\n\n"])
def test_the_last_record_ends_in_any_way(project, ending):
    project.write("in.csv", "\n".join(["A title", "", HEADER, *lines()]).encode() + ending)
    run(project, source("in.csv", options={"skipRows": 2}), file_sink("input"))
    found = pq.read_table(project / "out.parquet")
    assert len(found) == COUNT and found["filler"][-1].as_py() == FILLER


def test_a_packed_file_under_a_plain_name_is_unpacked(project):
    project.write("in.csv", gzip.compress(write(project, lines()).read_bytes(), compresslevel=0))
    run(project)
    assert pq.read_table(project / "out.parquet")["id"].to_pylist() == list(range(COUNT))


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_broken_records_keep_their_line_numbers(project, end):
    records = lines(note='"a"b')
    records[9_000] += ",one more"
    write(project, records, end=end)
    reader = source("in.csv")
    reader["config"]["on_error"] = "quarantine"
    run(project, reader, file_sink("input"))
    assert sorted(row["_line"] for row in project.table("quarantine.test.input")) == [9_002, LATE + 2]
    assert len(project.rows()) == COUNT - 2


def test_two_encodings_are_refused(project):
    text = write(project, lines(note="LATE")).read_bytes()
    project.write("in.csv", text.replace(b"n9000,", "Grüße,".encode()).replace(b"LATE", "Grüße".encode("cp1252")))
    assert "save the file as UTF-8" in run(project, status=2)
