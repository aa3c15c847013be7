"""Importing finished runs, and verifying what is stored."""

import json
import shutil

import numpy as np
import pytest
from aiida import orm
from ase.build import bulk

from aiida_kubo.calculations import analysis
from aiida_kubo.data.result import ConductivityData
from tests.support.studies import cli

pytestmark = pytest.mark.usefixtures("aiida_profile")

OPTIONS = ["--temperature", 900, "--mu-offsets=-1,0,1", "--scissor-gap", 1.2, "--thermoelectric"]


def imported(*arguments):
    return orm.load_node(int(cli("import", *arguments).stdout.rpartition("<")[2].partition(">")[0]))


def test_an_import_equals_analyze_and_outlives_its_folder(silicon_folded, tmp_path):
    folder = shutil.copytree(silicon_folded, tmp_path / "my run")
    bulk("Si", a=5.431, cubic=True).write(tmp_path / "ideal.cif")
    options = [*OPTIONS, "--reference", tmp_path / "ideal.cif"]
    direct = json.loads(cli("analyze", folder, *options, "--json").stdout)
    node = imported(folder, *options, "--group", "imports")
    shutil.rmtree(folder)

    result = node.get_result()
    for key in ("mu0_eV", "sigma_tensor_S_per_cm", "carrier_sigma_S_per_cm", "seebeck_uV_per_K"):
        np.testing.assert_allclose(result[key], direct[key], rtol=1e-9, atol=1e-10)
    assert result["configurations"] == ["my run"]
    assert "protocol imported" in cli("results", "--group", "imports").stdout
    assert "from its dumps: all" in cli("verify", node.pk).stdout


def test_verify_finds_a_result_that_is_slightly_wrong(silicon_folded, monkeypatch):
    def spoiled(result):
        result["intrinsic"]["carrier_sigma_S_per_cm"] = result["intrinsic"]["carrier_sigma_S_per_cm"] * 1.0001
        return ConductivityData(result)

    monkeypatch.setattr(analysis, "ConductivityData", spoiled)
    report = cli("verify", imported(silicon_folded, "--temperature", 300, "--mu-offsets", 0).pk, status=1)
    assert "1 of" in report.stdout
    assert "intrinsic.carrier_sigma_S_per_cm: by 0.0001" in report.stdout


def test_a_bad_folder_is_refused_before_anything_is_stored(silicon_folded, tmp_path):
    before = orm.QueryBuilder().append(orm.Node).count()
    assert str(tmp_path) in cli("import", silicon_folded, tmp_path, "--temperature", 300, status=1).stderr
    assert "only once" in cli("import", silicon_folded, silicon_folded, "--temperature", 300, status=1).stderr
    assert orm.QueryBuilder().append(orm.Node).count() == before
