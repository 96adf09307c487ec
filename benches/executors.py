"""A cluster on this machine."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


def start(processes: ExitStack, *command: str) -> None:
    """Waits for the first line of its log, which says that it is ready."""
    process = processes.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
    processes.callback(process.kill)
    line = process.stderr.readline() if process.stderr else ""
    if not line.startswith("the "):
        raise SystemExit(f"{command} failed: {line}")


@contextmanager
def executors(count: int) -> Iterator[str]:
    """Gives the address of their scheduler."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    with ExitStack() as processes:
        start(processes, "host", "cluster", "scheduler", "--port", port)
        for core in sorted(os.sched_getaffinity(0))[:count]:
            executor = ["host", "cluster", "executor", "--scheduler", f"127.0.0.1:{port}", "--work-dir", "."]
            start(processes, "taskset", "--cpu-list", str(core), *executor)
        yield f"127.0.0.1:{port}"
