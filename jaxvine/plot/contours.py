"""Contours of the densities of pair copulas."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy.special import logit, ndtri

from jaxvine.data.frames import UserData
from jaxvine.data.validation import Missing
from jaxvine.engine.expansion import forward
from jaxvine.fitting.unwrapping import Subject, copula_of, model_of, vine_of
from jaxvine.kernels.placement import placed
from jaxvine.measures.empirical import ranked
from jaxvine.model import AbstractModel
from jaxvine.models.vine.copulas import as_vine
from jaxvine.numerics.masses import logits_of_scores
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.independence import Independence
from jaxvine.pairs.tau_gradient import taus_of
from jaxvine.plot.canvas import GUIDE, PLAIN, axes_at, single_axes, sized_figure
from jaxvine.plot.subjects import (
    Scale,
    chosen_levels,
    coded,
    pair_label,
    require_scale,
    shortened,
    variable_labels,
)

_HEIGHTS = {
    "normal": (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3),
    "uniform": (0.2, 0.5, 0.8, 1.2, 1.5, 2, 3, 5, 10),
}
_LIMITS = {"normal": (-3.0, 3.0), "uniform": (0.0, 1.0)}
_MOST_PANELS = 450
_LEGEND: dict[str, Any] = {
    "title": "density",
    "title_fontsize": "small",
    "loc": "center left",
    "bbox_to_anchor": (1, 0.5),
    "fontsize": "small",
    "handlelength": 1,
    "frameon": False,
}


@placed
def contour(
    pair: Subject,
    *,
    data: UserData = None,
    scale: Scale = "normal",
    missing: Missing = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The contours of a pair copula's density, with its first argument across.

    Args:
        pair: A pair copula, or any model or result of two variables.
        data: Two columns on any scale, whose ranks are drawn underneath.
        scale: `"normal"` gives the copula standard normal margins, which shows its tails:
            `c(Phi(z1), Phi(z2)) phi(z1) phi(z2)`. `"uniform"` shows `c` itself.
        missing: `"drop"` leaves out incomplete rows of `data`, which are otherwise an error.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes that were drawn on.
    """
    require_scale(scale)
    model, variables = copula_of(pair), model_of(pair).names
    if model.dim != 2:
        raise ValueError(f"pair must have 2 variables; got {model.dim}. See contour_matrix.")
    if model.serial or model.required_covariates or not model.is_copula:
        raise TypeError(
            f"A {model.family_label} has no one copula density to draw. Pass its forecast(u) if it "
            "is a series, its at(x) if it has covariates, or one of its components if it is a "
            "Mixture on the scale of the data; plot.pairs shows draws from any model."
        )
    sample = None if data is None else ranked(coded(data), dim=2, names=variables, missing=missing)
    order, caption = [0, 1], model.family_label
    if model.estimator_name == "vine":
        only = model.pairs[0][0] if model.edges else Independence()
        order = list(model.edges[0].conditioned) if model.edges else order
        model, caption = as_vine(only), _caption(only)
    ax = single_axes(ax, 5.4)
    if sample is not None:
        x, y = (ndtri(sample.values) if scale == "normal" else sample.values).T[order]
        ax.scatter(x, y, s=4, color=GUIDE, alpha=0.4, linewidths=0, rasterized=True)
    # Labels on the lines themselves would collide in a corner with tail dependence.
    handles = _draw(ax, model, scale, 128).legend_elements()[0]
    ax.legend(handles[::-1], [f"{height:g}" for height in _HEIGHTS[scale][::-1]], **_LEGEND)
    letter = "z" if scale == "normal" else "u"
    names = variables or (sample and sample.names) or (f"{letter}1", f"{letter}2")
    ax.set_xlabel(names[order[0]], **PLAIN)
    ax.set_ylabel(names[order[1]], **PLAIN)
    ax.set_title(caption, size="medium", **PLAIN)
    return ax


@placed
def contour_matrix(
    model: Subject,
    *,
    scale: Scale = "normal",
    levels: Sequence[int] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The `contour` of every edge of a vine, one row for each tree.

    Args:
        model: A vine, a model that is built on one, or a result or posterior that holds either.
        scale: `"normal"`, from -3 to 3, or `"uniform"`. The variable named first runs across.
        levels: The trees, counted from 0; by default all.
        figure: An empty figure to draw on. It is resized.

    Returns:
        The figure, with axes for each edge, tree by tree.
    """
    require_scale(scale)
    vine = vine_of(model)
    chosen = chosen_levels(levels, vine, vine.dim, "levels")
    if not vine.edges:
        figure = sized_figure(figure, 4, 1)
        figure.text(0.5, 0.5, "No edges: the variables are independent.", ha="center")
        return figure
    rows = [vine.layout.plan.trees[level].tolist() for level in chosen]
    if sum(map(len, rows)) > _MOST_PANELS:
        raise ValueError(f"Choose trees with at most {_MOST_PANELS} edges in all, by `levels`.")
    names = [shortened(name, 9) for name in variable_labels(vine.names, vine.dim)]
    figure = sized_figure(figure, 0.4 + 1.45 * max(map(len, rows)), 0.1 + 1.8 * len(rows))
    for row, indices in enumerate(rows):
        for column, index in enumerate(indices):
            ax = axes_at(figure, 0.45 + 1.45 * column, 0.4 + 1.8 * row, 1.25, 1.25)
            edge, pair = vine.edges[index], vine.arrays.pair(index)
            _draw(ax, as_vine(pair), scale, 64)
            title = ",".join(names[v] for v in edge.conditioned)
            if given := ",".join(names[v] for v in edge.conditioning_set):
                title += f"\n| {given}" if len(given) <= 20 else f"\n| {edge.tree} others"
            ax.set(xticks=[], yticks=[], ylabel="" if column else f"Tree {edge.tree}")
            ax.set_title(title, size=7.5, pad=3, y=1, **PLAIN)
            caption = _caption(pair)
            points = min(7, 170 / len(caption))
            ax.set_xlabel(caption, size=points, labelpad=2, color="#444444", **PLAIN)
    return figure


def _caption(pair: AbstractPairCopula) -> str:
    return f"{pair_label(pair)}, τ = {taus_of([pair])[0]:z.2f}"


def _draw(ax: Axes, copula: AbstractModel, scale: Scale, size: int) -> ContourSet:
    if scale == "normal":
        grid = np.linspace(-3, 3, size)
        logits, log_margin = logits_of_scores(grid), -(grid**2 + np.log(2 * np.pi)) / 2
    else:
        # Closer together near 0 and 1, where a density changes fastest.
        grid = np.sin(np.pi / 2 * (np.arange(size) + 0.5) / size) ** 2
        logits, log_margin = logit(grid), np.zeros(size)
    with jax.enable_x64():
        points = np.reshape(np.meshgrid(logits, logits), (2, -1))
        if copula.estimator_name == "vine":  # the kernels of its fit serve again
            values = forward(as_vine(copula).arrays, points)[0]
        else:
            values = np.asarray(copula.batched_log_prob(jnp.asarray(points.T)))
    density = np.exp(values.reshape(size, size) + log_margin + log_margin[:, None])
    heights = _HEIGHTS[scale]
    ax.set(xlim=_LIMITS[scale], ylim=_LIMITS[scale], aspect="equal")
    # The range runs past the last contour, because viridis ends too pale to see on white.
    colours = LogNorm(heights[0], 2 * heights[-1])
    return ax.contour(grid, grid, density, heights, cmap="viridis", norm=colours, linewidths=1)
