"""Hooks, against loopback servers."""

import email
import email.policy
import json
import time
import urllib.request

import pytest
from aiosmtpd.controller import Controller
from building import puppet, script
from project import file_sink, query, source
from servers import free_port, serving

BAD = "<!channel> & <b>"


def define(project, hooks, fails=False):
    project.write("in.parquet", [{"text": BAD if fails else "1"}, {"text": "2"}])
    checked = source("in.parquet", quality_checks=[{"type": "not_null", "column": "text"}], layer="raw")
    project.define(checked, query("SELECT CAST(text AS INT) AS n FROM input"), file_sink(), hooks=hooks)


def bodies(web):
    return [json.loads(request.body) for request in web.requests]


def test_a_webhook_hears_every_event_in_order(project, web):
    events = "pipeline_start pre_read pre_transform post_read post_transform post_save pipeline_end".split()
    project.environment["TOKEN"] = "letmein"
    define(project, {"on": [{"events": events, "webhook": web.url, "headers": {"x-token": "secret://env/TOKEN"}}]})
    project.run()
    heard = {body["event"]: body for body in bodies(web)}
    assert sorted(heard) == sorted(events) and [*heard][0] == events[0] and [*heard][-2:] == events[-2:]
    assert heard["post_read"].items() >= {"component": "input", "layer": "raw", "row_count": 2}.items()
    assert {body["run_id"] for body in heard.values()} == {project.report()["run_id"]}
    assert web.requests[0].headers["x-token"] == "letmein"


def test_slack_gets_escaped_text(project, web):
    define(project, {"on": [{"events": ["on_error"], "slack": web.url}]}, fails=True)
    project.run(status=1)
    [body] = bodies(web)
    assert "&lt;!channel&gt; &amp; &lt;b&gt;" in body["text"] and "<" not in json.dumps(body)


def test_pagerduty_gets_an_event_of_version_2(project, web):
    web.answer = lambda request: (202, {}, b"{}")
    define(project, {"on": [{"events": ["on_error"], "pagerduty": {"routing_key": "abc", "url": web.url}}]}, fails=True)
    project.run(status=1)
    [body] = bodies(web)
    assert (body["routing_key"], body["event_action"], body["payload"]["severity"]) == ("abc", "trigger", "error")
    assert body["payload"]["source"] and body["dedup_key"] and 0 < len(body["payload"]["summary"]) <= 1024


def test_an_email_is_sent(project):
    class Inbox(list):
        async def handle_DATA(self, server, session, envelope):
            self.append(envelope)
            return "250 OK"

    inbox = Inbox()
    server = Controller(inbox, hostname="127.0.0.1", port=free_port())
    settings = {"host": "127.0.0.1", "port": server.port, "from": "airlock@example.com", "to": ["ops@example.com"]}
    define(project, {"on": [{"events": ["on_error"], "email": settings}]}, fails=True)
    server.start()
    try:
        project.run(status=1)
    finally:
        server.stop()
    message = email.message_from_bytes(inbox[0].content, policy=email.policy.default)
    assert inbox[0].rcpt_tos == ["ops@example.com"] and "step failed" in message["subject"]
    assert BAD in message.get_content()


@pytest.mark.parametrize("required", [False, True])
@pytest.mark.parametrize("kind", ["webhook", "command", "module"])
def test_a_hook_that_hangs_is_cut_off(project, web, kind, required):
    web.answer = lambda request: time.sleep(20)
    hook = {"webhook": {"webhook": web.url + "/token-in-path"}, "command": {"command": ["sleep", "600"]}}.get(kind)
    hook = hook or {"module": puppet(project, kind="hook"), "config": script(notify=[["spin"]])}
    define(project, {"on": [{"events": ["pipeline_start"], "timeout": "300ms", "required": required} | hook]})
    said = project.run(status=int(required)).err
    assert "timeout" in said and "token-in-path" not in said and (project / "out.parquet").exists() != required


def test_metrics_reach_a_pushgateway(project):
    port = free_port()
    with serving(
        ["prometheus-pushgateway", f"--web.listen-address=127.0.0.1:{port}", "--persistence.file="], port
    ) as at:
        define(project, {"metrics": {"push_gateway_url": f"http://{at}"}})
        project.run()
        lines = urllib.request.urlopen(f"http://{at}/metrics").read().decode().splitlines()
    assert 'airlock_component_rows_out{component="output",instance="",job="airlock",pipeline="test"} 2' in lines
    assert 'airlock_quality_score{instance="",job="airlock",pipeline="test"} 100' in lines


def test_lineage_and_the_audit_trail(project, web):
    hooks = {"openlineage": {"url": web.url}, "audit": {"audit_trail_path": "audit/trail.jsonl"}}
    for fails in (False, True):
        define(project, hooks, fails)
        project.run(status=int(fails))
    assert [body["eventType"] for body in bodies(web)] == ["START", "COMPLETE", "START", "FAIL"]
    [output] = bodies(web)[1]["outputs"]
    assert (
        output["name"] == str(project / "out.parquet") and output["outputFacets"]["outputStatistics"]["rowCount"] == 2
    )
    trail = [json.loads(line) for line in (project / "audit/trail.jsonl").read_text().splitlines()]
    assert [entry["status"] for entry in trail if entry["event"] == "pipeline_end"] == ["success", "failure"]
