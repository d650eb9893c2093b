"""How long work tells users about its progress and its doubts."""

import inspect
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_PACKAGE = str(Path(__file__).parent) + os.sep
_METHOD_CALLS = str(Path("equinox", "_module"))


class FitWarning(UserWarning):
    """A result exists, but should not be trusted without a look."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or _METHOD_CALLS in frame.f_code.co_filename
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


def progress_bar(label: str, total: int | None, unit: str, show: bool | None) -> "tqdm":
    """A tqdm bar. By default it appears on a terminal only, once work has taken a second."""
    from tqdm import tqdm

    disable = None if show is None else not show
    delay = 0 if show else 1
    return tqdm(desc=label, total=total, unit=unit, disable=disable, delay=delay, leave=False)


def show_step(bar: "tqdm", loglik: float) -> None:
    """Advance the progress bar of a likelihood's maximisation."""
    bar.set_postfix_str(f"log-likelihood {loglik:.3f}", refresh=False)
    bar.update()
