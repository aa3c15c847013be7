"""The frames of a trajectory file, as they stand in it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aiida_kubo.errors import KuboError
from aiida_kubo.io.text import read_lines, to_float, with_compression


@dataclass
class Frame:
    """One frame. Its labels are the file's own names for the atoms, and may be absent."""

    labels: tuple[str, ...]
    positions: np.ndarray
    step: int | None = None
    time: float | None = None
    cell: np.ndarray | None = None
    pbc: np.ndarray | None = None
    forces: np.ndarray | None = None
    # The cell came as lengths and angles, so its orientation is a convention.
    cell_is_unoriented: bool = False


@dataclass
class Frames:
    """Frames in the order of the file, and what was wrong with it."""

    frames: list[Frame] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def sibling(path: Path, tag: str, ending: str) -> Path | None:
    """Find the file that CP2K writes beside PROJECT-pos-1.xyz, such as PROJECT-1.cell."""
    if not (match := re.fullmatch(r"(.*)-pos(-\d+)\..*", path.name)):
        return None
    return with_compression(path.with_name(f"{match[1]}{tag}{match[2]}{ending}"))


def read_step_table(path: Path, columns: int) -> list[list[float]]:
    """Read the first columns of CP2K's .cell or .ener file. A line that was cut short is left out."""
    rows = []
    for line in read_lines(path):
        words = line.split()
        try:
            if len(words) > columns and words[0].isdecimal():
                rows.append([to_float(word) for word in words[:columns]])
        except ValueError:
            continue
    if not rows:
        raise KuboError(f"{path}: holds no complete step. Restore it, or move it away.")
    return rows


def read_cells(path: Path) -> dict[int, np.ndarray]:
    """Return the last cell that CP2K's .cell file gives for each step."""
    return {int(row[0]): np.reshape(row[2:], (3, 3)) for row in read_step_table(path, 11)}
