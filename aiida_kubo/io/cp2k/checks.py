"""Checks that the dumps are whole, and belong to each other and to the structure and basis."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from aiida_kubo.io.cp2k.errors import DumpError, OverlapMismatchError
from aiida_kubo.io.cp2k.matrices import Triangle, atom_blocks
from aiida_kubo.physics.periodic_matrix import PeriodicMatrix

# Coordinates with five decimals, or in single precision, are good to this in S.
_TOLERANCE_FLOOR = 5e-5
_TOLERANCE_CEILING = 0.05


class Deviation(NamedTuple):
    """The entry in which the dumped and the computed overlap differ most."""

    size: float
    image: int
    row: int
    column: int


def overlap_tolerance(screening: float, threshold: float) -> float:
    """Return how far CP2K's S may lie from the exact one.

    CP2K drops each pair of primitives that are apart where both exceed `screening`, its EPS_PGF_ORB.
    """
    return min(_TOLERANCE_FLOOR + 10 * screening, _TOLERANCE_CEILING) + threshold


def largest_deviation(dumped: Triangle, computed: PeriodicMatrix, *, folded: bool) -> Deviation:
    """Compare all entries, those that only one side has included. An image not dumped counts as the last."""
    size, count = dumped.size, len(dumped.translations)
    index = {tuple(step): image for image, step in enumerate(dumped.translations.tolist())}
    images = np.array(
        [0 if folded else index.get(tuple(step), count) for step in computed.translations.tolist()]
    )
    upper = computed.rows <= computed.columns
    shape = (size, (count + 1) * size)
    wide = np.int32 if shape[1] < 2**31 else np.int64
    columns = (images * size).astype(wide)[computed.images[upper]] + computed.columns[upper]
    ours = sparse.csr_array((computed.values[upper], (computed.rows[upper], columns)), shape)
    columns = dumped.images.astype(wide) * size + dumped.columns
    difference = ours - sparse.csr_array((dumped.values, (dumped.rows, columns)), shape)
    if not difference.nnz:
        return Deviation(0.0, 0, 0, 0)
    worst = int(np.abs(difference.data).argmax())
    image, column = divmod(int(difference.indices[worst]), size)
    row = int(np.searchsorted(difference.indptr, worst, side="right")) - 1
    return Deviation(abs(float(difference.data[worst])), image, row, column)


def overlap_refusal(
    dumped: Triangle, deviation: Deviation, tolerance: float, sites: np.ndarray, source: str
) -> OverlapMismatchError:
    """Explain a deviation beyond the tolerance."""
    image = min(deviation.image, len(dumped.files) - 1)
    atoms = f"atoms {sites[deviation.row] + 1} and {sites[deviation.column] + 1}"
    return OverlapMismatchError(
        f"{dumped.files[image]}: the structure and basis do not match this overlap: between {atoms} it is off "
        f"by {deviation.size:.1e}, where {tolerance:.0e} is allowed. The structure came from {source}. Give the "
        "atoms (in CP2K's order), cell and basis of this very run, with --structure and --basis-file if need be."
    )


def check_not_cut(matrix: Triangle, witness: Triangle, floor: float) -> None:
    """Refuse a file that ends where the other matrix still has entries that could not have been dropped.

    `floor` is a size of the witness at which the matrix lies below its threshold only by rare accident.
    """
    bounds = np.arange(len(matrix.files) + 1)
    ends, spans = np.searchsorted(matrix.images, bounds), np.searchsorted(witness.images, bounds)
    for image, path in enumerate(matrix.files):
        start, stop = spans[image], spans[image + 1]
        if (last := ends[image + 1] - 1) >= ends[image]:
            low, high = start + np.searchsorted(witness.rows[start:stop], matrix.rows[last] + np.arange(2))
            start = low + np.searchsorted(witness.columns[low:high], matrix.columns[last], side="right")
        beyond = np.abs(witness.values[start:stop])
        if np.count_nonzero(beyond > floor) >= 4 or (beyond > min(1e3 * floor, 0.5)).any():
            raise DumpError(
                f"{path}: is cut short, or from another run: it ends before row {witness.rows[stop - 1] + 1}, "
                f"which {witness.files[image].name} reaches. Copy the file again, or rerun CP2K."
            )


def lattice_shifts(dumped: Triangle, computed: PeriodicMatrix, sites: np.ndarray) -> np.ndarray:
    """Return the cell vectors by which to move each atom, so that the computed images are the dumped ones.

    For a pair of atoms, the mean of R weighted by S² moves by exactly the difference of their shifts.
    """
    from scipy.sparse import csgraph

    atoms = int(sites[-1]) + 1
    weights, centres = [], []
    for matrix in (dumped, computed):
        keep = (sites[matrix.rows] < sites[matrix.columns]) & (np.abs(matrix.values) > 1e-7)
        pair = (sites[matrix.rows[keep]], sites[matrix.columns[keep]])
        squares, steps = matrix.values[keep] ** 2, matrix.translations[matrix.images[keep]]
        weights.append(sparse.csr_array((squares, pair), (atoms, atoms)))
        centres.append([sparse.csr_array((squares * step, pair), (atoms, atoms)) for step in steps.T])
    strength = weights[0].minimum(weights[1])
    strength.data = 1 / strength.data
    tree = csgraph.minimum_spanning_tree(strength).tocoo()
    links: list[list[tuple[int, np.ndarray]]] = [[] for _ in range(atoms)]
    if tree.nnz:
        first, second = np.minimum(tree.row, tree.col), np.maximum(tree.row, tree.col)
        means = [
            np.stack([np.ravel(axis[first, second]) / np.ravel(weight[first, second]) for axis in centre], 1)
            for weight, centre in zip(weights, centres, strict=True)
        ]
        for a, b, offset in zip(first, second, np.rint(means[1] - means[0]), strict=True):
            links[a].append((b, offset))
            links[b].append((a, -offset))
    return _spread(links)


def _spread(links: list[list[tuple[int, np.ndarray]]]) -> np.ndarray:
    """Add up the offsets along the links of a forest, from 0 at the first atom of each tree."""
    shifts, seen = np.zeros((len(links), 3)), set()
    for root in range(len(links)):
        pending = [] if root in seen else [root]
        while pending:
            seen.add(atom := pending.pop())
            for neighbour, offset in links[atom]:
                if neighbour not in seen:
                    shifts[neighbour] = shifts[atom] + offset
                    pending.append(neighbour)
    return shifts
