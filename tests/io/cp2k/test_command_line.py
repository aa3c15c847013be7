"""The reader's options and refusals, as `aiida-kubo analyze` shows them."""

import json
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from click.testing import CliRunner

from aiida_kubo.cli.main import main
from tests.support.runs import edit, hydrogen


def analyze(*arguments):
    arguments = ["analyze", *map(str, arguments), "--temperature", "900", "--mu-offsets=-1,0,1", "--json"]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def cut(path, size):
    path.write_bytes(path.read_bytes()[:-size])


def remove(folder, pattern):
    for path in folder.glob(pattern):
        path.unlink()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda run: edit(run / "run.out", "SCF run converged", "SCF run NOT converged"),
            "--allow-unconverged",
        ),
        (lambda run: cut(run / "run.out", 2000), "run.out: the run did not finish"),
        (lambda run: remove(run, "*.csr"), "&KS_CSR_WRITE"),
        (lambda run: remove(run, "*KS_SPIN_1_R_3-*"), "run-KS_SPIN_1_R_3-1_0.csr: is missing"),
        (lambda run: cut(run / "run-KS_SPIN_1_R_1-1_0.csr", 240), "run-KS_SPIN_1_R_1-1_0.csr: is cut short"),
        (lambda run: edit(run / "run.inp", "A 2.80", "A 2.81"), "do not match this overlap"),
        (lambda run: edit(run / "run.inp", "&COORD", "@INCLUDE run.inp\n&COORD"), "cycle"),
    ],
)
def test_a_refusal_is_a_message_and_a_status(images, damage, message):
    damage(images)
    outcome = analyze(images)
    assert outcome.exit_code == 1
    assert message in outcome.stderr
    assert not outcome.stdout


def test_the_three_options_together_give_the_result_of_the_clean_folder(images_run, images, tmp_path):
    ase.io.write(tmp_path / "POSCAR", hydrogen())
    (images / "LOCAL_BASIS_SETS").rename(tmp_path / "basis")
    (images / "run.inp").unlink()
    edit(images / "run.out", "GTH_BASIS_SETS", "ELSEWHERE")
    edit(images / "run.out", "SCF run converged", "SCF run NOT converged")
    options = ["--structure", tmp_path / "POSCAR", "--allow-unconverged"]
    assert "--basis-file" in analyze(images, *options).stderr
    result = json.loads(analyze(images, *options, "--basis-file", tmp_path / "basis").stdout)
    clean = json.loads(analyze(images_run).stdout)
    np.testing.assert_allclose(result["sigma_S_per_cm"], clean["sigma_S_per_cm"], rtol=1e-7)
    assert any("SCF did not converge" in warning for warning in result["warnings"])


def test_reading_a_run_imports_neither_aiida_nor_the_slow_readers(folded_run):
    script = "import sys, aiida_kubo.io.cp2k.run as run; run.read_run(sys.argv[1])[0]; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, folded_run], text=True).split()
    assert "scipy.sparse" in modules
    assert not {"aiida", "ase.io", "matplotlib"} & set(modules)
