"""A sequence whose items are too large to keep."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")


class LazySequence(Sequence[Item]):
    """Calls a loader each time that its item is asked for."""

    def __init__(self, loaders: Sequence[Callable[[], Item]]) -> None:
        self._loaders = loaders

    def __len__(self) -> int:
        return len(self._loaders)

    def __iter__(self) -> Iterator[Item]:
        return (load() for load in self._loaders)

    def __getitem__(self, index: Any) -> Any:
        return LazySequence(self._loaders[index]) if isinstance(index, slice) else self._loaders[index]()
