"""Output files are written whole or not at all."""

import pytest

from aiida_kubo.errors import KuboError
from aiida_kubo.files import whole_file


def write(path, text, failure=None):
    with whole_file(path) as scratch:
        scratch.write_text(text)
        if failure:
            raise failure


@pytest.mark.parametrize(
    ("failure", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), KuboError)]
)
def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, failure, seen):
    path = tmp_path / "result.json"
    write(path, "old")
    with pytest.raises(seen):
        write(path, "half", failure)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.json", "old")]
