"""A sparse operator on a lattice."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from aiida_kubo.physics.lattice import minimum_images


@dataclass(frozen=True, eq=False)
class PeriodicMatrix:
    """The entries M_ij(R) = ⟨i, home cell| M |j, cell R⟩, both triangles included.

    Entry n has i = rows[n], j = columns[n] and R = translations[images[n]], in cell vectors. Repeated
    entries add up. `values` has the shape (entries,), or (3, entries) for a vector operator.
    """

    size: int
    translations: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    images: np.ndarray
    values: np.ndarray

    @classmethod
    def from_entries(
        cls, size: int, rows: np.ndarray, columns: np.ndarray, translations: np.ndarray, values: np.ndarray
    ) -> Self:
        """Build from one integer translation for each entry, of the shape (entries, 3)."""
        reach = int(np.abs(translations).max(initial=0))
        box = (2 * reach + 1,) * 3
        codes = np.ravel_multi_index(tuple((translations + reach).T), box)
        used = np.unique(codes)
        distinct = np.stack(np.unravel_index(used, box), axis=1) - reach
        images = np.searchsorted(used, codes).astype(np.int32)
        return cls(size, distinct, rows.astype(np.int32), columns.astype(np.int32), images, values)

    @classmethod
    def from_blocks(cls, blocks: Mapping[tuple[int, int, int], Any]) -> Self:
        """Build from a dense or sparse matrix for each translation R."""
        parts = [sparse.coo_array(block) for block in blocks.values()]
        values = np.concatenate([part.data for part in parts])
        return cls(
            parts[0].shape[0],
            np.array(list(blocks), int),
            np.concatenate([part.row for part in parts]).astype(np.int32),
            np.concatenate([part.col for part in parts]).astype(np.int32),
            np.repeat(np.arange(len(parts), dtype=np.int32), [part.nnz for part in parts]),
            values.astype(np.result_type(values, float)),
        )

    @classmethod
    def from_folded(cls, matrix: Any, centres: np.ndarray, cell: np.ndarray, pbc: np.ndarray) -> Self:
        """Build from a sum over images, by giving each entry to its minimum image."""
        folded = sparse.coo_array(matrix)
        index, translations, weights = minimum_images(centres[folded.row] - centres[folded.col], cell, pbc)
        values = folded.data[index] * weights
        return cls.from_entries(folded.shape[0], folded.row[index], folded.col[index], translations, values)

    def with_values(self, values: np.ndarray) -> Self:
        """Return other values on the same pattern."""
        return replace(self, values=values)

    def separations(self, centres: np.ndarray, cell: np.ndarray, axis: int) -> np.ndarray:
        """Return d = x_i − x_j − R of each entry along one Cartesian axis."""
        x = np.ascontiguousarray(centres[:, axis])
        return x[self.rows] - x[self.columns] - (self.translations @ cell[:, axis])[self.images]

    def sparse_at(self, k: np.ndarray | None = None) -> sparse.coo_array:
        """Return Σ_R exp(2πi k·R) M(R) of a scalar operator, at a fractional k (Γ by default)."""
        values = self.values
        if k is not None and np.any(k):
            phases = np.exp(2j * np.pi * (self.translations @ k))
            # Where k equals −k the phases are ±1, and real arithmetic is four times cheaper.
            values = values * (phases if np.any(2 * np.asarray(k) % 1) else phases.real)[self.images]
        return sparse.coo_array((values, (self.rows, self.columns)), shape=(self.size, self.size))

    def at(self, k: np.ndarray | None = None) -> np.ndarray:
        """Return `sparse_at` as a dense matrix."""
        return self.sparse_at(k).toarray()
