"""CP2K's input preprocessor: @SET, @IF, @INCLUDE and variables."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from aiida_kubo.errors import KuboError
from aiida_kubo.io.text import MAX_LINE, MAX_TEXT, read_text, with_compression

MAX_INCLUDES = 1000
MAX_DEPTH = 32
MAX_LINES = 500_000

_VARIABLE = re.compile(r"\$\{(\w+)(?:-([^}]*))?\}|\$(\w+)")
_DIRECTIVE = re.compile(r"\s*@(\w+)\s*(.*)")
_CODE = re.compile(r"""(?:[^#!"']+|"[^"]*"|'[^']*'|["'])*+""")


def locate(folder: Path, name: str) -> Path | None:
    """Find a file that an input names. A run that has been moved may have it beside the input."""
    return with_compression(folder / name) or with_compression(folder / PureWindowsPath(name).name)


def preprocess(path: Path, folder: Path) -> Iterator[tuple[str, str]]:
    """Yield the place ("file, line n") and the text of each line that CP2K's parser would see."""
    return _Preprocessor(folder).lines((path,))


@dataclass
class _Preprocessor:
    folder: Path
    variables: dict[str, str] = field(default_factory=dict)
    includes: int = 0
    characters: int = 0
    line_count: int = 0

    def lines(self, stack: tuple[Path, ...]) -> Iterator[tuple[str, str]]:
        text, name, skipping = read_text(stack[-1]), str(stack[-1]), False
        self.line_count += text.count("\n")
        self._count(len(text), name)
        for number, raw in enumerate(text.split("\n"), 1):
            if skipping:
                skipping = not raw.lstrip().upper().startswith("@ENDIF")
                continue
            place = f"{name}, line {number}"
            line = self._expand(_CODE.findall(raw)[0].strip("\ufeff\x1a \t"), place)
            if not (directive := _DIRECTIVE.match(line)):
                yield place, line
                continue
            word, argument = directive[1].upper(), directive[2].strip()
            if word == "SET":
                variable, value = [*argument.split(maxsplit=1), "", ""][:2]
                self.variables[variable] = value
            elif word == "IF":
                skipping = not _holds(argument)
            elif word == "INCLUDE":
                yield from self.lines((*stack, self._included(argument.strip("\"'"), stack, place)))
        if skipping:
            raise KuboError(f"{name}: an @IF has no @ENDIF. Restore the input that CP2K ran.")

    def _expand(self, line: str, place: str) -> str:
        def value(match: re.Match[str]) -> str:
            name = match[1] or match[3]
            if (found := self.variables.get(name, match[2])) is None:
                raise KuboError(f"{place}: the variable {name} is not set. Add `@SET {name} value` above it.")
            self._count(len(found), place)
            return found

        line = _VARIABLE.sub(value, line)
        if len(line) > MAX_LINE:
            raise KuboError(f"{place}: is over {MAX_LINE} characters long. Restore the input that CP2K ran.")
        return line

    def _count(self, characters: int, place: str) -> None:
        self.characters += characters
        if self.characters > MAX_TEXT or self.line_count > MAX_LINES:
            raise KuboError(
                f"{place}: the input grows beyond {MAX_TEXT >> 20} MB or {MAX_LINES} lines. "
                "Check its @ directives."
            )

    def _included(self, name: str, stack: tuple[Path, ...], place: str) -> Path:
        if not (path := locate(self.folder, name)):
            raise KuboError(f"{place}: the included file {name} is missing. Copy it into {self.folder}.")
        if any(path.samefile(parent) for parent in stack):
            cycle = " → ".join(parent.name for parent in (*stack, path))
            raise KuboError(f"{place}: @INCLUDE forms a cycle, {cycle}. Remove one of these includes.")
        self.includes += 1
        if self.includes > MAX_INCLUDES or len(stack) > MAX_DEPTH:
            raise KuboError(
                f"{place}: more than {MAX_INCLUDES} @INCLUDEs, or more than {MAX_DEPTH} inside each other. "
                "Join some of the files."
            )
        return path


def _holds(condition: str) -> bool:
    for operator, equal in (("==", True), ("/=", False)):
        if operator in condition:
            left, right = condition.split(operator, 1)
            return (left.split("(")[-1].strip() == right.split(")")[0].strip()) == equal
    return condition not in ("", "0")
