"""Workbooks as people save them give the clean one's rows."""

import zipfile
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import openpyxl
import pandas
import pytest
import xlwt
from project import contract, file_sink, source

HEADER = ["id", "zip", "day", "amount"]
CLEAN = [HEADER, [1, "01067", date(2024, 1, 31), 1.234], [2, "10115", date(2024, 2, 3), 3], [3, None, None, 2.5]]
ROWS = [dict(zip(HEADER, row, strict=True)) for row in CLEAN[1:]]
FORMS = {
    "clean": CLEAN,
    "titled": [["Sales"], ["First quarter, 2024"], [], *CLEAN],
    "indented": [[], [None, "Sales"], *([None, *row] for row in CLEAN)],
    "gaps": [CLEAN[0], [], CLEAN[1], [" "], [], CLEAN[2], HEADER, CLEAN[3], []],
    "typed": [HEADER, ["1", "01067", "2024-01-31", "1.234"], [" 2", "10115", "2024-02-03", "3"], CLEAN[3]],
    "half typed": [HEADER, [1, "01067", "31.01.2024", 1.234], ["2", 10115, date(2024, 2, 3), 3], [3, "", None, "2,5"]],
    "wrapped": [["id ", "zip", "day\n", "amount"], *CLEAN[1:]],
}


def save(project, *sheets, name="in.xlsx", epoch=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"Sheet {number}")
        for row in rows:
            sheet.append(row)
    book.save(project / name)


def read(project, path="in.xlsx", status=0, options=None, **keys):
    project.define(source(path, options=options, **keys), file_sink("input"))
    ran = project.run(status=status)
    return ran.err if status else project.rows()


@pytest.mark.parametrize("form", FORMS)
def test_a_form(project, form):
    save(project, FORMS[form])
    assert read(project) == ROWS


def test_older_and_open_formats(project):
    pandas.DataFrame(ROWS).to_excel(project / "in.ods", index=False)
    assert read(project, "in.ods") == ROWS
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for number, row in enumerate(CLEAN):
        for column, value in enumerate(row):
            style = xlwt.easyxf(num_format_str="DD/MM/YY" if isinstance(value, date) else "General")
            sheet.write(number, column, value, style)
    book.save(project / "in.xls")
    assert read(project, "in.xls") == ROWS


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_times_and_truth_values(project, epoch):
    moments = [datetime(2024, 3, 4, 23, 59, 59), datetime(1999, 12, 31), datetime(2024, 3, 4, 1, 2, 3, 456000)]
    rows = [[moment, time(8, 30), True, timedelta(hours=25)] for moment in moments]
    save(project, [["at", "opens", "ok", "took"], *rows], epoch=epoch)
    others = {"opens": time(8, 30), "ok": True, "took": "25:00:00"}
    assert read(project) == [{"at": moment.replace(tzinfo=UTC)} | others for moment in moments]


def test_a_decimal_is_what_the_sheet_shows_and_a_double_what_it_holds(project):
    save(project, [["a", "b"], [1.100000000000001e-1, 0.1 + 0.7]])
    assert read(project, output_schema=contract(a="double", b="decimal(5,2)")) == [
        {"a": 1.100000000000001e-1, "b": Decimal("0.80")}
    ]


def test_sheets(project):
    save(project, [["Exported for you"], ["in May"]], [["a"], [1]], [["b"], [2]])
    assert read(project) == [{"a": 1}]
    assert 'not "Sheet 1", "Sheet 3"' in project.run().err
    assert read(project, options={"sheet": "sheet 3"}) == read(project, options={"sheet": 3}) == [{"b": 2}]
    assert 'it has "Sheet 1", "Sheet 2", "Sheet 3"' in read(project, status=2, options={"sheet": "Totals"})


def test_faults_name_their_row(project):
    save(project, [["id", "v"], [1, "two\nlines"], [], ["#N/A", "x"]])
    assert 'sheet "Sheet 1", row 4: column `id`: "#N/A"' in read(project, status=1, output_schema=contract(id="long"))
    assert read(project, options={"nullValue": "#N/A"})[1] == {"id": None, "v": "x"}
    save(project, [["id", "twice"], [1, "=A2*2"]])
    assert "cell B2 has a formula that was saved without its result" in read(project, status=2)
    save(project, [["id", "day"], [1, "03/04/2024"], [2, date(2024, 1, 31)]])
    assert "`dateFormat`" in read(project, status=2)


def test_a_long_sheet_with_a_late_surprise(project):
    save(project, [["id", "v"], *([n, n] for n in range(40_000)), [40_000, 0.5]])
    assert read(project) == [{"id": n, "v": n} for n in range(40_000)] + [{"id": 40_000, "v": 0.5}]


def test_what_is_no_workbook(project):
    project.write("in.xls", "a\tb\n1\t2\n")
    assert "`format: csv`" in read(project, "in.xls", status=2)
    with zipfile.ZipFile(project / "in.xlsx", "w") as archive:
        archive.writestr("a.txt", "a")
    assert "save it again" in read(project, status=2)


def test_a_workbook_beside_csv_files_is_passed_over(project):
    project.write("in/a.csv", "a\n1\n")
    save(project, CLEAN, name="in/a.xlsx")
    assert read(project, "in") == [{"a": 1}]
