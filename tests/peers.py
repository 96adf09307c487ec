"""delta-rs and pyiceberg as the other writer and reader of a table. Each change is made to a `Model` too."""

from datetime import timedelta

import pyarrow as pa
from deltalake import DeltaTable, Field, QueryBuilder, write_deltalake
from pyiceberg import expressions, transforms
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import LongType

SIGNS = {"=": expressions.EqualTo, "<": expressions.LessThan, ">=": expressions.GreaterThanOrEqual}


class DeltaPeer:
    table_type = "delta"

    def __init__(self, place, options):
        self.place, self.options = f"{place}/db/target", options or None

    def table(self):
        return DeltaTable(self.place, storage_options=self.options)

    def create(self, model, rows):
        settings = {"delta.enableChangeDataFeed": "true", "delta.checkpointInterval": "4"}
        write_deltalake(self.place, model.arrow(rows), configuration=settings, storage_options=self.options)

    def read(self, condition=None):
        sql = f"SELECT * FROM t WHERE {condition.sql() if condition else 'true'}"
        return pa.table(QueryBuilder().register("t", self.table()).execute(sql).read_all()).to_pylist()

    def changes(self):
        return [self.append, self.append, self.delete, self.add_column, self.optimize, self.vacuum, self.restore]

    def append(self, model):
        rows = model.new_rows()
        write_deltalake(self.table(), model.arrow(rows), mode="append")
        model.rows += rows

    def delete(self, model):
        condition = model.condition("id")
        self.table().delete(condition.sql())
        model.delete(condition.holds)

    def add_column(self, model):
        self.table().alter.add_columns([Field(model.add_column(), "long")])

    def optimize(self, model):
        self.table().optimize.compact()

    def vacuum(self, model):
        self.table().vacuum(0, dry_run=False, enforce_retention_duration=False)
        model.versions.clear()

    def restore(self, model):
        if (version := model.restore(self.table().version())) is not None:
            self.table().restore(version)


class MappedDeltaPeer(DeltaPeer):
    """Under column mapping, delta-rs only reads."""

    def create(self, model, rows):
        settings = {"delta.columnMapping.mode": "name", "delta.enableChangeDataFeed": "true"}
        DeltaTable.create(self.place, model.arrow([]).schema, configuration=settings, storage_options=self.options)
        rows.clear()

    def changes(self):
        return []


class IcebergPeer:
    table_type = "iceberg"

    def __init__(self, place, options, file, version):
        names = {"aws_endpoint": "endpoint", "aws_region": "region", "aws_access_key_id": "access-key-id"}
        names["aws_secret_access_key"] = "secret-access-key"
        store = {f"s3.{names[key]}": value for key, value in options.items() if key in names}
        self.catalog = SqlCatalog("airlock", uri=f"sqlite:///{file}", warehouse=f"{place}/theirs", **store)
        self.version = version

    def table(self):
        return self.catalog.load_table("db.target")

    def create(self, model, rows):
        self.catalog.create_namespace("db")
        table = self.catalog.create_table(
            "db.target", model.arrow([]).schema, properties={"format-version": self.version}
        )
        table.append(model.arrow(rows))

    def read(self, condition=None):
        return self.table().scan(self.expression(condition)).to_arrow().to_pylist()

    def expression(self, condition):
        if condition is None:
            return expressions.AlwaysTrue()
        if condition.value is None:
            return expressions.IsNull(condition.column)
        return SIGNS[condition.sign](condition.column, condition.value)

    def changes(self):
        return [self.append, self.append, self.delete, self.add_column, self.evolve, self.partition, self.expire]

    def can_write(self):
        """In format 1, a column may have a void partition field beside another, for which pyiceberg has no path."""
        sources = [field.source_id for field in self.table().spec().fields]
        return len(set(sources)) == len(sources)

    def append(self, model):
        if not self.can_write():
            return
        rows = model.new_rows()
        self.table().append(model.arrow(rows))
        model.rows += rows

    def delete(self, model):
        condition = model.condition("id")
        if self.can_write() and any(map(condition.holds, model.rows)):
            self.table().delete(self.expression(condition))
            model.delete(condition.holds)

    def add_column(self, model):
        self.table().update_schema().add_column(model.add_column(), LongType()).commit()

    def evolve(self, model):
        """Widens a column, turns a struct's fields round, and lets two columns swap their names."""
        with self.table().update_schema() as change:
            change.update_column("1st", LongType()).move_first(f"place.{model.columns['place'][1].name}")
        model.columns |= {"1st": pa.int64(), "place": pa.struct(list(model.columns["place"])[::-1])}
        for old, new in (("left", "aside"), ("right", "left"), ("aside", "right")):
            self.table().update_schema().rename_column(old, new).commit()
        model.rows = [row | {"left": row["right"], "right": row["left"]} for row in model.rows]

    def partition(self, model):
        for field in self.table().spec().fields:
            if field.transform != transforms.VoidTransform():
                self.table().update_spec().remove_field(field.name).commit()
        choices = [
            ("order day", transforms.MonthTransform()),
            ("at", transforms.DayTransform()),
            ("id", transforms.BucketTransform(3)),
            ("sales-region", transforms.TruncateTransform(2)),
            ("1st", transforms.IdentityTransform()),
        ]
        column, transform = model.chance.choice(choices)
        self.table().update_spec().add_field(column, transform, f"part {model.fresh_number()}").commit()
        model.partitions = [] if column == "at" else [column]

    def expire(self, model):
        table = self.table()
        table.maintenance.expire_snapshots().older_than(model.now() + timedelta(1)).commit()
