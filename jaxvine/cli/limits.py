"""The sizes beyond which the command line refuses at once, instead of running out of memory."""

MAX_BYTES = 200 * 10**6
"""Of a data file."""
MAX_UNPACKED_BYTES = 1000 * 10**6
"""Of the contents of a workbook, which is a zip archive."""
MAX_CELLS = 25 * 10**6
"""Of a table, whatever they hold."""
MAX_VARIABLES = 1000
"""Of a fit."""
MAX_MODEL_BYTES = 2000 * 10**6
"""Of a model file."""
MAX_DRAWS = 10**9
"""Of a sample, counted as rows times variables."""


def require_bytes(size: int, limit: int, excess: str) -> None:
    """Raise if `size` is above the `limit`; the message starts with `excess`."""
    if size > limit:
        raise ValueError(f"{excess} than the limit of {limit // 10**6} MB.")


def require_cells(count: int) -> None:
    """Raise if a file has too many cells."""
    if count > MAX_CELLS:
        raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells.")


def require_variables(count: int) -> None:
    """Raise if a table has too many variables."""
    if count > MAX_VARIABLES:
        raise ValueError(
            f"it has more than the limit of {MAX_VARIABLES} variables; choose some with --columns."
        )


def require_draws(count: int, what: str) -> None:
    """Raise if `what` would take too many random numbers."""
    if count > MAX_DRAWS:
        raise ValueError(f"{what} are more than the limit of {MAX_DRAWS:,} numbers.")
