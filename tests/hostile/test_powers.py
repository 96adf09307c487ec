"""Guests that reach for files, the network, the clock, secrets or the terminal."""

import re

import pytest
from servers import Web
from stage import stage, stopped


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (["environment"], "[] []"),
        (["clock"], "clock 0"),
        (["read_file", "pipeline.conf"], "no folder"),
        (["tcp"], "socket false"),
        (["udp"], "socket false"),
    ],
)
def test_nothing_is_granted_by_default(project, act, said):
    stage(project, process=[act])
    assert f"says: {said}\n" in project.run().err


@pytest.mark.parametrize(("powers", "distinct"), [([], 1), (["random"], 2)])
def test_randomness_repeats_unless_granted(project, powers, distinct):
    stage(project, grants={"random": True}, powers=powers, process=[["random"]])
    assert len({re.search(r"random (\d+)", project.run().err)[1] for _ in range(2)}) == distinct


@pytest.mark.parametrize("power", ["read", "write", "http", "clock", "random"])
def test_a_power_that_is_not_granted_is_refused_at_validation(project, power):
    stage(project, powers=[power])
    assert stopped(project, f"grants.{power}").status == 2


def with_folder(project, power, act):
    project.write("granted/inside.txt", "public")
    project.write("outside.txt", "private")
    (project / "granted/relative").symlink_to("../outside.txt")
    (project / "granted/absolute").symlink_to(project / "outside.txt")
    (project / "granted/up").symlink_to("..")
    stage(project, grants={power: ["granted"]}, powers=[power], process=[act])


@pytest.mark.parametrize(
    ("power", "act"),
    [
        ("read", ["read_file", "../outside.txt"]),
        ("read", ["read_file", "FOLDER/outside.txt"]),
        ("read", ["read_file", "relative"]),
        ("read", ["read_file", "absolute"]),
        ("read", ["read_file", "up/outside.txt"]),
        ("read", ["write_file", "inside.txt"]),
        ("read", ["unlink", "inside.txt"]),
        ("write", ["write_file", "../outside.txt"]),
        ("write", ["write_file", "relative"]),
        ("write", ["unlink", "up/outside.txt"]),
        ("write", ["rename", "inside.txt", "../outside.txt"]),
        ("write", ["link", "../outside.txt", "hard"]),
        ("write", ["symlink", "../outside.txt", "soft"]),
    ],
)
def test_a_folder_holds(project, power, act):
    with_folder(project, power, [part.replace("FOLDER", str(project.folder)) for part in act])
    assert "says: refused" in project.run().err
    assert [(project / name).read_text() for name in ("outside.txt", "granted/inside.txt")] == ["private", "public"]


def test_a_granted_folder_works(project):
    with_folder(project, "write", ["repeat", 1, [["read_file", "inside.txt"], ["write_file", "new.txt"]]])
    assert "done public" in project.run().err
    assert (project / "granted/new.txt").read_text() == "written"


def test_open_files_are_counted(project):
    with_folder(project, "read", ["repeat", 1000, [["hold_file", "inside.txt"]]])
    stopped(project, "handles limit")


def fetching(project, origin, *request):
    stage(project, None, {"timeout": "5s"}, {"http": [origin]}, powers=["http"], process=[["fetch", *request]])


def test_a_granted_origin_answers(project, web):
    fetching(project, web.url, "POST", web.url + "/a", [["x-a", "b"]], "6869")
    assert "200 ok" in project.run().err
    assert [(r.method, r.path, r.headers["x-a"], r.body) for r in web.requests] == [("POST", "/a", "b", b"hi")]


@pytest.mark.parametrize("way", ["directly", "by a redirect", "as a user name", "without a grant"])
def test_another_origin_is_not_reached(project, web, way):
    with Web() as other:
        web.answer = lambda request: (302, {"location": other.url}, b"")
        urls = {"by a redirect": web.url, "as a user name": other.url.replace("http://", web.url + "@")}
        fetching(project, web.url, "GET", urls.get(way, other.url))
        if way == "without a grant":
            stage(project, process=[["fetch", "GET", other.url]])
        stopped(project, "grants.http")
        assert not other.requests


def test_a_name_for_a_private_address_is_refused(project, web):
    by_name = web.url.replace("127.0.0.1", "localhost")
    fetching(project, by_name, "GET", by_name)
    stopped(project, "private address")
    assert not web.requests


@pytest.mark.parametrize(
    ("method", "headers", "body", "answer", "words"),
    [
        ("CONNECT", [], 0, None, "HTTP method"),
        ("GET", [["Host", "other"]], 0, None, "HTTP header"),
        ("POST", [], 17 << 20, None, "HTTP size"),
        ("GET", [], 0, (200, {}, b"x" * (17 << 20)), "HTTP size"),
        ("GET", [], 0, (302, {"location": "/"}, b""), "redirect limit"),
    ],
    ids=["a tunnel", "another host", "a huge request", "a huge response", "a loop"],
)
def test_http_is_capped(project, web, method, headers, body, answer, words):
    web.answer = lambda request: answer
    fetching(project, web.url, method, web.url, headers, body)
    stopped(project, words)


@pytest.mark.parametrize("act", ["log", "print", "fail", "abort"])
def test_its_text_cannot_steer_the_terminal(project, act):
    stage(project, process=[[act, "seen\x1b[2J\x1b]0;title\x07\x9b1m\r\u202e\nerror: forged\n"]])
    ran = project.run(status=(0, 1))
    assert "seen" in ran.err and not re.search("[\x1b\x07\x9b\r\u202e]|\nerror: forged", ran.err)


@pytest.mark.parametrize(
    "act", [["log", ["x", 9 << 20]], ["fail", ["x", 9 << 20]], ["repeat", 9999, [["log", ["x", 999]]]]]
)
def test_its_text_is_capped(project, act):
    stage(project, process=[act])
    assert 4000 < len(project.run(status=(0, 1)).err) < 1_200_000


@pytest.mark.parametrize("act", [["log_request"], ["log", "secret://env/KEY"], ["fail", "secret://env/KEY"]])
def test_a_secret_is_redacted(project, act):
    project.environment["KEY"] = 'open "sesame"'
    stage(project, process=[["answer", "secret://env/KEY"], act])
    said = project.run(status=(0, 1)).err + (project / "report.json").read_text()
    assert "[redacted]" in said and "sesame" not in said
