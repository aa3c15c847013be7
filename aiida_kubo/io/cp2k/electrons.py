"""The number of electrons in a run."""

import re
from collections import Counter
from pathlib import Path

from ase.data import atomic_numbers

from aiida_kubo.errors import KuboError
from aiida_kubo.io.cp2k.basis_sets import find_library
from aiida_kubo.io.cp2k.input import Section
from aiida_kubo.io.cp2k.output import RunOutput
from aiida_kubo.io.cp2k.subsystem import Kind


def count_electrons(kinds: list[Kind], dft: Section, folder: Path, output: RunOutput | None) -> float:
    """Return the count that CP2K printed, or else the valence of the atoms less the charge."""
    if output and output.electrons is not None:
        return output.electrons
    valence = sum(count * _valence(kind, dft, folder, output) for kind, count in Counter(kinds).items())
    return valence - dft.number("CHARGE", default=0)


def _valence(kind: Kind, dft: Section, folder: Path, output: RunOutput | None) -> int:
    if kind.section.flag("GHOST") or kind.section.flag("FLOATING_BASIS_CENTER"):
        return 0
    name = kind.section.word("POTENTIAL").upper().rpartition(" ")[2]
    if name in ("ALL", "ALLELECTRON"):
        return atomic_numbers[kind.element]
    entries = [iter(section.lines) for section in kind.section.sections("POTENTIAL")]
    for file in dft.file_names("POTENTIAL_FILE_NAME") or ["POTENTIAL"]:
        if library := find_library(file, folder, output):
            entries += library.entries(kind.element, name)
    # An entry starts with the number of electrons of each l.
    if entries and (line := next(entries[0], None)) and all(word.isdecimal() for word in line.words):
        return sum(map(int, line.words))
    if match := re.search(r"-Q(\d+)$", name):
        return int(match[1])
    raise KuboError(
        f"{folder}: the output does not give the number of electrons, and the potential of the kind "
        f"{kind.name} was not found. Copy the potential file into the folder, or rerun with PRINT_LEVEL LOW."
    )
