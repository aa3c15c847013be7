"""Where the atoms were at each step of a run."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from aiida_kubo.errors import KuboError
from aiida_kubo.io.cp2k.input import Section, force_eval, read_input
from aiida_kubo.io.cp2k.output import RunOutput
from aiida_kubo.io.cp2k.preprocessor import locate
from aiida_kubo.io.cp2k.subsystem import (
    LENGTH_UNITS,
    Kind,
    Subsystem,
    external_restart,
    kinds_of,
    periodicity,
    read_cell,
    read_subsystem,
)
from aiida_kubo.io.structure import read_frames
from aiida_kubo.io.trajectory import add_cells, cell_of, frames_by_step

MOVING = {
    "MD": "MD",
    "MOLECULAR_DYNAMICS": "MD",
    "GEO_OPT": "GEO_OPT",
    "GEOMETRY_OPTIMIZATION": "GEO_OPT",
    "CELL_OPT": "CELL_OPT",
}


@dataclass
class Geometries:
    """The atoms at each step, with the file that they came from."""

    steps: dict[int, tuple[Atoms, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def starting_subsystem(
    folder: Path, root: Section, output: RunOutput | None, structure: Atoms | None, source: str
) -> Subsystem:
    """Return the kinds and atoms of the input, or of a `structure` that stands in for its coordinates."""
    if structure is None:
        if not root:
            raise KuboError(
                f"{folder}: holds no CP2K input of this run. Copy it there, or give the atoms and the cell "
                "with --structure FILE."
            )
        return read_subsystem(root, folder)
    atoms = Atoms(structure.numbers, structure.positions, cell=structure.cell, pbc=structure.pbc)
    if atoms.cell.rank < 3:
        atoms.cell = read_cell(root, folder)[0] if root else _printed_cell(output, source)
    subsys = force_eval(root)["SUBSYS"]
    if subsys["CELL"]:
        atoms.pbc = periodicity(subsys["CELL"].word("PERIODIC", default="XYZ"), subsys["CELL"].place)
    elif output and output.periodicity:
        atoms.pbc = periodicity(output.periodicity, str(output.path))
    elif structure.cell.rank < 3:
        atoms.pbc = True
    return Subsystem(_kinds_for(atoms, folder, root, output, source), atoms)


def _kinds_for(
    atoms: Atoms, folder: Path, root: Section, output: RunOutput | None, source: str
) -> list[Kind]:
    symbols = atoms.get_chemical_symbols()
    try:
        kinds = read_subsystem(root, folder).kinds
    except KuboError:
        # The coordinates of the input are gone, which is why a structure was given.
        if root or not output or len(output.atom_kinds) != len(atoms):
            return kinds_of(symbols, force_eval(root)["SUBSYS"])
        numbered = list(zip(symbols, output.atom_kinds, strict=True))
        return kinds_of([f"{symbol}_{number}" for symbol, number in numbered], Section())
    if [kind.element for kind in kinds] != symbols:
        raise KuboError(
            f"{source}: its atoms, {atoms.get_chemical_formula()}, are not those of {root.place} in the same "
            "order. Give the structure of this run."
        )
    return kinds


def _printed_cell(output: RunOutput | None, source: str) -> np.ndarray:
    """Return the cell of the output, whose vectors have three decimals but lengths and angles six."""
    if output and len(output.cell_vectors) >= 3 and len(output.cell_angles) >= 3:
        printed = np.array(output.cell_vectors[:3])
        if abs(np.linalg.det(printed[:, :3])) > 1e-3:
            standard = cellpar_to_cell([*printed[:, 3], *output.cell_angles[:3]])
            left, _, right = np.linalg.svd(standard.T @ printed[:, :3])
            return standard if np.abs(standard - printed[:, :3]).max() < 1e-3 else standard @ left @ right
    raise KuboError(f"{source}: has no cell. Give a format that has one, such as extended XYZ or POSCAR.")


def find_geometries(
    folder: Path, root: Section, project: str, run_type: str, start: Atoms, source: str
) -> Geometries:
    """Gather the geometries of the input, the last restart file and the trajectory, the last foremost."""
    found = Geometries()
    counters = external_restart(root, folder, "COUNTERS") if root["EXT_RESTART"] else None
    found.steps[_first_step(counters or root, run_type)] = (start, source)
    if path := locate(folder, f"{project}-1.restart"):
        try:
            restart = read_input(path)
            found.steps.setdefault(
                _first_step(restart, run_type), (read_subsystem(restart, folder).atoms, str(path))
            )
        except KuboError:
            found.warnings.append(f"{path}: cannot be read, and was not used.")
    printed = root["MOTION/PRINT"]
    endings = [f"pos-1.{ending}" for ending in ("xyz", "dcd", "pdb")]
    if path := _printed_file(folder, project, printed["TRAJECTORY"], endings):
        cells = _printed_file(folder, project, printed["CELL"], ["1.cell"])
        varies = run_type == "CELL_OPT" or root["MOTION/MD"].word("ENSEMBLE").upper()[:2] in ("NP", "MS")
        _add_trajectory(found, path, cells, printed["TRAJECTORY"], start, cell_varies=varies)
    found.steps = {step: pair for step, pair in found.steps.items() if len(pair[0]) == len(start)}
    return found


def _first_step(root: Section, run_type: str) -> int:
    return int(root["MOTION"][run_type].number("STEP_START_VAL", default=0))


def _printed_file(folder: Path, project: str, section: Section, endings: list[str]) -> Path | None:
    """Find the file of a print key, under the name that its FILENAME gives."""
    name = line.argument if (line := section.keyword("FILENAME")) else ""
    if name.startswith("="):
        return locate(folder, name[1:])
    stem = name if "/" in name else f"{project}-{name}" if name else project
    if section.word("FORMAT").upper().startswith("DCD"):
        endings = sorted(endings, key=lambda ending: not ending.endswith("dcd"))
    return next((path for ending in endings if (path := locate(folder, f"{stem}-{ending}"))), None)


def _add_trajectory(
    found: Geometries, path: Path, cells: Path | None, section: Section, start: Atoms, *, cell_varies: bool
) -> None:
    read = read_frames(path)
    if any(frame.step is None for frame in read.frames):
        found.warnings.append(f"{path}: numbers no steps, and was not used. Print it as XYZ or DCD.")
        return
    read = frames_by_step(path, read)
    found.warnings += read.warnings
    if unit := section.keyword("UNIT"):
        for frame in read.frames:
            frame.positions = frame.positions * (scale := unit.unit(unit.words[-1], LENGTH_UNITS))
            frame.cell = None if frame.cell is None else frame.cell * scale
    if cells:
        add_cells(read.frames, cells)
    for frame in read.frames:
        known = not cell_varies if frame.cell is None else bool(np.isfinite(frame.cell).all())
        if known and len(frame.positions) == len(start):
            atoms = Atoms(start.numbers, frame.positions, cell=cell_of(path, frame, start), pbc=start.pbc)
            found.steps[frame.step or 0] = (atoms, f"step {frame.step} of {path}")
