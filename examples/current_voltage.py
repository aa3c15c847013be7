"""The I-V curve of a half-filled ring. Bloch oscillations bend it over where eEa equals Γ₀.

Writes current_voltage.png to the current folder.
"""

import numpy as np
from matplotlib import pyplot

from aiida_kubo import AnalysisSettings, ExtensionSettings, TightBindingModel, analyze_extended, plot_current

SITES, SPACING_A, HOPPING_EV = 40, 3.0, 0.05

step = np.roll(np.eye(SITES), 1, axis=0)
model = TightBindingModel.from_arrays(
    -HOPPING_EV * (step + step.T),
    positions=[(SPACING_A * site, 0, 0) for site in range(SITES)],
    cell=np.diag([SPACING_A * SITES, 10, 10]),
    pbc=(True, False, False),
    electrons=SITES,
)

fields = np.linspace(0, 2e6, 41)
settings = AnalysisSettings(temperature=300, dissipation=(1, 0.5, 0.25), mu_offsets=0)
result = analyze_extended([model], settings, ExtensionSettings(electric_fields=fields))

figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
plot_current(result, ax).set_title(f"A ring of {SITES} sites at 300 K")
figure.savefig("current_voltage.png", dpi=110)
for rate, currents in zip(
    result["dissipation_eV"], result["finite_field"]["intrinsic"]["current_A"], strict=True
):
    peak, expected = fields[currents.argmax()], rate / (SPACING_A * 1e-8)
    print(f"Γ₀ = {rate:.4f} eV: the current peaks near {peak:.2e} V/cm, and Γ₀/ea is {expected:.2e} V/cm")
