"""Avro files and topics that fastavro wrote."""

import io
import json
import random
import struct
from base64 import b64encode
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import fastavro
import kafka as mock
import pytest
from project import contract, file_sink, source, table_sink


def record(name="row", **fields):
    listed = [{"name": key} | (kind if "default" in kind else {"type": kind}) for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def logical(base, name, **more):
    return {"type": base, "logicalType": name} | more


def save(project, schema, rows, name="in.avro", **options):
    content = io.BytesIO()
    fastavro.writer(content, schema, rows, **options)
    return project.write(name, content.getvalue())


def read(project, path="in.avro", status=0, **options):
    project.define(source(path, options=options), file_sink("input"))
    ran = project.run(status=status)
    return ran.err if status else project.rows()


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "bzip2", "xz"])
def test_many_blocks_keep_their_order(project, codec):
    chance = random.Random(7)
    rows = [{"id": n, "v": chance.choice([None, chance.randbytes(20).hex()])} for n in range(30_000)]
    save(project, record(id="long", v=["null", "string"]), rows, codec=codec)
    assert read(project) == rows


def test_types(project):
    suit = {"type": "enum", "name": "suit", "symbols": ["a", "b"]}
    same = {
        "day": (logical("int", "date"), date(9999, 12, 31)),
        "at": (logical("long", "timestamp-millis"), datetime(2024, 1, 2, 3, 4, 5, 6000, UTC)),
        "local": (logical("long", "local-timestamp-micros"), datetime(2024, 1, 2, 3, 4, 5, 6)),
        "opens": (logical("int", "time-millis"), time(8, 30)),
        "money": (logical("bytes", "decimal", precision=20, scale=4), Decimal("-1234567890123456.7891")),
        "suits": ({"type": "array", "items": ["null", suit]}, ["b", None]),
        "inner": (["null", record("inner", x="float", y="bytes")], {"x": 0.5, "y": b"\xff"}),
        "number": (["int", "long", "null"], 2**40),
    }
    other = {
        "key": (logical("string", "uuid"), UUID(int=5), str(UUID(int=5))),
        "either": (["null", "string", "long"], 7, {"member0": None, "member1": 7}),
        "neither": (["null", "string", "long"], None, None),
        "tags": ({"type": "map", "values": "long"}, {"a": 1}, [("a", 1)]),
    }
    columns = same | other
    schema = record(**{name: column[0] for name, column in columns.items()})
    save(project, schema, [{name: column[1] for name, column in columns.items()}])
    assert read(project) == [{name: column[-1] for name, column in columns.items()}]
    project.define(source("in.avro"), table_sink("input"))
    project.run()


def test_files_of_two_schemas_and_one_of_no_rows(project):
    save(project, record(id="int"), [{"id": 1}], name="in/1.avro")
    save(project, record(id="long"), [], name="in/2.avro")
    save(project, record(v="string", id="long"), [{"id": 2**40, "v": "x"}], name="in/3.avro")
    assert "mergeSchema" in read(project, "in", status=2)
    assert read(project, "in", mergeSchema=True) == [{"id": 1, "v": None}, {"id": 2**40, "v": "x"}]


def test_damage_is_noticed(project):
    marker = b"0123456789abcdef"
    path = save(project, record(id="long"), [{"id": n} for n in range(5)], sync_marker=marker)
    whole = path.read_bytes()
    damaged = {
        "cut short": whole[:-18],
        "marker": whole[:-1] + b"x",
        "their count": whole.replace(marker + b"\x0a", marker + b"\x08"),
    }
    for words, content in damaged.items():
        path.write_bytes(content)
        assert words in read(project, status=1)


class Topic:
    """A topic, and a stand-in for its schema registry."""

    def __init__(self, kafka, web):
        self.kafka, self.web, self.schemas, self.paths = kafka, web, {}, {}
        web.answer = self.answer

    def answer(self, request):
        if request.path in self.paths:
            return 200, {}, json.dumps(self.paths[request.path]).encode()
        return 404, {}, b'{"error_code": 40403, "message": "Schema not found"}'

    def register(self, number, schema, subject="t-value", whole=None, **entry):
        self.schemas[number] = whole or schema
        entry |= {"id": number, "schema": json.dumps(schema)}
        for path in (
            f"/schemas/ids/{number}",
            f"/subjects/{subject}/versions/latest",
            f"/subjects/{subject}/versions/1",
        ):
            self.paths[path] = entry

    def message(self, number, **row):
        content = io.BytesIO()
        fastavro.schemaless_writer(content, self.schemas[number], row)
        return struct.pack(">bI", 0, number) + content.getvalue()

    def send(self, *messages):
        self.kafka.send("t", messages, partitions=1)

    def source(self, options=None, **config):
        options = {"schema.registry.url": self.web.url} | (options or {})
        config |= {"brokers": self.kafka.brokers, "topic": "t", "format": "avro", "options": options}
        return {"name": "input", "component_type": "source", "module": "builtin:read_kafka", "config": config}


@pytest.fixture
def topic(web):
    with mock.Kafka() as kafka:
        kafka.create("t", 1)
        yield Topic(kafka, web)


def test_messages_of_older_schemas_get_the_newest_ones_columns(project, topic):
    topic.register(1, record(id="int", gone="string"))
    topic.register(2, record(id="long", v={"type": "string", "default": "none"}))
    topic.send(topic.message(2, id=1, v="a"), topic.message(1, id=2, gone=""), None, topic.message(2, id=3, v="c"))
    project.environment["LOGIN"] = "etl:hunter2"
    project.define(topic.source({"basic.auth.user.info": "secret://env/LOGIN"}), file_sink("input"))
    project.run()
    assert [tuple(row.values()) for row in project.rows()] == [(1, "a"), (2, "none"), (None, None), (3, "c")]
    assert {request.headers["authorization"] for request in topic.web.requests} == {
        f"Basic {b64encode(b'etl:hunter2').decode()}"
    }
    project.define(topic.source() | {"output_schema": contract(v="string")}, file_sink("input"))
    project.run()
    assert project.rows()[1] == {"v": "none"}


def test_bad_messages_spoil_no_others(project, topic):
    topic.register(1, record(id="long", v="string"))
    sound = [topic.message(1, id=n, v="abc") for n in range(6)]
    bad = [b"{}", sound[0][:-1], sound[0] + b"\0", sound[0][:-1] + b"\xff", b"\0\0\0\0\x09"]
    topic.send(*[message for pair in zip(sound, bad, strict=False) for message in pair], sound[5])
    project.define(topic.source(), file_sink("input"))
    assert "offset 1" in project.run(status=1).err
    project.define(topic.source(on_error="quarantine"), file_sink("input"))
    project.run()
    assert project.rows() == [{"id": n, "v": "abc"} for n in range(6)]
    assert sorted(row["_offset"] for row in project.table("quarantine.test.input")) == [1, 3, 5, 7, 9]


def test_a_schema_that_refers_to_another_under_any_subject(project, topic):
    place = record("geo.Place", town="string")
    topic.register(1, place, "place")
    references = [{"name": "geo.Place", "subject": "place", "version": 1}]
    whole = record(home=place, work="geo.Place")
    topic.register(2, record(home="geo.Place", work="geo.Place"), "trips", whole, references=references)
    row = {"home": {"town": "a"}, "work": {"town": "b"}}
    topic.send(topic.message(2, **row))
    project.define(topic.source(), file_sink("input"))
    project.run()
    assert project.rows() == [row]


def test_a_registry_that_cannot_help_says_why(project, topic):
    topic.register(1, "message Row {}", schemaType="PROTOBUF")
    project.define(topic.source(), file_sink("input"))
    assert "it is PROTOBUF" in project.run(status=2).err
    topic.web.answer = lambda request: (401, {}, b"")
    assert "basic.auth.user.info" in project.run(status=2).err
    allowed = {"modules": ["builtin:*"], "servers": topic.kafka.brokers.split(",")}
    asked = len(topic.web.requests)
    project.write("policy/p.conf", json.dumps({"tenant": "a", "allow": allowed}))
    assert "allow.http" in project.run("--policy", "policy/p.conf", status=2).err
    assert len(topic.web.requests) == asked
