"""A matrix that the user saved from NumPy, SciPy or a spreadsheet."""

import os
import re
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse

from aiida_kubo.errors import KuboError


def read_matrix(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a `.npy` file, a `.npz` with one dense or sparse matrix, or text with one row on each line.

    Text may have commas, semicolons or spaces between its numbers, `#` comments, and complex numbers such
    as 1+2j. A single row or column is returned as a vector.
    """
    try:
        content = Path(path).read_bytes()
        if zipfile.is_zipfile(path):
            matrix = _from_archive(path)
        elif content.startswith(b"\x93NUMPY"):
            matrix = np.load(path, allow_pickle=False)
        else:
            matrix = _from_text(
                content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            )
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise KuboError(f"{path}: cannot be read as a matrix (.npy, .npz or text): {error}") from error
    return matrix.ravel() if matrix.ndim == 2 and 1 in matrix.shape else matrix


def _from_archive(path: str | os.PathLike[str]) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive.files):
            return sparse.load_npz(path).toarray()
        if len(archive.files) != 1:
            raise ValueError(f"it holds {len(archive.files)} arrays instead of one.")
        return archive[archive.files[0]]


def _from_text(text: str) -> np.ndarray:
    lines = [line.partition("#")[0].replace("−", "-").strip() for line in text.splitlines()]
    # A spreadsheet that separates with semicolons or tabs may write decimal commas.
    if any(mark in line for line in lines for mark in ";\t"):
        lines = [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
    rows = [[complex(word) for word in re.split(r"[\s,;]+", line) if word] for line in lines]
    rows = [row for row in rows if row]
    if len({len(row) for row in rows}) != 1:
        raise ValueError("it is empty, or its rows differ in length.")
    return np.array(rows)
