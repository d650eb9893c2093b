"""One column of a file as numbers, or as labels, which are text however they look."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from jaxvine.cli.cells import Cell, any_number, is_missing, is_number, is_text, spelling, to_number
from jaxvine.data.labels import UNKNOWN, Label

_WORDS = {"none", "nil", "nd"}
"""Among numbers these are gaps, but among labels they are labels."""


class TextColumn:
    """A name, which may be empty, and the cells below it."""

    def __init__(self, name: str, cells: list[Cell]) -> None:
        self.name, self.cells = name, cells
        self.present = [cell for cell in cells if not is_missing(cell)]

    @cached_property
    def numbers(self) -> list[float]:
        """The values of the cells that are numbers, with either decimal mark."""
        return [x for cell in self.present if (x := any_number(cell)) is not None]

    @cached_property
    def labels(self) -> list[Cell]:
        """The different cells that are no gaps, if the column is read as labels."""
        own = dict.fromkeys(self.cells)
        words = _WORDS | ({"-"} if "+" in own else set())
        return [cell for cell in own if not is_missing(cell) or str(cell).lower() in words]

    def holds_labels(self) -> bool:
        """Whether it holds text or codes. A typo among numbers must not make it so."""
        own, present = self.labels, len(self.present)
        if not (words := set(filter(is_text, own))):
            is_padded = any(isinstance(x, str) and re.fullmatch("0[0-9]+", x) for x in own)
            return is_padded and all(str(cell).isdecimal() for cell in self.present)
        worded, numbers = sum(cell in words for cell in self.cells), sum(map(is_number, own))
        if not all(x.is_integer() for x in self.numbers) and numbers > max(10, len(words)):
            return False
        are_few = len(own) <= min(20, present / 2)
        return 2 * worded > present or (are_few and worded > 1) or len(words) > 20

    def codes(self, levels: Sequence[Label], notes: list[str]) -> np.ndarray:
        """Each cell's position among the `levels`, and NaN for a gap."""
        find, name = level_finder(levels), repr(self.name)
        labels, codes = set(self.labels), dict[Cell, float]()
        for cell in dict.fromkeys(self.cells):
            code = None if cell == "" else find(cell)
            codes[cell] = code if code is not None else UNKNOWN if cell in labels else np.nan
            if np.isnan(codes[cell]) and cell != "":
                notes.append(f"In column {name}, {cell!r} was read as a gap and not as a label.")
        words = [label for label in levels if isinstance(label, str) and not is_number(label)]
        if 0 < 2 * len(words) < len(levels):
            notes.append(
                f"Column {name} was read as labels, since it has {words[0]!r}; if that means "
                "missing, give it to --na."
            )
        first: dict[str, str] = {}
        for word in words:
            letters = unicodedata.normalize("NFKC", word).casefold().strip(".")
            if (other := first.setdefault(letters, word)) != word:
                notes.append(f"Column {name} has both {other!r} and {word!r}, as different levels.")
        return np.array([codes[cell] for cell in self.cells])

    def values(self, mark: str, lines: Sequence[int]) -> np.ndarray:
        """Each cell's number with this decimal `mark`, and NaN for a gap."""
        values = np.array([to_number(cell, mark) for cell in self.cells], np.float64)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if is_missing(cell := self.cells[row]):
                continue
            if np.isinf(values[row]) or str(cell).lstrip("+-").lower() in ("inf", "infinity"):
                problem = "which is not finite"
            elif is_number(cell):
                problem = f"but the decimal mark of the other numbers is {mark!r}"
            else:
                problem = "which is not a number; if it means missing, give it to --na"
            place = f"line {lines[row]}, column {self.name!r}"
            raise ValueError(f"{place} has {str(cell)[:40]!r}, {problem}.")
        return values


def as_labels(cells: Sequence[Cell]) -> list[Label]:
    """Booleans or integers, if all are plainly such; otherwise text, so that 01067 keeps its 0."""
    texts = list(map(spelling, cells))
    if all(text.lower() in ("true", "false") for text in texts):
        return [text.lower() == "true" for text in texts]
    are_digits = all(len(text) < 30 and text.removeprefix("-").isdecimal() for text in texts)
    are_integers = are_digits and all(str(int(text)) == text for text in texts)
    return list(map(int, texts) if are_integers else texts)


def level_finder(levels: Sequence[Label]) -> Callable[[Cell], int | None]:
    """From a cell to the code of the one level that has its spelling, its letters or its value."""

    def keys(label: Label) -> tuple[object, ...]:
        text = spelling(label)
        value = float(label) if isinstance(label, bool) else any_number(text)
        return ("spelling", text), ("letters", text.casefold()), ("value", value)

    codes = defaultdict[object, list[int]](list)
    for code, level in enumerate(levels):
        for key in keys(level):
            codes[key].append(code)
    codes.pop(("value", None), None)
    return lambda cell: next((codes[key][0] for key in keys(cell) if len(codes[key]) == 1), None)
