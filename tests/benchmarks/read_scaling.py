"""Time and memory of reading a run, from the size of a 216-atom silicon dump to ten times that.

    python tests/benchmarks/read_scaling.py [--text]

The dumps are those of an 8-atom run of the real CP2K, tiled into supercells, for CP2K itself would need
hours and tens of GB at 2160 atoms. Each is read, with its integrals and checks, in a process of its own.
"""

import argparse
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from tabulate import tabulate

from aiida_kubo.io.cp2k.run import read_run
from aiida_kubo.units import HARTREE_EV

SUPERCELLS = [(3, 3, 3), (3, 5, 6), (3, 9, 10)]
RECORD = np.dtype([("head", "i4"), ("row", "i4"), ("column", "i4"), ("value", "f8"), ("tail", "i4")])


def tile(matrix, repeats):
    """Yield each image of the supercell, and the sorted records of its upper triangle."""
    cells = np.indices(repeats).reshape(3, -1).T
    steps = matrix.translations[matrix.images]
    parts = []
    for index, cell in enumerate(cells):
        images, inside = np.divmod(cell + steps, repeats)
        rows = matrix.rows + index * matrix.size
        columns = matrix.columns + np.ravel_multi_index(tuple(inside.T), repeats) * matrix.size
        upper = rows <= columns
        parts.append(((images[upper] + 1) @ (9, 3, 1), rows[upper], columns[upper], matrix.values[upper]))
    images, rows, columns, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    for image in range(27):
        chosen = np.flatnonzero(images == image)
        chosen = chosen[np.lexsort((columns[chosen], rows[chosen]))]
        records = np.full(len(chosen), 16, RECORD)
        records["row"], records["column"], records["value"] = (
            rows[chosen] + 1,
            columns[chosen] + 1,
            values[chosen],
        )
        yield image, records


def write_supercell(source, model, repeats, folder, *, text):
    from cp2k import dump_input

    atoms = Atoms(model.symbols, model.positions, cell=model.cell, pbc=True).repeat(repeats)
    atoms.translate(-(np.array(repeats) - 1) / 2 @ model.cell)
    (folder / "run.inp").write_text(dump_input(atoms, kpoints=(1, 1, 1)))
    rows = "".join(
        f"{n:10d}{x - 1:7d}{y - 1:7d}{z - 1:7d}\n" for n, (x, y, z) in enumerate(np.ndindex(3, 3, 3), 1)
    )
    output = re.sub(
        r"(?<=CSR write\|).*\n.*\n(?: +-?\d+){4}\n(?:(?: +-?\d+){4}\n)*",
        f" 27\n{rows}",
        (source / "run.out").read_text(),
    )
    output = re.sub(r"(Number of (?:electrons|orbital functions):) +\d+", rf"\1 {4 * len(atoms)}", output)
    (folder / "run.out").write_text(output)
    for name, matrix, scale in (("KS", model.hamiltonians[0], 1 / HARTREE_EV), ("S", model.overlap, 1)):
        for image, records in tile(matrix.with_values(matrix.values * scale), repeats):
            path = folder / f"run-{name}_SPIN_1_R_{image + 1}-1_0.csr"
            if text:
                path.write_text("".join(f"{i:8d}{j:8d} {x:22.14E}\n" for _, i, j, x, _ in records.tolist()))
            else:
                records.tofile(path)
    return len(atoms)


def peak_megabytes():
    # Linux hands ru_maxrss down from the parent, so the process's own mark is asked for where there is one.
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s+(\d+)", status.read_text())[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(folder):
    memory, before = peak_megabytes(), os.times()
    read_run(folder)[0]
    after = os.times()
    print(json.dumps([after.user - before.user, after.system - before.system, peak_megabytes() - memory]))


def main(*, text):
    sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
    from cp2k import cp2k_executable, dump_input, rattled_silicon

    table = []
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch)
        (source / "run.inp").write_text(dump_input(rattled_silicon(), kpoints=(2, 2, 2)))
        subprocess.run([cp2k_executable(), "-i", "run.inp", "-o", "run.out"], cwd=source, check=True)
        (model,) = read_run(source)
        for repeats in SUPERCELLS:
            with tempfile.TemporaryDirectory() as name:
                atoms = write_supercell(source, model, repeats, Path(name), text=text)
                size = sum(path.stat().st_size for path in Path(name).glob("*.csr")) / 1e6
                command = [sys.executable, __file__, "--measure", name]
                user, system, memory = np.min(
                    [json.loads(subprocess.check_output(command)) for _ in range(3)], 0
                )
            table.append([atoms, size, user, system, memory, 1e3 * (user + system) / size, memory / size])
    headers = ["atoms", "dumps (MB)", "user (s)", "system (s)", "memory (MB)", "ms per MB", "MB per MB"]
    print(tabulate(table, headers, "github", floatfmt=("", ".0f", ".2f", ".2f", ".0f", ".1f", ".1f")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--text", action="store_true", help="write the dumps as text")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure)
    else:
        main(text=arguments.text)
