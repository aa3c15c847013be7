"""The input and the output that belong to the dumps of a folder, found by what they hold."""

import re
from pathlib import Path

from aiida_kubo.errors import KuboError
from aiida_kubo.io.cp2k.dumps import is_dump
from aiida_kubo.io.cp2k.input import Section, force_eval, project_name, read_input
from aiida_kubo.io.cp2k.output import RunOutput, read_runs
from aiida_kubo.io.text import plain_name, read_start

_SEARCHED_CHARACTERS = 1 << 20
_OUTPUT = re.compile(r"PROGRAM STARTED AT|CP2K\| version string")
_INPUT = re.compile(r"^[ \t]*(&GLOBAL|&FORCE_EVAL|@INCLUDE)\b", re.IGNORECASE | re.MULTILINE)
_RESTART = re.compile(r"\.restart(\.bak-\d+)?$")
_OTHER_DATA = re.compile(r"\.(csr|cube|wfn|kp|dcd|ener|cell|Hessian|pdos|xyz)(\.bak-\d+)?$")


def list_files(folder: Path) -> list[Path]:
    """Return the files of a folder, without the hidden ones that editors and macOS leave."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and path.is_file())
    except OSError as error:
        raise KuboError(
            f"{folder}: cannot be listed ({error.strerror}). Give the folder of a CP2K run."
        ) from None


def classify(files: list[Path]) -> tuple[list[Path], list[Path]]:
    """Return the files that look like inputs, and those that look like outputs."""
    inputs, outputs = [], []
    for path in files:
        if is_dump(path) or _OTHER_DATA.search(plain_name(path)):
            continue
        start = read_start(path, _SEARCHED_CHARACTERS)
        if _OUTPUT.search(start):
            outputs.append(path)
        elif not start.startswith("#!") and "\0" not in start and _INPUT.search(start):
            inputs.append(path)
    return inputs, outputs


def find_runs(outputs: list[Path], prefix: str) -> list[RunOutput]:
    """Return the runs of the project that wrote the dumps, oldest first."""
    runs = [
        run for path in outputs for run in read_runs(path) if run.project is not None or not run.abort_message
    ]
    # CP2K prints 40 characters of the name, and FILENAME may add to it or replace it.
    named = [run for run in runs if run.project and (run.project == prefix[:40].strip())]
    named = named or [run for run in runs if run.project and prefix.startswith(f"{run.project}-")]
    if not named and len({run.project for run in runs}) > 1:
        return []
    # Two copies of one output start at the same time, and the more complete one counts.
    return sorted(named or runs, key=lambda run: (run.started, run.finished))


def find_input(folder: Path, candidates: list[Path], output: RunOutput | None, prefix: str) -> Section:
    """Return the input that the output names, or else the one that fits the dumps. It may be empty."""
    name = Path(output.input_name).name if output and output.input_name else None
    fitting, errors = [], []
    for path in sorted(candidates, key=lambda path: plain_name(path) != name):
        try:
            root = read_input(path)
        except KuboError as error:
            if plain_name(path) == name:
                raise
            errors.append(error)
            continue
        project = project_name(root)
        if root["FORCE_EVAL"] and (project == prefix or (output and output.project == project[:40].strip())):
            if plain_name(path) == name:
                return root
            fitting.append((path, root))
        elif sets_file_name(root) and not output:
            fitting.append((path, root))
    if not fitting and errors:
        raise errors[0]
    return _best(folder, fitting)


def sets_file_name(root: Section) -> bool:
    """Say whether the input gives the dumps other names than the project's."""
    printed = force_eval(root)["DFT/PRINT"]
    return any(printed[name].keyword("FILENAME") for name in ("KS_CSR_WRITE", "S_CSR_WRITE"))


def _best(folder: Path, fitting: list[tuple[Path, Section]]) -> Section:
    """Prefer an input that dumps, then one that a user wrote, then the latest restart file."""

    def rank(path: Path, root: Section) -> tuple[bool, bool, bool, bool]:
        restart = _RESTART.search(plain_name(path))
        backup = bool(restart and restart[1]) or path.name.endswith(("~", ".bak", ".orig", ".old"))
        return not force_eval(root)["DFT/PRINT/KS_CSR_WRITE"], backup, bool(restart), not root["GLOBAL"]

    if not fitting:
        return Section()
    top = min(rank(*pair) for pair in fitting)
    best = [(path, root) for path, root in fitting if rank(path, root) == top]
    if len({repr(_words(force_eval(root))) for _, root in best}) > 1:
        raise KuboError(
            f"{folder}: both {best[0][0].name} and {best[1][0].name} could be the input of the dumps, and the "
            "output names neither. Move the other one away."
        )
    return best[0][1]


def _words(section: Section) -> list[object]:
    return [section.parameter, *(line.words for line in section.lines), *map(_words, section.children)]
