"""Sources and sinks that talk to a server, and test cases that stand in for one."""

import json
import subprocess
import sys
import time

import pytest
from building import write_component, write_python
from project import file_sink, sink, source, transform

PAGERS = {
    "python": (
        "component.py",
        """
import airlock

@airlock.source(config=dict[str, str], makes={"id": "long"}, powers=["http"])
def pages(file, config):
    for page in range(8):
        text = airlock.fetch(f"{config['url']}/{page}").body.decode()
        yield {"id": int(text)} if text.isdigit() else airlock.Reject(f"{text} is no number")
""",
    ),
    "js": (
        "component.js",
        """
import { Reject, fetch, source } from "airlock";

export default source({
  config: { url: "string" },
  makes: { id: "long" },
  powers: ["http"],
  *read(file, config) {
    for (let page = 0; page < 8; page++) {
      const text = new TextDecoder().decode(fetch(`${config.url}/${page}`).body);
      yield isNaN(text) ? new Reject(`${text} is no number`) : { id: Number(text) };
    }
  },
});
""",
    ),
    "c": (
        "component.c",
        """
#include <stdio.h>
#include "airlock.h"

const char *airlock_manifest = AL_JSON({"powers": ["http"]});
static char *base;

void airlock_plan(al_json request) { al_makes("id", "long"); }
void airlock_open(al_json request) { base = al_string(al_get(al_get(request, "config"), "url")); }

bool airlock_read(al_column *out) {
  for (int page = 0; page < 8; page++) {
    char url[100];
    snprintf(url, sizeof url, "%s/%d", base, page);
    al_response response;
    if (!al_fetch("GET", url, NULL, 0, (al_bytes){0}, &response)) return false;
    char digit = response.body.data[0];
    digit == 'x' ? al_reject(page + 1, "x is no number") : al_add_integer(out, digit - '0');
  }
  return false;
}
""",
    ),
    "go": (
        "component.go",
        """
package main

import (
	"fmt"
	"strconv"

	"airlock"
)

type Config struct{ URL string }

func read(_ airlock.File, out *airlock.Records, config Config) error {
	for page := range 8 {
		response, err := airlock.Fetch(airlock.Request{URL: fmt.Sprintf("%s/%d", config.URL, page)})
		if err != nil {
			return err
		}
		if id, err := strconv.Atoi(string(response.Body)); err == nil {
			out.Add(airlock.Values{"id": id})
		} else {
			out.Reject(string(response.Body) + " is no number")
		}
	}
	return nil
}

func plan(plan *airlock.Plan, _ Config) error {
	plan.Makes("id", "long")
	return nil
}

func init() {
	airlock.Register(airlock.Source[Config]{About: airlock.About{Powers: []string{"http"}}, Plan: plan, Read: read})
}

func main() {}
""",
    ),
}
POSTER = """
    import json

    @airlock.sink(config=dict[str, str], batch_rows=2, powers=["http"])
    def post(batch, file, config):
        airlock.fetch(config["url"], "POST", {"X-Key": "k"}, json.dumps(batch))
        file.write(bytes([255, len(batch["id"])]))"""


def rest_source(module, web, **keys):
    keys = {"component_type": "source", "grants": {"http": [web.url]}} | keys
    return transform(module, {"url": web.url}, on=(), **keys)


@pytest.mark.parametrize("language", PAGERS)
def test_a_source_pages_for_longer_than_its_timeout_and_rejects(project, web, language):
    def answer(request):
        time.sleep(0.75)
        return 200, {}, b"x" if request.path in ("/2", "/7") else request.path[1:].encode()

    web.answer = answer
    module = write_component(project, language, dict([PAGERS[language]]), "source")
    project.define(rest_source(module, web, limits={"timeout": "5s"}, on_reject="quarantine"), file_sink())
    project.run()
    assert [row["id"] for row in project.rows()] == [0, 1, 3, 4, 5, 6]
    assert ["x is no number" in row["_reason"] for row in project.table("quarantine.test.step")] == [True, True]


def test_a_source_that_polls_for_ever_times_out(project, web):
    code = """
        @airlock.source(config=dict[str, str], makes={"id": "long"}, powers=["http"])
        def poll(file, config):
            while airlock.fetch(config["url"]).body == b"ok":
                pass
            yield {"id": 1}"""
    project.define(rest_source(write_python(project, code, "source"), web, limits={"timeout": "2s"}), file_sink())
    assert "timeout" in project.run(status=1).err


def test_a_slow_source_hands_its_rows_over_in_time(project, web):
    code = """
        import time

        @airlock.source(config=dict[str, str], makes={"id": "long"}, powers=["clock"])
        def slow(file, config):
            for number in range(12):
                time.sleep(0.5)
                yield {"id": number}"""
    module = write_python(project, code, "source")
    project.define(rest_source(module, web, limits={"timeout": "5s"}, grants={"clock": True}), file_sink())
    project.run()
    assert len(project.rows()) == 12


def test_a_sink_asks_for_small_batches(project, web):
    project.write("in.parquet", [{"id": number} for number in range(5)])
    config = {"url": web.url, "path": "receipt"}
    poster = sink(write_python(project, POSTER, "sink"), config, on="input", grants={"http": [web.url]})
    project.define(source("in.parquet"), poster)
    project.run()
    assert [json.loads(request.body)["id"] for request in web.requests] == [[0, 1], [2, 3], [4]]


def test_cases_mock_a_server_and_compare_binary_files(project, web):
    write_python(project, POSTER, "sink")
    project.write("mine/cases/receipt.bin", b"\xff\x02")
    project.write("mine/cases/other.bin", b"\xff\x03")
    exchange = {"url": f"{web.url}/?b=2&a=1", "method": "post", "expect_json": {"id": [1, 2]}}
    right = {
        "name": "posts",
        "config": {"url": f"{web.url}/?a=1&b=2"},
        "input": [{"id": 1}, {"id": 2}],
        "http": [exchange | {"expect_headers": {"x-key": "k"}}],
        "expect_file_from": "cases/receipt.bin",
    }

    def said(status, command="test", **changes):
        project.write("mine/tests.conf", json.dumps({"cases": [right | changes]}))
        ran = project.host("component", command, "mine", status=status)
        return ran.out + ran.err

    said(0)
    assert "first differ at offset 1" in said(1, expect_file_from="cases/other.bin")
    assert "cannot read" in said(2, expect_file_from="cases/none.bin")
    assert 'not {"id":[1]}' in said(1, http=[exchange | {"expect_json": {"id": [1]}}])
    assert "has no header x-other" in said(1, http=[exchange | {"expect_headers": {"X-Other": "k"}}])
    assert "no answer left for POST" in said(1, http=[exchange | {"method": "PUT"}])
    assert "never asked for POST" in said(1, http=[exchange, exchange])
    assert "only one of" in said(2, http=[exchange | {"body": "a", "json": 1}])
    said(0, "vet")
    assert "never asked for POST" in said(1, "vet", http=[exchange, exchange])
    assert "outside the component's folder" in said(2, "vet", expect_file_from="../in.parquet")
    assert web.requests == []


def test_a_case_gives_a_source_a_binary_file(project):
    code = """
        @airlock.source(makes={"byte": "long"})
        def each_byte(file):
            return [{"byte": byte} for byte in file.read()]"""
    write_python(project, code, "source")
    project.write("mine/in.bin", b"\xff\0")
    project.write("mine/tests.conf", 'cases: [{name: a, file_from: "in.bin", expect: [{byte: 255}, {byte: 0}]}]')
    project.host("component", "test", "mine")


def test_the_contacts_example(project):
    project.copy("pipelines/contacts")
    with subprocess.Popen([sys.executable, project / "serve.py", "0"], stdout=subprocess.PIPE, text=True) as server:
        try:
            project.run("--set", f'api="{server.stdout.readline().strip()}"')
        finally:
            server.kill()
    assert [(row["id"], row["phone"], row["country"]) for row in project.table("crm.contacts")] == [
        (1, "+442079460000", "GB"),
        (2, "+441134960123", "GB"),
        (3, "+12025550143", "US"),
        (6, None, None),
    ]
    assert [project.report(name)["rows_quarantined"] for name in ("contacts", "phones")] == [1, 1]
    for folder in ("pages", "phones"):
        project.host("component", "test", folder)


@pytest.mark.parametrize("how", ["renamed", "rewritten"])
def test_a_file_that_is_replaced_while_a_source_reads_it_fails_the_run(project, web, how):
    """The source calls the server between its first line and its last."""
    code = """
        @airlock.source(config=dict[str, str], makes={"line": "string"}, powers=["http"])
        def ends(file, config):
            yield {"line": file.readline().decode()}
            airlock.fetch(config["url"])
            yield {"line": file.readlines()[-1].decode()}
    """
    project.write("in.txt", "old\n" * 2_000_000)

    def replacing(request):
        written = project.write("next.txt" if how == "renamed" else "in.txt", "new\n" * 2_000_000)
        written.replace(project / "in.txt")
        return 200, {}, b"ok"

    web.answer = replacing
    keys = {"module": write_python(project, code, "source"), "config": {"path": "in.txt", "url": web.url}}
    project.define(source("in.txt") | keys | {"grants": {"http": [web.url]}}, file_sink("input"))
    assert "it changed while the run was reading it" in project.run(status=1).err
    assert not (project / "out.parquet").exists()
