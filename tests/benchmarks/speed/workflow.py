"""A workflow from a given trajectory, against its own CP2K inputs run bare."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import ase.io
from measure import AIIDA_KUBO, CORES, BenchmarkError, Line, note, run, timed
from workspace import cp2k_executable, run_cp2k, silicon, snapshot

_FRAMES_PER_CONFIGURATION = 10


def workflow(workspace):
    folder, cells, count = workspace.folder("workflow"), workspace.sizes.cells, workspace.sizes.configurations
    frames = [snapshot(cells, seed) for seed in range(_FRAMES_PER_CONFIGURATION * count)]
    ase.io.write(folder / "trajectory.extxyz", frames)
    ase.io.write(folder / "silicon.extxyz", silicon())
    profile = {"AIIDA_PATH": str(folder)}
    run(AIIDA_KUBO, "setup", f"--cp2k={cp2k_executable()}", env=profile)
    process = run(
        *(AIIDA_KUBO, "run", "silicon.extxyz", "--trajectory=trajectory.extxyz", "--temperatures=900"),
        *(f"--supercell={cells}", "--protocol=fast", f"--set=sampling.configurations={count}"),
        cwd=folder,
        env=profile,
    )
    inputs = sorted(folder.glob(".aiida/scratch/**/aiida.inp"))
    if len(inputs) != count:
        raise BenchmarkError(f"The workflow ran {len(inputs)} CP2K jobs instead of {count}.")
    bare = _run_bare(inputs, workspace.folder("bare"))
    _report_span([path.parent for path in inputs], process.wall)
    ratio = process.wall / bare
    yield Line(
        f"a workflow of {count} configurations of {len(frames[0])} atoms",
        f"**{ratio:.2f} ×** its CP2K jobs run bare ({process.wall:.0f} s against {bare:.0f} s)",
        "at most 1.25 ×",
        ratio <= 1.25,
    )


def _run_bare(inputs, root):
    folders = [root / str(number) for number in range(len(inputs))]
    for path, folder in zip(inputs, folders, strict=True):
        folder.mkdir()
        shutil.copy(path, folder)
    with ThreadPoolExecutor(CORES) as pool:
        return timed(lambda: list(pool.map(run_cp2k, folders)))[0]


def _report_span(jobs, wall):
    """Say where the workflow's time went, from when each job's input and output were last written."""
    starts, ends = ([(job / name).stat().st_mtime for job in jobs] for name in ("aiida.inp", "aiida.out"))
    span = max(ends) - min(starts)
    note(f"  the jobs spanned {span:.1f} s; {wall - span:.1f} s passed before the first and after the last")
