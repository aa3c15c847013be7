"""What the outputs say about each dumped step: whether it can be trusted, and its images."""

from pathlib import Path

import numpy as np

from aiida_kubo.io.cp2k.dumps import StepDump
from aiida_kubo.io.cp2k.errors import DumpError, MissingDumpError, UnconvergedScfError, UnfinishedRunError
from aiida_kubo.io.cp2k.output import Evaluation, RunOutput


def check_finished(folder: Path, output: RunOutput | None, allow_unconverged: bool) -> list[str]:
    """Refuse a run that is not known to have finished, and return the warnings about one that is let pass."""
    if output is None:
        problem = f"{folder}: holds no CP2K output of these dumps, so nothing shows that the SCF converged"
        if allow_unconverged:
            return [f"{problem}."]
        raise UnfinishedRunError(
            f"{problem}. Copy the output or the job's log there, or pass --allow-unconverged."
        )
    if output.abort_message and "SCF run NOT converged" in output.abort_message:
        raise UnconvergedScfError(
            f"{output.path}: the SCF did not converge, and CP2K aborted. Raise MAX_SCF or change the mixing, "
            "and run it again."
        )
    if output.abort_message:
        raise UnfinishedRunError(
            f"{output.path}: CP2K aborted: {output.abort_message}. Mend that, and rerun it."
        )
    if not output.finished:
        raise UnfinishedRunError(
            f"{output.path}: the run did not finish, so its dumps may be incomplete or those of an earlier "
            "run. Wait for it, or run it again."
        )
    return []


def check_converged(label: str, output: RunOutput | None, evaluation: Evaluation, allow: bool) -> list[str]:
    """Refuse a step whose SCF did not converge, or return the warning about it."""
    if output is None or evaluation.converged:
        return []
    if evaluation.converged is None and output.scf_converged:
        return [f"{label}: {output.path.name} does not say whether the SCF converged."]
    problem = f"{label}: the SCF did not converge ({output.path.name})"
    if allow:
        return [f"{problem}, so the result is not converged either."]
    cure = "Give the run more time" if output.out_of_time else "Raise MAX_SCF or change the mixing"
    raise UnconvergedScfError(
        f"{problem}. {cure} and rerun it, or pass --allow-unconverged to go on regardless."
    )


def evaluations_by_step(runs: list[RunOutput], dumps: list[StepDump], *, moving: bool) -> list[Evaluation]:
    """Return the evaluation that wrote each dump: the last one of its step, or an empty one."""
    evaluations = [evaluation for run in (runs if moving else runs[-1:]) for evaluation in run.evaluations]
    last = evaluations[-1] if evaluations else Evaluation()
    if not moving:
        return [last]
    numbered = {evaluation.step: evaluation for evaluation in evaluations if evaluation.step is not None}
    tables = [evaluation for evaluation in evaluations if evaluation.images]
    if not numbered and len(tables) == len(dumps):
        # The output numbers no steps, but each dump printed its table.
        return tables
    return [last if dump.step is None else numbered.get(dump.step, Evaluation()) for dump in dumps]


def translations_of(dump: StepDump, evaluation: Evaluation, output: RunOutput | None) -> np.ndarray:
    """Return the cell of each image of a step, having checked that every image has its files."""
    example = min(dump.overlap.values())
    tables = list(evaluation.images.values())
    if dump.folded and tables:
        raise DumpError(
            f"{example}: is folded, but the last run dumped images. Keep each run in its own folder."
        )
    if dump.folded:
        return np.zeros((1, 3), int)
    if not tables:
        raise DumpError(
            f"{example}: the cell of each image is listed only in CP2K's output, under `CSR write|`, and "
            f"{output.path.name if output else 'the folder'} has no such list. Restore the output of this run."
        )
    expected = set(range(1, len(tables[0]) + 1))
    if len(np.unique(tables[0], axis=0)) < len(expected) or not np.array_equal(tables[0], tables[-1]):
        raise DumpError(f"{output and output.path}: its lists of images are corrupt. Restore the output.")
    for files in (dump.overlap, *dump.hamiltonians):
        if extra := set(files) - expected:
            raise DumpError(
                f"{files[min(extra)]}: is left from another run, for this one has {len(expected)} images. "
                "Keep each run in a folder of its own."
            )
        if missing := expected - set(files):
            name = files[min(files)].name.replace(f"_R_{min(files)}", f"_R_{min(missing)}")
            raise MissingDumpError(
                f"{example.with_name(name)}: is missing ({len(missing)} of {len(expected)} images are). Copy all "
                "the files of the dump, the empty ones too."
            )
    return tables[0]
