"""The dump through the real CP2K. A wrapper script provokes the failures."""

import numpy as np
import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching
from ase import Atoms
from ase.build import bulk

from aiida_kubo.io.cp2k.run import read_run
from aiida_kubo.workflows.dump import DumpWorkChain
from tests.support.aiida import QUICK_DFT
from tests.support.jobs import input_of, jobs_of, silicon_inputs, statuses

HARD_DFT = QUICK_DFT | {"cutoff_Ry": 150}
FIRST_TIME = 'test ! -e "$HERE/ran" && touch "$HERE/ran"'


def run(inputs):
    return run_get_node(DumpWorkChain, **inputs).node


def hydrogen_inputs(code, **others):
    molecule = Atoms("H2", [(2, 2, 1.6), (2, 2, 2.4)], cell=[4, 4, 4], pbc=False)
    return {"code": code, "structure": orm.StructureData(ase=molecule), "dft": HARD_DFT} | others


def model_of(node):
    assert node.is_finished_ok, node.exit_message
    return read_run(node.outputs.remote_folder.get_remote_path())[0]


def test_compound_with_awkward_kind_names_is_dumped_stored_and_cached(cp2k_code):
    crystal = bulk("AlP", "zincblende", a=5.46)
    structure = orm.StructureData(cell=crystal.cell)
    structure.append_atom(name="Al2", symbols="Al", position=crystal.positions[0])
    structure.append_atom(name="P\n&END $(x) #", symbols="P", position=crystal.positions[1] + 0.05)
    dft = QUICK_DFT | {"basis": {"Al2": "SZV-MOLOPT-SR-GTH", "P": "SZV-MOLOPT-SR-GTH-q5"}}
    inputs = {"code": cp2k_code, "structure": structure, "dft": dft}
    with enable_caching():
        first, second = run(inputs), run(inputs | {"options": {"max_wallclock_seconds": 999}})
    assert first.is_finished_ok, first.exit_message
    with second.outputs.dump.unpacked() as folder:
        model = read_run(folder)[0]
    assert list(model.symbols) == ["Al", "P"]
    assert model.electrons == 8
    assert "REAL_SPACE .TRUE." in input_of(jobs_of(first)[0])
    assert [job.base.caching.is_created_from_cache for job in jobs_of(first) + jobs_of(second)] == [
        False,
        True,
    ]


def test_charged_open_shell_molecule(cp2k_code):
    dft = HARD_DFT | {"charge": 1, "multiplicity": 2}
    model = model_of(run(hydrogen_inputs(cp2k_code, dft=dft, retrieve="nothing")))
    assert model.electrons == 1
    assert len(model.hamiltonians) == 2
    assert not np.any(model.pbc)


def test_metal_with_smearing_and_k_points(cp2k_code):
    structure = orm.StructureData(ase=bulk("Al"))
    dft = QUICK_DFT | {"smearing_K": 2000, "kpoints": [2, 2, 2]}
    node = run({"code": cp2k_code, "structure": structure, "dft": dft, "retrieve": "nothing"})
    assert model_of(node).electrons == 3
    assert "dump" not in node.outputs


def test_unconverged_scf_is_retried_and_never_cached(cp2k_code):
    node = run(silicon_inputs(cp2k_code, dft=QUICK_DFT | {"max_scf": 4}, image_resolved=False))
    assert node.is_finished_ok
    assert set(statuses(node)[:-1]) == {450}
    assert [job.base.caching.is_valid_cache for job in jobs_of(node)[-2:]] == [False, True]


def test_hopeless_scf_ends_with_its_own_exit_code(cp2k_code):
    parameters = {"FORCE_EVAL": {"DFT": {"SCF": {"MAX_SCF": 1, "EPS_SCF": -1}}}}
    node = run(hydrogen_inputs(cp2k_code, parameters=parameters))
    assert (node.exit_status, statuses(node)) == (450, [450, 450, 450])
    assert "smearing_K" in node.exit_message


@pytest.mark.parametrize("key", ["basis", "potential", "potential_file"])
def test_missing_basis_is_named_and_not_retried(cp2k_code, key):
    node = run(hydrogen_inputs(cp2k_code, dft=QUICK_DFT | {key: "NO-SUCH"}))
    assert (node.exit_status, statuses(node)) == (305, [305])
    assert "NO-SUCH" in node.exit_message


def test_unknown_keyword_passes_on_the_message_of_cp2k(cp2k_code):
    node = run(hydrogen_inputs(cp2k_code, parameters={"GLOBAL": {"NONSENSE": 1}}))
    assert node.exit_status == 304
    assert "NONSENSE" in node.exit_message


@pytest.mark.parametrize(("retrieve", "cut"), [("files", 24), ("nothing", 7)])
def test_cut_dump_is_written_again(script_code, retrieve, cut):
    code = script_code(f'"$CP2K" "$@"; if {FIRST_TIME}; then truncate -s -{cut} aiida-KS*.csr; fi')
    node = run(hydrogen_inputs(code, retrieve=retrieve))
    assert (node.exit_status, statuses(node)) == (0, [330, 0])


def test_wall_time_of_cp2k_itself_is_not_taken_for_a_failed_scf(cp2k_code):
    node = run(hydrogen_inputs(cp2k_code, parameters={"GLOBAL": {"WALLTIME": 0.001}}))
    assert (node.exit_status, statuses(node)) == (400, [400])


def test_killed_job_is_submitted_again(script_code):
    code = script_code(f'if {FIRST_TIME}; then "$CP2K" "$@" | head -n 60; else "$CP2K" "$@"; fi')
    node = run(hydrogen_inputs(code))
    assert (node.exit_status, statuses(node)) == (0, [303, 0])


@pytest.mark.parametrize(
    ("message", "status", "cure"),
    [
        ("slurmstepd: error: Detected 1 oom-kill event(s) in StepId=7.batch.", 306, "max_memory_kb"),
        ("slurmstepd: error: *** JOB 7 ON n1 CANCELLED DUE TO TIME LIMIT ***", 400, "max_wallclock_seconds"),
    ],
)
def test_lack_of_resources_names_the_cure(script_code, message, status, cure):
    node = run(hydrogen_inputs(script_code(f"echo '{message}' >> _scheduler-stderr.txt")))
    assert (node.exit_status, statuses(node)) == (status, [status])
    assert cure in node.exit_message
