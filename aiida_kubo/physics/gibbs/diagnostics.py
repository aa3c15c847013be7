"""How correlations decay, and how far a trajectory is from the normal distribution fitted to it."""

import numpy as np
from scipy.special import ndtr

from aiida_kubo.physics.gibbs.measure import GibbsMeasure
from aiida_kubo.physics.gibbs.supercells import SAME_DISTANCE_A, pair_separations
from aiida_kubo.units import BOLTZMANN_EV_PER_K

# Pairs up to this multiple of a site's shortest distance count as its bonds.
_BOND_RANGE = 1.1


def decay_with_distance(measure: GibbsMeasure) -> dict[str, np.ndarray]:
    """Average ⟨ω_i·ω_j⟩/3, the correlation coefficient and the norm of Φ_ij over each shell of pairs."""
    grid = measure.grid
    distances = np.linalg.norm(pair_separations(grid, measure.sites.cell.array), axis=2).ravel()
    shells = np.unique(np.rint(distances / SAME_DISTANCE_A), return_inverse=True)[1]
    counts = np.bincount(shells)
    # Rounding may split a shell over two bins.
    split = np.diff(np.bincount(shells, distances) / counts, prepend=-1) < SAME_DISTANCE_A / 4
    shells = (np.cumsum(~split) - 1)[shells]
    counts = np.bincount(shells)
    covariances = np.einsum("ajxx->aj", measure.covariance) / 3
    variances = np.einsum("axx->a", measure.site_covariances) / 3
    columns = {
        "distance_A": distances,
        "covariance_A2": covariances,
        "correlation": covariances / np.sqrt(variances[:, None] * variances[grid.sublattices]),
        "force_constant_eV_per_A2": np.linalg.norm(measure.force_constants, axis=(2, 3)),
    }
    means = {name: np.bincount(shells, values.ravel()) / counts for name, values in columns.items()}
    return {**means, "neighbours": counts / len(grid.basis)}


def normality(measure: GibbsMeasure, fluctuations: np.ndarray) -> dict[str, float]:
    """Compare displacements about the mean with a normal distribution, for which all results are 0.

    Each component is scaled by its site's covariance, so that light and heavy atoms can be pooled. Symmetry
    cancels their pooled skewness, so that is taken along the bonds, where it does not.
    """
    variances, axes = np.linalg.eigh(measure.site_covariances)
    whitening = (axes / np.sqrt(variances)[:, None, :] @ axes.swapaxes(1, 2))[measure.grid.sublattices]
    scaled = np.sort(np.einsum("ixy,fiy->fix", whitening, fluctuations), axis=None)
    midpoints = (np.arange(len(scaled)) + 0.5) / len(scaled)
    return {
        "excess_kurtosis": float(np.mean(scaled**4) - 3),
        "kolmogorov_distance": float(np.abs(ndtr(scaled) - midpoints).max() + 0.5 / len(scaled)),
        "bond_skewness": _bond_skewness(measure, fluctuations),
    }


def _bond_skewness(measure: GibbsMeasure, fluctuations: np.ndarray) -> float:
    grid = measure.grid
    separations = pair_separations(grid, measure.sites.cell.array)
    distances = np.linalg.norm(separations, axis=2)
    distances[distances < SAME_DISTANCE_A] = np.inf
    skewnesses = []
    for home, atom in np.argwhere(distances < _BOND_RANGE * distances.min(axis=1, keepdims=True)):
        first, second = grid.translates(grid.home_atoms[home]), grid.translates(atom)
        stretch = (fluctuations[:, second] - fluctuations[:, first]) @ separations[home, atom]
        if stretch.any():
            skewnesses.append(np.mean(stretch**3) / np.mean(stretch**2) ** 1.5)
    return float(np.mean(skewnesses))


def force_residual(measure: GibbsMeasure, fluctuations: np.ndarray, forces: np.ndarray) -> float:
    """Return the root mean square of F + Φω over that of F: 0 for a harmonic crystal."""
    grid = measure.grid
    restoring = np.einsum("qab,fqb->fqa", grid.to_bloch(measure.force_constants), grid.to_waves(fluctuations))
    internal = forces - forces.mean(axis=1, keepdims=True)
    return float(np.linalg.norm(internal + grid.from_waves(restoring)) / np.linalg.norm(internal))


def configurational_temperatures(fluctuations: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return −F·ω / k(3N − 3) of each frame, whose mean is the temperature of the positions."""
    freedoms = 3 * fluctuations.shape[1] - 3
    return -np.einsum("fix,fix->f", forces, fluctuations) / (BOLTZMANN_EV_PER_K * freedoms)
