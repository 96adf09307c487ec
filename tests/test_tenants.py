"""Vetting, signatures, registries and policies."""

import base64
import hashlib
import json
import re
import subprocess
import time
from contextlib import ExitStack
from urllib.parse import parse_qsl

import pyarrow as pa
import pytest
from building import identity, puppet, script
from deltalake import write_deltalake
from project import ROOT, file_sink, query, source, table_sink, table_source, transform
from servers import free_port, serving
from tenancy import signed

MASK = {"key": "k", "columns": [{"name": "email", "method": "hash"}]}


@pytest.fixture
def running():
    with ExitStack() as stack:
        yield stack


def registry(project, running, auth=""):
    port = free_port()
    storage = f"storage: {{filesystem: {{rootdirectory: {project / 'registry'}}}}}"
    config = project.write("registry.yml", f"version: 0.1\n{storage}\nhttp: {{addr: '127.0.0.1:{port}'}}\n{auth}")
    # An empty cache of pulled components, beside the usual one of compiled code.
    project.environment |= {"DOCKER_CONFIG": str(project / "docker"), "AIRLOCK_CACHE_DIR": str(project / "cache")}
    return running.enter_context(serving(["docker-registry", "serve", config], port))


def policy(project, **trust):
    allow = {"modules": ["builtin:*", "*.wasm", "oci://*"], "read": ["mine"], "write": ["mine"]}
    settings = {"tenant": "acme", "trust": {"keys": ["platform.pub"]} | trust, "allow": allow}
    project.write("policy.conf", json.dumps(settings | {"limits": {"memory": "64MiB", "run_time": "1m"}}))
    project.write("mine/in.parquet", [{"email": "mine"}])


def use(project, module, status, *flags):
    project.define(source("mine/in.parquet"), transform(module, script()), file_sink(path="mine/out.parquet"))
    return project.run("--policy", "policy.conf", *flags, status=status).err


def test_the_walk_through(project, running):
    project.environment["REGISTRY"] = at = registry(project, running)
    project.shell("\n".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tenants.md").read_text(), re.S)))
    digest = "sha256:" + hashlib.sha256((project / "mask.wasm").read_bytes()).hexdigest()
    for tenant in ("north", "south"):
        masked = json.loads((project / f"{tenant}.json").read_text())["components"][1]
        assert masked["digest"] == digest and masked["signer"]
        assert re.fullmatch("email\n[0-9a-f]{64}\n", (project / f"{tenant}/out/people.csv").read_text())
    project.host("run", "north/pipeline.conf", "--policy", "south.conf", status=2)
    inspect = ["skopeo", "inspect", "--raw", "--tls-verify=false", f"docker://{at}/platform/mask:1.0.0"]
    manifest = json.loads(subprocess.check_output(inspect))
    assert manifest["config"]["mediaType"] == "application/vnd.wasm.config.v0+json"
    assert [(layer["mediaType"], layer["digest"]) for layer in manifest["layers"]] == [("application/wasm", digest)]
    assert (project / "platform.key").stat().st_mode & 0o077 == 0


def test_a_registry_with_a_password(project, running):
    users = project.write("users", subprocess.check_output(["htpasswd", "-Bbn", "team", "letmein"]))
    at = registry(project, running, f"auth: {{htpasswd: {{realm: test, path: {users}}}}}")
    signed(project)
    project.host("component", "push", "guest.wasm", reference := f"oci://{at}/puppet:1.0.0", status=(1, 2))
    project.write(
        "docker/config.json", json.dumps({"auths": {at: {"auth": base64.b64encode(b"team:letmein").decode()}}})
    )
    project.host("component", "push", "guest.wasm", reference)
    project.host("component", "pull", reference, "-o", "pulled.wasm")
    project.host("component", "verify", "pulled.wasm", "--key", "platform.pub")


def test_a_lock_pins_a_tag_and_runs_offline(project, running):
    reference = f"oci://{registry(project, running)}/puppet:1.0.0"
    policy(project)
    digests = []
    for flags, description in [([], "first"), ([], "second"), (["--update-lock"], "second")]:
        signed(project, description=description)
        project.host("component", "push", "guest.wasm", reference)
        use(project, reference, 0, *flags)
        digests.append(project.report("step")["digest"])
    assert digests[0] == digests[1] != digests[2]
    running.close()
    use(project, reference, 0)
    for entry in (path for path in (project / "cache/oci-1").rglob("*") if path.is_file()):
        entry.write_bytes(entry.read_bytes() + b" ")
    use(project, reference, 2)


def test_a_pin_follows_a_rotation_of_keys_but_no_other_bytes(project, running):
    reference = f"oci://{registry(project, running)}/puppet:1.0.0"
    signed(project)
    project.host("component", "push", "guest.wasm", reference)
    policy(project)
    use(project, reference, 0)
    signed(project, key="next")
    project.host("component", "push", "guest.wasm", reference)
    policy(project, keys=["next.pub"])
    use(project, reference, 0)

    signed(project, key="third", description="changed")
    project.host("component", "push", "guest.wasm", reference)
    policy(project, keys=["third.pub"])
    assert "--update-lock" in use(project, reference, 2)
    use(project, reference, 0, "--update-lock")


def test_a_component_cannot_pose_as_a_newer_one(project, running):
    reference = f"oci://{registry(project, running)}/puppet:2.0.0"
    signed(project)
    policy(project)
    project.host("component", "push", "guest.wasm", reference)
    assert "1.0.0" in use(project, reference, 2)


@pytest.mark.parametrize(
    "fault", ["no signature", "other bytes", "another record", "a stranger", "revoked", "no list", "edited list"]
)
def test_trust_is_refused(project, fault):
    signed(project, key="stranger" if fault == "a stranger" else "platform")
    signed(project, "other.wasm", name="other")
    project.host(
        "component",
        "revoke",
        "guest.wasm" if fault == "revoked" else "other.wasm",
        "--key",
        "platform.key",
        "--list",
        "list",
    )
    policy(project, revocations="list")
    envelope = json.loads((project / "list").read_text())
    spaced = base64.b64encode(base64.b64decode(envelope["payload"]) + b" ").decode()
    {
        "no signature": lambda: (project / "guest.wasm.sig.json").unlink(),
        "other bytes": lambda: (project / "other.wasm").replace(project / "guest.wasm"),
        "another record": lambda: (project / "other.wasm.vet.json").replace(project / "guest.wasm.vet.json"),
        "no list": lambda: (project / "list").unlink(),
        "edited list": lambda: project.write("list", json.dumps(envelope | {"payload": spaced})),
    }.get(fault, list)()
    use(project, "guest.wasm", 2)


def revoke(project, *arguments, key="platform"):
    return project.host("component", "revoke", *arguments, "--key", f"{key}.key", "--list", "list").err


def test_an_older_list_cannot_un_revoke(project):
    signed(project)
    policy(project, revocations="list")
    assert "number 1" in revoke(project)
    older = (project / "list").read_bytes()
    use(project, "guest.wasm", 0)
    assert "number 2" in revoke(project, "guest.wasm")
    assert "revoked" in use(project, "guest.wasm", 2)
    project.write("list", older)
    assert "older than number 2" in use(project, "guest.wasm", 2)
    project.host("policy", "check", "policy.conf", status=1)


def test_a_list_expires_unless_it_is_signed_again(project):
    signed(project)
    policy(project, revocations="list")
    revoke(project, "--valid-for", "1s")
    assert "until" in revoke(project)
    time.sleep(1)
    assert "expired" in use(project, "guest.wasm", 2)
    project.host("component", "verify", "guest.wasm", "--key", "platform.pub", "--list", "list", status=2)
    revoke(project, "--valid-for", "7d")
    use(project, "guest.wasm", 0)
    assert "until" not in revoke(project, "--valid-for", "0")


def test_a_list_that_a_second_key_signs_keeps_the_first_signature(project):
    signed(project)
    project.host("key", "generate", "next")
    revoke(project)
    revoke(project, "--previous-key", "platform.pub", key="next")
    policy(project, revocations="list")
    use(project, "guest.wasm", 0)


@pytest.mark.parametrize(("version", "status"), [("1.9.0", 2), ("1.10.0-rc.1", 2), ("nightly", 2), ("1.10.0", 0)])
def test_a_lowest_version(project, version, status):
    signed(project, version=version)
    policy(project, min_versions={"puppet": "1.10"})
    assert ("1.10.0 or later" in use(project, "guest.wasm", status)) == bool(status)


def test_vetting_reads_nothing_outside_the_components_folder(project):
    puppet(project, file="author/puppet.wasm")
    project.environment["TOKEN"] = "PRIVATE"
    project.write("private.conf", "token: PRIVATE")
    case = {"config": script(), "input": [{"a": 1}], "expect": [{"a": 1}]}
    cases = "cases: [" + json.dumps(case) + ' {name: "copies "${?%s}}]'
    project.write("author/tests.conf", cases % "TOKEN")
    project.host("component", "vet", "author/puppet.wasm")
    assert "PRIVATE" in project.host("component", "test", "author/puppet.wasm").err
    project.write("author/tests.conf", 'include "../private.conf"\n' + cases % "token")
    assert "outside" in project.host("component", "vet", "author/puppet.wasm", status=2).err
    (project / "author/tests.conf").unlink()
    (project / "author/tests.conf").symlink_to("../private.conf")
    assert "PRIVATE" not in project.host("component", "vet", "author/puppet.wasm", status=2).err
    assert "PRIVATE" not in (project / "author/puppet.wasm.vet.json").read_text()


def test_either_of_two_keys_is_trusted(project):
    project.host("key", "generate", "platform")
    signed(project, key="next")
    policy(project, keys=["platform.pub", "next.pub"])
    use(project, "guest.wasm", 0)
    assert (project / ".airlock/tenants/acme").is_dir() and not (project / ".airlock/pipelines").exists()


ROWS = [{"x": 1}, {"x": 2}]
NUMBERS = {"reads": [{"name": "x", "type": "long"}], "makes": [{"name": "x", "type": "long"}]}


@pytest.mark.parametrize(
    ("config", "passes"),
    [
        (script(identity("x"), process=[["echo"]]), True),
        (script(identity("x"), process=[["after", 1, [["trap"]]], ["echo"]]), False),
        (script(NUMBERS | {"makes": [{"name": "x", "type": "long", "nullable": False}]}, process=[["echo"]]), False),
    ],
    ids=["sound", "keeps state", "breaks its contract"],
)
def test_vetting(project, config, passes):
    project.host("key", "generate", "platform")
    puppet(project, examples=[{"name": "copies", "config": config, "input": ROWS, "expect": ROWS}])
    project.host("component", "vet", "puppet.wasm", status=0 if passes else 1)
    project.host("component", "sign", "puppet.wasm", "--key", "platform.key", status=0 if passes else 2)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"description": "better"}, None),
        ({"powers": ["http"]}, "http"),
        ({"config_schema": {"type": "object", "properties": {"gap": {}}, "required": ["gap"]}}, "gap"),
        ({"input_schema": {"fields": [{"name": "email", "type": "string"}]}}, "email"),
    ],
)
def test_a_diff(project, change, word):
    ran = project.host(
        "component", "diff", puppet(project), puppet(project, file="new.wasm", **change), status=int(bool(word))
    )
    assert (word or "") in ran.out


MINE, OUT = source("mine/in.parquet"), file_sink("input", "mine/out.parquet")
WAYS_OUT = {
    "a glob": [source("*/in.parquet"), OUT],
    "a link in a folder": [source("mine/links"), OUT],
    "a linked target": [MINE, file_sink("input", "mine/linked/out.parquet")],
    "a table's name": [table_source("../../theirs/table"), OUT],
    "a table in SQL": [MINE, query('SELECT * FROM ".."."..".theirs'), file_sink(path="mine/out.parquet")],
    "a file in SQL": [MINE, query("SELECT * FROM 'theirs/in.parquet'"), file_sink(path="mine/out.parquet")],
    "a table's log": [table_source("db.forged"), OUT],
    "a table's location": [MINE, table_sink("input") | {"config": {"location": "theirs/new"}}],
    "a query's file": [MINE, transform("builtin:sql", {"sql_file": "theirs/query.sql"})],
    "a grant": [MINE, transform("guest.wasm", {}, grants={"read": ["theirs"]})],
    "a secret": [MINE, transform("guest.wasm", {"key": "secret://file/theirs/query.sql"})],
    "a ceiling": [MINE, transform("guest.wasm", {}, limits={"memory": "65MiB"})],
    "a module": [MINE, transform("std:mask", MASK)],
}


@pytest.fixture
def neighbours(project):
    signed(project, powers=[])
    policy(project)
    project.write("theirs/in.parquet", [{"email": "PRIVATE"}])
    project.write("theirs/query.sql", "SELECT 'PRIVATE'")
    project.write("theirs/more.conf", "description: PRIVATE")
    (project / "mine/links").mkdir()
    (project / "mine/links/in.parquet").symlink_to("../../theirs/in.parquet")
    (project / "mine/linked").symlink_to("../theirs")
    write_deltalake(project / "mine/warehouse/db/forged", pa.table({"email": ["mine"]}))
    log = next((project / "mine/warehouse/db/forged/_delta_log").glob("*.json"))
    log.write_text(re.sub(r'"path":"[^"]*"', '"path":"../../../../theirs/in.parquet"', log.read_text()))
    return project


def refused(project):
    assert "PRIVATE" not in project.run("--policy", "policy.conf", status=(1, 2)).err
    assert not (project / "mine/out.parquet").exists() and len(list((project / "theirs").iterdir())) == 3


@pytest.mark.parametrize("way", WAYS_OUT)
def test_a_component_has_no_way_out(neighbours, way):
    neighbours.define(*WAYS_OUT[way], catalog={"warehouse": "mine/warehouse"})
    refused(neighbours)


@pytest.mark.parametrize(
    "setting",
    [
        'include "theirs/more.conf"',
        "description: ${OPERATORS}",
        'hooks.on: [{events: [pipeline_start], webhook: "URL"}]',
        'hooks.metrics.push_gateway_url: "URL"',
        'hooks.audit.audit_trail_path: "theirs/audit"',
        'hooks.on: [{events: [pipeline_start], command: [touch, "theirs/ran"]}]',
        'catalog.storage_options.aws_endpoint: "URL"',
    ],
)
def test_the_file_has_no_way_out(neighbours, web, setting):
    neighbours.environment["OPERATORS"] = "PRIVATE"
    neighbours.write(
        "pipeline.conf", f"name: test\n{setting.replace('URL', web.url)}\ncomponents: {json.dumps([MINE, OUT])}"
    )
    refused(neighbours)
    assert not web.requests


def test_an_identity_token_is_traded_for_an_access_token(project, web):
    def answer(request):
        if request.path == "/token":
            return 200, {}, b'{"access_token": "short-lived"}'
        return 401, {"www-authenticate": f'Bearer realm="{web.url}/token",service="test"'}, b""

    web.answer = answer
    at = web.url.removeprefix("http://")
    project.write("docker/config.json", json.dumps({"auths": {at: {"identitytoken": "lasting"}}}))
    project.environment["DOCKER_CONFIG"] = str(project / "docker")
    project.host("component", "pull", f"oci://{at}/a/b:1", "-o", "b.wasm", status=(1, 2))
    [trade] = [request for request in web.requests if request.path == "/token"]
    form = dict(parse_qsl(trade.body.decode()))
    wanted = {"grant_type": "refresh_token", "refresh_token": "lasting", "scope": "repository:a/b:pull"}
    assert form == wanted | {"service": "test", "client_id": "airlock"}
    assert {request.headers.get("authorization") for request in web.requests} == {None, "Bearer short-lived"}
