"""The whole workflow on 64 silicon atoms at two temperatures, cut down to minutes. `make demo` runs it."""

import shlex
import sys
from pathlib import Path

from aiida import load_profile
from aiida.manage import get_config
from ase.build import bulk
from matplotlib.figure import Figure

from aiida_kubo import plot_conductivity
from aiida_kubo.cli.profile import run_here, show_progress
from aiida_kubo.files import whole_file
from aiida_kubo.results.query import find_results
from aiida_kubo.results.series_table import format_table
from aiida_kubo.workflows.sweep import SweepWorkChain

SILICON = bulk("Si", a=5.431, cubic=True)
SHORT_RUN = {
    "dynamics": {"md": {"timestep_fs": 3.0, "equilibration_steps": 20, "steps": 20}},
    "sampling": {"configurations": 2},
    "analysis": {"kgrid": 3},
}


def main(code="cp2k@localhost", structure=SILICON, supercell=(2, 2, 2), overrides=SHORT_RUN):
    load_profile()
    builder = SweepWorkChain.get_builder_from_protocol(
        code, structure, [600, 900], supercell=supercell, protocol="fast", overrides=overrides
    )
    print("Dynamics, matrix dumps and the Kubo formula for silicon at 600 and 900 K.", flush=True)
    with show_progress():
        outputs, sweep = run_here(builder)
    if not sweep.is_finished_ok:
        sys.exit(f"The demo failed. {sweep.exit_message} See `verdi process report {sweep.pk}`.")

    print(f"\n{format_table(find_results([sweep.pk], dissipation=1))}\n")
    results = [outputs["conductivity"][label] for label in ("T_600", "T_900")]
    figure = Figure(figsize=(12, 5), layout="constrained")
    for result, axes in zip(results, figure.subplots(1, 2), strict=True):
        plot_conductivity(result.get_result(), axes)
    with whole_file(plot := Path("conductivity.png").absolute()) as scratch:
        figure.savefig(scratch, dpi=150)

    print(f"σ(μ) is plotted in {plot}")
    home, verdi = Path(get_config().dirpath).parent, Path(sys.executable).with_name("verdi")
    print(f"σ at 900 K is node {results[1].pk}. Graphviz draws its provenance with:")
    print(
        f"  AIIDA_PATH={shlex.quote(str(home))} {shlex.quote(str(verdi))} node graph generate {results[1].pk}"
    )
    print(
        "\nSo short a run is NOT CONVERGED. It shows that everything works: do not quote its numbers.\n"
        "For a real study, start from `aiida-kubo run --protocol balanced`."
    )


if __name__ == "__main__":
    main()
