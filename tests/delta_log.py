"""Delta logs written and read line by line, for what Spark and Databricks write and delta-rs does not."""

import json
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def field(name, kind="long", metadata=None):
    return {"name": name, "type": kind, "nullable": True, "metadata": metadata or {}}


def mapped(name, number, kind="long"):
    return field(name, kind, {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"})


def record(*fields):
    return {"type": "struct", "fields": list(fields)}


def z85(data):
    words = struct.unpack(f">{len(data) // 4}I", data)
    return "".join(Z85[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def bitmap(rows):
    """A deletion vector of some rows below 65,536: one 32-bit Roaring bitmap, with one array."""
    roaring = struct.pack(f"<IIHHI{len(rows)}H", 12346, 1, 0, len(rows) - 1, 16, *rows)
    return struct.pack("<IQI", 1681511377, 1, 0) + roaring


class Log:
    def __init__(self, folder):
        self.folder = folder

    def entries(self):
        return sorted(self.folder.glob("_delta_log/*.json"))

    def commit(self, **actions):
        """Each keyword is a kind of action, with one or a list."""
        listed = [(kind, one) for kind, all in actions.items() for one in (all if isinstance(all, list) else [all])]
        entry = self.folder / f"_delta_log/{len(self.entries()):020}.json"
        entry.parent.mkdir(parents=True, exist_ok=True)
        entry.write_text("".join(json.dumps({kind: one}) + "\n" for kind, one in listed))

    def create(self, *fields, versions=(1, 2), features=(), writer_features=(), by=(), settings=None, **actions):
        protocol = {"minReaderVersion": versions[0], "minWriterVersion": versions[1]}
        if features or writer_features:
            listed = {"readerFeatures": [*features], "writerFeatures": [*features, *writer_features]}
            protocol = {"minReaderVersion": 3, "minWriterVersion": 7} | listed
        metadata = {
            "id": str(uuid.uuid4()),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps(record(*fields)),
            "partitionColumns": list(by),
            "configuration": settings or {},
            "createdTime": 1,
        }
        self.commit(protocol=protocol, metaData=metadata, **actions)

    def actions(self, kind):
        lines = [json.loads(line) for entry in self.entries() for line in entry.read_text().splitlines()]
        return [line[kind] for line in lines if kind in line]

    def fields(self):
        return json.loads(self.actions("metaData")[-1]["schemaString"])["fields"]

    def alter(self, fields=None, settings=None):
        metadata = self.actions("metaData")[-1]
        metadata["schemaString"] = json.dumps(record(*(fields or self.fields())))
        metadata["configuration"] |= settings or {}
        self.commit(metaData=metadata)

    def file(self, name, rows, options=None, **members):
        """Writes a data file, and gives its `add`."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.Table.from_pylist(rows) if isinstance(rows, list) else rows, path, **options or {})
        about = {"path": name, "partitionValues": {}, "size": path.stat().st_size, "modificationTime": 1}
        return about | {"dataChange": True, "stats": json.dumps({"numRecords": len(rows)})} | members

    def vector(self, *rows):
        """Writes a deletion vector, and gives its descriptor."""
        name, data = uuid.uuid4(), bitmap(rows)
        framed = b"\1" + struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / f"deletion_vector_{name}.bin").write_bytes(framed)
        place = {"storageType": "u", "pathOrInlineDv": z85(name.bytes), "offset": 1}
        return place | {"sizeInBytes": len(data), "cardinality": len(rows)}
