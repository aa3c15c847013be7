"""The machine and the software, as a sentence to stand beside the table."""

import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import psutil
from measure import CORES, run
from workspace import cp2k_executable


def pin_cores():
    """Keep this process and its children on the same few cores, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])


def describe():
    blas = run(sys.executable, "-c", "import scipy.linalg", env={"OPENBLAS_VERBOSE": "2"})
    kernels = re.findall(r"Core: (\w+)", blas.stderr)
    cp2k = re.search(r"CP2K version \S+", run(cp2k_executable(), "--version").stdout)[0]
    return (
        f"{_processor()}, {min(CORES, psutil.cpu_count())} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB; Python {platform.python_version()}, "
        f"NumPy {version('numpy')}, SciPy {version('scipy')}"
        + (f" with OpenBLAS's {kernels[-1]} kernels" if kernels else "")
        + f", OPENBLAS_NUM_THREADS={os.environ.get('OPENBLAS_NUM_THREADS', '')}; "
        f"{cp2k.replace(' version', '')}, AiiDA {version('aiida-core')}."
    )


def _processor():
    path = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.+)$", path.read_text() if path.exists() else "", re.MULTILINE))
    name = fields.get("model name", platform.processor() or platform.machine())
    return f"{name} (family {fields['cpu family']})" if "cpu family" in fields else name
