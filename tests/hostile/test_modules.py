"""Files that are no component, or that attack while they start."""

import os

import pytest
import wasmtime
from project import file_sink, source, transform
from stage import stopped


def component(core="", outer="", imports=""):
    return f"""(component {imports}
      (core module $main (memory (export "memory") 1) {core} (func (export "describe") (result i32) i32.const 0))
      (core instance $main (instantiate $main))
      {outer}
      (func $describe (result string) (canon lift (core func $main "describe") (memory (core memory $main "memory"))))
      (instance $lifecycle (export "describe" (func $describe)))
      (export "airlock:pipeline/lifecycle@1.0.0" (instance $lifecycle)))"""


def starting(body, more=""):
    return component(f"{more} (func $start {body}) (start $start)")


def says(data):
    return component(f'(data (i32.const 0) "{data}")')


CASES = {
    "a start that spins": (starting("(loop br 0)"), "timeout limit"),
    "a start that recurses": (starting("call $start"), "stack limit"),
    "a start that traps": (starting("unreachable"), "it crashed"),
    "a start that grows": (starting("(drop (memory.grow (i32.const 60000)))"), "memory limit"),
    "a growing table": (
        starting("(drop (table.grow (ref.null func) (i32.const 900000000)))", "(table 1 funcref)"),
        "memory limit",
    ),
    "a huge table": (component("(table 900000000 funcref)"), "memory limit"),
    "a huge memory": (component("(memory 60000)"), "memory limit"),
    "memories that add up": (component("(memory 4000) " * 3), "memory limit"),
    "a shared memory": (component("(memory 1 1 shared)"), "not an Airlock component"),
    "many instances": (component(outer="(core module $e) " + "(core instance (instantiate $e)) " * 300), "instances"),
    "its own handles": (
        component(outer="(type $r (resource (rep i32))) (core func (canon resource.new $r))"),
        "handles limit",
    ),
    "a foreign import": (component(imports='(import "evil:shell/run" (func))'), "evil:shell/run"),
    "a string past its memory": (says(r"\00\00\00\00\ff\ff\ff\00"), "it crashed"),
    "a string that is not UTF-8": (says(r"\08\00\00\00\01\00\00\00\ff"), "it crashed"),
    "a manifest alone": (
        says(r"\08\00\00\00\32\00\00\00" + '{"name":"a","version":"1","kind":"transformation"}'.replace('"', r"\22")),
        "does not export `plan`",
    ),
    "an empty component": ("(component)", "does not export"),
    "a module without the WIT": ("(module)", "not an Airlock component"),
}


def use(project):
    project.write("in.csv", "id\n1\n")
    guest = transform("guest.wasm", {}, "guest", limits={"timeout": "500ms"})
    project.define(source("in.csv"), guest, file_sink("guest"))


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused(project, case):
    project.write("guest.wasm", bytes(wasmtime.wat2wasm(CASES[case][0])))
    use(project)
    assert stopped(project, CASES[case][1]).status == 2


@pytest.mark.parametrize("content", [b"", b"\x7fELF", b"\0asm\x0d\0\x01\0\x01\xff\xff\xff\xff\x0f", b"(component)"])
def test_other_bytes_are_refused(project, content):
    project.write("guest.wasm", content)
    use(project)
    stopped(project, "not an Airlock component")


def test_a_huge_file_is_refused(project):
    os.truncate(project.write("guest.wasm", b"\0asm"), 1 << 32)
    use(project)
    stopped(project, "128MiB")


def test_a_pipe_is_not_waited_for(project):
    os.mkfifo(project / "guest.wasm")
    use(project)
    stopped(project, "not a file")
