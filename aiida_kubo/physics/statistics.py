"""Error bars over the configurations of an ensemble."""

from collections.abc import Iterable

import numpy as np


def spread(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation along the first axis, or NaN for a single configuration."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    # Squares of densities in a wide gap would underflow.
    scale = np.maximum(np.abs(values).max(axis=0), 1e-300)
    return scale * (values / scale).std(axis=0, ddof=1)


def jackknife_error(leave_one_out: np.ndarray) -> np.ndarray:
    """Return the standard error from the estimates that each omit one configuration."""
    count = len(leave_one_out)
    return spread(leave_one_out) * (count - 1) / np.sqrt(count)


def leave_one_out(values: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
    """Combine all rows but one, for each row. Nothing is subtracted, so a dominant row does no harm."""
    before, after = combine.accumulate(values, axis=0), combine.accumulate(values[::-1], axis=0)[::-1]
    if len(values) < 2:
        return np.full(values.shape, np.nan)
    return np.concatenate([after[1:2], combine(before[:-2], after[2:]), before[-2:-1]])


def thermal_interpolation(shifts: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the weights of the values at −reach, 0 and +reach that give the value at `shifts`.

    All are in units of kT. The rule is exact for 1, eˣ and e⁻ˣ, which is how the interband part, the
    electrons and the holes depend on μ in a gap, and is of second order otherwise.
    """
    odd = np.sinh(shifts) / np.sinh(reach)
    even = (np.sinh(shifts / 2) / np.sinh(reach / 2)) ** 2
    return np.stack([(even - odd) / 2, 1 - even, (even + odd) / 2])


def serial_correlation(series: Iterable[float]) -> float:
    """Return the correlation between each value and the next."""
    values = np.fromiter(series, float)
    deviations = values - values.mean()
    return float(deviations[1:] @ deviations[:-1] / (deviations @ deviations)) if np.ptp(values) else 1.0
