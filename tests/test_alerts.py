"""Every failure reaches the hooks, and hooks outlast a server that stumbles."""

import email
import json
import time

import pytest
from aiosmtpd.controller import Controller
from project import contract, database_sink, database_source, file_sink, query, source, table_sink
from servers import free_port


def bodies(web, path=""):
    return [json.loads(request.body) for request in web.requests if request.path.startswith("/" + path)]


def nobody_listens():
    return {"url": f"postgresql://a@127.0.0.1:{free_port()}/a"}


REFUSED = {
    "no file": lambda: (source("gone.csv"), "gone.csv"),
    "no server": lambda: (database_source(nobody_listens(), table="t") | {"retry": {"max_attempts": 1}}, "refused"),
    "no column": lambda: (source("in.parquet", output_schema=contract(price="long")), "price"),
    "unknown key": lambda: (source("in.parquet", colour="red"), "colour"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_refusal_is_told_everywhere(project, web, fault):
    component, word = REFUSED[fault]()
    project.write("in.parquet", [{"id": 1}])
    hooks = {
        "on": [{"events": ["on_error", "pipeline_end"], "webhook": web.url + "/hook"}],
        "metrics": {"push_gateway_url": web.url},
        "audit": {"audit_trail_path": "audit.jsonl"},
        "openlineage": {"url": web.url},
    }
    project.define(component, file_sink("input"), hooks=hooks)
    project.run(status=2)
    error, end = bodies(web, "hook")
    assert (error["event"], end["event"], end["status"]) == ("on_error", "pipeline_end", "failure")
    assert word in error["error"] and word in json.dumps(project.report()) and project.report()["status"] == "failure"
    [metrics] = [request.body.decode() for request in web.requests if request.path.startswith("/metrics")]
    assert [line[-2:] for line in metrics.splitlines() if line.startswith("airlock_run_success")] == [" 0"]
    assert [event["eventType"] for event in bodies(web, "api")] == ["START", "FAIL"]
    assert json.loads((project / "audit.jsonl").read_text().splitlines()[-1])["status"] == "failure"


@pytest.mark.parametrize(
    ("flags", "word"), [([], "INPUT_FILE"), (["--env", "prdo", "--set", "INPUT_FILE=a.csv"], "prdo")]
)
def test_hooks_are_told_though_the_rest_of_the_file_cannot_be_resolved(project, web, flags, word):
    hooks = {"on": [{"events": ["on_error"], "webhook": web.url}]}
    project.define(source("here"), file_sink("input"), hooks=hooks, environments={"prod": {}})
    project.write("pipeline.conf", (project / "pipeline.conf").read_text().replace('"here"', "${INPUT_FILE}"))
    assert project.run(*flags, status=2).err.count("error:") == 1
    [body] = bodies(web)
    assert body["pipeline"] == "test" and word in body["error"] and word in project.report()["error"]


def test_a_dry_run_alerts_nobody(project, web):
    project.define(source("gone.csv"), file_sink("input"), hooks={"on": [{"events": ["on_error"], "webhook": web.url}]})
    project.run("--dry-run", status=2)
    project.host("validate", "pipeline.conf", status=2)
    assert web.requests == []


def test_a_stream_that_dies_between_batches_is_told(project, web):
    project.write("in/1.parquet", [{"id": 1}])
    hooks = {"on": [{"events": ["on_error", "post_save"], "webhook": web.url}]}
    stream = {"mode": "streaming", "trigger": {"interval": "100ms"}}
    project.define(source("in"), query("SELECT id FROM input"), table_sink(load_type="append"), hooks=hooks, **stream)
    running = project.start("run", "pipeline.conf")
    while not web.requests and running.poll() is None:
        time.sleep(0.05)
    project.write("2.parquet", "this is no Parquet").rename(project / "in/2.parquet")
    said = running.communicate()[1]
    assert running.returncode == 1, said
    assert [body["event"] for body in bodies(web)] == ["post_save", "on_error"] and "2.parquet" in bodies(web)[1][
        "error"
    ]


def copy(project, **hook):
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), table_sink("input"), hooks={"on": [{"events": ["pipeline_end"]} | hook]})


@pytest.mark.parametrize(
    ("statuses", "sent", "exit_status"), [([429, 503, 200], 3, 0), ([400], 1, 1), ([500] * 9, 4, 1)]
)
def test_a_hook_is_retried_only_if_that_may_help(project, web, statuses, sent, exit_status):
    answers = iter(statuses)
    web.answer = lambda request: (next(answers), {"Retry-After": "0"}, b"")
    copy(project, webhook=web.url, required=True)
    project.run(status=exit_status)
    assert len(web.requests) == sent


def test_a_hook_heeds_retry_after(project, web):
    times = []

    def answer(request):
        times.append(time.monotonic())
        return (429, {"Retry-After": "3"}, b"") if len(times) == 1 else (200, {}, b"")

    web.answer = answer
    copy(project, slack=web.url)
    project.run()
    assert times[1] - times[0] >= 3


def test_mail_has_an_id_and_outlives_a_bad_recipient(project):
    class Inbox(list):
        async def handle_RCPT(self, server, session, envelope, address, options):
            if address.startswith("gone"):
                return "550 no such user"
            envelope.rcpt_tos.append(address)
            return "250 OK"

        async def handle_DATA(self, server, session, envelope):
            self.append(envelope)
            return "250 OK"

    inbox = Inbox()
    server = Controller(inbox, hostname="127.0.0.1", port=free_port())
    to = ["a@example.com", "gone@example.com", "b@example.com"]
    copy(project, email={"host": "127.0.0.1", "port": server.port, "from": "airlock@example.com", "to": to})
    server.start()
    try:
        assert "gone@example.com" in project.run().err
    finally:
        server.stop()
    assert sorted(address for mail in inbox for address in mail.rcpt_tos) == ["a@example.com", "b@example.com"]
    assert all(email.message_from_bytes(mail.content)["Message-ID"] for mail in inbox)


def test_an_incident_is_resolved_only_by_a_run_of_what_failed(project, web):
    hooks = {"on": [{"events": ["on_error", "pipeline_end"], "pagerduty": {"routing_key": "k", "url": web.url}}]}
    branch = [query("SELECT CAST(v AS INT) AS v FROM input"), file_sink()]
    project.define(source("in.parquet"), *branch, file_sink("input", "copy.parquet", "copy"), hooks=hooks)

    def actions(*flags, status=0):
        web.requests.clear()
        project.run(*flags, status=status)
        return {(body["event_action"], body["dedup_key"]) for body in bodies(web)}

    project.write("in.parquet", [{"v": "x"}])
    [(action, key)] = actions(status=1)
    assert action == "trigger" and ("resolve", key) not in actions("--select", "copy")
    project.write("in.parquet", [{"v": "1"}])
    assert actions("--select", "output") == {("resolve", key)}


def test_payloads_name_tables_and_layers(project, web):
    project.write("in.parquet", [{"id": 1}])
    raw = [source("in.parquet", layer="bronze"), table_sink("input", "bronze.t", "save") | {"layer": "bronze"}]
    clean = [query("SELECT * FROM bronze.t", on=(), layer="silver"), table_sink() | {"layer": "silver"}]
    hooks = {"on": [{"events": ["layer_start", "layer_end", "post_save"], "webhook": web.url}]}
    project.define(*raw, *clean, layer_order=["bronze", "silver"], hooks=hooks)
    project.run()
    assert [(body["event"], body["layer"], body.get("table")) for body in bodies(web)] == [
        ("layer_start", "bronze", None),
        ("post_save", "bronze", "bronze.t"),
        ("layer_end", "bronze", None),
        ("layer_start", "silver", None),
        ("post_save", "silver", "db.target"),
        ("layer_end", "silver", None),
    ]


def test_slack_shows_severity(project, web):
    project.define(source("in.csv"), file_sink("input"), hooks={"on": [{"events": ["pipeline_end"], "slack": web.url}]})
    project.run(status=2)
    project.write("in.csv", "id\n1\n")
    project.run()
    assert [body["text"].split()[1] for body in bodies(web)] == ["ERROR:", "INFO:"]


def test_lineage_names_follow_the_naming_spec(project, web, pg):
    pg.execute("create table a as select 1 id")
    project.write("in.parquet", [{"id": 1}])
    project.define(source("in.parquet"), table_sink("input", "db.stored"))
    project.run()
    server = {"url": pg.url}
    joined = query("SELECT id FROM input JOIN db.stored USING (id)")
    parts = [database_source(server, table="a"), joined, database_sink(server, on="step", table="b")]
    project.define(*parts, hooks={"openlineage": {"url": web.url}})
    project.run()
    event, database = bodies(web)[-1], pg.url.rsplit("/", 1)[1]
    names = {side: {(each["namespace"], each["name"]) for each in event[side]} for side in ("inputs", "outputs")}
    postgres = f"postgres://127.0.0.1:{pg.port}"
    assert names == {
        "inputs": {(postgres, f"{database}.public.a"), ("file", str(project / "warehouse/db/stored"))},
        "outputs": {(postgres, f"{database}.public.b")},
    }
