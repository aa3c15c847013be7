"""The stored files of a CP2K run."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from aiida_kubo.data.base import VersionedData


class DumpData(VersionedData):
    """The input, output and matrices of a run, as the one file `dump.zip`.

    A dump is hundreds of files, and AiiDA queries its repository for each whenever it hashes or copies one.
    """

    def __init__(self, files: Iterable[Path], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._write("dump.zip", lambda file: _pack(files, file))

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """Yield a temporary folder with the files."""
        with tempfile.TemporaryDirectory(prefix="aiida-kubo-") as folder:
            self._read("dump.zip", lambda file: zipfile.ZipFile(file).extractall(folder))
            yield Path(folder)


def _pack(files: Iterable[Path], target: IO[bytes]) -> None:
    with zipfile.ZipFile(target, "w") as archive:
        for path in sorted(files):
            # `ZipInfo` has a fixed date, so that equal files hash equally.
            with (
                path.open("rb") as source,
                archive.open(zipfile.ZipInfo(path.name), "w", force_zip64=True) as member,
            ):
                shutil.copyfileobj(source, member)
