"""One dumped step, read into a model and checked against its own geometry."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms

from aiida_kubo.errors import KuboError
from aiida_kubo.io.cp2k import checks
from aiida_kubo.io.cp2k.dumps import StepDump
from aiida_kubo.io.cp2k.matrices import Triangle, from_folded, from_images, read_triangle
from aiida_kubo.physics.basis import Basis, orbital_momenta, orbital_sites
from aiida_kubo.physics.integrals import overlap_and_dipoles
from aiida_kubo.physics.model import TightBindingModel
from aiida_kubo.physics.periodic_matrix import PeriodicMatrix
from aiida_kubo.units import HARTREE_EV


@dataclass(frozen=True)
class Precision:
    """CP2K's EPS_PGF_ORB, and the THRESHOLD of each dump, or None if the input is gone."""

    screening: float
    hamiltonian_threshold: float | None
    overlap_threshold: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """All that is known of a step before its matrices are read. `source` names where its atoms came from."""

    dump: StepDump
    translations: np.ndarray
    atoms: Atoms
    source: str
    bases: list[Basis]
    electrons: float
    precision: Precision
    energy: float | None
    label: str
    warnings: tuple[str, ...]

    def read(self) -> TightBindingModel:
        """Read the matrices, compute the dipoles, and check the overlap."""
        sites = orbital_sites(self.bases)
        overlap = read_triangle(self.dump.overlap, self.translations, len(sites))
        hamiltonians = [
            read_triangle(files, self.translations, len(sites)) for files in self.dump.hamiltonians
        ]
        overlap_threshold = _threshold(overlap, self.precision.overlap_threshold)
        for hamiltonian in hamiltonians:
            threshold = _threshold(hamiltonian, self.precision.hamiltonian_threshold)
            checks.check_not_cut(hamiltonian, overlap, max(100 * threshold, 1e-9))
        tolerance = checks.overlap_tolerance(self.precision.screening, overlap_threshold)
        positions, dipoles = self._checked_geometry(overlap, sites, tolerance)
        return TightBindingModel(
            cell=self.atoms.cell.array.copy(),
            pbc=self.atoms.pbc.copy(),
            positions=positions,
            orbital_sites=sites,
            hamiltonians=tuple(self._complete(matrix, sites, HARTREE_EV) for matrix in hamiltonians),
            electrons=self.electrons,
            spin_degeneracy=2 // len(hamiltonians),
            overlap=self._complete(overlap, sites, 1.0),
            dipoles=dipoles,
            folded=self.dump.folded and bool(self.atoms.pbc.any()),
            symbols=tuple(self.atoms.get_chemical_symbols()),
            orbital_momenta=orbital_momenta(self.bases),
            total_energy=self.energy,
            label=self.label,
            warnings=self.warnings,
        )

    def _complete(self, triangle: Triangle, sites: np.ndarray, scale: float) -> PeriodicMatrix:
        if not self.dump.folded:
            return from_images(triangle, scale)
        return from_folded(
            triangle, sites, self.atoms.positions, self.atoms.cell.array, self.atoms.pbc, scale
        )

    def _checked_geometry(
        self, dumped: Triangle, sites: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, PeriodicMatrix]:
        """Return the positions that the dump's translations refer to, and the dipoles at them."""
        cell, positions = self.atoms.cell.array, self.atoms.positions.copy()
        if not self.dump.folded:
            positions -= (np.rint(positions @ np.linalg.inv(cell)) * self.atoms.pbc) @ cell
        overlap, dipoles = self._integrals(positions)
        deviation = checks.largest_deviation(dumped, overlap, folded=self.dump.folded)
        # An atom on a face may have been wrapped either way, and CP2K may have centred the atoms first.
        if deviation.size > tolerance and not self.dump.folded:
            if (shifts := checks.lattice_shifts(dumped, overlap, sites) * self.atoms.pbc).any():
                del overlap, dipoles
                positions += shifts @ cell
                overlap, dipoles = self._integrals(positions)
                deviation = min(deviation, checks.largest_deviation(dumped, overlap, folded=False))
        if not deviation.size <= tolerance:
            raise checks.overlap_refusal(dumped, deviation, tolerance, sites, self.source)
        return positions, dipoles

    def _integrals(self, positions: np.ndarray) -> tuple[PeriodicMatrix, PeriodicMatrix]:
        try:
            return overlap_and_dipoles(self.bases, positions, self.atoms.cell.array, self.atoms.pbc)
        except KuboError as error:
            raise KuboError(f"{self.source}: {error}") from None


def _threshold(matrix: Triangle, stated: float | None) -> float:
    """Return the dump's THRESHOLD. Without the input, its smallest entry is a bound on it."""
    return max(stated, 0.0) if stated is not None else float(np.abs(matrix.values).min(initial=1e-5))
