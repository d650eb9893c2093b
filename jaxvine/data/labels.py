"""The labels in a column: their plain form, and when two spellings are the same label."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

Label = bool | int | float | str

UNKNOWN = -1.0
"""The code of a label that a model does not know."""

_INTERVAL = re.compile(r"[(\[]\S+, \S+[)\]]")
_MOST_LABELS = 20
"""Beyond this many, labels that mostly occur once are taken for names or dates."""


def is_gap(label: object) -> bool:
    """Whether an entry is `None`, NaN or pandas' `NA`."""
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def plain_label(label: object) -> Label:
    """A label that a file can hold: a number or Boolean as it is, and anything else as text."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, Label) and type(label) in Label.__args__ else str(label)


def canonical(label: Label) -> Label:
    """What all spellings of a label share.

    Unicode has two ways to write an accent, and pandas turns the interval `(0, 30]` into
    `(0.0, 30.0]` once its column has a gap.
    """
    if not isinstance(label, str):
        return label
    if _INTERVAL.fullmatch(label):
        return re.sub(r"\.0(?=[,)\]])", "", label)
    return unicodedata.normalize("NFC", label)


def distinct(labels: Iterable[object]) -> tuple[Label, ...]:
    """Each label once, in the order of appearance; of several spellings, the canonical one."""
    found: dict[Label, Label] = {}
    for label in dict.fromkeys(plain_label(label) for label in labels if not is_gap(label)):
        if (key := canonical(label)) not in found or key == label:
            found[key] = label
    return tuple(found.values())


def sorted_levels(labels: Iterable[object]) -> tuple[Label, ...]:
    """The distinct labels; numbers come before text."""
    return tuple(sorted(distinct(labels), key=lambda label: (isinstance(label, str), label)))


def are_identifiers(labels: int, rows: int) -> bool:
    """Whether so many different labels in so many rows are names or free text, not levels."""
    return labels > max(_MOST_LABELS, rows / 2)
