"""What a terminal shows."""

import os
import pty
import re
import termios
from contextlib import suppress

import pyarrow as pa
import pytest
from project import file_sink, source, table_sink, transform


def in_terminal(project, columns, *arguments):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (40, columns))
    project.environment["TERM"] = "xterm"
    process = project.start(*arguments, stdout=theirs, stderr=theirs)
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as screen:
        while chunk := screen.read(65536):
            shown += chunk
    assert process.wait() == 0, shown
    return shown.decode()


def left_on_screen(shown, columns):
    """The lines that remain once the cursor has moved up and erased as it was told to."""
    lines, row, column = [""], 0, 0
    for count, command, character in re.findall(r"\x1b\[([\d;?]*)([A-Za-z])|(.)", shown, re.DOTALL):
        if command == "A":
            row -= int(count or 1)
        elif command == "B" or character == "\n":
            row += int(count or 1)
        elif command == "K":
            lines[row] = ""
        elif character == "\r":
            column = 0
        elif character and column == columns:
            row, column = row + 1, 0
        lines += [""] * (row + 1 - len(lines))
        if character and character not in "\r\n":
            lines[row] = lines[row][:column].ljust(column) + character + lines[row][column + 1 :]
            column += 1
    return lines


def test_progress_shows_a_share_and_leaves_one_header(project):
    project.write("in.parquet", pa.table({"text": [str(number) for number in range(1_000_000)]}))
    hashed = transform("std:mask", {"key": "k", "columns": [{"name": "text", "method": "hash"}]})
    project.define(source("in.parquet"), hashed, file_sink())
    shown = in_terminal(project, 100, "run", "pipeline.conf", "--threads", 1)
    assert re.search(r"\d+%, \w+ left", shown)
    assert len([line for line in left_on_screen(shown, 100) if line.startswith("component ")]) == 1


@pytest.mark.parametrize("columns", [60, 80, 200])
def test_history_fits_the_window(project, columns):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), table_sink("input", load_type="merge", merge_keys=["id"]))
    project.run()
    shown = in_terminal(project, columns, "table", "history", "db.target")
    assert max(map(len, shown.splitlines())) <= columns and "1 inserted" in shown
    assert (project.report()["run_id"] in shown) == (columns == 200)
