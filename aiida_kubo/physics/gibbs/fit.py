"""The covariance Σ and the force constants Φ of a trajectory.

The Φ that minimises ⟨|F + Φω|²⟩ among symmetric matrices solves ΦΣ + ΣΦ = −⟨Fωᵀ + ωFᵀ⟩. Averaging both
moments over the space group gives the minimum among those that obey it, and leaving out the rigid
translations gives the acoustic sum rule. So the fit needs no basis and no cutoff, and splits into one
small equation for each wave vector. In equilibrium −⟨Fωᵀ⟩ = kT, however anharmonic the crystal is: that
stands in for missing forces, and gives Φ = kT Σ⁻¹.
"""

import numpy as np
from ase import Atoms

from aiida_kubo.errors import KuboError
from aiida_kubo.physics.gibbs.measure import GibbsMeasure
from aiida_kubo.physics.gibbs.modes import adjoint, translation_projector
from aiida_kubo.physics.symmetry import SpaceGroup
from aiida_kubo.units import BOLTZMANN_EV_PER_K

_STRETCHES = 8
_SINGULAR = 1e-9


def fit_gaussian(
    displacements: np.ndarray,
    forces: np.ndarray | None,
    temperature: float,
    *,
    group: SpaceGroup,
    sites: Atoms,
    reference: Atoms,
) -> GibbsMeasure:
    """Fit drift-free displacements, and forces if there are any, both (frames, atoms, 3)."""
    mean = group.symmetrize_field(displacements.mean(axis=0))
    stretches = np.array_split(np.arange(len(displacements)), min(_STRETCHES, len(displacements)))
    moments = np.array(
        [
            _summed_moments(group, displacements[frames] - mean, None if forces is None else forces[frames])
            for frames in stretches
        ]
    )
    total, thermal_energy = moments.sum(axis=0), BOLTZMANN_EV_PER_K * temperature
    force_constants = _solve(group, total / len(displacements), thermal_energy)
    try:
        replicas = [
            _solve(group, (total - part) / (len(displacements) - len(frames)), thermal_energy)
            for part, frames in zip(moments, stretches, strict=True)
        ]
    except KuboError:
        replicas = []
    return GibbsMeasure(
        reference=reference,
        sites=sites,
        grid=group.grid,
        temperature=temperature,
        mean=mean[group.grid.home_atoms],
        covariance=total[0] / len(displacements),
        force_constants=force_constants,
        replicas=np.reshape(replicas, (-1, *force_constants.shape)),
    )


def _summed_moments(group: SpaceGroup, displacements: np.ndarray, forces: np.ndarray | None) -> np.ndarray:
    """Return the rows of Σ_frames ωωᵀ and, with forces, of −Σ_frames Fωᵀ, averaged over the group."""
    grid = group.grid
    waves = grid.to_waves(displacements).transpose(1, 2, 0)
    factors = [waves]
    if forces is not None:
        factors.append(grid.to_waves(forces.mean(axis=1, keepdims=True) - forces).transpose(1, 2, 0))
    return np.array([group.symmetrize_rows(grid.from_bloch(factor @ adjoint(waves))) for factor in factors])


def _solve(group: SpaceGroup, moments: np.ndarray, thermal_energy: float) -> np.ndarray:
    grid = group.grid
    covariance = grid.to_bloch(moments[0])
    rigid = translation_projector(np.ones(len(grid.basis)))
    if len(moments) > 1:
        virial = grid.to_bloch(moments[1])
    else:
        virial = thermal_energy * np.tile(np.eye(len(rigid)), (grid.size, 1, 1))
        virial[0] -= thermal_energy * rigid
    # Any variance will do for the translations, on which the virial, and so Φ, vanishes.
    covariance[0] += np.abs(covariance).max() * rigid
    variances, modes = np.linalg.eigh(covariance)
    if variances.min() <= _SINGULAR * variances.max() or variances.max() < 1e-12:
        raise KuboError(
            "the frames do not move along every mode of the cell, so the covariance has no inverse. Give "
            f"more frames of thermal motion, and an ideal reference: this one has {group.order} symmetry "
            f"operations (space group {group.symbol})."
        )
    projected = adjoint(modes) @ (virial + adjoint(virial)) @ modes
    solution = projected / (variances[:, :, None] + variances[:, None, :])
    return grid.from_bloch(modes @ solution @ adjoint(modes))
