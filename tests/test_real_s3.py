"""Delta and Iceberg tables on SeaweedFS, an S3 server with conditional writes."""

import json
from contextlib import suppress

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from model import comparable
from project import source, table_sink
from servers import free_port, serving, wait_until
from test_histories import KINDS, TURNS, History

KEYS = {"aws_access_key_id": "tester", "aws_secret_access_key": "a secret for the tests"}


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("seaweed"), free_port()
    credentials = [{"accessKey": KEYS["aws_access_key_id"], "secretKey": KEYS["aws_secret_access_key"]}]
    identity = {"name": "tester", "credentials": credentials, "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    # By default it listens on every address, and reports to its makers.
    command = ["weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", f"-dir={folder}"]
    command += [f"-{part}.port{kind}={free_port()}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")]
    command += ["-s3", f"-s3.port={port}", f"-s3.port.grpc={free_port()}", "-s3.port.iceberg=0"]
    command += [f"-s3.config={folder / 's3.json'}", "-master.volumeSizeLimitMB=64", "-volume.max=20"]
    with serving(command, port, cwd=folder) as at:
        client = boto3.client("s3", "us-east-1", endpoint_url=f"http://{at}", config=Config(proxies={}), **KEYS)

        def takes_objects():
            with suppress(BotoCoreError, ClientError):
                client.create_bucket(Bucket="lake")
            with suppress(BotoCoreError, ClientError):
                return client.put_object(Bucket="lake", Key="probe", Body=b"x" * 4096)

        wait_until(takes_objects)
        yield KEYS | {"aws_endpoint": f"http://{at}", "aws_region": "us-east-1", "aws_allow_http": "true"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_random_history(project, s3, kind):
    History(project, kind, 100, f"s3://lake/{project.folder.name}", s3).play(TURNS)


@pytest.mark.parametrize("kind", ["delta", "iceberg 2"])
def test_racing_writers_all_land_once(project, s3, kind):
    history = History(project, kind, 0, f"s3://lake/{project.folder.name}", s3)
    model, writers = history.model, []
    for number, load in enumerate([{"load_type": "append"}, {"load_type": "merge", "merge_keys": ["id"]}] * 3):
        project.write(f"{number}.parquet", model.arrow(rows := model.new_rows()))
        sink = table_sink("input", table_type=history.peer.table_type, **load)
        project.define(source(f"{number}.parquet"), sink, name=f"writer{number}", **history.root)
        (project / "pipeline.conf").rename(project / f"{number}.conf")
        model.rows += rows
    writers = [project.start("run", f"{number}.conf") for number in range(6)]
    if history.is_delta:
        history.peer.append(model)
    said = [writer.communicate()[1] for writer in writers]
    assert [writer.returncode for writer in writers] == [0] * 6, said
    assert comparable(history.peer.read()) == comparable(model.rows)
    history.check()
