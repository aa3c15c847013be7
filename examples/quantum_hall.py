"""The quantum Hall plateaus of a disordered square lattice with 1/20 of a flux quantum in each square.

Writes quantum_hall.png to the current folder.
"""

import numpy as np
from matplotlib import pyplot
from scipy import constants

from aiida_kubo import (
    AnalysisSettings,
    ExtensionSettings,
    TightBindingModel,
    analyze_extended,
    field_from_flux,
)

EDGE = 20

ring = -np.roll(np.eye(EDGE), 1, axis=0) - np.roll(np.eye(EDGE), -1, axis=0)
hopping = np.kron(ring, np.eye(EDGE)) + np.kron(np.eye(EDGE), ring)
disorder = np.diag(np.random.default_rng(0).uniform(-0.5, 0.5, EDGE**2))
model = TightBindingModel.from_arrays(
    hopping + disorder,
    positions=np.indices((EDGE, EDGE, 1)).reshape(3, -1).T,
    cell=np.diag([EDGE, EDGE, 1]),
    pbc=(True, True, False),
    electrons=EDGE**2 / 2,
    spin_degeneracy=1,
)

settings = AnalysisSettings(temperature=116, dissipation=1, mu_offsets=np.linspace(-4, -2.25, 176))
field = field_from_flux(model, (0, 0, EDGE**2 / 20))
result = analyze_extended([model], settings, ExtensionSettings(magnetic_field=field))

mu = result["mu0_eV"] + result["mu_offsets_eV"]
sigma = result["sigma_tensor_S"][0] / (constants.e**2 / constants.h)
figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(mu, sigma[:, 0, 1], label=r"$\sigma_{xy}$")
ax.plot(mu, sigma[:, 0, 0], label=r"$\sigma_{xx}$")
ax.set(xlabel="μ (eV)", ylabel="σ (e²/h)", title=f"{EDGE} × {EDGE} sites, flux 1/20, Γ₀ = kT = 0.01 eV")
ax.grid(axis="y")
ax.legend()
figure.savefig("quantum_hall.png", dpi=110)
for energy in (-3.4, -2.83, -2.3):
    print(f"μ = {energy:+.2f} eV: σ_xy = {np.interp(energy, mu, sigma[:, 0, 1]):+.3f} e²/h")
