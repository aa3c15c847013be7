"""How the keys of a result read in tables and plots."""

from aiida_kubo.analysis.result import Result

# The ending of the key and the unit, by the number of directions that conduct.
_CONDUCTIVITY = {2: ("S", "S"), 1: ("S_m", "S·m")}
_DENSITY = {2: ("cm2", "cm⁻²"), 1: ("cm1", "cm⁻¹")}
_THERMAL = {2: ("W_per_K", "W/K"), 1: ("W_m_per_K", "W·m/K")}


def _dimension(result: Result) -> int:
    return sum(result["system"]["periodic"])


def conductivity_unit(result: Result) -> tuple[str, str]:
    """Return the ending of the keys and the unit in which to show a conductivity."""
    return _CONDUCTIVITY.get(_dimension(result), ("S_per_cm", "S/cm"))


def density_unit(result: Result) -> tuple[str, str]:
    """Return the same for a density."""
    return _DENSITY.get(_dimension(result), ("cm3", "cm⁻³"))


def thermal_unit(result: Result) -> tuple[str, str]:
    """Return the same for a thermal conductivity."""
    return _THERMAL.get(_dimension(result), ("W_per_m_K", "W/(m·K)"))
