"""Files as people save them give the clean file's rows, or a message that names the option to set."""

import csv
import gzip
import json
import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from project import contract, file_sink, query, source, table_sink

ROWS = [{"id": 1, "town": "Köln", "rent": 9.5}, {"id": 2, "town": 'a "b", c\nd', "rent": None}]
CSV = 'id,town,rent\n1,Köln,9.5\n2,"a ""b"", c\nd",\n'
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
FORMS = {
    "marked.csv": CSV.encode("utf-8-sig"),
    "wide.csv": CSV.encode("utf-16"),
    "western.csv": CSV.encode("cp1252"),
    "titled.csv": "Rents in May\n\n" + CSV + ",,\n",
    "german.csv": 'id;town;rent\r\n1;Köln;9,5\r\n2;"a ""b"", c\nd";',
    "tabs.tsv": 'id\ttown\trent\r1\tKöln\t9.5\r2\t"a ""b"", c\nd"\t\r',
    "packed.csv.gz": gzip.compress(CSV.encode()),
    "packed.jsonl.zst": pa.compress(LINES.encode(), "zstd", asbytes=True),
    "lines.json": LINES.encode("utf-16"),
    "array.json": json.dumps(ROWS, indent=2),
}


def read(project, path, status=0, **options):
    project.define(source(path, options=options), file_sink("input"))
    ran = project.run(status=status)
    return ran.err if status else project.rows()


@pytest.mark.parametrize("name", FORMS)
def test_a_form(project, name):
    project.write(name, FORMS[name])
    assert read(project, name) == ROWS


def test_a_folder(project):
    project.write("in/year=2023/a.csv", "a,b\n1,x\n")
    project.write("in/year=2024/a.csv", "B,a\ny,2\n")
    project.write("in/_SUCCESS", "")
    project.write("in/.a.csv.crc", "junk")
    assert read(project, "in") == [{"a": 1, "b": "x", "year": 2023}, {"a": 2, "b": "y", "year": 2024}]
    assert "in/*.json" in read(project, "in/*.json", status=2)


@pytest.mark.parametrize(
    ("cell", "option", "setting"), [('"1,234"', "decimal", "."), ("03/04/2024", "dateFormat", "dd/MM/yyyy")]
)
def test_what_is_ambiguous_names_its_option(project, cell, option, setting):
    project.write("in.csv", f"id,v\n1,{cell}\n")
    assert f"`{option}`" in read(project, "in.csv", status=2)
    assert str(read(project, "in.csv", **{option: setting})[0]["v"]) in ("1234", "2024-04-03")


def test_a_stray_word_among_numbers_is_pointed_out(project):
    project.write("in.csv", "id,zip,price\n1,10115,2\n2,01067,n/a\n3,20095,3\nTotal,,5\n")
    project.define(source("in.csv"), file_sink("input"))
    said = project.run().err
    assert '"Total"' in said and '"n/a"' in said and "`zip`" not in said


def test_bad_json_is_shown(project):
    project.write("in.jsonl", '{"a": 1}\n{"a": NaN}\n')
    said = read(project, "in.jsonl", status=2)
    assert "line 2" in said and "NaN" in said


def test_a_large_file_with_line_breaks_and_a_late_surprise(project):
    rows = [{"code": str(number), "note": f"line\n{number},\n"} for number in range(120_000)] + [
        {"code": "007", "note": "x"}
    ]
    project.write("in.csv", "code,note\n" + "".join(f'{row["code"]},"{row["note"]}"\n' for row in rows))
    assert read(project, "in.csv") == rows


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl.gz", "out.arrow"])
def test_what_is_written_reads_back(project, name):
    project.write("in.parquet", ROWS)
    project.define(source("in.parquet"), file_sink("input", name))
    project.run()
    assert read(project, name) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_pipeline_file_in_any_encoding(project, encoding):
    project.write("any.conf", 'town: "Köln"\r\nrent: 9.5\r\n'.encode(encoding))
    assert json.loads(project.host("config", "any.conf").out) == {"town": "Köln", "rent": 9.5}


def test_parquet_gets_types_that_it_has_for_seconds(project):
    noon = datetime(2024, 1, 15, 12)
    types = {"at": pa.timestamp("s"), "clock": pa.time32("s"), "day": pa.date64(), "all": pa.list_(pa.time32("s"))}
    row = {"at": noon, "clock": noon.time(), "day": noon.date(), "all": [noon.time()]}
    project.write("in.arrow", pa.Table.from_pylist([row], pa.schema(types)))
    project.define(source("in.arrow"), file_sink("input"))
    project.run()
    assert project.rows() == [row]


@pytest.mark.parametrize("year", [1, 9999])
def test_int96_keeps_years_that_nanoseconds_cannot_count(project, year):
    moments = [datetime(2024, 1, 1), None, datetime(year, 12, 31, 1, 2, 3, 4)]
    table = pa.table({"id": [1, 2, 3], "at": moments, "nested": [[{"at": moment}] for moment in moments]})
    pq.write_table(table, project / "in.parquet", 1, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(project, "in.parquet") == table.to_pylist()


def test_int96_keeps_nanoseconds_where_they_reach(project):
    table = pa.table({"at": pa.array([1_700_000_000_123_456_789], pa.timestamp("ns"))})
    pq.write_table(table, project / "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    read(project, "in.parquet")
    assert pq.read_table(project / "out.parquet") == table


def test_parquet_whose_footer_counts_no_rows(project):
    rows = [{"id": number} for number in range(21)]
    data = project.write("in.parquet", rows).read_bytes()
    # In Thrift, the file's count of rows is followed by its list of one row group.
    project.write("in.parquet", data.replace(bytes([0x16, 2 * 21, 0x19, 0x1C]), bytes([0x16, 0, 0x19, 0x1C]), 1))
    assert pq.read_metadata(project / "in.parquet").num_rows == 0
    assert read(project, "in.parquet") == rows


def test_files_merge_their_structs_and_the_scales_of_their_decimals(project):
    project.write("in/1.parquet", [{"ship": [{"city": "a"}], "price": Decimal("123.4")}])
    project.write("in/2.parquet", [{"ship": [{"zip": 9, "city": "b"}], "price": Decimal("0.125")}])
    assert "`mergeSchema: true`" in read(project, "in", status=2)
    assert read(project, "in", mergeSchema=True) == [
        {"ship": [{"city": "a", "zip": None}], "price": Decimal("123.400")},
        {"ship": [{"city": "b", "zip": 9}], "price": Decimal("0.125")},
    ]


@pytest.mark.parametrize("cell", ["", "NULL", "2024"])
def test_a_first_row_with_a_gap_or_a_year_is_not_taken_for_the_header(project, cell):
    project.write("in.csv", f"1,pear,{cell},5.5\n2,plum,30,6.5\n3,fig,40,7.5\n")
    assert "looks like data" in read(project, "in.csv", status=2)
    assert len(read(project, "in.csv", header=False)) == 3


def test_a_line_that_may_be_a_title_or_the_only_header_names_both_options(project):
    project.write("in.csv", "tags\nred;round;soft\ngreen;long;hard\n")
    assert "`skipRows: 1`" in read(project, "in.csv", status=2)
    assert read(project, "in.csv", delimiter=",") == [{"tags": "red;round;soft"}, {"tags": "green;long;hard"}]
    assert read(project, "in.csv", skipRows=1) == [{"red": "green", "round": "long", "soft": "hard"}]


@pytest.mark.parametrize("number", ["99999999999999.99", "1e-999"])
def test_a_number_that_no_double_holds_stays_text(project, number):
    project.write("in.csv", f"id,v\n1,{number}\n2,5.25\n")
    project.write("in.jsonl", f'{{"v": {number}}}\n{{"v": 5.25}}\n')
    for name in ("in.csv", "in.jsonl"):
        assert [row["v"] for row in read(project, name)] == [number, "5.25"]


def test_addresses_are_text_and_prove_no_decimal_comma(project):
    project.write("in.tsv", "peer\tseconds\n192.168.100.200\t1.250\n192.168.100.201\t2.125\n")
    assert read(project, "in.tsv")[0] == {"peer": "192.168.100.200", "seconds": 1.25}
    project.write("in.tsv", "budget\tspent\n192.168.100.200\t1.250\n1.000.000\t2.125\n")
    assert read(project, "in.tsv")[0] == {"budget": 192_168_100_200, "spent": 1250}


@pytest.mark.parametrize(
    ("extension", "numbers", "word"),
    [("csv", "id,Amount\n1,5\n2,20\n", "id,amount\n3,n/a\n"), ("jsonl", '{"Amount": 5}\n' * 2, '{"Amount": "n/a"}')],
)
def test_a_stray_word_in_a_later_file_is_pointed_out(project, extension, numbers, word):
    project.write(f"in/1.{extension}", numbers)
    project.write(f"in/2.{extension}", word)
    project.define(source("in"), file_sink("input"))
    assert '`Amount` has mostly numbers or dates, but is read as text because of "n/a"' in project.run().err


@pytest.mark.parametrize("start", ['<?xml version="1.0"?>\n', ""])
def test_xml_is_neither_read_as_csv_nor_passed_over_in_silence(project, start):
    xml = start + "<rows>\n<row>1</row>\n</rows>\n"
    for name in ("export.csv", "in/b.xml"):
        project.write(name, xml)
        assert "a source of your own" in read(project, name, status=2)
    project.write("in/a.csv", "<ticker>,<close>\na,1\n")
    project.define(source("in"), file_sink("input"))
    assert "b.xml is skipped" in project.run().err and project.rows() == [{"<ticker>": "a", "<close>": 1}]


def test_written_csv_tells_empty_text_from_null_and_numbers_from_codes(project):
    rows = [{"id": 1, "note": "", "mass": 1e16}, {"id": 2, "note": None, "mass": 1e15}]
    project.write("in.parquet", rows)
    project.define(source("in.parquet"), file_sink("input", "out.csv"))
    project.run()
    assert duckdb.read_csv(str(project / "out.csv"), allow_quoted_nulls=False).to_arrow_table().to_pylist() == rows
    assert [row["mass"] for row in read(project, "out.csv")] == [1e16, 1e15]


def test_text_can_be_kept_from_becoming_a_formula(project):
    project.write("in.parquet", [{"=note": text, "amount": -5} for text in ("=1+1", "@a", "a=b")])
    project.define(source("in.parquet"), file_sink("input", "out.csv", options={"escapeFormulas": True}))
    project.run()
    written = list(csv.reader((project / "out.csv").read_text().splitlines()))
    assert written == [["'=note", "amount"], ["'=1+1", "-5"], ["'@a", "-5"], ["a=b", "-5"]]


def test_quoted_empty_cells_are_text_unless_the_writer_quotes_everything(project):
    project.write("sparing.csv", 'id,note,n\n1,"",""\n2,,3\n')
    project.write("all.csv", '"id","note","n"\n"1","",""\n"2","","3"\n')
    assert [(row["note"], row["n"]) for row in read(project, "sparing.csv")] == [("", None), (None, 3)]
    assert [row["note"] for row in read(project, "sparing.csv", nullValue="")] == [None, None]
    assert [row["note"] for row in read(project, "all.csv")] == [None, None]


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.jsonl", "out.arrow", "between.parquet"])
def test_random_rows_read_back_as_they_were_written(project, name):
    seeded = random.Random(7)
    pieces = ["", " ", "a", "é", ",", ";", "\t", '"', "\n", "\r", "\r\n", "\\", "#", "🙂", "null", "01"]
    makers = {
        "text": lambda: "".join(seeded.choices(pieces, k=seeded.randrange(4))),
        "long": lambda: seeded.randrange(-(2**63), 2**63),
        "double": lambda: seeded.choice([1.0, seeded.uniform(-1, 1)]) * 10.0 ** seeded.randint(-30, 30),
        "flag": lambda: seeded.random() < 0.5,
        "day": lambda: date.fromordinal(seeded.randint(1, date.max.toordinal())),
        "at": lambda: datetime(1900, 1, 1, tzinfo=UTC) + timedelta(microseconds=seeded.randrange(10**16)),
    }
    rows = [
        {"id": number} | {column: make() if seeded.random() < 0.9 else None for column, make in makers.items()}
        for number in range(2000)
    ]
    project.write("in.parquet", rows)
    project.define(source("in.parquet"), file_sink("input", name))
    project.run()
    types = {"day": "date", "at": "timestamp"} if name == "out.jsonl" else {}
    project.define(source(name, output_schema=contract(**types)) if types else source(name), file_sink("input"))
    project.run()
    assert project.rows() == rows


def test_serial_dates_and_units_are_pointed_out(project):
    project.write("in.csv", "order_date,zip,price,mass,room\n45306,45306,$1.50,2 kg,m3\n45307,45307,$20,3.5 kg,m4\n")
    project.define(source("in.csv"), file_sink("input"))
    said = project.run().err
    assert [name for name in ("order_date", "zip", "price", "mass", "room") if f"`{name}`" in said] == [
        "order_date",
        "price",
        "mass",
    ]
    project.define(source("in.csv", options={"inferSchema": False}), file_sink("input"))
    assert "warning" not in project.run().err


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("in.csv", "id,at\n1,2024-01-02 03:04:05.1234567+00:00\n"),
        ("in.json", '{"id": 1, "at": "2024-01-02T03:04:05.1234567Z"}'),
    ],
)
def test_seven_digits_of_a_second_are_cut_only_where_a_timestamp_is_declared(project, name, text):
    project.write(name, text)
    assert "1234567" in read(project, name)[0]["at"]
    project.define(source(name, output_schema=contract(at="timestamp")), file_sink("input"))
    assert "finer than a microsecond" in project.run().err
    assert project.rows()[0]["at"] == datetime(2024, 1, 2, 3, 4, 5, 123456, UTC)


@pytest.mark.parametrize("table_type", ["delta", "iceberg"])
def test_a_day_whose_columns_are_narrower_takes_the_tables_types(project, table_type):
    appended = table_sink(load_type="append", table_type=table_type)
    project.define(source("in.csv"), query("SELECT * FROM input"), appended)
    for row in ("1,2024-01-05,2.5,01067,2024-01-05 10:00", "2,,3,10.50,2024-01-06"):
        project.write("in.csv", f"id,shipped,amount,code,at\n{row}\n")
        project.run()
    found = project.host("sql", "SELECT * FROM db.target WHERE id = 2", "--format", "json").out
    assert json.loads(found) == {"id": 2, "shipped": None, "amount": 3.0, "code": "10.50", "at": "2024-01-06T00:00:00Z"}
    for amount in ("9007199254740993", "many"):
        project.write("in.csv", f"id,shipped,amount,code,at\n3,,{amount},,\n")
        assert "output_schema" in project.run(status=2).err


def test_json_that_is_narrower_takes_a_contracts_types(project):
    project.write("in.json", '{"tags": [], "ship": {"weight": 2, "day": null}}')
    wanted = contract(tags="array<long>", ship="struct<weight:double,day:date>")
    project.define(source("in.json"), file_sink("input") | {"input_schema": wanted})
    project.run()
    assert project.rows() == [{"tags": [], "ship": {"weight": 2.0, "day": None}}]


def test_rows_of_nulls_and_of_blank_texts_read_back(project):
    rows = [{"a": "x", "b": "y"}, {"a": "", "b": " "}, {"a": None, "b": None}, {"a": " ", "b": None}]
    project.write("in.parquet", rows)
    project.define(source("in.parquet"), file_sink("input", "out.csv"))
    assert "keepEmptyRows" in project.run().err
    assert read(project, "out.csv", keepEmptyRows=True) == rows
    assert read(project, "out.csv") == rows[:2] + rows[3:]


@pytest.mark.parametrize("version", ["V1", "V2", "NONE"])
def test_a_copy_keeps_uuids_json_and_geometries(project, version):
    values = "uuid() AS id, '{\"a\": 1}'::json AS doc, 'POINT (1 2)'::geometry AS shape, 1 AS n"
    duckdb.sql(f"COPY (SELECT {values}) TO '{project / 'in.parquet'}' (GEOPARQUET_VERSION '{version}')")
    before, after = (f"FROM '{project / name}'" for name in ("in.parquet", "out.parquet"))
    project.define(source("in.parquet"), query("SELECT * FROM input WHERE n = 1"), file_sink())
    project.run()
    assert duckdb.sql(after).types == duckdb.sql(before).types
    assert duckdb.sql(after).fetchall() == duckdb.sql(before).fetchall()

    project.define(source("in.parquet", output_schema=contract(id="binary")), file_sink("input"))
    project.run()
    assert project.rows()[0]["id"] == duckdb.sql(before).fetchall()[0][0].bytes
    project.define(source("in.parquet"), file_sink("input", "out.csv"))
    project.run()
    assert str(duckdb.sql(before).fetchall()[0][0]) in (project / "out.csv").read_text()


@pytest.mark.parametrize("cell", ["(7.5)", "7.5-", "\uff17.\uff15"])
def test_numbers_in_disguise_are_pointed_out(project, cell):
    project.write("in.csv", f"id,amount\n1,{cell}\n")
    project.define(source("in.csv"), file_sink("input"))
    assert "column `amount` is read as text" in project.run().err
