"""Structure files in any format that ASE reads, and CP2K inputs."""

import os
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_kubo.errors import KuboError
from aiida_kubo.io.frames import Frame, Frames
from aiida_kubo.io.text import element_of, open_bytes, plain_name, read_lines, read_start
from aiida_kubo.io.trajectory_dcd import read_dcd
from aiida_kubo.io.trajectory_xyz import read_xyz

_CP2K_INPUT = re.compile(r"^\s*&(FORCE_EVAL|SUBSYS)\b", re.IGNORECASE | re.MULTILINE)
_BINARY_STARTS = (b"- of Ulm", b"AFFormat", b"SQLite", b"CDF", b"\x89HDF")


def read_structure(path: str | os.PathLike[str]) -> Atoms:
    """Read a structure: of several, the last. Its cell is zero if the file has none."""
    path = Path(path)
    if _CP2K_INPUT.search(read_start(path, 1 << 18)):
        # CP2K inputs name structure files in turn, so that module imports this one.
        from aiida_kubo.io.cp2k.subsystem import read_input_structure

        return read_input_structure(path)
    read = read_frames(path)
    if read.warnings:
        raise KuboError(f"{path}: a frame is cut short. Correct its number of atoms, or remove it.")
    frame = read.frames[-1]
    has_cell = frame.cell is not None and bool(frame.cell.any())
    pbc = has_cell if frame.pbc is None else frame.pbc
    return Atoms(symbols_of(path, frame), frame.positions, cell=frame.cell, pbc=pbc)


def read_frames(path: Path) -> Frames:
    """Read all frames of a file, of which there is at least one."""
    with open_bytes(path) as stream:
        start = stream.read(16)
    suffix = Path(plain_name(path)).suffix.lower()
    if start[4:8] == b"CORD" or suffix == ".dcd":
        read = read_dcd(path)
    elif suffix in (".xyz", ".extxyz") or _looks_like_xyz(path):
        read = read_xyz(path)
    else:
        read = Frames(
            [_frame(path, atoms) for atoms in _read_with_ase(path, start.startswith(_BINARY_STARTS))]
        )
    if not read.frames:
        raise KuboError(f"{path}: holds no complete structure. Check that it is not empty or cut short.")
    return read


def symbols_of(path: Path, frame: Frame) -> tuple[str, ...]:
    """Return the elements that the labels of a frame stand for."""
    if not frame.labels:
        raise KuboError(f"{path}: names no elements. Give a reference structure with the same atoms.")
    elements = {label: element_of(label) or "" for label in set(frame.labels)}
    if unknown := sorted(label for label, element in elements.items() if not element):
        raise KuboError(f"{path}: the label {unknown[0]!r} is no element. Start it with an element's symbol.")
    return tuple(elements[label] for label in frame.labels)


def _looks_like_xyz(path: Path) -> bool:
    return bool(re.match(r"\s*\d+[ \t]*\n.*\n[ \t]*[A-Za-z]\S*([ \t]+\S+){3}", read_start(path, 1 << 14)))


def _read_with_ase(path: Path, binary: bool) -> list[Atoms]:
    # ase.io takes longer to import than a small run takes to read.
    from ase.io import read

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = path
        if not binary and "\0" not in read_start(path, 1024):
            # ASE knows no byte-order mark, UTF-16 or code page, so it gets a clean copy.
            source = Path(folder, plain_name(path))
            with source.open("w", encoding="ascii", errors="replace") as copy:
                copy.writelines(line.replace("\xa0", " ").replace("−", "-") for line in read_lines(path))
        try:
            return list(read(source.absolute(), index=":", do_not_split_by_at_sign=True))
        except Exception as cause:  # ASE's readers raise errors of every kind.
            reason = str(cause).replace(str(source), path.name)[:200] or type(cause).__name__
            raise KuboError(
                f"{path}: ASE cannot read it ({reason}). Check the file and the ending of its name, or "
                "convert it to extended XYZ."
            ) from cause


def _frame(path: Path, atoms: Atoms) -> Frame:
    if not len(atoms) or not all(
        (np.abs(array) < 1e9).all() for array in (atoms.positions, atoms.cell.array)
    ):
        raise KuboError(f"{path}: holds a structure with no atoms, or with NaN. Correct the file.")
    if any(len(site) > 1 or min(site.values()) < 0.999 for site in atoms.info.get("occupancy", {}).values()):
        raise KuboError(f"{path}: has partly occupied sites. Build an ordered supercell from it first.")
    frame = Frame(tuple(atoms.get_chemical_symbols()), atoms.positions, pbc=atoms.pbc)
    frame.cell = atoms.cell.array if atoms.cell.any() else None
    frame.forces = getattr(atoms.calc, "results", {}).get("forces")
    return frame
