"""Rows in runs of one length, so that no number of rows compiles anything new."""

from typing import Literal

import numpy as np


def runs(
    rows: np.ndarray, length: int, padding: Literal["edge", "constant"] = "edge"
) -> list[np.ndarray]:
    """Cut along the first axis. The last run is filled up with its last row, or with zeros."""
    widths = [(0, -len(rows) % length)] + [(0, 0)] * (rows.ndim - 1)
    parts = [rows[start : start + length] for start in range(0, len(rows), length)]
    return parts[:-1] + [np.pad(last, widths, padding) for last in parts[-1:]]
