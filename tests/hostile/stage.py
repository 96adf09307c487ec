"""Runs the puppet between a small input and a file that must not appear."""

from building import puppet, script
from project import file_sink, sink, source, transform

MAKES_LONG = {"shape": "table", "makes": [{"name": "x", "type": "long"}]}


def stage(project, plan=None, limits=None, grants=None, manifest=None, kind="transformation", powers=(), **acts):
    project.write("in.parquet", [{"id": 1, "text": "a" * 1000}, {"id": 2, "text": "b"}, {"id": 3, "text": None}])
    module, config = puppet(project, manifest, kind=kind, powers=powers), script(plan, **acts)
    keys = {"name": "guest", "limits": limits or {}, "grants": grants or {}}
    if kind == "source":
        reader = transform(module, config | {"path": "in.parquet"}, on=(), **keys) | {"component_type": "source"}
        project.define(reader, file_sink("guest"))
    elif kind == "sink":
        project.define(source("in.parquet"), sink(module, config | {"path": "out.parquet"}, on="input", **keys))
    else:
        project.define(source("in.parquet"), transform(module, config, **keys), file_sink("guest"))


def stopped(project, words, *flags):
    """The run fails, says who and why, and leaves nothing."""
    ran = project.run(*flags, status=(1, 2))
    assert "`guest`" in ran.err and words in ran.err, ran.err
    assert not list(project.folder.glob("*out.parquet*"))
    return ran
