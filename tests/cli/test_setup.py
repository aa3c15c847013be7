"""`aiida-kubo setup`, in a process and a configuration folder of its own."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from tests.support.cp2k import cp2k_executable

COMMAND = Path(sys.executable).with_name("aiida-kubo")


def set_up(folder, *arguments, **variables):
    environment = os.environ | {"AIIDA_PATH": str(folder)} | variables
    command = [COMMAND, "setup", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def configuration(folder):
    return json.loads((folder / ".aiida" / "config.json").read_text())


def codes(profile):
    with closing(
        sqlite3.connect(Path(profile["storage"]["config"]["filepath"]) / "database.sqlite")
    ) as database:
        rows = database.execute("SELECT label, attributes FROM db_dbnode").fetchall()
    return sorted((label, json.loads(attributes)["filepath_executable"]) for label, attributes in rows)


def test_setup_creates_once_and_changes_nothing_that_exists(tmp_path):
    folder = tmp_path / "my {data}"
    folder.mkdir()
    assert set_up(folder).returncode == 0
    before = configuration(folder)
    profile = before["profiles"]["kubo"]
    assert before["default_profile"] == "kubo"
    assert profile["storage"]["backend"] == "core.sqlite_dos"
    assert profile["process_control"]["backend"] == "core.zeromq"
    created = codes(profile)
    assert [label for label, _ in created] == ["cp2k", "python"]
    assert created[0][1] == cp2k_executable()

    again = set_up(folder)
    assert (again.returncode, "Created" in again.stdout) == (0, False)
    other = set_up(folder, "--cp2k", sys.executable)
    assert (other.returncode, "already runs" in other.stderr) == (1, True)
    assert (configuration(folder), codes(profile)) == (before, created)

    assert "default profile is still kubo" in set_up(folder, "--profile", "second").stdout
    assert configuration(folder)["profiles"]["kubo"] == profile


def test_without_cp2k_it_says_how_to_get_it_and_leaves_no_profile(tmp_path):
    done = set_up(tmp_path, PATH=str(tmp_path))
    assert done.returncode == 1
    assert "apt-get install" in done.stderr
    assert "Traceback" not in done.stderr
    assert not configuration(tmp_path).get("profiles")
