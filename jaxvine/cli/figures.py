"""The `--plots` option."""

import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path

from jaxvine.cli.console import tell
from jaxvine.data.tables import Table
from jaxvine.files.atomic import replacing, require_writable
from jaxvine.fitting.unwrapping import vine_of
from jaxvine.model import AbstractModel

_MOST_PANELS = 15
"""The number of variables beyond which a panel for each, or for each pair, is illegible."""


def prepare(folder: str) -> None:
    """Fail now if the plots could not be made later."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plots needs matplotlib: pip install 'jaxvine[plot]'.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    require_writable(Path(folder, "trees.png"))


def draw(folder: str, model: AbstractModel, data: Table | None = None) -> None:
    """Write a vine's trees and contours and, given the data, how well the model fits them."""
    from matplotlib.figure import Figure

    from jaxvine import plot

    vine = vine_of(model)
    plots: dict[str, Callable[..., Figure]] = {}
    if vine.edges:
        plots["trees"] = partial(plot.trees, vine)
    if vine.edges and vine.dim <= _MOST_PANELS:
        plots["contours"] = partial(plot.contour_matrix, vine)
    if data is not None:
        columns = list(data.columns[:_MOST_PANELS])
        plots["pairs"] = partial(plot.pairs, data, model=model, columns=columns)
        plots["margins"] = partial(plot.qq, model, data, columns=columns)
    for name, make in plots.items():
        # A figure made without pyplot needs no display.
        figure = make(figure=Figure())
        with replacing(Path(folder, f"{name}.png")) as stream:
            figure.savefig(stream, format="png", dpi=120)
    files = ", ".join(f"{name}.png" for name in plots) or "nothing, as the model has no trees,"
    partly = data is not None and vine.dim > _MOST_PANELS
    extent = f" Panels show the first {_MOST_PANELS} variables." if partly else ""
    tell("note", f"Drew {files} in {folder}.{extent}")
