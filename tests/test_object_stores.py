"""Files, tables and Wasm sources and sinks on emulators of the three clouds. Every endpoint and key is explicit."""

import base64
import json
import os
import urllib.error
import urllib.request

import boto3
import pyarrow.parquet as pq
import pytest
import tenancy
from azure.storage.blob import BlobServiceClient
from cluster import Cluster
from project import ROOT, delta, file_sink, in_any_order, query, sink, source, table_sink, table_source, transform
from servers import free_port, serving
from test_large_csv import HEADER, lines
from test_parquet_copy import FLAT, GROUP, MARKED, copied_in

ROWS = [{"id": 1, "word": "Grüße"}, {"id": 2, "word": "b"}]
AZURE_KEY = base64.b64encode(b"a key for the tests").decode()


@pytest.fixture
def s3():
    port = free_port()
    with serving(["moto_server", "-H", "127.0.0.1", "-p", port], port) as at:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        boto3.client("s3", "us-east-1", endpoint_url=f"http://{at}", **keys).create_bucket(Bucket="lake")
        yield keys | {"aws_endpoint": f"http://{at}", "aws_region": "us-east-1", "aws_allow_http": "true"}


@pytest.fixture
def azure():
    port = free_port()
    command = [ROOT / "node_modules/.bin/azurite-blob", "--blobHost", "127.0.0.1", "--blobPort", port]
    command += ["--inMemoryPersistence", "--skipApiVersionCheck", "--disableTelemetry"]
    with serving(command, port, env=os.environ | {"AZURITE_ACCOUNTS": f"tests:{AZURE_KEY}"}) as at:
        endpoint = f"http://{at}/tests"
        BlobServiceClient(endpoint, {"account_name": "tests", "account_key": AZURE_KEY}).create_container("lake")
        account = {"azure_storage_account_name": "tests", "azure_storage_account_key": AZURE_KEY}
        yield account | {"azure_storage_endpoint": endpoint, "azure_allow_http": "true"}


@pytest.fixture
def google(s3, web):
    """Cloud Storage's XML API is that of S3 but for its headers, so a relay to moto stands in for it."""
    web.answer = lambda request: relayed(request, s3["aws_endpoint"])
    account = {
        "gcs_base_url": web.url,
        "disable_oauth": True,
        "client_email": "",
        "private_key": "",
        "private_key_id": "",
    }
    return {"google_service_account_key": json.dumps(account), "google_allow_http": "true"}


def relayed(request, endpoint):
    headers = request.headers | {"content-type": "application/octet-stream"}
    if "AWS4" not in headers.get("authorization", ""):
        headers["authorization"] = "AWS4-HMAC-SHA256 Credential=test/20240101/us-east-1/s3/aws4_request"
    if headers.get("x-goog-if-generation-match") == "0":
        headers["if-none-match"] = "*"
    sent = urllib.request.Request(endpoint + request.path, request.body or None, headers, method=request.method)
    try:
        response = urllib.request.urlopen(sent)
    except urllib.error.HTTPError as error:
        response = error
    kept = {name.lower(): value for name, value in response.headers.items()}
    return (
        response.status,
        {n: v for n, v in kept.items() if n not in ("connection", "transfer-encoding")},
        response.read(),
    )


@pytest.mark.parametrize(
    ("store", "root"),
    [
        ("s3", "s3://lake"),
        ("google", "gs://lake"),
        ("azure", "az://lake"),
        ("azure", "abfss://lake@tests.dfs.core.windows.net"),
    ],
)
def test_files_and_tables(project, request, store, root):
    options = request.getfixturevalue(store)
    catalog = {"warehouse": f"{root}/warehouse", "storage_options": options}
    columns = [{"name": "id", "width": 3}, {"name": "word", "width": 8}]
    project.write("in.parquet", ROWS)
    fixed = sink("std:write_fixed_width", {"path": f"{root}/in/a b.txt", "columns": columns}, "fixed", "input")
    project.define(source("in.parquet"), fixed, file_sink("input", f"{root}/in/rows.csv"), catalog=catalog)
    project.run()
    typed = [column | {"type": kind} for column, kind in zip(columns, ["long", "string"], strict=True)]
    wasm = transform("std:read_fixed_width", {"path": f"{root}/in/*.txt", "columns": typed}, "input", ())
    for reader in (wasm | {"component_type": "source"}, source(f"{root}/in/rows.csv")):
        project.define(reader, table_sink("input", load_type="merge", merge_keys=["id"]), catalog=catalog)
        project.run()
        assert project.report("input")["rows_out"] == 2
    project.define(table_source("db.target"), file_sink("input"), catalog=catalog)
    project.run()
    if store == "google":
        # This reader would hold Python's lock, which the relay needs.
        root, options = "s3://lake", request.getfixturevalue("s3")
    assert project.rows() == delta(f"{root}/warehouse/db/target", **options).to_pylist() == ROWS


@pytest.mark.parametrize("fault", ["data refused", "commit refused", "commit's answer lost"])
def test_a_store_that_returns_errors(project, s3, web, fault):
    def flaky(request):
        if request.method != "PUT" or ("_delta_log" in request.path) != fault.startswith("commit"):
            return relayed(request, s3["aws_endpoint"])
        if fault.endswith("lost") and (answer := relayed(request, s3["aws_endpoint"]))[0] != 200:
            return answer
        return 503, {}, b""

    project.write("in.parquet", ROWS)
    catalog = {"warehouse": "s3://lake/w", "storage_options": s3 | {"aws_endpoint": web.url}}
    project.define(source("in.parquet"), table_sink("input", load_type="append"), catalog=catalog)
    successes = 0
    for web.answer in (relay := lambda request: relayed(request, s3["aws_endpoint"]), flaky, relay):
        successes += project.run(status=(0, 1) if web.answer is flaky else 0).status == 0
        assert delta("s3://lake/w/db/target", **s3).num_rows == 2 * successes
    assert successes == (3 if fault.endswith("lost") else 2)


def test_a_cluster_shares_nothing_but_the_store(project, s3):
    options = s3 | {"aws_secret_access_key": "secret://env/KEY", "aws_access_key_id": "secret://env/KEY"}
    catalog, project.environment["KEY"] = {"warehouse": "s3://lake/w", "storage_options": options}, "a key"
    project.write("in.parquet", ROWS)
    project.define(source("in.parquet"), table_sink("input", "db.source"), catalog=catalog)
    project.run()
    last = transform("builtin:deduplicate", {"keys": ["id"]})
    project.define(table_source("db.source"), last, table_sink(), catalog=catalog)
    with Cluster(project / "cluster") as cluster:
        cluster.add_executor(KEY="another key")
        cluster.run(project)
    assert {part["ran_on"] for part in project.report()["components"]} == {"cluster"}
    assert in_any_order(delta("s3://lake/w/db/target", **s3).to_pylist()) == ROWS
    keys = {name: s3[name] for name in ("aws_access_key_id", "aws_secret_access_key")}
    client = boto3.client("s3", "us-east-1", endpoint_url=s3["aws_endpoint"], **keys)
    assert client.list_objects_v2(Bucket="lake", Prefix="w/_airlock_exchange")["KeyCount"] == 0


@pytest.mark.parametrize(("store", "root"), [("s3", "s3://lake"), ("azure", "az://lake")])
def test_a_tenant_reaches_the_store_of_the_operators_environment(project, request, store, root):
    project.environment |= {key.upper(): value for key, value in request.getfixturevalue(store).items()}
    tenancy.policy(project, read=["north", f"{root}/north"], write=[f"{root}/north"])
    catalog = {"warehouse": f"{root}/north"}
    tenancy.define(
        project,
        source("in.csv"),
        table_sink("input"),
        file_sink("input", f"{root}/north/a.csv", "file"),
        catalog=catalog,
    )
    tenancy.run(project)
    flags = ["--warehouse", f"{root}/north", "--policy", "policy.conf", "--format", "csv"]
    assert project.host("sql", "select a from db.target", *flags).out == "a\n1\n"


@pytest.mark.parametrize(("store", "root"), [("s3", "s3://lake"), ("azure", "az://lake")])
def test_chunks_are_copied_between_objects(project, request, store, root):
    options = request.getfixturevalue(store)
    catalog = {"warehouse": f"{root}/warehouse", "storage_options": options}
    pq.write_table(FLAT, project / "in.parquet", GROUP, **MARKED)
    hops = [
        (source("in.parquet"), file_sink(path=f"{root}/in/rows.parquet")),
        (source(f"{root}/in/"), table_sink()),
        (table_source("db.target"), file_sink()),
    ]
    for reader, writer in hops:
        project.define(reader, query("SELECT * FROM input WHERE a <> 20000"), writer, catalog=catalog)
        project.run()
    assert project.rows() == [row for row in FLAT.to_pylist() if row["a"] != 20_000]
    assert copied_in(project / "out.parquet") == [{"a", "b", "word"}, set()]


def put_object(s3, key, content):
    keys = {name: s3[name] for name in ("aws_access_key_id", "aws_secret_access_key")}
    boto3.client("s3", "us-east-1", endpoint_url=s3["aws_endpoint"], **keys).put_object(
        Bucket="lake", Key=key, Body=content
    )


def test_a_large_csv_object_is_read_once_by_ranges(project, s3, web):
    text = "\n".join([HEADER, *lines() * 4]).encode()
    put_object(s3, "in.csv", text)
    sizes = []

    def counting(request):
        answer = relayed(request, s3["aws_endpoint"])
        sizes.append(len(answer[2]))
        return answer

    web.answer = counting
    catalog = {"storage_options": s3 | {"aws_endpoint": web.url}}
    project.define(source("s3://lake/in.csv"), query("SELECT id FROM input"), file_sink(), catalog=catalog)
    project.run()
    assert [row["id"] for row in project.rows()] == list(range(len(lines()))) * 4
    assert sum(sizes) < 1.6 * len(text) and len(sizes) > len(text) >> 20


@pytest.mark.parametrize("name", ["in.parquet", "in.csv"])
def test_an_object_that_is_replaced_meanwhile_fails_the_run(project, s3, web, name):
    """The two versions have the same size, and either can be read by the other's footer."""
    pq.write_table(FLAT, project / "in.parquet", GROUP, compression="none", **MARKED)
    project.write("in.csv", "\n".join([HEADER, *lines(note="word 7")]))
    old = (project / name).read_bytes()
    put_object(s3, name, old)

    def replacing(request):
        if sum(earlier.method == "GET" for earlier in web.requests) >= 3:
            put_object(s3, name, old.replace(b"word 7", b"WORD 7"))
        return relayed(request, s3["aws_endpoint"])

    web.answer = replacing
    catalog = {"storage_options": s3 | {"aws_endpoint": web.url}}
    project.define(source(f"s3://lake/{name}"), file_sink("input"), catalog=catalog)
    assert f"{name}: it changed while the run was reading it" in project.run(status=(1, 2)).err
    assert not (project / "out.parquet").exists()
