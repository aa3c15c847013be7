"""The cell that CP2K builds when &CELL has a SYMMETRY. It turns and deforms the vectors, not the atoms."""

import numpy as np
from ase.geometry import cell_to_cellpar, cellpar_to_cell

from aiida_kubo.errors import KuboError

# The vectors whose lengths are averaged, and α, β and γ, of which None keeps its value.
_LATTICES: dict[str, tuple[list[int], tuple[float | None, ...]]] = {
    "MONOCLINIC": ([], (90, None, 90)),
    "MONOCLINIC_GAMMA_AB": ([0, 1], (90, 90, None)),
    "ORTHORHOMBIC": ([], (90, 90, 90)),
    "TETRAGONAL": ([0, 1], (90, 90, 90)),
    "TETRAGONAL_AB": ([0, 1], (90, 90, 90)),
    "TETRAGONAL_AC": ([0, 2], (90, 90, 90)),
    "TETRAGONAL_BC": ([1, 2], (90, 90, 90)),
    "RHOMBOHEDRAL": ([0, 1, 2], (None, None, None)),
    "HEXAGONAL": ([0, 1], (90, 90, 60)),
    "HEXAGONAL_GAMMA_60": ([0, 1], (90, 90, 60)),
    "HEXAGONAL_GAMMA_120": ([0, 1], (90, 90, 120)),
    "CUBIC": ([0, 1, 2], (90, 90, 90)),
}


def with_symmetry(cell: np.ndarray, symmetry: str, place: str) -> np.ndarray:
    """Return the cell of this lattice, with a along x and b in the xy plane."""
    if (name := symmetry.upper()) in ("NONE", "TRICLINIC"):
        return cell
    if name not in _LATTICES:
        raise KuboError(f"{place}: SYMMETRY {symmetry} is not known. Give the cell with --structure.")
    equal, fixed = _LATTICES[name]
    lengths, angles = np.split(cell_to_cellpar(cell), 2)
    if fixed == (90, 90, 90):
        # b and c become the distances between their lattice planes.
        lengths[1:] = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)[1:]
    if equal:
        lengths[equal] = lengths[equal].mean()
    if name == "RHOMBOHEDRAL":
        angles[:] = angles.mean()
    return cellpar_to_cell([*lengths, *(angle or own for angle, own in zip(fixed, angles, strict=True))])
