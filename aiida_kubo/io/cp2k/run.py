"""A CP2K run folder as a sequence of tight-binding models."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import overload

import numpy as np
from ase import Atoms

from aiida_kubo.errors import KuboError
from aiida_kubo.io.cp2k.basis_sets import find_bases
from aiida_kubo.io.cp2k.dumps import Dumps, StepDump, find_dumps, is_dump, mixed_runs
from aiida_kubo.io.cp2k.electrons import count_electrons
from aiida_kubo.io.cp2k.errors import DumpError, MissingDumpError, OverlapMismatchError
from aiida_kubo.io.cp2k.folder import classify, find_input, find_runs, list_files, sets_file_name
from aiida_kubo.io.cp2k.geometries import MOVING, find_geometries, starting_subsystem
from aiida_kubo.io.cp2k.history import check_converged, check_finished, evaluations_by_step, translations_of
from aiida_kubo.io.cp2k.input import Section, force_eval, project_name
from aiida_kubo.io.cp2k.output import RunOutput, read_runs
from aiida_kubo.io.cp2k.snapshot import Precision, Snapshot
from aiida_kubo.io.structure import read_structure
from aiida_kubo.physics.basis import Basis, orbital_sites
from aiida_kubo.physics.model import TightBindingModel

_COARSE_THRESHOLD = 1e-5


def read_run(
    folder: str | os.PathLike[str],
    *,
    structure: str | os.PathLike[str] | Atoms | None = None,
    basis_file: str | os.PathLike[str] | None = None,
    allow_unconverged: bool = False,
) -> Sequence[TightBindingModel]:
    """Return one model for each step at which the run dumped its matrices.

    The matrices are read and checked each time that a model is taken from the sequence, and are not kept.

    Args:
        folder: The folder as CP2K left it.
        structure: The atoms and cell, in place of those of the input.
        basis_file: A library or a LOCAL_BASIS_SETS file, asked before any other.
        allow_unconverged: Give a warning in place of a refusal where the SCF is not known to have converged.
    """
    folder = Path(folder)
    dumps, runs, root = _survey(folder)
    output, dft = runs[-1] if runs else None, force_eval(root)["DFT"]
    warnings = dumps.warnings + check_finished(folder, output, allow_unconverged)
    source = (
        root.place
        if structure is None
        else "the structure"
        if isinstance(structure, Atoms)
        else str(structure)
    )
    given = structure if structure is None or isinstance(structure, Atoms) else read_structure(structure)
    subsystem = starting_subsystem(folder, root, output, given, source)
    distinct = list(dict.fromkeys(subsystem.kinds))
    by_kind = find_bases(distinct, dft, folder, output, Path(basis_file) if basis_file else None)
    bases = [by_kind[kind] for kind in subsystem.kinds]
    _check_counts(folder, dumps.steps[0], bases, dft, output)
    electrons = count_electrons(subsystem.kinds, dft, folder, output)
    precision = _precision(folder, dft, output, warnings)
    run_type = ((output and output.run_type) or root["GLOBAL"].word("RUN_TYPE")).upper()
    project = project_name(root) if root else dumps.prefixes[0]
    paired = _pair(folder, dumps, root, project, run_type, subsystem.atoms, source, warnings)
    evaluations = evaluations_by_step(runs, [dump for dump, _, _ in paired], moving=run_type in MOVING)
    snapshots = []
    for (dump, atoms, origin), evaluation in zip(paired, evaluations, strict=True):
        label = f"{folder}, step {dump.step}" if run_type in MOVING and dump.step is not None else str(folder)
        doubts = check_converged(label, output, evaluation, allow_unconverged)
        snapshots.append(
            Snapshot(
                dump=dump,
                translations=translations_of(dump, evaluation, output),
                atoms=atoms,
                source=origin,
                bases=bases,
                electrons=electrons,
                precision=precision,
                energy=evaluation.energy,
                label=label,
                warnings=(*warnings, *doubts),
            )
        )
    return _Models(snapshots)


class _Models(Sequence[TightBindingModel]):
    def __init__(self, snapshots: list[Snapshot]) -> None:
        self._snapshots = snapshots

    def __len__(self) -> int:
        return len(self._snapshots)

    def __iter__(self) -> Iterator[TightBindingModel]:
        return (snapshot.read() for snapshot in self._snapshots)

    @overload
    def __getitem__(self, index: int) -> TightBindingModel: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[TightBindingModel]: ...
    def __getitem__(self, index: int | slice) -> TightBindingModel | Sequence[TightBindingModel]:
        return _Models(self._snapshots[index]) if isinstance(index, slice) else self._snapshots[index].read()


def _survey(folder: Path) -> tuple[Dumps, list[RunOutput], Section]:
    """Return the dumps, the runs that wrote them and their input."""
    files = list_files(folder)
    inputs, outputs = classify(files)
    if not any(map(is_dump, files)) and len(outputs) == 1:
        # A run that asked for dumps and died before them needs another cure than one that never asked.
        for run in read_runs(outputs[0])[-1:]:
            if any(b"CSR_WRITE" in path.read_bytes().upper() for path in inputs):
                check_finished(folder, run, allow_unconverged=False)
    dumps = find_dumps(folder, files)
    runs = find_runs(outputs, dumps.prefixes[0])
    root = find_input(folder, inputs, runs[-1] if runs else None, dumps.prefixes[0])
    if root and len(set(dumps.prefixes)) > 1 and not sets_file_name(root):
        raise mixed_runs(min(dumps.steps[0].hamiltonians[0].values()), min(dumps.steps[0].overlap.values()))
    return dumps, runs, root


def _check_counts(
    folder: Path, dump: StepDump, bases: list[Basis], dft: Section, output: RunOutput | None
) -> None:
    size = len(orbital_sites(bases))
    if not size or (output and output.orbitals not in (None, size)):
        raise OverlapMismatchError(
            f"{folder}: the structure and basis give {size} orbitals, but CP2K had "
            f"{(output and output.orbitals) or 'some'}. Give those of this run with --structure and --basis-file."
        )
    if dft.flag("ROKS", "RESTRICTED_OPEN_KOHN_SHAM"):
        raise KuboError(f"{dft.place}: the KS matrices of ROKS do not give its levels. Rerun with UKS.")
    polarised = dft.flag("UKS", "LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED")
    spins = len(output.spin_electrons) if output and output.electrons else 1 + polarised if dft else None
    path = min(dump.hamiltonians[-1].values())
    if spins == 2 and len(dump.hamiltonians) == 1:
        raise MissingDumpError(f"{path}: the run is spin-polarised, and KS_SPIN_2 is missing. Restore it.")
    if spins == 1 and len(dump.hamiltonians) == 2:
        raise DumpError(f"{path}: is left from another run, for this one is not spin-polarised. Remove it.")


def _precision(folder: Path, dft: Section, output: RunOutput | None, warnings: list[str]) -> Precision:
    default = dft["QS"].number("EPS_DEFAULT", default=1e-10 if dft else 1e-8)
    screening = (output and output.screening) or dft["QS"].number(
        "EPS_PGF_ORB", default=np.sqrt(abs(default))
    )
    sections = [dft["PRINT"][name] for name in ("KS_CSR_WRITE", "S_CSR_WRITE")]
    thresholds = [section.number("THRESHOLD", default=0.0) if section else None for section in sections]
    if (largest := max(threshold or 0.0 for threshold in thresholds)) > _COARSE_THRESHOLD:
        warnings.append(
            f"{folder}: the dump's THRESHOLD of {largest:g} drops entries that can change the result. Use 1e-10."
        )
    return Precision(screening, *thresholds)


def _pair(
    folder: Path,
    dumps: Dumps,
    root: Section,
    project: str,
    run_type: str,
    start: Atoms,
    source: str,
    warnings: list[str],
) -> list[tuple[StepDump, Atoms, str]]:
    """Return each dump whose geometry is known, with that geometry and its origin."""
    if run_type not in MOVING:
        if len(dumps.steps) > 1:
            raise mixed_runs(*(min(dump.overlap.values()) for dump in dumps.steps[:2]))
        return [(dumps.steps[0], start, source)]
    found = find_geometries(folder, root, project, MOVING[run_type], start, source)
    warnings += found.warnings
    steps = [max(found.steps) if dump.step is None else dump.step for dump in dumps.steps]
    paired = [
        (dump, *found.steps[step])
        for dump, step in zip(dumps.steps, steps, strict=True)
        if step in found.steps
    ]
    if lacking := [step for step in steps if step not in found.steps]:
        problem = f"{folder}: no trajectory gives the atoms and cell of the dumps at steps {lacking}"
        if not paired:
            raise KuboError(
                f"{problem}. Restore it, or print &TRAJECTORY and &CELL at every step that dumps."
            )
        warnings.append(f"{problem}, which were left out.")
    return paired
