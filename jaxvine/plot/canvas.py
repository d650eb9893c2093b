"""Where plots are drawn, and in which colours."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

DATA, MODEL, GUIDE = "#1f5f99", "#d9730d", "#8a8a8a"
"""Blue and orange stay apart under the common kinds of colour blindness."""

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For text with users' names, in which a dollar sign or an underscore means itself."""


def sized_figure(figure: Figure | None, width: float, height: float) -> Figure:
    """The user's empty figure, or a new one of pyplot's, at this size in inches."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    elif not isinstance(figure, Figure) or figure.axes:
        raise ValueError(f"figure must be an empty matplotlib Figure; got {figure!r}.")
    figure.set_size_inches(width, height)
    return figure


def single_axes(ax: Axes | None, width: float = 4.6, height: float = 4.2) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        figure = sized_figure(None, width, height)
        figure.set_layout_engine("constrained")
        return figure.add_subplot()
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def axes_at(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """New axes, placed in inches from the top left; a layout engine takes seconds for many."""
    figure.set_layout_engine("none")
    across, down = figure.get_size_inches()
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down)
    )
