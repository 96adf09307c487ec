"""Debian's PostgreSQL on loopback, with TLS, and a relay that can cut its connections."""

import os
import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
from servers import free_port, self_signed, serving, wait_until

PASSWORD = "open-sesame-42"


@contextmanager
def postgres():
    """Gives its port and its certificate."""
    programs, port = max(Path("/usr/lib/postgresql").glob("*/bin")), free_port()
    # It refuses to run as root.
    user = "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD)
        certificate, key = self_signed(folder)
        for path in [folder, *folder.iterdir()] if user else []:
            shutil.chown(path, user)
        login = ["--username=tester", f"--pwfile={folder}/password", "--auth=scram-sha-256"]
        setup = [programs / "initdb", folder / "data", *login, "--encoding=UTF8", "--locale=C", "--no-sync"]
        subprocess.run(setup, user=user, cwd=folder, check=True, capture_output=True)
        settings = f"listen_addresses=127.0.0.1 unix_socket_directories= fsync=off ssl=on ssl_key_file={key}"
        flags = [f"--{setting}" for setting in [*settings.split(), f"ssl_cert_file={certificate}", f"port={port}"]]

        def is_ready():
            with suppress(psycopg.OperationalError), connect(port, "postgres"):
                return True

        with serving([programs / "postgres", "-D", folder / "data", *flags], port, user=user, cwd=folder):
            wait_until(is_ready)
            yield port, certificate


def connect(port, database):
    return psycopg.connect(f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/{database}", autocommit=True)


class Relay:
    """Passes connections on. `cut(chunk, bytes so far, whether it is the client's)` ends one after that chunk."""

    def __init__(self, port, cut):
        self.target, self.cut, self.cuts = port, cut, 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with suppress(OSError):
            while client := self.listener.accept()[0]:
                server = socket.create_connection(("127.0.0.1", self.target))
                for ends in [(client, server, True), (server, client, False)]:
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink, is_client):
        total = 0
        with suppress(OSError):
            while chunk := source.recv(65536):
                total += len(chunk)
                if self.cut(chunk, total, is_client):
                    self.cuts += 1
                    source.shutdown(socket.SHUT_RDWR)
                    sink.sendall(chunk)
                    break
                sink.sendall(chunk)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
