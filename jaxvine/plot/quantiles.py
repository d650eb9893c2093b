"""QQ plots of margins."""

import math

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from jaxvine.core.covariates import split_data
from jaxvine.data.frames import UserData
from jaxvine.data.matching import column_label
from jaxvine.data.options import require_level
from jaxvine.data.tables import read_table
from jaxvine.data.validation import local_rows
from jaxvine.fitting.unwrapping import Subject, model_of
from jaxvine.kernels.placement import placed
from jaxvine.margins.base import AbstractMargin
from jaxvine.plot.canvas import DATA, MODEL, PLAIN, sized_figure
from jaxvine.plot.subjects import Columns, chosen_columns, coded, shortened, variable_labels

_MOST_POINTS = 2000


@placed
def qq(
    model: Subject,
    data: UserData,
    *,
    columns: Columns = None,
    level: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Each column's sorted values against its margin's quantiles.

    The band is pointwise, from the distribution of the order statistics, and takes the margin as
    known. For a margin that depends on the past or on covariates, the panel shows the normal
    scores of each row's own cdf.

    Args:
        model: A joint distribution, one margin, or the result of fitting either.
        data: On the model's scale. Missing values are left out, column by column. With covariates,
            a tuple `(x, covariates)`.
        columns: Up to 64 names or positions; by default all.
        level: The probability of the band.
        figure: An empty figure to draw on. It is resized.

    Returns:
        The figure, with axes for each column.
    """
    require_level(level)
    found = model_of(model)
    if not found.margin_parts:
        raise TypeError(
            "model must be a JointDistribution or a margin, which have quantiles to compare; got "
            f"{found.family_label}."
        )
    if any(margin.required_covariates for margin in found.margin_parts):
        data, *covariates = split_data(found, data)
        found = found.at(*covariates)
    margins = found.margin_parts
    values, names = read_table(coded(data, found), "data", found.names)
    x = local_rows(values, "data")
    x = x[:, None] if x.ndim == 1 else x
    if x.shape[1:] != (len(margins),):
        raise ValueError(f"data must have shape (rows, {len(margins)}); got {values.shape}.")
    chosen = chosen_columns(columns, names, len(margins), 64)
    for column in chosen:
        if np.isnan(x[:, column]).all():
            raise ValueError(f"{column_label(names, column)} of data has no values.")
    with jax.enable_x64():
        curves = [_curves(margins[column], x[:, column], level) for column in chosen]

    across = math.ceil(math.sqrt(len(chosen)))
    down, labels = math.ceil(len(chosen) / across), variable_labels(names, len(margins))
    figure = sized_figure(figure, 2.7 * across + 0.6, 2.5 * down + 0.6)
    figure.set_layout_engine("constrained")
    for place, (column, curve) in enumerate(zip(chosen, curves, strict=True), 1):
        margin, ax = margins[column], figure.add_subplot(down, across, place)
        _draw(ax, curve)
        if levels := found.names and found.table_schema[column].levels:
            for axis in ax.xaxis, ax.yaxis:
                axis.set_ticks(range(len(levels)), [shortened(str(k), 9) for k in levels], **PLAIN)
        family = margin.family_label + (" scores" if _varies(margin) else "")
        ax.set_title(f"{shortened(labels[column], 16)}: {family}", size=9, **PLAIN)
    figure.supxlabel("quantile of the model", size=10)
    figure.supylabel("observed", size=10)
    return figure


def _varies(margin: AbstractMargin) -> bool:
    return margin.serial or bool(margin.batch_shape)


def _curves(margin: AbstractMargin, x: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """The observed order statistics, and the lower limit, median and upper limit of each."""
    is_gap = np.isnan(x) & (not margin.serial)
    observed = ndtri(np.asarray(margin.cdf(np.where(is_gap, 0, x)))) if _varies(margin) else x
    observed = observed[~is_gap]
    count = len(observed)
    # Of many rows, the tails keep every point and the centre is thinned.
    spaced = np.sin(np.linspace(0, np.pi / 2, _MOST_POINTS)) ** 2 * (count - 1)
    order = np.arange(count) if count <= _MOST_POINTS else np.unique(spaced.round().astype(int))
    # The k-th smallest of n uniforms is Beta(k, n + 1 - k).
    p = betaincinv(order + 1, count - order, [[(1 - level) / 2], [0.5], [(1 + level) / 2]])
    quantiles = ndtri(p) if _varies(margin) else np.asarray(margin.quantile(p))
    return np.sort(observed)[order], *quantiles


def _draw(ax: Axes, curves: tuple[np.ndarray, ...]) -> None:
    observed, lower, median, upper = curves
    ax.plot(median, median, color=MODEL, linewidth=1)
    ax.plot(median, observed, linestyle="", marker=".", markersize=3.5, color=DATA)
    # A heavy tail's band would otherwise squeeze the points into a line.
    ax.set_ylim(ax.get_ylim())
    ax.fill_between(median, lower, upper, color=MODEL, alpha=0.25, linewidth=0)
    ax.tick_params(labelsize=8)
    ax.locator_params(nbins=4)
