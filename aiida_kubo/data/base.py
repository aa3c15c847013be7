"""What all stored nodes share: a format version, and one file in the repository."""

import tempfile
from collections.abc import Callable
from typing import IO, Any, ClassVar, TypeVar

from aiida import orm

from aiida_kubo.errors import KuboError

Content = TypeVar("Content")


class VersionedData(orm.Data):
    """A node that refuses to be read if a later version of the package wrote it."""

    FORMAT_VERSION: ClassVar[int] = 1

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.base.attributes.set("format_version", self.FORMAT_VERSION)

    def _check_version(self) -> None:
        if (version := self.base.attributes.get("format_version")) > self.FORMAT_VERSION:
            raise KuboError(
                f"Node {self.pk} has format {version}, and this aiida-kubo reads up to "
                f"{self.FORMAT_VERSION}. Upgrade aiida-kubo."
            )

    def _write(self, name: str, save: Callable[[IO[bytes]], Any]) -> None:
        with tempfile.NamedTemporaryFile() as file:
            save(file)
            file.flush()
            self.base.repository.put_object_from_file(file.name, name)

    def _read(self, name: str, load: Callable[[IO[bytes]], Content]) -> Content:
        self._check_version()
        # A packed or archived object cannot seek quickly, and a zip file needs to.
        with self.base.repository.as_path(name) as path, path.open("rb") as file:
            return load(file)
