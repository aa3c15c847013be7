"""Whatever happens to a valid run, reading it gives the right model or a clean refusal."""

from contextlib import contextmanager, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_kubo.errors import KuboError
from tests.support.damage import damaged
from tests.support.runs import RECORD_BYTES, bloch, copy_run, only_model, small_input, swap

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def folders(run_cp2k, folded_run, images_run, tmp_path_factory):
    text_run = run_cp2k(swap(small_input(), "BINARY T\nUPPER_TRIANGULAR T\nTHRESHOLD 1e-10\n", ""))
    runs = {"folded": folded_run, "images": images_run, "text": text_run}
    copies = {name: copy_run(run, tmp_path_factory.mktemp(name)) for name, run in runs.items()}
    return {name: (folder, only_model(folder)) for name, folder in copies.items()}


@contextmanager
def replaced(path, content):
    original = path.read_bytes()
    path.write_bytes(content)
    try:
        yield
    finally:
        path.write_bytes(original)


def deviation(model, clean, matrix):
    return np.abs(bloch(model, matrix(model)) - bloch(clean, matrix(clean))).max()


@pytest.mark.parametrize("name", ["run.inp", "run.out", "LOCAL_BASIS_SETS"])
@settings(max_examples=60)
@given(data=st.data())
def test_a_damaged_input_output_or_basis_never_changes_the_matrices(folders, name, data):
    folder, clean = folders[data.draw(st.sampled_from(["folded", "images"]))]
    with replaced(folder / name, data.draw(damaged((folder / name).read_bytes()))), suppress(KuboError):
        model = only_model(folder)
        assert model.electrons == clean.electrons
        assert deviation(model, clean, lambda m: m.hamiltonians[0]) < 1e-2
        assert deviation(model, clean, lambda m: m.dipoles.with_values(m.dipoles.values[0])) < 1e-3


@pytest.mark.parametrize("form", ["folded", "images", "text"])
@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_dump_gives_a_finite_model_with_the_right_overlap(folders, form, data):
    folder, clean = folders[form]
    path = data.draw(st.sampled_from(sorted(folder.glob("*.csr"))))
    with replaced(path, data.draw(damaged(path.read_bytes()))), suppress(KuboError):
        model = only_model(folder)
        assert np.isfinite(model.hamiltonians[0].values).all()
        assert deviation(model, clean, lambda m: m.overlap) < 3e-4


@settings(max_examples=60)
@given(data=st.data())
def test_a_dump_cut_between_records_never_loses_anything_that_matters(folders, data):
    folder, clean = folders[data.draw(st.sampled_from(["folded", "images"]))]
    path = data.draw(st.sampled_from([path for path in sorted(folder.glob("*.csr")) if path.stat().st_size]))
    content = path.read_bytes()
    kept = data.draw(st.integers(0, len(content) // RECORD_BYTES - 1))
    with replaced(path, content[: kept * RECORD_BYTES]), suppress(KuboError):
        model = only_model(folder)
        assert deviation(model, clean, lambda m: m.hamiltonians[0]) < 1e-2
        assert deviation(model, clean, lambda m: m.overlap) < 3e-4
