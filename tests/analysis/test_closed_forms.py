"""Whole results against textbook formulas."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import graphene
from ase.neighborlist import neighbor_list
from scipy import constants

from aiida_kubo import (
    AnalysisSettings,
    KuboError,
    TightBindingModel,
    analyze,
    analyze_configuration,
    summarize,
)
from tests.support.models import BOLTZMANN, S_PER_CM, cubic_bands, random_model

LORENZ = np.pi**2 / 3 * BOLTZMANN**2


def test_a_parabolic_band_has_the_drude_mobility():
    hoppings, spacing, kt = np.array([0.8, -1.0]), 3.0, BOLTZMANN * 300
    model = cubic_bands([-4.6, 5.0], hoppings, electrons=2, spacing=spacing, pbc=(True, True, False))
    result = analyze([model], AnalysisSettings(temperature=300, dissipation=[0.5], kgrid=60, mu_offsets=[0]))
    masses = constants.hbar**2 / (2 * np.abs(hoppings) * constants.e * (spacing * 1e-10) ** 2)
    drude = 1e4 * constants.e * (constants.hbar / (0.5 * kt * constants.e)) / masses
    # A cosine band departs from its parabola by kT/4t.
    expected = drude * (1 - kt / (4 * np.abs(hoppings)))
    found = [result[f"{carrier}_mobility_cm2_per_Vs"][0, 0] for carrier in ("hole", "electron")]
    np.testing.assert_allclose(found, expected, rtol=2e-4)
    np.testing.assert_allclose(
        result["hole_mobility_tensor_cm2_per_Vs"][0, 0], np.diag([found[0]] * 2 + [0]), atol=1e-6
    )


def test_a_degenerate_metal_obeys_the_wiedemann_franz_and_mott_laws():
    model = cubic_bands([0.0], [-1.0], electrons=0.6, pbc=(True, False, False))
    settings = AnalysisSettings(
        temperature=200, dissipation=[1], kgrid=1500, mu_offsets=[-0.01, 0, 0.01], thermoelectric=True
    )
    result = analyze([model], settings)
    sigma = result["sigma_S_m"][0]
    assert result["thermal_conductivity_W_m_per_K"][0, 1] / (sigma[1] * 200) == pytest.approx(
        LORENZ, rel=3e-3
    )
    mott = -1e6 * LORENZ * 200 * np.log(sigma[2] / sigma[0]) / 0.02
    assert result["seebeck_uV_per_K"][0, 1] == pytest.approx(mott, rel=3e-3)
    assert result["seebeck_tensor_uV_per_K"][0, 1, 0, 0] == pytest.approx(mott, rel=3e-3)
    # A wire conducts (2e²/h) × 2 v τ.
    free_path_m = 2 * 3e-10 * np.sin(0.3 * np.pi) / (BOLTZMANN * 200)
    assert sigma[1] == pytest.approx(2 * constants.e**2 / constants.h * 2 * free_path_m, rel=1e-3, abs=0)
    assert result["mu0_eV"] == pytest.approx(-2 * np.cos(0.3 * np.pi), abs=1e-3)
    assert result["is_metal"]
    for key in ("spectral_gap_eV", "intrinsic_density_cm3", "hole_density_cm3", "hole_mobility_cm2_per_Vs"):
        assert result[key] is None


def test_overlapping_bands_are_a_metal_even_where_gamma_has_a_gap():
    result = analyze([cubic_bands([0, 4.0], [-1, -1], electrons=2)], AnalysisSettings(temperature=300))
    assert result["is_metal"]
    assert result["spectral_gap_eV"] is None


@pytest.mark.parametrize("temperature", [300, 10])
def test_a_ten_electronvolt_gap_has_the_right_intrinsic_density(temperature):
    model = cubic_bands([-6.0, 7.0, 7.0], [1 / 6, -1 / 3, -1 / 3], electrons=2)
    settings = AnalysisSettings(temperature=temperature, mu_offsets=[0], kgrid=3, thermoelectric=True)
    result, kt = analyze([model], settings), BOLTZMANN * temperature
    # Along each axis the mesh has the band edge once, and a level 3t further in twice.
    valence, conduction = ((1 + 2 * np.exp(-3 * hopping / kt)) ** 3 for hopping in (1 / 6, 1 / 3))
    prefactor = 2 / (27 * 27e-24) * np.sqrt(2 * valence * conduction)
    assert result["spectral_gap_eV"] == pytest.approx(10)
    assert result["mu0_eV"] == pytest.approx(kt / 2 * np.log(valence / (2 * conduction)), abs=1e-10)
    assert result["log10_intrinsic_density_cm3"] == pytest.approx(np.log10(prefactor) - 5 / kt / np.log(10))
    assert result["intrinsic_density_cm3"] == pytest.approx(prefactor * np.exp(-5 / kt), rel=1e-9, abs=0)
    assert np.isfinite(result["hole_mobility_cm2_per_Vs"]).all()


def test_doping_sets_the_difference_of_the_carrier_densities():
    settings = AnalysisSettings(temperature=900, kgrid=3, doping=[-1e19, 1e12, 1e18], thermoelectric=True)
    models = [random_model(4, gap=gap) for gap in (3.0, 3.1)]
    result = analyze(models, settings)
    doped = result["doping"]
    difference = doped["electron_density_cm3"] - doped["hole_density_cm3"]
    np.testing.assert_allclose(difference, settings.doping, rtol=1e-6)
    np.testing.assert_allclose(doped["impurity_density_cm3"], np.abs(settings.doping), rtol=1e-6)
    by_mu = analyze(models, replace(settings, doping=(), mu_offsets=doped["mu_offsets_eV"]))
    for key in ("sigma_tensor_S_per_cm", "seebeck_uV_per_K", "electron_mobility_cm2_per_Vs"):
        np.testing.assert_allclose(doped[key], by_mu[key], rtol=1e-9)
    with pytest.raises(KuboError, match="more than the bands can hold"):
        analyze(models, replace(settings, doping=[1e25]))


@pytest.mark.parametrize("imaginary", [False, True])
def test_the_parts_add_up_and_the_optical_conductivity_starts_at_sigma(imaginary):
    settings = AnalysisSettings(
        temperature=2000, kgrid=2, mu_offsets=[0, 1.3], photon_energies=[0, 1e-9, 0.5]
    )
    result = analyze([random_model(5, imaginary=imaginary)], settings)
    holes, electrons, interband = (
        result[f"{part}_sigma_S_per_cm"] for part in ("hole", "electron", "interband")
    )
    np.testing.assert_allclose(holes + electrons, result["carrier_sigma_S_per_cm"], rtol=1e-12)
    np.testing.assert_allclose(holes + electrons + interband, result["sigma_S_per_cm"], rtol=1e-12)
    paper = result["sigma_S_per_cm"] / (constants.e * result["hole_density_cm3"])
    np.testing.assert_allclose(result["paper_hole_mobility_cm2_per_Vs"], paper, rtol=1e-12)
    optical = result["optical"]
    np.testing.assert_allclose(
        optical["sigma_real_tensor_S_per_cm"][:, 1], result["sigma_tensor_S_per_cm"][:, 0], rtol=1e-8
    )
    assert optical["dielectric_real"][-1, 0] == pytest.approx(result["dielectric_constant"])


def dimer(hopping=1.0, length=1.5):

    positions = [[0, 0, 0], [length, 0, 0]]
    return TightBindingModel.from_arrays(
        [[0, -hopping], [-hopping, 0]], positions, 5 * np.eye(3), electrons=2, pbc=False
    )


@pytest.mark.parametrize("scissor_gap", [None, 3.5])
def test_a_dimer_is_a_lorentz_oscillator_whose_dipole_the_scissor_leaves_alone(scissor_gap):
    energies, rate, gap = np.array([0, 1.0, 2.0, 3.5]), BOLTZMANN * 300, scissor_gap or 2.0
    settings = AnalysisSettings(
        temperature=300, dissipation=[1], photon_energies=energies, scissor_gap=scissor_gap
    )
    result = analyze([dimer()], settings)
    strength = 2 * 2 * 0.75**2 * gap / 125
    expected = 1 + constants.e / constants.epsilon_0 * 1e10 * strength / (
        gap**2 - (energies + 1j * rate) ** 2
    )
    optical = result["optical"]
    found = optical["dielectric_real_tensor"][0, :, 0, 0] + 1j * optical["dielectric_imag_tensor"][0, :, 0, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert result["intrinsic"]["sigma_tensor_S_per_cm"][0, 0, 0] == pytest.approx(
        S_PER_CM * strength * rate / (gap**2 + rate**2)
    )
    assert result["spectral_gap_eV"] == pytest.approx(gap)
    assert result["scissor_shift_eV"] == pytest.approx(gap - 2)


def test_the_scissor_is_one_shift_for_the_ensemble_and_spares_the_mobilities():
    models, settings = (
        [random_model(6, gap=gap) for gap in (3.0, 3.2)],
        AnalysisSettings(temperature=600, kgrid=3),
    )
    plain, shifted = analyze(models, settings), analyze(models, replace(settings, scissor_gap=1.1))
    assert shifted["spectral_gap_eV"] == pytest.approx(1.1)
    assert shifted["statistics"]["mean_gap_eV"]["spread"] == pytest.approx(
        plain["statistics"]["mean_gap_eV"]["spread"]
    )
    mobilities = (result["intrinsic"]["hole_mobility_cm2_per_Vs"] for result in (plain, shifted))
    np.testing.assert_allclose(*mobilities, rtol=1e-3)
    with pytest.raises(KuboError, match="metal has no gap"):
        analyze([cubic_bands([0.0], [1.0], electrons=1)], replace(settings, scissor_gap=1))


def test_two_equal_spin_channels_are_the_unpolarised_model():
    model, settings = random_model(7), AnalysisSettings(temperature=900, kgrid=2, mu_offsets=[-1, 0])
    polarised = replace(model, hamiltonians=model.hamiltonians * 2, spin_degeneracy=1)
    plain, split = analyze([model], settings), analyze([polarised], settings)
    np.testing.assert_allclose(split["sigma_S_per_cm"], plain["sigma_S_per_cm"], rtol=1e-10)
    np.testing.assert_allclose(
        split["sigma_by_spin_S_per_cm"][..., 1], plain["sigma_S_per_cm"] / 2, rtol=1e-10
    )
    assert split["intrinsic_density_cm3"] == pytest.approx(plain["intrinsic_density_cm3"])


def test_a_stored_spectrum_gives_a_new_temperature_at_the_same_dissipation_in_ev():
    model, stored = (
        random_model(8),
        AnalysisSettings(temperature=300, dissipation=[3], kgrid=2, thermoelectric=True),
    )
    spectra = [analyze_configuration(model, stored)]
    wanted = replace(stored, temperature=900, mu_offsets=[-1, 0.3], doping=[1e18])
    reused, fresh = summarize(spectra, wanted), analyze([model], replace(wanted, dissipation=[1]))
    for key in ("dissipation_kT", "mu0_eV", "sigma_tensor_S_per_cm", "thermal_conductivity_W_per_m_K"):
        np.testing.assert_allclose(reused[key], fresh[key], rtol=1e-8)
    for change in ({"dissipation": [1]}, {"velocity": "overlap"}, {"kgrid": 3}, {"scissor_gap": 1}):
        with pytest.raises(KuboError, match=next(iter(change))):
            summarize(spectra, replace(stored, **change))


def test_the_optical_conductivity_of_an_ensemble_starts_at_its_sigma():
    settings = AnalysisSettings(temperature=900, kgrid=3, mu_offsets=[0], photon_energies=[0])
    result = analyze(
        [cubic_bands([-1.2 + shift, 1.2], [0.05, -0.08], electrons=2) for shift in (0, 0.3)], settings
    )
    np.testing.assert_allclose(result["optical"]["sigma_real_S_per_cm"], result["sigma_S_per_cm"], rtol=1e-3)


def test_a_large_graphene_cell_has_no_gap_although_its_mesh_misses_the_dirac_point():
    sheet = graphene(vacuum=5).repeat((13, 13, 1))
    first, second, steps = neighbor_list("ijS", sheet, 1.6)
    blocks = {tuple(step): np.zeros((len(sheet),) * 2) for step in steps}
    for i, j, step in zip(first, second, steps, strict=True):
        blocks[tuple(step)][i, j] = -2.7
    model = TightBindingModel.from_arrays(
        blocks, sheet.positions, sheet.cell.array, electrons=len(sheet), pbc=sheet.pbc
    )
    assert analyze([model], AnalysisSettings(temperature=300, mu_offsets=[0]))["is_metal"]
