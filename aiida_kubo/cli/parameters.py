"""Parameter types that several commands share."""

import math
from typing import Any

import click


class _Numbers(click.ParamType):
    name = "X,Y,..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            # Text pasted from a paper has the typographic minus.
            numbers = tuple(float(word) for word in value.replace("−", "-").split(","))
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers with commas between them.", param, ctx)
        if not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} holds a number that is not finite.", param, ctx)
        return numbers


class _NumbersOrRange(_Numbers):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str) or ":" not in value:
            return super().convert(value, param, ctx)
        numbers = super().convert(value.replace(":", ","), param, ctx)
        if "," in value or len(numbers) != 3 or numbers[2] % 1 or not 2 <= numbers[2] <= 1e6:
            self.fail(
                f"{value!r} is not FIRST:LAST:COUNT with a whole COUNT from 2 to a million.", param, ctx
            )
        first, last, count = numbers
        return tuple(round(first + (last - first) * index / (count - 1), 12) for index in range(int(count)))


class _KGrid(click.ParamType):
    name = "N|auto"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip().lower()
        if text == "auto":
            return text
        if not text.isdecimal() or int(text) < 1:
            self.fail(f"{value!r} is neither a positive whole number nor 'auto'.", param, ctx)
        return int(text)


NUMBERS = _Numbers()
NUMBERS_OR_RANGE = _NumbersOrRange()
KGRID = _KGrid()
