"""Labels in a file, which are text however they look, and the levels of a model that they mean."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from jaxvine.cli.cells import Cell, any_number, is_missing, to_text
from jaxvine.data.labels import Label, canonical, sorted_levels

_WORDS = {"none", "nil", "nd"}
"""Among numbers these are gaps, but among labels they are labels."""


def spelling(label: Cell | Label) -> str:
    """What all ways of writing a label or a name in a file share."""
    text = to_text(label) if isinstance(label, str | float) else str(label)
    return str(canonical(text.strip()))


def label_cells(cells: Iterable[Cell]) -> list[Cell]:
    """The different cells of a column of labels that are no gaps."""
    own = dict.fromkeys(cells)
    words = _WORDS | ({"-"} if "+" in own else set())
    return [cell for cell in own if not is_missing(cell) or str(cell).lower() in words]


def as_labels(texts: Sequence[str]) -> list[Label]:
    """Booleans or integers, if all are plainly such; otherwise text, so that 01067 keeps its 0."""
    if all(text.lower() in ("true", "false") for text in texts):
        return [text.lower() == "true" for text in texts]
    are_digits = all(len(text) < 30 and text.removeprefix("-").isdecimal() for text in texts)
    are_integers = are_digits and all(str(int(text)) == text for text in texts)
    return list(map(int, texts) if are_integers else texts)


def levels_of(cells: Iterable[Cell]) -> list[Label]:
    """Those of a column of labels."""
    return list(sorted_levels(as_labels(list(map(spelling, label_cells(cells))))))


def level_finder(levels: Sequence[Label]) -> Callable[[Cell], int | None]:
    """From a cell to the code of the one level that has its spelling, its letters or its value."""

    def keys(label: Cell | Label) -> tuple[object, ...]:
        text = spelling(label)
        value = float(label) if isinstance(label, bool) else any_number(text)
        return ("spelling", text), ("letters", text.casefold()), ("value", value)

    codes = defaultdict[object, list[int]](list)
    for code, level in enumerate(levels):
        for key in keys(level):
            codes[key].append(code)
    codes.pop(("value", None), None)
    return lambda cell: next((codes[key][0] for key in keys(cell) if len(codes[key]) == 1), None)
