"""Plots of a result. Each takes and returns Matplotlib axes."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aiida_kubo.analysis.result import Result
from aiida_kubo.files import whole_file
from aiida_kubo.results.labels import conductivity_unit

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DECADES_SHOWN = 12


def plot_conductivity(result: Result, ax: Axes | None = None) -> Axes:
    """Draw σ(μ) for each Γ₀ with its standard error, and the carrier conductivity beside it."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ending, unit = conductivity_unit(result)
    order = np.argsort(result["mu_offsets_eV"])
    offsets = np.asarray(result["mu_offsets_eV"])[order]
    curves = {"sigma": ("total", "-")} | ({} if result["is_metal"] else {"carrier_sigma": ("carriers", "--")})
    for name, (label, style) in curves.items():
        key = f"{name}_{ending}"
        if result[key] is None:
            continue
        means = np.asarray(result[key], float)[:, order]
        errors = np.asarray(result["statistics"][key]["standard_error"], float)[:, order]
        for index, (dissipation, mean, error) in enumerate(
            zip(result["dissipation_kT"], means, errors, strict=True)
        ):
            colour, marker = _COLOURS[index % len(_COLOURS)], "o" if len(offsets) < 20 else None
            ax.plot(
                offsets, mean, style, color=colour, marker=marker, label=f"{label}, Γ₀ = {dissipation:.3g} kT"
            )
            ax.fill_between(offsets, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    ax.set_yscale("log")
    totals = np.asarray(result[f"sigma_{ending}"], float)
    if (largest := np.nanmax(totals)) > 0:
        lowest = max(min(np.nanmin(line.get_ydata()) for line in ax.lines), largest / 10**_DECADES_SHOWN)
        ax.set_ylim(lowest / 2, largest * 3)
    title = f"{result['system']['formula']} at {result['temperature_K']:g} K"
    ax.set_title(title + ("" if result["converged"] else " (not converged)"), parse_math=False)
    ax.set(xlabel="μ − μ₀ (eV)", ylabel=f"σ ({unit})")
    ax.legend(fontsize="small", loc="lower left")
    return ax


def save_conductivity_plot(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `plot_conductivity` to a file, in the format that its name ends in."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    plot_conductivity(result, figure.subplots())
    with whole_file(path) as scratch:
        figure.savefig(scratch, dpi=150)
