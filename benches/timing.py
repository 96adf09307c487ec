"""Whole processes, taken in turn."""

import os
import statistics
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

Command = Sequence[str]


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def once(command: Command) -> Cost:
    start = perf_counter()
    done = subprocess.run(["time", "--format=%M", "--output=memory.txt", *command], capture_output=True, text=True)
    seconds = perf_counter() - start
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    return Cost(seconds, int(Path("memory.txt").read_text()) * 1024 / 1e6)


def medians(commands: Mapping[str, Command], rounds: int, before: Callable[[str], object] = str) -> dict[str, Cost]:
    """Each command's median time and median peak memory."""
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            before(name)
            # The peers do not sync what they write, and the next command would wait for the disk.
            os.sync()
            costs[name].append(once(command))
    return {
        name: Cost(statistics.median(c.seconds for c in taken), statistics.median(c.megabytes for c in taken))
        for name, taken in costs.items()
    }


def compare(commands: Mapping[str, Command], rounds: int, before: Callable[[str], object] = str) -> None:
    for name, cost in medians(commands, rounds, before).items():
        print(f"  {name:24} {cost.seconds:8.3f} s {cost.megabytes:7.0f} MB", flush=True)
