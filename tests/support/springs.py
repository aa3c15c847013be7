"""Crystals of springs, with dense matrices that share no code with the package."""

import numpy as np
from ase.build import bulk
from ase.neighborlist import neighbor_list
from scipy import constants

from aiida_kubo.io.trajectory import Trajectory

KB = constants.k / constants.e
SILICON = bulk("Si", a=5.431, cubic=True)
CARBIDE = bulk("SiC", "zincblende", a=4.36, cubic=True)


def spring_constants(atoms, reach=1.7, across=0.15):
    """Return Φ of springs up to `reach` times the shortest bond, which are `across` as stiff sideways."""
    first, second, vectors = neighbor_list("ijD", atoms, 3.2 * reach)
    lengths = np.linalg.norm(vectors, axis=1)
    phi = np.zeros((len(atoms), len(atoms), 3, 3))
    for i, j, vector, length in zip(first, second, vectors, lengths / lengths.min(), strict=True):
        if length < reach:
            along = np.outer(vector, vector) / (vector @ vector)
            stiffness = 8 * length**-6 * ((atoms.numbers[i] + atoms.numbers[j]) / 28) ** 0.5
            block = stiffness * (along + across * (np.eye(3) - along))
            phi[i, j] -= block
            phi[i, i] += block
    return phi.swapaxes(1, 2).reshape(3 * len(atoms), -1)


def thermal_covariance(phi, temperature):
    return KB * temperature * np.linalg.pinv(phi, 1e-9, hermitian=True)


def thermal_displacements(phi, temperature, frames, seed=0):
    stiffness, modes = np.linalg.eigh(phi)
    root = modes[:, 3:] * np.sqrt(KB * temperature / stiffness[3:]) @ modes[:, 3:].T
    return (np.random.default_rng(seed).standard_normal((frames, len(phi))) @ root).reshape(frames, -1, 3)


def harmonic_forces(phi, displacements):
    return -(displacements.reshape(len(displacements), -1) @ phi).reshape(displacements.shape)


def as_trajectory(atoms, displacements, forces=None):
    return Trajectory(
        symbols=tuple(atoms.symbols),
        positions=atoms.positions + displacements,
        cells=np.tile(atoms.cell.array, (len(displacements), 1, 1)),
        pbc=atoms.pbc,
        steps=np.arange(len(displacements)),
        times=None,
        forces=forces,
        warnings=(),
    )


def spring_trajectory(atoms, temperature=600, frames=60, forces=True, **springs):
    phi = spring_constants(atoms, **springs)
    omega = thermal_displacements(phi, temperature, frames)
    return as_trajectory(atoms, omega, harmonic_forces(phi, omega) if forces else None)
