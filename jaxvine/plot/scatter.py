"""A scatter plot of every pair of columns."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.special import ndtri

from jaxvine.data.frames import UserData
from jaxvine.data.tables import Table
from jaxvine.data.ties import HEAVY_TIES, tied_share
from jaxvine.data.validation import Missing
from jaxvine.fitting.unwrapping import Subject, model_of
from jaxvine.kernels.placement import placed
from jaxvine.measures.empirical import ranked
from jaxvine.measures.pairwise import kendall_tau
from jaxvine.measures.simulation import draws_of
from jaxvine.plot.canvas import DATA, MODEL, PLAIN, axes_at, sized_figure
from jaxvine.plot.subjects import (
    Columns,
    Scale,
    chosen_columns,
    coded,
    model_columns,
    require_scale,
    shortened,
    variable_labels,
)

_MOST_POINTS = 3000
_DRAWS = 20_000
_DOTS: dict[str, Any] = {"alpha": 0.45, "markeredgewidth": 0, "rasterized": True}


@placed
def pairs(
    data: UserData,
    *,
    model: Subject | None = None,
    columns: Columns = None,
    scale: Scale = "normal",
    seed: int = 0,
    missing: Missing = "raise",
    figure: Figure | None = None,
) -> Figure:
    """The ranks of each pair of columns below the diagonal, and their Kendall's tau above it.

    Of more than 3,000 rows, a random 3,000 are drawn; tau comes from all.

    Args:
        data: One row per observation, on any scale.
        model: A model or result. As many draws from its copula are shown in orange, with its
            taus, which come from 20,000 draws.
        columns: Up to 20 names or positions; by default all.
        scale: Whether to show ranks as `"normal"` scores or on the `"uniform"` scale.
        seed: For the draws.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        figure: An empty figure to draw on. It is resized.

    Returns:
        The figure, with axes for each panel below the diagonal.
    """
    require_scale(scale)
    data = coded(data, model)
    sample = ranked(data, missing=missing)
    dim = sample.values.shape[1]
    chosen = chosen_columns(columns, sample.names, dim, 20)
    rows = np.random.default_rng(seed).permutation(sample.count)
    layers = {"data": (sample.values[:, chosen][rows], DATA)}
    if model is not None:
        places = model_columns(model_of(model), sample, chosen)
        draws = draws_of(jax.random.key(seed), model, _DRAWS)[:, places]
        for drawn, seen in zip(draws.T, sample.values.T[chosen], strict=True):
            if tied_share(seen) > HEAVY_TIES:  # the draws get the data's steps
                drawn[:] = np.quantile(seen, drawn, method="inverted_cdf")
        layers["model"] = draws, MODEL
    taus = [kendall_tau(u) for u, _ in layers.values()]
    names, count = variable_labels(sample.names, dim), len(chosen)
    cell, shown = float(np.clip(8 / count, 0.85, 2.2)), min(sample.count, _MOST_POINTS)
    limits, ticks = ((-4, 4), (-2, 0, 2)) if scale == "normal" else ((0, 1), (0.25, 0.75))

    figure = sized_figure(figure, count * cell + 0.55, count * cell + 0.75)
    size = figure.get_size_inches()
    for row, column in np.ndindex(count, count):
        left, top = 0.45 + column * cell, 0.4 + row * cell
        if row > column:
            ax = axes_at(figure, left + 0.03, top + 0.03, cell - 0.06, cell - 0.06)
            for u, colour in reversed(layers.values()):
                xy = u[:shown, [column, row]].T
                xy = ndtri(xy) if scale == "normal" else xy
                ax.plot(*xy, ".", color=colour, markersize=1 + 1.5 * cell, **_DOTS)
            ax.set(xlim=limits, xticks=ticks if row == count - 1 else [])
            ax.set(ylim=limits, yticks=[] if column else ticks)
            ax.tick_params(labelsize=7, length=2)
            continue
        texts = [(shortened(names[chosen[row]], int(11 * cell)), "black", 10.0)]
        if row == column and isinstance(data, Table):  # the levels, as they run up the axis
            levels = data.levels.get(names[chosen[row]], ())
            listed = [shortened(str(level), int(15 * cell)) for level in levels[::-1]]
            listed = listed if len(listed) < 5 else [listed[0], "...", listed[-1]]
            texts += [(text, "dimgray", 7) for text in listed]
        if row < column:
            corner, side = np.array([left + 0.03, size[1] - top - cell + 0.03]), cell - 0.06
            figure.add_artist(Rectangle(tuple(corner / size), *(side / size), color="#f4f4f4"))
            texts = [
                (
                    f"{tau[row, column]:z.2f}",
                    colour,
                    8 + 3 * cell * (0.3 + abs(tau.item(row, column))),
                )
                for tau, (_, colour) in zip(taus, layers.values(), strict=True)
            ]
        for line, (text, colour, points) in enumerate(texts):
            y = -top - cell / 2 - (0.25 if row < column else 0.16) * (line - (len(texts) - 1) / 2)
            _write(figure, left + cell / 2, y, text, color=colour, size=points, ha="center")
    for place, (label, (_, colour)) in enumerate(layers.items()):
        _write(figure, 0.5 + 0.9 * place, -0.2, f"● {label}", color=colour, size=10)
    if count > 1:
        _write(figure, size[0] - 0.15, -0.2, "Kendall's τ", size=10, ha="right")
    return figure


def _write(figure: Figure, x: float, y: float, text: str, **style: Any) -> None:
    width, height = figure.get_size_inches()
    figure.text(x / width, 1 + y / height, text, va="center", **style, **PLAIN)
