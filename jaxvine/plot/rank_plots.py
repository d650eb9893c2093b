"""Plots of the ranks of two variables against what a copula would give."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, gammainccinv, ndtr, xlogy

from jaxvine.data.observations import Observations
from jaxvine.data.options import require_level
from jaxvine.data.ranks import with_margins
from jaxvine.data.validation import Missing
from jaxvine.fitting.unwrapping import Subject, model_of
from jaxvine.kernels.placement import placed
from jaxvine.measures.empirical import count_below, kendall_transform, share_up_to
from jaxvine.measures.ranked import ranked
from jaxvine.measures.simulation import draws_of
from jaxvine.plot.canvas import DATA, GUIDE, MODEL, PLAIN, single_axes
from jaxvine.plot.subjects import coded, model_columns

_SAMPLES = 200
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 3, "color": DATA}


@placed
def lambda_plot(
    data: Any,
    *,
    model: Subject | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: Missing = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The empirical `measures.lambda_function`, in a band of what a model gives.

    It is `lambda(v) = v - K(v)`, where `K` is the cdf of `C(U)` (VineCopula manual, BiCopLambda).
    The dotted lines are `v log v`, for independent variables, and 0, for comonotone ones.

    The band is pointwise. It comes from 200 samples with the size and the ties of the data, and
    takes the model's parameters as known.

    Args:
        data: Two columns, on any scale.
        model: A model or result; by default independence. It may have further variables, if
            it and the data have names.
        level: The probability of the band.
        seed: For the samples.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes that were drawn on.
    """
    require_level(level)
    sample, v = ranked(coded(data, model), dim=2, missing=missing), np.linspace(0, 1, 201)[1:]

    def curve(u: np.ndarray) -> np.ndarray:
        return v - share_up_to(kendall_transform(u), v)

    band = _quantiles(_simulated(curve, sample, model, seed), level)
    ax = single_axes(ax)
    ax.axhline(0, color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(v, xlogy(v, v), color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(v, curve(sample.values), color=DATA, label="data", zorder=3)
    lowest = min(ax.dataLim.y0, band.min())
    ax.set(xlabel="v", ylabel="λ(v)", xlim=(0, 1), ylim=(1.05 * lowest, -0.16 * lowest))
    return _finish(ax, sample, v, band, model, level, loc="upper center", ncols=2)


def k_plot(
    data: Any,
    *,
    model: Subject | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: Missing = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The K-plot: a QQ plot of `C_n(U)` against independence (VineCopula manual, BiCopKPlot).

    For each row, take the share of the other rows that lie below it in both columns. These shares
    are sorted, and drawn against the means of the order statistics of `K(w) = w - w log w`, their
    cdf under independence. Independent variables follow the diagonal, comonotone ones the dotted
    curve, and countermonotone ones the horizontal axis.

    Args:
        data: Two columns, on any scale.
        model: A model or result for the band, as in `lambda_plot`; by default independence.
        level: The probability of the pointwise band.
        seed: For the 200 samples behind it.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes that were drawn on.
    """
    require_level(level)
    sample = ranked(coded(data, model), dim=2, missing=missing)
    order = np.unique(np.linspace(0, sample.count - 1, 500).round().astype(int))

    def curve(u: np.ndarray) -> np.ndarray:
        return np.sort(kendall_transform(u))[order]

    # The mean of each order statistic: -log(U1 U2) is Gamma(2), and its rank is Beta.
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    ranks = betaincinv(order + 1, sample.count - order, ndtr(nodes)[:, None])
    expected = weights @ np.exp(-gammainccinv(2, ranks)) / weights.sum()

    band = _quantiles(_simulated(curve, sample, model, seed), level)
    ax, w = single_axes(ax), np.linspace(0, 1, 201)
    for guide in (w, w - xlogy(w, w)):
        ax.plot(w, guide, color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(expected, curve(sample.values), label="data", zorder=3, **_DOTS)
    ax.set(xlabel="expected under independence", ylabel="observed", xlim=(0, 1), ylim=(0, 1))
    return _finish(ax, sample, expected, band, model, level, loc="best")


def chi_plot(
    data: Any,
    *,
    model: Subject | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: Missing = "raise",
    ax: Axes | None = None,
) -> Axes:
    """The chi-plot: local dependence against distance from the centre (Fisher and Switzer, 1985).

    Each row cuts the others into four quadrants, and chi is the correlation of that table. With
    `F`, `G` and `H` the shares of the other rows that do not exceed it in the first column, in the
    second and in both,

        chi = (H - F G) / sqrt(F (1 - F) G (1 - G)),
        lambda = 4 max((F - 1/2)^2, (G - 1/2)^2) sign((F - 1/2) (G - 1/2)).

    So lambda is positive for a row that is on the same side of both medians. Rows at the edge of
    the data, with `|lambda| >= 4 (1 / (n - 1) - 1/2)^2`, are left out.

    Args:
        data: Two columns, on any scale.
        model: A model or result for the band, as in `lambda_plot`; by default independence.
        level: The probability of the pointwise band.
        seed: For the 200 samples behind it.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes that were drawn on.
    """
    require_level(level)
    sample = ranked(coded(data, model), dim=2, missing=missing)
    distance, chi = np.concatenate(_simulated(_chi, sample, model, seed), 1)
    # The band has 40 bins of lambda, and a gap where the samples put fewer than 50 points in one.
    bins, centres = np.floor(20 * (distance + 1)), np.arange(40) / 20 - 0.975
    band = np.full((3, 40), np.nan)
    for index in range(40):
        if len(inside := chi[bins == index]) >= 50:
            band[:, index] = _quantiles(inside, level)
    ax = single_axes(ax)
    ax.axhline(0, color=GUIDE, linestyle=":", linewidth=1)
    ax.axvline(0, color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(*_chi(sample.values), label="data", zorder=3, alpha=0.5, markeredgewidth=0, **_DOTS)
    ax.set(xlabel="λ", ylabel="χ", xlim=(-1, 1), ylim=(-1, 1))
    return _finish(ax, sample, centres, band, model, level, loc="best")


def _chi(u: np.ndarray) -> np.ndarray:
    others = len(u) - 1
    f, g, joint = ((count_below(x, x) - 1) / others for x in (u[:, :1], u[:, 1:], u))
    size = 4 * np.maximum((f - 0.5) ** 2, (g - 0.5) ** 2)
    kept = size < 4 * (1 / others - 0.5) ** 2 - 1e-12
    f, g, joint, size = (x[kept] for x in (f, g, joint, size))
    chi = (joint - f * g) / np.sqrt(f * (1 - f) * g * (1 - g))
    return np.stack([np.where((f - 0.5) * (g - 0.5) < 0, -size, size), chi])


def _simulated(
    statistic: Callable[[np.ndarray], np.ndarray],
    sample: Observations,
    model: Subject | None,
    seed: int,
) -> list[np.ndarray]:
    if model is None:
        generator = np.random.default_rng(seed)
        return [statistic(generator.permuted(sample.values, axis=0)) for _ in range(_SAMPLES)]
    places = model_columns(model_of(model), sample, [0, 1])
    return [
        statistic(with_margins(draws_of(key, model, sample.count)[:, places], sample.values))
        for key in jax.random.split(jax.random.key(seed), _SAMPLES)
    ]


def _quantiles(values: Any, level: float) -> np.ndarray:
    return np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)


def _finish(
    ax: Axes,
    sample: Observations,
    x: np.ndarray,
    band: np.ndarray,
    model: Subject | None,
    level: float,
    **legend: Any,
) -> Axes:
    label = f"{'independence' if model is None else 'model'}, {100 * level:g}%"
    ax.fill_between(x, band[0], band[2], color=MODEL, alpha=0.3, linewidth=0, label=label)
    ax.plot(x, band[1], color=MODEL, linewidth=1)
    ax.legend(fontsize="small", frameon=False, **legend)
    if sample.names:
        ax.set_title(" and ".join(sample.names), size="medium", **PLAIN)
    return ax
