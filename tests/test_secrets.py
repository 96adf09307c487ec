"""No secret, and no cell outside a grant, in what leaves the process."""

import json

import pytest
from building import puppet, script
from project import file_sink, query, source, table_sink
from tenancy import COPY, define, policy, run

SECRET = "salt-of-the-north"


def with_secret(project, *components, **root):
    """Defines a pipeline in which each SALT is the substitution of a secret."""
    project.environment["north_SALT"] = SECRET
    define(project, *components, **root)
    file = project / "north/pipeline.conf"
    file.write_text(file.read_text().replace("SALT", '"${north_SALT}"'))


def test_nothing_that_a_run_stores_or_sends_has_a_secret(project, web):
    policy(project, require={"audit_trail": "audit.jsonl"}, secrets=["env/north_*"], http=[web.url])
    checks = [{"type": "expression", "sql": "b = 'SALT'", "on_fail": "warn"}]
    words = {"description": "by SALT", "tags": ["SALT"]}
    replaced = {"location": "out/SALT", "load_type": "merge", "merge_keys": ["a"], "delete_when": "b = 'SALT'"}
    hooks = {"openlineage": {"url": web.url}, "on": [{"events": ["post_save", "pipeline_end"], "webhook": web.url}]}
    with_secret(
        project,
        COPY[0],
        query("select a, md5(concat(a, 'SALT')) from input", name="unnamed", **words),
        query("select a, md5(concat(a, 'SALT')) b from input", quality_checks=checks),
        table_sink() | {"config": replaced},
        version="SALT",
        environment="e",
        hooks=hooks,
        **words,
    )
    for _ in range(2):
        said = run(project, "--report", "report.html").err
    stored = [path for path in project.folder.rglob("*") if path.is_file()]
    assert len(stored) > 10 and len(web.requests) == 8
    assert [path for path in stored if SECRET.encode() in path.read_bytes()] == []
    assert SECRET not in said and not any(SECRET.encode() in request.body for request in web.requests)


@pytest.mark.parametrize(
    ("components", "root"),
    [
        ((COPY[0], query("select md5(concat(a, 'SALT')) from input"), file_sink(path="out/a.csv")), {}),
        ((COPY[0], COPY[1] | {"name": "to SALT"}), {}),
        (COPY, {"name": "SALT"}),
    ],
    ids=["a column", "a component", "the pipeline"],
)
def test_a_name_that_would_store_a_secret_is_refused(project, components, root):
    policy(project, secrets=["env/north_*"])
    with_secret(project, *components, **root)
    said = run(project, status=2).err
    assert "a secret" in said and SECRET not in said


def test_a_secrets_file_outside_the_tenants_folders_is_read_for_it(project, web):
    policy(project, secrets=["file/secrets/north_*"], http=[web.url])
    project.write("secrets/north_token", SECRET + "\n")
    hook = {
        "events": ["pipeline_end"],
        "webhook": web.url,
        "headers": {"token": "secret://file/../secrets/north_token"},
    }
    define(project, *COPY, hooks={"on": [hook]})
    run(project)
    assert web.requests[0].headers["token"] == SECRET


@pytest.mark.parametrize("event", ["on_error", "pipeline_end"])
@pytest.mark.parametrize("grants", [{}, {"columns": ["id"]}])
def test_a_hook_with_a_column_grant_hears_no_values(project, event, grants):
    project.write("in.csv", "id,passport\n1,X-12345\n")
    module = puppet(project, kind="hook")
    hook = {"events": [event], "module": module, "config": script(notify=[["log_message"]]), "grants": grants}
    failing = query("select cast(passport as int) n from input")
    project.define(source("in.csv"), failing, file_sink(), hooks={"on": [hook]})
    heard = next(line for line in project.run(status=1).err.splitlines() if event in line)
    error = json.loads(heard[heard.index("{") :])["error"]
    assert error == "component `step` failed (query)" if grants else "X-12345" in error


@pytest.mark.parametrize("header", ["Host", "hOST", "Content-Length"])
def test_a_webhook_cannot_choose_another_site(project, web, header):
    project.write("in.csv", "a\n1\n")
    hook = {"events": ["pipeline_start"], "webhook": web.url, "headers": {header: "other"}}
    project.define(source("in.csv"), file_sink("input"), hooks={"on": [hook]})
    assert f"`{header}`" in project.run(status=2).err and not web.requests
