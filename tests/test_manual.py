"""The manual's examples work, show their real output, and link to what exists."""

import json
import re
import subprocess

import pytest
from kafka import Kafka
from manual import follow, section_of
from project import HOST, ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("pipelines/*.md")])
TEMPLATES = ROOT / "host/crates/authoring/templates"


def test_the_readme(project):
    follow(project, "README.md")


def test_the_tutorial(project):
    follow(project, "docs/tutorial.md")
    assert "<h2>Quality checks</h2>" in (project / "report.html").read_text()


def test_the_page_for_users_of_spark(project):
    follow(project, "docs/spark.md")


def test_the_scd2_example(project):
    follow(project, "docs/examples.md", "Slowly changing dimension (SCD2)")


def test_the_kafka_example(project):
    title = "Kafka into a Delta table"
    messages = re.findall(r"^\{.*\}$", section_of("docs/examples.md", title), re.M)
    with Kafka() as kafka:
        kafka.create("payments", 1)
        kafka.send("payments", messages, partitions=1)
        project.environment["KAFKA_BROKERS"] = kafka.brokers
        follow(project, "docs/examples.md", title)


def test_the_rest_example(project, web):
    pages = {
        "/users": {"items": [{"id": 1, "name": "first"}, {"id": 2, "name": "second"}], "next": "/users?page=2"},
        "/users?page=2": {"items": [{"id": 3, "name": "third"}], "next": None},
    }
    web.answer = lambda request: (200, {}, json.dumps(pages[request.path]).encode())
    project.environment |= {"API_URL": web.url, "API_TOKEN": "made-up-token"}
    follow(project, "docs/examples.md", "A REST source")
    assert {request.headers["authorization"] for request in web.requests} == {"Bearer made-up-token"}


def test_the_python_examples(project):
    project.host("init", "demo")
    project.environment |= {"PYTHONPATH": str(ROOT / "python"), "AIRLOCK_PROGRAM": str(HOST)}
    follow(project, "docs/python.md", "Running a pipeline")


def test_the_rust_example(project):
    page = section_of("docs/rust.md")
    assert (ROOT / "host/crates/engine/examples/in_memory.rs").read_text() in page
    ran = subprocess.run([HOST.parent / "examples/in_memory"], cwd=project.folder, text=True, capture_output=True)
    assert ran.returncode == 0, ran.stderr
    assert "| 1  | call ***  |" in ran.stdout and ran.stdout in page


@pytest.mark.parametrize("language", ["rust", "python", "js", "c", "go"])
def test_each_language_is_shown_whole(language):
    (template,) = TEMPLATES.glob(f"{language}/transformation.*")
    assert f"\n{template.read_text()}```" in section_of("docs/components.md")


def test_the_airflow_page_shows_the_shipped_dag():
    assert (ROOT / "pipelines/ecommerce/dag.py").read_text() in section_of("docs/python.md")


def test_the_indexes_are_complete():
    folders = {path.name for path in (ROOT / "pipelines").iterdir() if path.is_dir()}
    assert set(re.findall(r"^\| \[`([\w-]+)`\]", section_of("pipelines/README.md"), re.M)) == folders
    pages = {f"docs/{path.name}" for path in ROOT.glob("docs/*.md")}
    assert set(re.findall(r"\((docs/\w+\.md)", section_of("README.md"))) == pages


def anchors_of(page):
    """As GitHub makes them."""
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for link in re.findall(r"\]\((?!https?://)([^)]*)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link
