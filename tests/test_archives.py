"""A zip archive is read as a folder, within limits."""

import struct
import zipfile

import pyogrio.raw
import pytest
import shapely
from project import file_sink, source, table_sink


def pack(project, files, name="in.zip", method=zipfile.ZIP_DEFLATED):
    (project / name).parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(project / name, "w", method) as archive:
        for path, content in files.items():
            archive.writestr(path, content)
    return project / name


def read(project, path="in.zip", status=0):
    project.define(source(path), file_sink("input"))
    ran = project.run(status=status)
    return ran.err if status else project.rows()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_members_are_read_in_the_order_of_their_names(project, method):
    files = {"x/b.csv": "v,id\nb,2\n", "x/a.csv": "id,v\n1,a\n", "__MACOSX/x/._a.csv": "\0", "README.txt": "Hello"}
    pack(project, files, method=method)
    assert read(project) == [{"id": 1, "v": "a"}, {"id": 2, "v": "b"}]
    assert "in.zip/README.txt is skipped" in project.run().err


def test_a_fault_names_its_member(project):
    pack(project, {"a.csv": "id,v\n1,a\n", "b.csv": "id,w\n2,b\n"})
    assert "only one of in.zip/a.csv and in.zip/b.csv" in read(project, status=2)


def test_a_zipped_shapefile(project):
    point = shapely.to_wkb([shapely.Point(1, 2)])
    pyogrio.raw.write(project / "a.shp", point, [], [], geometry_type="Point", crs="EPSG:4326")
    pack(project, {f"shapes/{path.name}": path.read_bytes() for path in project.folder.glob("a.*")})
    assert shapely.from_wkt(read(project)[0]["geometry"]) == shapely.Point(1, 2)


def test_archives_are_followed_as_they_arrive(project):
    arriving = source("in")
    arriving["config"]["incremental"] = True
    project.define(arriving, table_sink("input", load_type="append"))
    for day in (1, 2):
        pack(project, {"a.jsonl": f'{{"day": {day}}}'}, name=f"in/{day}.zip")
        project.run()
    assert project.table() == [{"day": 1}, {"day": 2}]


def test_an_archive_beside_its_own_files_is_passed_over(project):
    project.write("in/a.csv", "a\n1\n")
    pack(project, {"a.csv": "a\n1\n"}, name="in/a.zip")
    assert read(project, "in") == [{"a": 1}]


def test_damage_is_noticed(project):
    path = pack(project, {"a.csv": "id\n1234\n"}, method=zipfile.ZIP_STORED)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"1234", b"1235"))
    assert "checksum" in read(project, status=2)
    path.write_bytes(whole[:-30])
    assert "not a zip archive, or it is damaged" in read(project, status=2)


@pytest.mark.parametrize("name", ["in.zip", "in.xlsx"])
@pytest.mark.parametrize(
    ("size", "words"), [(1 << 30, "would unpack to more than 256MiB"), (10, "larger than it says")]
)
def test_what_it_unpacks_to_is_limited(project, name, size, words):
    path = pack(project, {"a.csv": "a\n" * 50_000}, name=name)
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", 100_000), struct.pack("<I", size)))
    assert words in read(project, name, status=2)


@pytest.mark.parametrize("member", ["a.parquet", "a.zip", "a.xml"])
def test_what_cannot_be_read_within_says_what_to_do(project, member):
    pack(project, {member: "x"})
    assert "unpack it" in read(project, status=2)
