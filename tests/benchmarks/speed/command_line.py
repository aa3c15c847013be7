"""The command as a process: its growth with the ensemble, and what its help imports."""

from measure import AIIDA_KUBO, BenchmarkError, Line, analyze, run

_HEAVY = {"aiida", "scipy", "matplotlib"}


def snapshots(workspace):
    count = workspace.sizes.snapshots
    for name in workspace.sizes.ensemble_cases:
        folder = workspace.folder(f"snapshots-{name}")
        links = [folder / f"{index:03}" for index in range(10 * count)]
        for link in links:
            link.symlink_to(workspace.case(name))
        few, many = (_analyze_all(paths) for paths in (links[:count], links))
        time, memory = many.wall / few.wall, many.peak / few.peak
        yield Line(
            f"{10 * count} snapshots of {name} against {count}",
            f"**{time:.1f} ×** the time ({many.wall:.1f} s against {few.wall:.1f} s), "
            f"**{memory:.2f} ×** the memory ({many.peak / 1e6:.0f} MB against {few.peak / 1e6:.0f} MB)",
            "at most 10 × and 1.2 ×",
            time <= 10 and memory <= 1.2,
        )


def _analyze_all(paths):
    process = analyze(*paths, temperature=900)
    if (found := process.json()["n_configurations"]) != len(paths):
        raise BenchmarkError(f"{len(paths)} folders gave {found} configurations.")
    return process


def help_imports(workspace):
    process = run(AIIDA_KUBO, "analyze", "--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in process.stderr.splitlines()}
    if "aiida_kubo" not in packages:
        raise BenchmarkError("Python did not list its imports.")
    heavy = sorted(packages & _HEAVY)
    yield Line(
        "`analyze --help`",
        f"imports **{', '.join(heavy) or 'none of them'}** ({process.wall:.2f} s)",
        "no AiiDA, SciPy or Matplotlib",
        not heavy,
    )
