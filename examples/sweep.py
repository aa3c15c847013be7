"""Silicon at three temperatures, through the daemon: `verdi daemon start`, `verdi run examples/sweep.py`."""

from aiida.engine import submit
from aiida.plugins import WorkflowFactory
from ase.build import bulk

builder = WorkflowFactory("kubo.sweep").get_builder_from_protocol(
    "cp2k@localhost",
    bulk("Si", a=5.431, cubic=True),
    [600, 900, 1200],
    supercell=(2, 2, 2),
    protocol="fast",
    # The dynamics runs on 64 atoms, and σ is computed on draws of 216.
    overrides={"sampling": {"method": "gaussian", "supercell": [3, 3, 3]}},
)
node = submit(builder)
print(f"Submitted {node.pk}. Later: aiida-kubo results {node.pk}")
