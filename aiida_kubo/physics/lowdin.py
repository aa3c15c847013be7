"""The Löwdin model S^-½ H S^-½, its eigenstates, and the commutator K = [X, H]."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from aiida_kubo.errors import KuboError
from aiida_kubo.physics.lattice import k_mesh, minimum_images
from aiida_kubo.physics.model import TightBindingModel
from aiida_kubo.physics.periodic_matrix import PeriodicMatrix

_DENSE_CONDITION_SIZE = 500


@dataclass(frozen=True, eq=False)
class Eigensystem:
    """The solution of HC = SCε at one k.

    Attributes:
        levels: ε in ascending order.
        states: C, whose columns are the states in the model's own orbitals.
        commutators: K_ab = ⟨a|[X, H]|b⟩ in eV·Å, of the shape (3, levels, levels). It is anti-Hermitian.
    """

    levels: np.ndarray
    states: np.ndarray
    commutators: np.ndarray


class _BlochSum:
    """A periodic matrix that is about to be summed at many k."""

    def __init__(self, matrix: PeriodicMatrix) -> None:
        self._matrix = matrix

    @cached_property
    def _by_image(self) -> sparse.csr_array:
        matrix = self._matrix
        elements = matrix.rows.astype(np.int64) * matrix.size + matrix.columns
        shape = (matrix.size**2, len(matrix.translations))
        return sparse.csr_array((matrix.values, (elements, matrix.images)), shape=shape)

    def at(self, k: np.ndarray | None) -> np.ndarray:
        matrix = self._matrix
        if k is None or not np.any(k):
            return matrix.at()
        phases = np.exp(2j * np.pi * (matrix.translations @ k))
        if not np.any(2 * np.asarray(k) % 1):
            summed = self._by_image @ phases.real
        elif np.iscomplexobj(matrix.values):
            summed = self._by_image @ phases
        else:
            # Two real columns spare a complex copy of the matrix.
            summed = (self._by_image @ phases.view(float).reshape(-1, 2)).view(complex)
        return summed.reshape(matrix.size, matrix.size)


class BlochSolver:
    """Solves one spin channel of a model at any k.

    With d the separation of two orbitals, D their dipole and ∘ the element-wise product,

        K = M − M†,   M = C† [½ (d∘H) C + (D − ½ d∘S) C ε].

    The velocity `overlap` drops D, and `published` drops d∘S as well.
    """

    def __init__(self, model: TightBindingModel, spin: int = 0, velocity: str = "full") -> None:
        if velocity not in ("full", "overlap", "published"):
            raise KuboError(f"The velocity must be full, overlap or published, not {velocity!r}.")
        self._model, self._spin, self._velocity = model, spin, velocity
        self._hamiltonian = _BlochSum(model.hamiltonians[spin])
        self._overlap = None if model.overlap is None else _BlochSum(model.overlap)
        self._terms: dict[int, tuple[_BlochSum, list[_BlochSum]]] = {}

    def levels(self, k: np.ndarray | None = None) -> np.ndarray:
        """Return the eigenvalues alone."""
        return self._diagonalise(k, eigvals_only=True)

    def solve(self, k: np.ndarray | None = None) -> Eigensystem:
        """Return the levels, states and commutators at a fractional k."""
        levels, states = self._diagonalise(k, eigvals_only=False)
        adjoint = states.conj().T
        dtype = np.result_type(states, float if self._model.is_real else complex)
        commutators = np.empty((3, *states.shape), dtype)
        for axis in range(3):
            hopping, positions = self._velocity_terms(axis, keep=k is not None and bool(np.any(k)))
            product = (hopping.at(k) @ states).astype(dtype, copy=False)
            if positions:
                product += (sum(term.at(k) for term in positions) @ states) * levels
            half = adjoint @ product
            np.subtract(half, half.conj().T, out=commutators[axis])
        return Eigensystem(levels, states, commutators)

    def _diagonalise(self, k: np.ndarray | None, *, eigvals_only: bool) -> np.ndarray:
        if self._model.folded and k is not None and np.any(k):
            raise KuboError(f"{self._model.label}: a folded model is known only at Γ.")
        # The conjugate transpose is the same matrix in LAPACK's order, which saves a copy.
        hamiltonian = self._hamiltonian.at(k).conj().T
        overlap = None if self._overlap is None else self._overlap.at(k).conj().T
        try:
            return linalg.eigh(
                hamiltonian,
                overlap,
                eigvals_only=eigvals_only,
                driver="evd" if overlap is None else "gvd",
                overwrite_a=True,
                overwrite_b=True,
            )
        except linalg.LinAlgError as error:
            raise _not_positive_definite(self._model, k) from error

    def _velocity_terms(self, axis: int, *, keep: bool) -> tuple[_BlochSum, list[_BlochSum]]:
        """Return ½ d∘H and the terms of D − ½ d∘S. They are kept only for a mesh: they are large."""
        if axis in self._terms:
            return self._terms[axis]
        model = self._model

        def times_separation(matrix: PeriodicMatrix, factor: float) -> _BlochSum:
            separations = matrix.separations(model.centres, model.cell, axis)
            return _BlochSum(matrix.with_values(factor * separations * matrix.values))

        positions = []
        if model.overlap is not None and self._velocity != "published":
            positions.append(times_separation(model.overlap, -0.5))
        if model.dipoles is not None and self._velocity == "full":
            positions.append(_BlochSum(model.dipoles.with_values(model.dipoles.values[axis])))
        terms = times_separation(model.hamiltonians[self._spin], 0.5), positions
        if keep:
            self._terms[axis] = terms
        return terms


def eigensystem(
    model: TightBindingModel, k: np.ndarray | None = None, *, spin: int = 0, velocity: str = "full"
) -> Eigensystem:
    """Solve a model at one fractional k, Γ by default."""
    return BlochSolver(model, spin, velocity).solve(k)


def lowdin_model(
    model: TightBindingModel, k: np.ndarray | None = None, *, spin: int = 0, velocity: str = "full"
) -> tuple[np.ndarray, np.ndarray]:
    """Return S^-½ H S^-½ and the three components of [X, H] in the same orthonormal basis."""
    system = eigensystem(model, k, spin=spin, velocity=velocity)
    states = lowdin_states(model, system.states, k)
    adjoint = states.conj().T
    return (states * system.levels) @ adjoint, states @ system.commutators @ adjoint


def lowdin_hamiltonian(model: TightBindingModel, k: np.ndarray | None = None, *, spin: int = 0) -> np.ndarray:
    """Return S^-½ H S^-½ alone."""
    hamiltonian = model.hamiltonians[spin].at(k)
    if model.overlap is None:
        return hamiltonian
    inverse_root = _overlap_power(model, model.overlap, k, -0.5)
    return inverse_root @ hamiltonian @ inverse_root


def lowdin_hoppings(model: TightBindingModel, mesh: tuple[int, ...], *, spin: int = 0) -> PeriodicMatrix:
    """Return the Löwdin H(R) that is exact on a k mesh, with each element at its nearest image."""
    if model.folded and max(mesh) > 1:
        raise KuboError(f"{model.label}: a folded model is known only at Γ.")
    points, _ = k_mesh(mesh, time_reversal=False)
    bloch = np.array([lowdin_hamiltonian(model, k, spin=spin) for k in points])
    blocks = np.fft.fftn(bloch.reshape(*mesh, model.size, model.size), axes=(0, 1, 2)) / len(points)
    *steps, rows, columns = np.indices(blocks.shape).reshape(5, -1)
    cells, supercell = np.stack(steps, axis=1), np.array(mesh)[:, None] * model.cell
    separations = model.centres[rows] - model.centres[columns] - cells @ model.cell
    index, wraps, weights = minimum_images(separations, supercell, model.pbc)
    values = (blocks.real if model.is_real else blocks).ravel()[index] * weights
    return PeriodicMatrix.from_entries(
        model.size, rows[index], columns[index], cells[index] + wraps * mesh, values
    )


def lowdin_states(model: TightBindingModel, states: np.ndarray, k: np.ndarray | None = None) -> np.ndarray:
    """Return S^½ C, the states in the Löwdin basis."""
    return states if model.overlap is None else _overlap_power(model, model.overlap, k, 0.5) @ states


def overlap_condition_number(model: TightBindingModel, states: np.ndarray) -> float:
    """Return the ratio of the extreme eigenvalues of S at Γ, given the states there."""
    if model.overlap is None:
        return 1.0
    overlap = model.overlap.sparse_at()
    if model.size <= _DENSE_CONDITION_SIZE:
        eigenvalues = linalg.eigvalsh(overlap.toarray())
        return float(eigenvalues[-1] / eigenvalues[0])
    # S⁻¹ = CC†, so Lanczos finds both ends without another factorisation.
    adjoint = states.conj().T
    inverse = LinearOperator(overlap.shape, lambda vector: states @ (adjoint @ vector), dtype=states.dtype)
    start = np.random.default_rng(0).normal(size=model.size)
    ends = [eigsh(matrix, 1, v0=start, tol=1e-2, return_eigenvectors=False) for matrix in (overlap, inverse)]
    return float(ends[0][0] * ends[1][0])


def _overlap_power(
    model: TightBindingModel, overlap: PeriodicMatrix, k: np.ndarray | None, power: float
) -> np.ndarray:
    eigenvalues, vectors = linalg.eigh(overlap.at(k), driver="evd")
    if eigenvalues[0] <= 0:
        raise _not_positive_definite(model, k)
    return (vectors * eigenvalues**power) @ vectors.conj().T


def _not_positive_definite(model: TightBindingModel, k: np.ndarray | None) -> KuboError:
    where = "Γ" if k is None or not np.any(k) else f"k = {np.round(k, 4).tolist()}"
    return KuboError(
        f"{model.label}: the overlap is not positive definite at {where}, so S^-½ does not exist. The basis "
        "is too diffuse for this solid, or S was cut off too early. Try a short-range basis such as "
        "SZV-MOLOPT-SR-GTH or DZVP-MOLOPT-SR-GTH, and a smaller EPS_DEFAULT and dump THRESHOLD."
    )
