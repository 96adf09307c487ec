"""The whole text of `--help` and of the main errors. AIRLOCK_UPDATE_SNAPSHOTS=1 rewrites the files in `snapshots/`."""

import re

import pytest
from manual import IS_UPDATING
from project import ROOT

ORDERS = "id,email,quantity\n1,a@example.com,3\n2,b@example.com,0\n2,,5\n"
SOURCE = '{name: orders, component_type: source, module: "builtin:read_file", config.path: "orders.csv"KEYS}'


def orders(keys=""):
    return SOURCE.replace("KEYS", f"\n   {keys}" if keys else "")


def step(module, keys):
    return f'{{name: step, component_type: transformation, module: "{module}", depends_on: [orders]\n   {keys}}}'


def save(keys):
    return f'{{name: save, component_type: sink, module: "builtin:write_table", depends_on: [orders]\n   {keys}}}'


def pipeline(*components):
    return "name: shop\ncomponents: [\n" + "".join(f"  {component}\n" for component in components) + "]\n"


MASK = "config {key: k, columns: [{name: email, method: hash}]}"
# Each has the exit status, and the pipeline.
ERRORS = {
    "syntax": (2, pipeline("{name: orders, module: builtin:read_file}")),
    "unknown_key": (2, pipeline(orders("quality_check: []"))),
    "unknown_module": (2, pipeline(orders(), step("builtin:mask", "config {}"))),
    "unknown_dependency": (2, pipeline(orders(), save('config.output_table: "a.b"').replace("[orders]", "[order]"))),
    "unset_variable": (2, pipeline(orders("description: ${NOT_SET_ANYWHERE}"))),
    "missing_file": (2, pipeline(orders().replace("orders.csv", "in/*.csv"))),
    "missing_secret": (2, pipeline(orders(), step("std:mask", MASK.replace("key: k", 'key: "secret://env/NO_KEY"')))),
    "sql_column": (2, pipeline(orders(), step("builtin:sql", 'config.sql: "SELECT id, quantty FROM orders"'))),
    "contract_of_an_edge": (
        2,
        pipeline(
            orders(),
            save('config.output_table: "a.b", input_schema.fields: [{name: id, type: date}, {name: mail, type: long}]'),
        ),
    ),
    "component_config": (2, pipeline(orders(), step("std:mask", MASK.replace("hash", "hsah")))),
    "column_grant": (2, pipeline(orders(), step("std:mask", f"{MASK}, grants.columns: [id]"))),
    "memory_source": (2, pipeline('{name: rows, component_type: source, module: "builtin:read_memory"}')),
    "bad_value": (1, pipeline(orders("output_schema.fields: [{name: email, type: date}]"))),
    "null_value": (1, pipeline(orders("output_schema.fields: [{name: email, type: string, nullable: false}]"))),
    "row_check": (1, pipeline(orders("quality_checks: [{type: min, column: quantity, value: 1}]"))),
    "table_check": (1, pipeline(orders("quality_checks: [{type: unique, columns: [id]}]"))),
    "sql_failure": (1, pipeline(orders(), step("builtin:sql", 'config.sql: "SELECT 6 / quantity AS v FROM orders"'))),
    "merge_keys": (1, pipeline(orders(), save('config {output_table: "a.b", load_type: merge, merge_keys: [id]}'))),
}


def check(name, text):
    path = ROOT / "tests/snapshots" / name
    if IS_UPDATING:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert text == path.read_text()


@pytest.mark.parametrize("name", ERRORS)
def test_an_error(project, name):
    status, text = ERRORS[name]
    project.write("orders.csv", ORDERS)
    project.write("pipeline.conf", text)
    check(f"errors/{name}.txt", project.host("run", "pipeline.conf", "--log-level", "warn", status=status).err)


def test_a_refusal_by_a_policy(project):
    project.write("orders.csv", ORDERS)
    project.write("pipeline.conf", pipeline(orders()))
    project.write("acme.conf", 'tenant: acme, allow {modules: ["builtin:*"], read: [acme]}')
    refused = project.host("run", "pipeline.conf", "--policy", "acme.conf", "--log-level", "error", status=2)
    check("errors/policy.txt", refused.err.replace(f"{project.folder}/", ""))


def help_of(project, *command):
    """With that of all its subcommands."""
    text = project.host(*command, "--help").out
    listed = re.search(r"^Commands:\n(.*?)\n\n", text, re.S | re.M)
    names = re.findall(r"^  (\w+)", listed[1], re.M) if listed else []
    below = [help_of(project, *command, name) for name in names if name != "help"]
    return "\n".join([f"$ {' '.join(['host', *command])} --help\n{text}", *below])


def test_the_help(project):
    project.environment["COLUMNS"] = "120"
    check("help.txt", re.sub(r" +$", "", help_of(project), flags=re.M))
