"""Small inputs for the CP2K jobs, and a look at the jobs that a workflow ran."""

from aiida import orm

from tests.support.aiida import QUICK_DFT
from tests.support.cp2k import rattled_silicon


def silicon_inputs(code, **others):
    """Two displaced silicon atoms."""
    structure = orm.StructureData(ase=rattled_silicon(cubic=False))
    return {"code": code, "structure": structure, "dft": QUICK_DFT} | others


def jobs_of(node):
    jobs = [child for child in node.called_descendants if isinstance(child, orm.CalcJobNode)]
    return sorted(jobs, key=lambda job: job.pk)


def statuses(node):
    return [job.exit_status for job in jobs_of(node)]


def input_of(job):
    return job.base.repository.get_object_content("aiida.inp")
