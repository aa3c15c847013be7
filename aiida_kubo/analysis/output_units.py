"""The unit of each kind of result, by the number of directions that conduct."""

from typing import NamedTuple

from aiida_kubo.units import A_PER_CM, A_PER_M, E2_OVER_HBAR_S


class Unit(NamedTuple):
    """The ending of a key, the unit as it is printed, and the factor from the package's own units."""

    ending: str
    label: str
    factor: float


UNITS = {
    "density": {
        3: Unit("cm3", "cm⁻³", A_PER_CM**3),
        2: Unit("cm2", "cm⁻²", A_PER_CM**2),
        1: Unit("cm1", "cm⁻¹", A_PER_CM),
    },
    "conductivity": {
        3: Unit("S_per_cm", "S/cm", E2_OVER_HBAR_S * A_PER_CM),
        2: Unit("S", "S", E2_OVER_HBAR_S),
        1: Unit("S_m", "S·m", E2_OVER_HBAR_S / A_PER_M),
    },
    "thermal_conductivity": {
        3: Unit("W_per_m_K", "W/(m·K)", E2_OVER_HBAR_S * A_PER_M),
        2: Unit("W_per_K", "W/K", E2_OVER_HBAR_S),
        1: Unit("W_m_per_K", "W·m/K", E2_OVER_HBAR_S / A_PER_M),
    },
}
