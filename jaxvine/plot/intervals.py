"""Estimates and posteriors, with their intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from jaxvine.data.options import require_level
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.fitting.unwrapping import Fitted
from jaxvine.kernels.placement import placed
from jaxvine.plot.canvas import DATA, MODEL, PLAIN, sized_figure
from jaxvine.plot.subjects import shortened

_COLOURS = (DATA, MODEL, "#2a9468", "#a1499b", "#555555")
_MOST_ROWS = 400


@placed
def estimates(
    source: Fitted | Mapping[Any, Fitted],
    *,
    parameters: str | Sequence[str] | None = None,
    level: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Each parameter with its interval, in one panel for each kind, such as `rho` or `df`.

    A fit shows its estimates and default confidence intervals, and a posterior its medians and
    central credible intervals. An open circle is an estimate without an interval, such as one
    on a bound. An arrow is an interval that runs out of the panel.

    Args:
        source: A `FitResult` or a posterior, or a dict of up to five by name, to compare them.
        parameters: Names, such as `["df"]` or `["rho[USD,JPY]"]`; by default all.
        level: The probability of the intervals.
        figure: An empty figure to draw on. It is resized.

    Returns:
        The figure, with axes for each kind of parameter.
    """
    require_level(level)
    sources = source if isinstance(source, Mapping) else {"": source}
    if not 0 < len(sources) <= len(_COLOURS):
        raise ValueError(f"source must hold 1 to {len(_COLOURS)} results; got {len(sources)}.")
    tables = [_intervals(item, level) for item in sources.values()]
    panels = _panels([name for table in tables for name in table], parameters)
    heights = [len(names) * (0.12 + 0.09 * len(tables)) + 0.15 for names in panels.values()]
    figure = sized_figure(figure, 6.5, sum(heights) + 0.55 * len(panels) + 0.5)
    if not panels:
        figure.text(0.5, 0.5, "The model has no parameters.", ha="center")
        return figure
    figure.set_layout_engine("constrained", hspace=0)
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for ax, (kind, names) in zip(axes, panels.items(), strict=True):
        _draw(ax, kind, names, tables)
    if isinstance(source, Mapping):
        marks = [Line2D([], [], color=colour, marker="o") for colour in _COLOURS[: len(tables)]]
        legend = figure.legend(marks, "." * len(marks), loc="outside upper center", ncols=3)
        for text, name in zip(legend.get_texts(), sources, strict=True):
            text.set(text=shortened(str(name), 24), **PLAIN)
    return figure


def _intervals(source: Any, level: float) -> dict[str, np.ndarray]:
    """For each parameter its estimate, and the lower and the upper limit of its interval."""
    if isinstance(source, FitResult):
        names, centre = source.model.parameter_names, inference_of(source).estimates
        columns = np.c_[centre, source.confidence_intervals(level)]
    elif hasattr(source, "credible_intervals"):
        names, centre = source.parameter_names, np.median(source.parameters, (0, 1))
        columns = np.c_[centre, source.credible_intervals(level=level)]
    else:
        raise TypeError(f"source must be a FitResult or a posterior; got {type(source).__name__}.")
    return dict(zip(names, columns, strict=True))


def _panels(names: list[str], parameters: str | Sequence[str] | None) -> dict[str, list[str]]:
    kinds = {name: name.partition("[")[0] for name in names}
    if parameters is not None:
        wanted = {parameters} if isinstance(parameters, str) else set(parameters)
        if unknown := sorted(wanted - set(kinds) - set(kinds.values())):
            raise ValueError(f"parameters has {unknown[0]!r}, which is not in the parameter_names.")
        kinds = {name: kind for name, kind in kinds.items() if wanted & {name, kind}}
    if len(kinds) > _MOST_ROWS:
        raise ValueError(f"Choose at most {_MOST_ROWS} with `parameters`; got {len(kinds)}.")
    return {kind: [name for name in kinds if kinds[name] == kind] for kind in kinds.values()}


def _draw(ax: Axes, kind: str, names: list[str], tables: list[dict[str, np.ndarray]]) -> None:
    values = np.array([[table.get(name, [np.nan] * 3) for name in names] for table in tables])
    if kind == "df":
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter("{x:g}")
    seen = values[np.isfinite(values) & ((values > 0) | (kind != "df"))]
    ax.update_datalim(np.c_[seen, np.zeros(len(seen))] if len(seen) else [[1, 0]])
    ax.autoscale_view()
    left, right = ax.get_xlim()
    if kind == "df" and right < 3 * left:
        left, right = left / 1.6, right * 1.6
    for index, (centre, lower, upper) in enumerate(values.transpose(0, 2, 1)):
        y = np.arange(len(names)) + 0.7 * ((index + 0.5) / len(tables) - 0.5)
        style: dict[str, Any] = {"color": _COLOURS[index], "linestyle": "", "markersize": 4}
        ax.hlines(y, np.maximum(lower, left), np.minimum(upper, right), color=_COLOURS[index])
        spread = upper > lower
        ax.plot(centre[spread], y[spread], marker="o", **style)
        ax.plot(centre[~spread], y[~spread], marker="o", fillstyle="none", **style)
        for end, beyond, arrow in ((left, lower < left, "<"), (right, upper > right, ">")):
            if beyond.any():
                ax.plot([end] * beyond.sum(), y[beyond], marker=arrow, clip_on=False, **style)
    labels = [shortened(name.partition("[")[2][:-1] or name, 36) for name in names]
    ax.set_yticks(range(len(names)), labels, size=8, **PLAIN)
    ax.set(xlim=(left, right), ylim=(len(names) - 0.4, -0.6), axisbelow=True)
    ax.set_xlabel(kind, **PLAIN)
    ax.grid(color="#e6e6e6")
