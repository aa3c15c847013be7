"""Silicon at one temperature, in the foreground: `verdi run examples/one_temperature.py`."""

from aiida.engine import run
from aiida.plugins import WorkflowFactory
from ase.build import bulk

from aiida_kubo.results.analysis_table import format_result
from aiida_kubo.workflows.stored import reevaluate

builder = WorkflowFactory("kubo.conductivity").get_builder_from_protocol(
    "cp2k@localhost", bulk("Si", a=5.431, cubic=True), 900, supercell=(2, 2, 2), protocol="fast"
)
conductivity = run(builder)["conductivity"]

# The stored spectra give any doping without CP2K or a diagonalisation. Negative is acceptors, in cm⁻³.
doped = reevaluate(conductivity, doping=[-1e18, 1e18], mu_offsets=[0])
print(format_result(doped.get_result()))
