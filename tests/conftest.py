import uuid
from contextlib import ExitStack
from types import SimpleNamespace

import postgres
import pytest
from cluster import Cluster
from project import Project
from servers import TlsRelay, Web, self_signed


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture(params=["alone", "on a cluster"])
def anywhere(request, tmp_path):
    """The flags of a run on one machine, and then of one on two executors."""
    if request.param == "alone":
        yield []
        return
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_executor()
        cluster.add_executor()
        yield ["--cluster", cluster.address]


@pytest.fixture
def web():
    with Web() as server:
        yield server


@pytest.fixture
def tls_relay(tmp_path):
    certificate, key = self_signed(tmp_path)
    with ExitStack() as relays:

        def before(port):
            relay = relays.enter_context(TlsRelay(port, certificate, key))
            relays.callback(relay.shutdown)
            return relay.server_address[1], certificate

        yield before


@pytest.fixture(scope="session")
def postgres_server():
    with postgres.postgres() as server:
        yield server


@pytest.fixture
def pg(postgres_server):
    """A database of its own."""
    (port, certificate), name = postgres_server, f"test_{uuid.uuid4().hex}"
    with postgres.connect(port, "postgres") as connection:
        connection.execute(f"create database {name}")
    with postgres.connect(port, name) as connection:

        def execute(sql):
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

        url = f"postgresql://tester:{postgres.PASSWORD}@127.0.0.1:{port}/{name}"
        yield SimpleNamespace(url=url, port=port, certificate=certificate, execute=execute)
