"""Incomplete rows that are kept: which rows an edge has, and what no method can do without."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from jaxvine.data.matching import Names, column_label

Gaps = Literal["raise", "drop", "pairwise", "impute"]
"""The values of `missing` for the functions that can use incomplete rows."""

KEPT = ("pairwise", "impute")

FEWEST_ROWS = 10
"""An edge that gaps leave with fewer rows is not estimated."""


def rows_with(gaps: np.ndarray, variables: Iterable[int]) -> np.ndarray:
    """Which rows have all these variables; `gaps` has shape `(rows, dim)`."""
    return ~np.any(gaps[:, list(variables)], axis=1)


def require_values(gaps: np.ndarray, names: Names, argument: str) -> None:
    """Raise if a column is empty, or all but."""
    counts = np.sum(~gaps, 0)
    if len(gaps) > 1 and counts.min() < 2:
        found = "has only one value" if counts.min() else "is empty: all its values are missing"
        raise ValueError(
            f"{column_label(names, int(counts.argmin()))} of {argument} {found}. Leave it out."
        )


def require_seen_together(
    gaps: np.ndarray | None, names: Names, pairs: Iterable[tuple[int, int]] | None = None
) -> None:
    """Raise if no row has both variables of one of the `pairs`, which are by default all."""
    if gaps is None:
        return
    present = 1.0 * ~gaps
    is_unseen = present.T @ present == 0
    for first, second in np.argwhere(is_unseen).tolist() if pairs is None else pairs:
        if is_unseen[first, second]:
            raise ValueError(
                f"{column_label(names, first)} and {column_label(names, second)} are never "
                "observed together, so the data say nothing of their dependence. Leave one out, "
                "or give a truncated vine in which no edge joins them."
            )
