import pytest
from project import Project
from servers import Web


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture
def web():
    with Web() as server:
        yield server
