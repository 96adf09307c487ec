"""Kafka, and micro-batches from it, from a change feed and from files."""

import json
import random
import signal
import time
from contextlib import contextmanager

import kafka as mock
import pytest
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import TableNotFoundError
from project import contract, file_sink, query, source, table_sink, table_source, transform
from pyarrow import table as arrow
from servers import wait_until

NOW = {"mode": "streaming", "trigger": {"available_now": True}}
ENDLESS = {"mode": "streaming", "trigger": {"interval": "50ms"}}
APPEND = table_sink("input", load_type="append")
N = contract(n="long")


@pytest.fixture
def kafka():
    with mock.Kafka() as cluster:
        cluster.create("t")
        yield cluster


def topic(kafka, schema=N, **config):
    config = {"brokers": kafka.brokers, "topic": "t"} | config
    read = {"name": "input", "component_type": "source", "module": "builtin:read_kafka", "config": config}
    return read | {"retry": {"initial_delay_seconds": 0}} | ({"output_schema": schema} if schema else {})


def messages(numbers):
    return [json.dumps({"n": n}) for n in numbers]


def numbers(project, name="db.target"):
    try:
        return sorted(row["n"] for row in project.table(name))
    except TableNotFoundError:
        return None


@contextmanager
def streaming(project):
    process = project.start("run", "pipeline.conf", "--report", "report.json")
    try:
        yield lambda condition: wait_until(lambda: process.poll() is not None or condition())
    finally:
        process.send_signal(signal.SIGTERM)
        said = process.communicate()[1]
    assert process.returncode == 0, said


def test_offsets_are_in_the_targets_commit(project, kafka):
    kafka.send("t", messages(range(30)), **{"compression.type": "zstd"})
    project.define(topic(kafka, max_messages=9), APPEND, **NOW)
    project.run()
    assert (project.report()["micro_batches"], project.report("output")["rows_out"]) == (4, 30)
    assert DeltaTable(project / "warehouse/db/target").transaction_version("airlock/1/test/output/input/offset/2") == 10
    kafka.send("t", messages([30]), **{"compression.type": "gzip"})
    project.define(topic(kafka), APPEND)
    project.run()
    project.run()
    assert numbers(project) == list(range(31))
    project.run("--full-refresh")
    assert numbers(project) == list(range(31)) and project.report("input")["rows_out"] == 31


def test_each_message_lands_once_however_often_it_is_killed(project, kafka):
    chance, sent = random.Random(7), 0
    project.define(topic(kafka, max_messages=30), APPEND, **ENDLESS)
    for _ in range(10):
        kafka.send("t", messages(range(sent, sent := sent + 200)))
        process = project.start("run", "pipeline.conf")
        next(line for line in process.stderr if line.startswith("output:"))
        time.sleep(chance.random() * 0.3)
        process.kill()
        process.communicate()
    project.run("--set", "trigger.available_now=true")
    assert numbers(project) == list(range(sent))


def test_faults_of_the_brokers_pass(project, kafka):
    kafka.send("t", messages(range(300)))
    kafka.fail(mock.FETCH, mock.TRANSPORT_LOST, mock.NOT_LEADER, mock.TIMED_OUT, mock.TRANSPORT_LOST)
    kafka.fail(mock.LIST_OFFSETS, mock.NOT_LEADER, mock.TRANSPORT_LOST)
    project.define(topic(kafka), APPEND, **ENDLESS)
    with streaming(project) as until:
        until(lambda: numbers(project) == list(range(300)))
        kafka.mock("broker_set_down", 1)
        for partition in range(3):
            kafka.mock("partition_set_leader", "t", partition, 2)
        kafka.send("t", messages(range(300, 400)))
        until(lambda: numbers(project) == list(range(400)))
    assert project.report()["status"] == "success" and project.report("output")["rows_out"] == 400


def test_faults_that_last_are_told(project, kafka):
    kafka.send("t", messages(range(3)))
    project.define(topic(kafka, timeout="1s"), APPEND)
    kafka.fail(mock.FETCH, *[mock.NOT_AUTHORIZED] * 20)
    assert "authorization failed" in project.run(status=1).err
    kafka.mock("broker_set_down", -1)
    said = project.run(status=2).err
    assert kafka.brokers in said and "refused" in said and numbers(project) is None


def test_messages_that_expired_unread_are_not_passed_over(project, kafka):
    project.define(topic(kafka), APPEND)
    project.run()
    # The mock keeps 5 MB of a partition.
    kafka.send("t", [json.dumps({"n": n, "pad": "x" * 500_000}) for n in range(20)], partitions=1)
    assert "on_data_loss" in project.run(status=1).err
    project.define(topic(kafka, on_data_loss="warn"), APPEND)
    assert "it goes on from" in project.run().err and numbers(project)[-1] == 19


def test_a_bad_message_stops_the_run_or_goes_to_quarantine(project, kafka):
    bad = [b"{", b"[1]", b'{"n": "x"}', b"\xff", b'{"n": 1} {"n": 2}', b"{}", None]
    kafka.send("t", [b'{\n"n": 0}', *bad, b'{"n": 1, "other": 2}'], partitions=1)
    required = {"fields": [{"name": "n", "type": "long", "nullable": False}]}
    project.define(topic(kafka, required), APPEND, **ENDLESS)
    assert 'partition 0, offset 1, "{": it is not JSON' in project.run(status=1).err and numbers(project) is None
    project.define(topic(kafka, required, on_error="quarantine"), APPEND, **NOW)
    project.run()
    assert [project.report("input")[key] for key in ("rows_in", "rows_out", "rows_quarantined")] == [9, 2, 7]
    project.run()
    kept = {row["_offset"]: row for row in project.table("quarantine.test.input")}
    assert numbers(project) == [0, 1] and len(project.table("quarantine.test.input")) == len(bad)
    assert kept[4]["_bytes"] == b"\xff" and kept[3]["_message"] == '{"n": "x"}' and "`n`" in kept[3]["_reason"]


def test_formats_and_metadata(project, kafka):
    def read(schema=None, **config):
        project.define(topic(kafka, schema, **config), file_sink("input"))
        project.run()
        return project.rows()

    kafka.send("t", ['{"a": 1, "b": {"c": "x"}}', '{"a": 2.5}'], partitions=1, key="k")
    assert read() == [{"a": 1.0, "b": {"c": "x"}}, {"a": 2.5, "b": None}]
    last = read(format="text", metadata=True)[1]
    assert (last["value"], last["_key"], last["_partition"], last["_offset"]) == ('{"a": 2.5}', "k", 0, 1)
    kafka.create("lines")
    kafka.send("lines", ['1;"a;\nb"', "2", "3;c\n4;d", "", "5;e\r\n"], partitions=1)
    csv = {"topic": "lines", "format": "csv", "options": {"delimiter": ";"}, "on_error": "drop"}
    assert read(contract(n="long", s="string"), **csv) == [{"n": 1, "s": "a;\nb"}, {"n": 5, "s": "e"}]


def test_only_what_stays_right_can_follow_a_topic(project, kafka):
    merge = table_sink(load_type="merge", merge_keys=["k"])
    project.define(topic(kafka), query("select n % 2 as k, sum(n) as total from input group by 1"), merge, **NOW)
    assert "change_feed" in project.run(status=2).err
    project.define(topic(kafka), file_sink("input"), **NOW)
    assert "only a Delta table" in project.run(status=2).err
    newest = transform("builtin:deduplicate", {"keys": ["k"], "order_by": "_offset desc"})
    project.define(topic(kafka, contract(k="long", n="long", _offset="long"), max_messages=3), newest, merge, **NOW)
    kafka.send("t", [json.dumps({"k": n % 2, "n": n}) for n in range(8)], partitions=1)
    project.run()
    assert numbers(project) == [6, 7]


def test_the_policy_and_options(project, kafka):
    def refusal(servers, **config):
        allowed = f'modules: ["builtin:*"], write: ["."], servers: {json.dumps(servers)}'
        project.write("policy.conf", f"tenant: acme, allow {{{allowed}}}")
        project.define(topic(kafka, **config), APPEND)
        return project.run("--policy", "policy.conf", status=(0, 2)).err

    first, second = kafka.brokers.split(",")
    assert first in refusal([]) and f"the server {second}" in refusal([first], brokers=first)
    assert "Kafka option" in refusal([first, second], options={"plugin.library.paths": "x"})
    assert "set by Airlock" in refusal([first, second], options={"auto.offset.reset": "latest"})
    assert "success" in refusal([first, second], options={"client.id": "acme"})


def test_tls(project, kafka, tls_relay):
    """The mock has no TLS of its own, so a relay stands before each broker, and they advertise those."""
    kafka.send("t", messages(range(3)))
    for number, broker in enumerate(kafka.brokers.split(","), 1):
        port, certificate = tls_relay(int(broker.rpartition(":")[2]))
        kafka.mock("broker_set_host_port", number, "127.0.0.1", port)
    secured = {"brokers": f"127.0.0.1:{port}", "timeout": "2s", "options": {"security.protocol": "ssl"}}
    project.define(topic(kafka, **secured), APPEND)
    assert "certificate" in project.run(status=2).err
    project.define(topic(kafka, **secured | {"timeout": "30s"}), file_sink("input"))
    project.environment["SSL_CERT_FILE"] = str(certificate)
    project.run()
    del project.environment["SSL_CERT_FILE"]
    project.environment["CA"] = certificate.read_text()
    secured["options"]["ssl.ca.pem"] = "secret://env/CA"
    project.define(topic(kafka, **secured | {"timeout": "30s"}), APPEND)
    project.run()
    assert numbers(project) == [0, 1, 2]


def test_files_are_read_as_they_arrive(project):
    def arrive(name, text):
        project.write("new", text).rename(project / "in" / name)

    (project / "in").mkdir()
    project.define(source("in/*.csv", output_schema=N), APPEND, **ENDLESS)
    with streaming(project) as until:
        until(lambda: numbers(project) == [])
        arrive("b.csv", "n\n1\n")
        until(lambda: numbers(project) == [1])
        arrive("a.csv", "n\n2\n")
        until(lambda: numbers(project) == [1, 2])
    arrive("c.csv", "n\n3\n")
    project.run("--set", "trigger.available_now=true")
    assert numbers(project) == [1, 2, 3] and len(list(project.folder.glob("warehouse/db/target/_airlock/*/*"))) == 2
    arrive("d.csv", "n,extra\n4,x\n")
    assert "extra" in project.run(status=2).err
    (project / "in/d.csv").unlink()
    arrive("a.csv", "n\n2\n5\n")
    assert "a.csv has changed since it was read" in project.run(status=1).err


def test_a_change_feed_is_followed(project):
    def add(*values):
        feed = {"delta.enableChangeDataFeed": "true"}
        write_deltalake(project / "warehouse/db/source", arrow({"n": values}), mode="append", configuration=feed)

    add(1)
    project.define(table_source("db.source"), table_sink("input", load_type="merge", merge_keys=["n"]), **ENDLESS)
    with streaming(project) as until:
        until(lambda: numbers(project) == [1])
        add(2, 3)
        DeltaTable(project / "warehouse/db/source").delete("n = 1")
        until(lambda: numbers(project) == [2, 3])


@pytest.mark.parametrize("threads", [1, 64])
def test_inventory(project, kafka, anywhere, threads):
    project.flags = ["--threads", threads]

    def levels(name):
        project.run("--set", f'vars.brokers="{kafka.brokers}"', "--set", "trigger.available_now=true", *anywhere)
        return {row["product"]: row["on_hand"] for row in project.table(f"inventory.{name}")}

    project.copy("pipelines/inventory")
    kafka.create("stock-events")
    kafka.send("stock-events", (project / "data/events.jsonl").read_text().splitlines())
    assert levels("stock") == {"kettle": 17, "lamp": 8, "teapot": 9} and levels("low_stock") == {"lamp": 8}
    kafka.send("stock-events", ['{"product": "lamp", "change": 50}'])
    assert levels("low_stock") == {} and len(project.table("quarantine.inventory.events")) == 1
    alerts = [json.loads(line) for line in (project / "alerts.jsonl").read_text().splitlines()]
    assert [(alert["component"], alert["row_count"]) for alert in alerts] == [("alert", 1)]


def test_probe_is_no_file_of_authorities(project, kafka):
    options = {"security.protocol": "ssl", "ssl.ca.location": "probe"}
    project.define(topic(kafka, options=options, timeout="1s") | {"retry": {"max_attempts": 1}}, file_sink("input"))
    said = project.run(status=2).err
    assert "topic t at" in said and "ssl.ca.location failed" not in said


def test_a_tombstone_among_csv_messages_is_a_row_of_nulls(project, kafka):
    kafka.send("t", [None, "1,a", "broken", None, "2,b"], partitions=1, key="k")
    project.define(topic(kafka, contract(n="long", s="string"), format="csv", on_error="drop"), file_sink("input"))
    project.run()
    assert [row["n"] for row in project.rows()] == [None, 1, None, 2]


def test_columns_are_inferred_past_offsets_that_have_no_value(project, kafka):
    kafka.send("t", [None] * 1500 + messages([1]), partitions=1, key="k")
    project.define(topic(kafka, None), file_sink("input"))
    project.run()
    assert project.rows()[-1] == {"n": 1}


def test_a_client_with_a_rack_reads_to_the_end(project, kafka):
    kafka.mock("topic_create", "near", 1, 2)
    kafka.mock("partition_set_leader", "near", 0, 1)
    kafka.send("near", messages(range(3)), partitions=1)
    kafka.send("near", messages(range(3, 6)), partitions=1)
    kafka.mock("broker_set_rack", 2, "here")
    kafka.mock("partition_set_follower", "near", 0, 2)
    read = topic(kafka, topic="near", incremental=True, timeout="2s", options={"client.rack": "here"})
    project.define(read | {"retry": {"max_attempts": 1}}, APPEND)
    project.run()
    assert numbers(project) == list(range(6))


def test_a_topic_that_was_made_anew_and_has_grown_is_noticed(project, kafka):
    kafka.send("t", messages([1, 2]), partitions=1)
    project.define(topic(kafka), APPEND)
    project.run()
    with mock.Kafka() as other:
        other.create("t")
        other.send("t", messages([11, 12, 13]), partitions=1)
        project.define(topic(other), APPEND)
        assert "recreated" in project.run(status=1).err
        project.define(topic(other, on_data_loss="warn"), APPEND)
        assert "recreated" in project.run().err
        assert "recreated" not in project.run().err
    assert numbers(project) == [1, 2, 11, 12, 13]
