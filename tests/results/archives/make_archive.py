"""Write an archive in today's formats: `python make_archive.py RUN_DIR RUN_DIR NAME.aiida`.

Add one whenever a stored format changes, and keep the older ones. Each RUN_DIR is a small folded dump
with the output `run.out`.
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

# The lines of CP2K's output that tell where it ran.
PLACES = re.compile(
    r"^.*(PROGRAM (STARTED|RAN|STOPPED) (ON|BY|IN)|Data directory|CPU model).*\n", re.MULTILINE
)


def main(scratch, *folders, archive):
    os.environ["AIIDA_PATH"] = str(scratch)
    from aiida import load_profile
    from aiida.manage.configuration import create_profile, get_config
    from aiida.tools.archive import create_archive

    from aiida_kubo import AnalysisSettings
    from aiida_kubo.workflows.stored import import_runs

    options = {"storage_backend": "core.sqlite_dos", "storage_config": {}, "email": "aiida@localhost"}
    load_profile(create_profile(get_config(create=True), name="empty", **options))
    results = []
    for folder, temperature in zip(folders, (600, 900), strict=True):
        copy = shutil.copytree(folder, scratch / f"run-{temperature}")
        (copy / "run.out").write_text(PLACES.sub("", (copy / "run.out").read_text()))
        settings = AnalysisSettings(temperature=temperature, dissipation=(1,), mu_offsets=(-1, 0, 1))
        results.append(import_runs([copy], settings))
    create_archive(results, archive, overwrite=True, include_logs=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), *sys.argv[1:-1], archive=sys.argv[-1])
