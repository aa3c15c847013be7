"""Normal modes, and the covariance that they have at a temperature."""

from dataclasses import dataclass

import numpy as np

from aiida_kubo.units import AMU_EV_FS2_PER_A2, BOLTZMANN_EV_PER_K, HBAR_EV_FS

# Relative to the stiffest mode, a softer one is free to within rounding.
_FREE = 1e-9


def adjoint(blocks: np.ndarray) -> np.ndarray:
    """Return the Hermitian conjugate of each block."""
    return blocks.conj().swapaxes(-1, -2)


def translation_projector(masses: np.ndarray) -> np.ndarray:
    """Return the projector on the rigid translations at Γ, in mass-weighted coordinates."""
    weights = np.sqrt(masses / masses.sum())
    return np.kron(np.outer(weights, weights), np.eye(3))


@dataclass(frozen=True, eq=False)
class NormalModes:
    """The vibrations of a supercell.

    Attributes:
        energies: ħω in eV, (wave vectors, 3 basis); negative where ω is imaginary, NaN for the three
            translations.
        patterns: The columns are the displacements e/√m of the modes.
    """

    energies: np.ndarray
    patterns: np.ndarray

    @property
    def is_stable(self) -> bool:
        """Whether every mode has a restoring force."""
        return bool(np.nanmin(self.energies) > np.sqrt(_FREE) * np.nanmax(np.abs(self.energies)))

    def covariance(self, temperature: float, *, quantum: bool) -> np.ndarray:
        """Return the Bloch blocks of Σ in Å², for displacements that sum to zero.

        A mode has the variance kT/ω², or (ħ/2ω) coth(ħω/2kT) with quantum statistics.
        """
        thermal_energy = BOLTZMANN_EV_PER_K * temperature
        half = self.energies / 2
        mean_energy = half / np.tanh(half / thermal_energy) if quantum else thermal_energy
        variances = np.nan_to_num(mean_energy * (HBAR_EV_FS / self.energies) ** 2)
        blocks = self.patterns * variances[:, None, :] @ adjoint(self.patterns)
        # The modes hold the centre of mass still, but ω is measured from the plain mean of the atoms.
        size = blocks.shape[1]
        centring = np.eye(size) - translation_projector(np.ones(size // 3))
        blocks[0] = centring @ blocks[0] @ centring
        return blocks


def normal_modes(force_constants: np.ndarray, masses: np.ndarray) -> NormalModes:
    """Diagonalise the Bloch blocks of Φ, given the masses of the basis sites in u."""
    scale = np.repeat(masses * AMU_EV_FS2_PER_A2, 3) ** -0.5
    dynamical = scale[:, None] * force_constants * scale
    # Lifted above all others, the translations cannot be confused with a soft mode.
    dynamical[0] += 2 * np.abs(dynamical).sum(axis=2).max() * translation_projector(masses)
    squares, vectors = np.linalg.eigh(dynamical)
    energies = HBAR_EV_FS * np.sign(squares) * np.sqrt(np.abs(squares))
    energies[0, -3:] = np.nan
    return NormalModes(energies, scale[:, None] * vectors)
