"""Clean runs that the other forms are compared with."""

import pytest

from tests.support.runs import copy_run, only_model, small_input


@pytest.fixture(scope="session")
def folded_run(run_cp2k):
    return run_cp2k(small_input())


@pytest.fixture(scope="session")
def images_run(run_cp2k):
    return run_cp2k(small_input(images=True))


@pytest.fixture(scope="session")
def clean_folded(folded_run):
    return only_model(folded_run)


@pytest.fixture(scope="session")
def clean_images(images_run):
    return only_model(images_run)


@pytest.fixture
def folded(folded_run, tmp_path):
    """A copy to alter."""
    return copy_run(folded_run, tmp_path, "folded")


@pytest.fixture
def images(images_run, tmp_path):
    """A copy to alter."""
    return copy_run(images_run, tmp_path, "images")
