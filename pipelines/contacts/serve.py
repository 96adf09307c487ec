"""An API of six contacts, two a page. Its argument is the port; 0 takes a free one."""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

# The numbers are among those that regulators keep for fiction.
CONTACTS = [
    {"id": 1, "name": "Head office", "phone": "020 7946 0000"},
    {"id": 2, "name": "Warehouse", "phone": "(0113) 496-0123"},
    {"id": 3, "name": "US support", "phone": "+1 202 555 0143"},
    {"id": 4, "name": "Night desk", "phone": "ask at reception"},
    {"name": "Old import", "phone": "0161 496 0999"},
    {"id": 6, "name": "Archive", "phone": None},
]
PAGE_SIZE = 2


class Contacts(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        start = int(parse_qs(urlsplit(self.path).query).get("after", ["0"])[0])
        end = start + PAGE_SIZE
        page = {"items": CONTACTS[start:end], "next": f"/contacts?after={end}" if end < len(CONTACTS) else None}
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(page).encode())


if __name__ == "__main__":
    server = HTTPServer(("127.0.0.1", int(sys.argv[1]) if len(sys.argv) > 1 else 8765), Contacts)
    print(f"http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
