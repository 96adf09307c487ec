"""Follows a page of the manual as a reader would, and compares the output that it shows.

- A code block after a line that ends in "`NAME`:" is saved as that file. A `diff` block is applied to it.
- In a `console` block, each `$ ` line is run, and what follows it must be its output.

With AIRLOCK_UPDATE_SNAPSHOTS=1, the real output is written into the page instead.
"""

import os
import re

from project import ROOT

BLOCK = re.compile(r"(?:`(?P<file>[\w./-]+\.\w+)`:\n\n)?^```(?P<language>\w*)\n(?P<body>.*?)^```", re.S | re.M)
COMMAND = re.compile(r"^\$ (?P<line>.*?)\n(?P<shown>.*?)(?=^\$ |\Z)", re.S | re.M)
IS_UPDATING = os.environ.get("AIRLOCK_UPDATE_SNAPSHOTS") == "1"
# Each differs from run to run. Times come first, as they change the width of their column.
CHANGING = [
    (r"\b\d+(\.\d+)? ?(ms|s)\b", "TIME"),
    (r"for \d{4}-\d\d-\d\d:", "for DATE:"),
    (r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d\S*", "TIMESTAMP"),
    (r"\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b", "ID"),
    (r"sha256:[0-9a-f]{64}", "DIGEST"),
    (r"\(\d+\.\dMiB\)", "(SIZE)"),
    (r"127\.0\.0\.1:\d+", "SERVER"),
    (r" +", " "),
]
# What a first build prints depends on the machine's caches, and streaming components end in any order.
NOISE = re.compile(r"^(setting up .*|\w+: \d+ rows? in TIME)\n", re.M)


def steady(output):
    for pattern, stand_in in CHANGING:
        output = re.sub(pattern, stand_in, output)
    return NOISE.sub("", output).strip()


def patched(text, diff):
    lines = diff.splitlines(keepends=True)
    old = "".join(line[1:] for line in lines if line[0] != "+")
    new = "".join(line[1:] for line in lines if line[0] != "-")
    assert text.count(old) == 1, f"the diff does not fit:\n{diff}"
    return text.replace(old, new)


def run_session(project, body):
    """Gives the block with its real output."""
    real = ""
    for command in COMMAND.finditer(body):
        output = project.shell(f"{{ {command['line']}; }} 2>&1 || true").out
        is_same = steady(output) == steady(command["shown"])
        assert is_same or IS_UPDATING, f"$ {command['line']}\n{output}"
        real += command[0] if is_same else f"$ {command['line']}\n{output}"
    return real


def section_of(page, title=None):
    text = (ROOT / page).read_text()
    return text if title is None else text.split(f"\n## {title}\n")[1].split("\n## ")[0]


def follow(project, page, title=None):
    """Follows the whole page, or its section with this title."""
    section = section_of(page, title)
    assert "```console" in section, "there is nothing to run"

    def play(block):
        body = block["body"]
        if block["language"] == "console":
            return block[0].replace(body, run_session(project, body))
        if block["file"] and block["language"] == "diff":
            project.write(block["file"], patched((project / block["file"]).read_text(), body))
        elif block["file"]:
            project.write(block["file"], body)
        return block[0]

    real = BLOCK.sub(play, section)
    if real != section:
        (ROOT / page).write_text((ROOT / page).read_text().replace(section, real))
