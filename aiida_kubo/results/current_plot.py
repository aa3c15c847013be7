"""The I-V curve of a result at finite field."""

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aiida_kubo.analysis.result import Result
from aiida_kubo.errors import KuboError
from aiida_kubo.files import whole_file
from aiida_kubo.results.plots import plot_conductivity


def plot_current(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the current through one cell against the voltage across it, at μ₀ and for each Γ₀."""
    if not (curve := result.get("finite_field")):
        raise KuboError("This result has no finite field. Give `electric_fields`, or --field.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    order = np.argsort(curve["voltage_V"])
    voltages = np.asarray(curve["voltage_V"])[order]
    currents = np.asarray(curve["intrinsic"]["current_A"])[:, order]
    errors = np.asarray(curve["intrinsic"]["statistics"]["current_A"]["standard_error"], float)[:, order]
    for dissipation, mean, error in zip(result["dissipation_kT"], currents, errors, strict=True):
        (line,) = ax.plot(voltages, mean, ".-", label=f"Γ₀ = {dissipation:.3g} kT")
        ax.fill_between(voltages, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="voltage across the cell (V)", ylabel="current at μ₀ (A)")
    ax.legend(fontsize="small")
    return ax


def save_current_plot(result: Result, path: str | os.PathLike[str]) -> None:
    """Write σ(μ) and the I-V curve side by side, in the format that the file's name ends in."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    plot_conductivity(result, figure.add_subplot(1, 2, 1))
    plot_current(result, figure.add_subplot(1, 2, 2))
    with whole_file(path) as scratch:
        figure.savefig(scratch, dpi=150)
