"""`host import`, on jobs in YAML."""

from datetime import UTC, date, datetime

import pytest

TO_DISCOVERY = """
pipeline_name: gauges_in
description: "River gauges: as delivered"
provider: water_board
source:
  type: gcs
  format: json
  path: gs://${env.storage.landing}/gauges/{{ ds_nodash }}
  options: {multiLine: true}
  transformations:
  - {type: explode, column: gauges, alias: gauge}
target:
  catalog: ${env.lake.catalog}
  schema: discovery
  table: gauges
  location: gs://${env.storage.lake}/gauges
  table_type: iceberg
  load_type: partition_overwrite
  partition_columns: [data_date]
  technical_columns: [{name: data_date}]
  columns:
  - &text {name: code, source_column: gauge.code, type: string}
  - {<<: *text, name: taken, source_column: gauge.taken}
  - {name: level, source_column: gauge.level, type: double}
"""
TO_STANDARD = """
pipeline_name: gauges_clean
owner: hydrology
source: {type: iceberg, schema: discovery, table: gauges}
target:
  schema: standardized
  table: gauges
  table_type: bigquery
  load_type: merge
  merge_keys: [code, taken_at]
  technical_columns: [{name: data_date, bigquery_type: DATE}]
  columns:
  - {name: code, type: string, transformations: [{type: trim}, {type: upper}]}
  - name: taken_at
    source_column: taken
    type: timestamp
    transformations: [{type: to_timestamp, format: "yyyy-MM-dd HH:mm"}]
  - {name: level, type: double, bigquery_type: FLOAT64}
  quality_checks:
  - {type: value_in_range, column: level, min_value: 0, max_value: 20, on_fail: FAIL}
"""


def deliver(project, day, level):
    gauge = f'{{"code": " g1 ", "taken": "2024-05-{day:02} 07:00", "level": {level}}}'
    project.write(f"landing/gauges/202405{day:02}/a.json", f'{{"gauges": [\n{gauge}\n]}}')


@pytest.mark.parametrize("files", [["a.yaml", "b.yaml"], ["b.yaml", "a.yaml"]])
def test_two_jobs_become_a_pipeline_that_runs(project, files):
    project.write("a.yaml", TO_DISCOVERY)
    project.write("b.yaml", TO_STANDARD)
    imported = project.host("import", *files)
    assert all(word in imported.err for word in ("`owner`", "BigQuery", "`target.catalog`", '"level" is a string'))
    project.write("pipeline.conf", imported.out)
    for day, level, status in [(1, 2.5, 0), (2, 3.5, 0), (2, 3.25, 0), (3, 99, 1)]:
        deliver(project, day, level)
        project.run("--date", f"2024-05-{day:02}", status=status)
    # Bangkok is seven hours ahead of UTC.
    assert project.table("standardized.gauges") == [
        {"code": "G1", "taken_at": datetime(2024, 5, day, tzinfo=UTC), "level": level, "data_date": date(2024, 5, day)}
        for day, level in [(1, 2.5), (2, 3.25)]
    ]


ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: [1,\nb: }", "line 2"),
        ("- 1", "a job is a mapping"),
        ("", "0 YAML documents"),
        (TO_STANDARD + "---" + TO_STANDARD, "2 YAML documents"),
        (TO_STANDARD.replace("  merge_keys: [code, taken_at]\n", ""), "`target.merge_keys`"),
        (TO_STANDARD.replace("type: iceberg", "type: ftp"), "ftp"),
        (TO_STANDARD + "owner: again", "owner"),
        (ALIASES, "aliases"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_no_job_is_refused(project, text, words):
    project.write("a.yaml", text)
    said = project.host("import", "a.yaml", status=2)
    assert "a.yaml" in said.err and words in said.err and said.out == ""


def test_a_run_of_yaml_points_to_import(project):
    project.write("a.yaml", TO_DISCOVERY)
    assert "host import a.yaml" in project.host("run", "a.yaml", status=2).err


def test_an_unknown_class_points_to_a_new_component(project):
    project.define({"name": "a", "component_type": "source", "class_path": "acme.readers.Orders"})
    assert "host component new" in project.run(status=2).err
