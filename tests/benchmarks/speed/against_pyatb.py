"""A k mesh, beside pyatb on the same H(R), S(R) and position matrices."""

import itertools
import shutil
from pathlib import Path

import numpy as np
from measure import CORES, ONE_THREAD, Line, analyze, confirm, fastest, note, run
from scipy import sparse
from workspace import peers_python

from aiida_kubo import units
from aiida_kubo.io.cp2k.run import read_run

CASE = "si64-images"
# So cold that mid-gap has no carriers, as at pyatb's T = 0.
TEMPERATURE = 100
DISSIPATION_EV = 0.1
_TRIAL_MESH = 2
_SCRIPT = Path(__file__).with_name("peer_pyatb.py")
# Open MPI asks for these in a container, where the user is root.
_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def against_pyatb(workspace):
    case, folder, mesh = workspace.case(CASE), workspace.folder("pyatb"), workspace.sizes.mesh
    _write_matrices(read_run(case)[0], folder)
    python = peers_python()

    def pyatb(points, mode):
        parallelism, storage, kernels = mode
        launcher, env = (["mpirun", "-n", CORES], ONE_THREAD | _AS_ROOT) if parallelism == "MPI" else ([], {})
        env |= {"OPENBLAS_CORETYPE": kernels} if kernels else {}
        process = run(*launcher, python, _SCRIPT, points, DISSIPATION_EV, storage, cwd=folder, env=env)
        with np.load(folder / "result.npz") as result:
            return process, float(result["seconds"]), result["sigma_S_per_m"] / 100

    trials = {mode: pyatb(_TRIAL_MESH, mode)[1] for mode in _modes()}
    for mode, seconds in trials.items():
        note(f"  pyatb on {_TRIAL_MESH}³ with {_describe(mode)}: {seconds:.2f} s")
    best = min(trials, key=trials.get)
    theirs, _, tensor = pyatb(mesh, best)
    dissipation = DISSIPATION_EV / (units.BOLTZMANN_EV_PER_K * TEMPERATURE)
    ours = fastest(
        analyze(case, temperature=TEMPERATURE, dissipation=dissipation, mu_offsets=0, kgrid=mesh)
        for _ in range(workspace.sizes.repeats)
    )
    difference = confirm("pyatb", tensor, ours.json()["sigma_tensor_S_per_cm"][0][0], 1e-5)
    ratio = theirs.wall / ours.wall
    yield Line(
        f"{CASE} on a {mesh}³ mesh, beside pyatb 1.1.2 ({_describe(best)})",
        f"**{ratio:.1f} ×** faster ({ours.wall:.1f} s against {theirs.wall:.1f} s); "
        f"the tensors agree to {difference:.0e}",
        "at least 2 ×",
        ratio >= 2,
    )


def _modes():
    """List the ways to run pyatb. The OpenBLAS in its wheel takes a recent processor for an old one."""
    processor = Path("/proc/cpuinfo")
    has_avx2 = processor.exists() and " avx2" in processor.read_text()
    return itertools.product(
        ("OpenMP", "MPI") if shutil.which("mpirun") else ("OpenMP",),
        ("dense", "sparse"),
        (None, "Haswell") if has_avx2 else (None,),
    )


def _describe(mode):
    parallelism, storage, kernels = mode
    return f"{parallelism}, {storage}" + (f", {kernels} kernels" if kernels else "")


def _write_matrices(model, folder):
    """Write H, S and ⟨i, 0| r |j, R⟩ as pyatb holds them: one row for each R, of packed upper triangles."""
    overlap, dipoles, size = model.overlap, model.dipoles, model.size
    stacked = np.concatenate([part.translations for part in (model.hamiltonians[0], overlap, dipoles)])
    translations = np.unique(stacked, axis=0)
    numbers = {tuple(translation): number for number, translation in enumerate(translations)}

    def packed(matrix, values):
        upper = matrix.with_values(values).upper()
        images = np.array([numbers[tuple(translation)] for translation in upper.translations])[upper.images]
        places = upper.rows * size - upper.rows * (upper.rows + 1) // 2 + upper.columns
        shape = (len(translations), size * (size + 1) // 2)
        return sparse.csc_matrix((upper.values.astype(complex), (images, places)), shape)

    shifts = (overlap.translations @ model.cell)[overlap.images]
    midpoints = (model.centres[overlap.rows] + model.centres[overlap.columns] + shifts) / 2
    matrices = {
        "H": packed(model.hamiltonians[0], model.hamiltonians[0].values),
        "S": packed(overlap, overlap.values),
    }
    for axis, dipole, midpoint in zip("xyz", dipoles.values, midpoints.T, strict=True):
        matrices[f"r_{axis}"] = packed(dipoles, dipole) + packed(overlap, midpoint * overlap.values)
    for name, matrix in matrices.items():
        sparse.save_npz(folder / f"{name}.npz", matrix, compressed=False)
    filled = round(model.electrons / 2)
    np.savez(folder / "lattice.npz", cell=model.cell, translations=translations, size=size, filled=filled)
