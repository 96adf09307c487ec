"""A REST catalog for a `Web` server. pyiceberg parses and applies each request, and keeps the tables."""

import json
from urllib.parse import unquote

from pyiceberg.exceptions import CommitFailedException, NoSuchTableError
from pyiceberg.partitioning import PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.table import CommitTableRequest


class RestCatalog:
    def __init__(self, catalog):
        self.catalog = catalog
        # What to answer to the next commits, each with whether it is applied all the same.
        self.mishaps = []

    def __call__(self, request):
        try:
            status, body = self.answer(request, [unquote(part) for part in request.path.split("?")[0].split("/")[2:]])
        except NoSuchTableError:
            status, body = 404, {"error": {"message": "no such table"}}
        except CommitFailedException:
            status, body = 409, {}
        return status, {}, json.dumps(body).encode()

    def answer(self, request, path):
        match request.method, path:
            case "POST", ["oauth", "tokens"] if b"client_secret=sesame" in request.body:
                return 200, {"access_token": "granted"}
            case _ if request.headers.get("authorization") != "Bearer granted":
                return 401, {"error": {"message": "who are you?"}}
            case "GET", ["config"]:
                return 200, {"defaults": {}, "overrides": {"prefix": "lake"}}
            case "POST", ["lake", "namespaces"]:
                self.catalog.create_namespace(tuple(json.loads(request.body)["namespace"]))
                return 200, {}
            case "POST", ["lake", "namespaces", namespace, "tables"] if self.catalog.namespace_exists(namespace):
                body = json.loads(request.body)
                schema, spec = Schema(**body["schema"]), PartitionSpec(**body["partition-spec"])
                staged = self.catalog.create_table_transaction((namespace, body["name"]), schema, partition_spec=spec)
                return 200, {"metadata": json.loads(staged.table_metadata.model_dump_json())}
            case "GET", ["lake", "namespaces", namespace, "tables", name]:
                table = self.catalog.load_table((namespace, name))
                metadata = json.loads(table.metadata.model_dump_json())
                return 200, {"metadata-location": table.metadata_location, "metadata": metadata}
            case "POST", ["lake", "namespaces", namespace, "tables", name]:
                status, is_applied = self.mishaps.pop(0) if self.mishaps else (200, True)
                if is_applied:
                    self.commit((namespace, name), CommitTableRequest.model_validate_json(request.body))
                return status, {}
        return 404, {}

    def commit(self, name, request):
        if self.catalog.table_exists(name):
            table = self.catalog.load_table(name)
        else:
            table = self.catalog.create_table_transaction(name, Schema())._table
        self.catalog.commit_table(table, request.requirements, request.updates)
