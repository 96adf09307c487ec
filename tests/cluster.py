"""A scheduler and its executors on loopback."""

import re
from contextlib import ExitStack

from project import Project
from servers import free_port, wait_until


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        folder.mkdir(parents=True, exist_ok=True)
        self.home, self.address, self.executors = Project(folder), f"127.0.0.1:{free_port()}", {}

    def __enter__(self):
        port = self.address.split(":")[1]
        self.scheduler, _ = self.start("listens on (.*)", "scheduler", "--port", port, "--executor-timeout", "5s")
        return self

    def start(self, ready, *arguments):
        log = self.home / f"{len(list(self.home.folder.glob('*.log')))}.log"
        with open(log, "w") as file:
            process = self.home.start("cluster", *arguments, stdout=file, stderr=file)
        self.callback(process.wait)
        self.callback(process.kill)
        process.log = log.read_text
        wait_until(lambda: process.poll() is not None or re.search(ready, process.log()))
        assert process.poll() is None, process.log()
        return process, re.search(ready, process.log())[1]

    def add_executor(self, *flags, **environment):
        self.home.environment |= environment
        usual = ["--scheduler", self.address, "--cores", 1, "--work-dir", self.home.folder]
        process, address = self.start(r"executor at (\S+) has joined", "executor", *usual, *flags)
        self.executors[address] = process
        return process

    def run(self, project, *flags, **options):
        return project.run("--cluster", self.address, *flags, **options)
