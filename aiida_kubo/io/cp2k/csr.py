"""One file of a matrix dump: records of row, column and value, as text or as Fortran binary."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from aiida_kubo.io.cp2k.errors import DumpError
from aiida_kubo.io.text import open_bytes

_FIELDS = [("head", "i4"), ("row", "i4"), ("column", "i4"), ("value", "f8"), ("tail", "i4")]
_RECORD = np.dtype(_FIELDS)
_TEXT_RECORD = np.dtype(_FIELDS[1:4])
_MARKER = 16
_CHUNK_BYTES = _RECORD.itemsize << 16
_WHOLE_LAST_LINE = re.compile(rb"\s*(\d+\s+\d+\s+\S+[EeDd][+-]\d{3}\s*)?")
_CURE = "Copy the file again, or rerun CP2K."


class Entries(NamedTuple):
    """The upper triangle of a matrix, counted from 0, in the order of rows and then columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Extent(NamedTuple):
    """How far a file goes, as row · size + column: itself, transposed, and along its diagonal."""

    last: int = -1
    transposed: int = -1
    diagonal: int = -1
    has_lower: bool = False


def read_csr(path: Path, size: int) -> tuple[Entries, Extent]:
    """Read the upper triangle of a matrix of `size` orbitals. No index in the file sizes an array."""
    parts = [Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
    extent = Extent()
    with open_bytes(path, DumpError) as stream:
        for records in _records(stream, path):
            rows, columns, values = records["row"] - 1, records["column"] - 1, records["value"]
            if min(rows.min(), columns.min()) < 0 or max(rows.max(), columns.max()) >= size:
                raise DumpError(
                    f"{path}: has an index outside the {size} orbitals of the structure and basis, so it is "
                    f"corrupt or from another run. {_CURE}"
                )
            if not (np.abs(values) < 1e10).all():
                raise DumpError(
                    f"{path}: holds NaN or an absurdly large value, so the SCF diverged or the file is "
                    "corrupt. Look at CP2K's output, and rerun it."
                )
            keys = rows.astype(np.int64) * size + columns
            if keys[0] <= extent.last or (keys[1:] <= keys[:-1]).any():
                raise DumpError(
                    f"{path}: its entries are repeated or out of order, so it is corrupt or was written by "
                    f"two runs. {_CURE}"
                )
            upper, widest = rows <= columns, int(columns.max())
            extent = Extent(
                int(keys[-1]),
                max(extent.transposed, widest * size + int(rows[columns == widest][-1])),
                int(keys[rows == columns].max(initial=extent.diagonal)),
                extent.has_lower or not upper.all(),
            )
            parts.append(Entries(rows[upper], columns[upper], values[upper].astype(float, copy=False)))
    return Entries(*(np.concatenate(column) for column in zip(*parts, strict=True))), extent


def _records(stream: IO[bytes], path: Path) -> Iterator[np.ndarray]:
    start = stream.read(4)
    stream.seek(0)
    if b"\0" in start or start.startswith(b"\x10"):
        return _binary_records(stream, path, _RECORD.newbyteorder(">" if start[3:] == b"\x10" else "<"))
    return _text_records(stream, path)


def _binary_records(stream: IO[bytes], path: Path, record: np.dtype) -> Iterator[np.ndarray]:
    while chunk := stream.read(_CHUNK_BYTES):
        records = np.frombuffer(chunk, record, len(chunk) // record.itemsize)
        if (records["head"] != _MARKER).any() or (records["tail"] != _MARKER).any():
            raise DumpError(f"{path}: is corrupt: its records are not those of a real matrix. {_CURE}")
        if len(chunk) % record.itemsize:
            raise DumpError(f"{path}: is cut short inside a record. {_CURE}")
        yield records


def _text_records(stream: IO[bytes], path: Path) -> Iterator[np.ndarray]:
    while chunk := stream.read(_CHUNK_BYTES):
        chunk = (chunk + stream.readline(200)).removeprefix(b"\xef\xbb\xbf")
        if not _WHOLE_LAST_LINE.fullmatch(chunk[chunk.rfind(b"\n") + 1 :][-200:]):
            raise DumpError(f"{path}: is cut short inside a record. {_CURE}")
        if not chunk.strip():
            continue
        try:
            text = io.StringIO(chunk.replace(b"D", b"E").decode("ascii"))
            records = np.loadtxt(text, _TEXT_RECORD, comments=None, ndmin=1)
        except (ValueError, OverflowError):
            raise DumpError(f"{path}: is corrupt: a line is not a row, column and value. {_CURE}") from None
        yield records
