"""Clocks for calls and for whole processes, and the lines that they fill."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

AIIDA_KUBO = Path(sys.executable).with_name("aiida-kubo")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
CORES = 2

# Linux counts a parent's memory into its child's peak, so a parent with next to none starts the command.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
wall = time.perf_counter() - start
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(sys.argv[1], "w") as report:
    print(wall, usage.ru_utime + usage.ru_stime, peak, file=report)
sys.exit(status != 0)
"""


class BenchmarkError(Exception):
    """A row has no figure, because a program failed or two results disagree."""


@dataclass(frozen=True)
class Line:
    """One line of the table. `met` is None where there is no target."""

    work: str
    measured: str
    target: str = ""
    met: bool | None = None


@dataclass(frozen=True)
class Process:
    """A finished command: its seconds, its peak resident bytes, and what it wrote."""

    wall: float
    cpu: float
    peak: float
    stdout: str
    stderr: str

    def json(self):
        return json.loads(self.stdout)


def run(*command, cwd=None, env=None):
    """Run a command to its end, with `env` laid over the environment."""
    words = [str(word) for word in command]
    with tempfile.NamedTemporaryFile("r") as report:
        done = subprocess.run(
            [sys.executable, "-IS", "-c", _LAUNCHER, report.name, *words],
            cwd=cwd,
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise BenchmarkError(f"`{' '.join(words)}` failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        return Process(*map(float, report.read().split()), done.stdout, done.stderr)


def analyze(*paths, **options):
    """Run `aiida-kubo analyze --json` as a user would."""
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    return run(AIIDA_KUBO, "analyze", *paths, *flags, "--json")


def fastest(processes):
    return min(processes, key=lambda process: process.wall)


def timed(function, *arguments, **keywords):
    """Return the wall seconds of a call, and its value."""
    start = time.perf_counter()
    value = function(*arguments, **keywords)
    return time.perf_counter() - start, value


def confirm(name, theirs, ours, tolerance):
    """Return the largest difference relative to the largest value, and refuse one above the tolerance."""
    difference = float(np.abs(np.subtract(theirs, ours)).max() / np.abs(ours).max())
    if not difference <= tolerance:
        raise BenchmarkError(f"{name} differs from aiida-kubo by {difference:.1e}, above {tolerance:.0e}.")
    return difference


def note(message):
    """Tell the user what is going on, apart from the table."""
    print(message, file=sys.stderr, flush=True)
