"""Stored results against temperature: `verdi run examples/query_results.py`."""

from aiida_kubo.results.query import find_results
from aiida_kubo.results.series import activation_energy, split_series

for series in split_series(find_results(formula="Si", dissipation=1)):
    print(f"{series[0]['n_atoms']} atoms, protocol {series[0]['protocol']}")
    for row in series:
        print(f"  {row['temperature_K']:g} K: carrier σ = {row['carrier_sigma_S_per_cm']:.3g} S/cm")
    if fit := activation_energy(series):
        print(f"  activation energy {fit['activation_energy_eV']:.3f} eV, converged: {fit['converged']}")
