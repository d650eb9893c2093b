"""Plots of the ranks of two variables against what a copula would give."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, gammainccinv, ndtr, xlogy

from jaxvine.data.frames import UserData
from jaxvine.data.options import require_level
from jaxvine.data.ranks import with_margins
from jaxvine.data.validation import Missing
from jaxvine.fitting.unwrapping import Subject, model_of
from jaxvine.kernels.placement import placed
from jaxvine.measures.empirical import count_below, kendall_transform, ranked, share_up_to
from jaxvine.measures.simulation import draws_of
from jaxvine.plot.canvas import DATA, GUIDE, MODEL, PLAIN, single_axes
from jaxvine.plot.subjects import coded, model_columns

_SAMPLES = 200
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 3, "color": DATA}


class _Band:
    """The ranks of two columns, and a band of probability `level` for what a model would give."""

    def __init__(
        self, data: UserData, model: Subject | None, level: float, missing: Missing
    ) -> None:
        require_level(level)
        self.sample = ranked(coded(data, model), dim=2, missing=missing)
        self.model, self.level = model, level

    def simulated(self, statistic: Callable[..., np.ndarray], seed: int) -> list[np.ndarray]:
        """The statistic of samples with the size and the ties of the data."""
        u = self.sample.values
        if self.model is None:
            generator = np.random.default_rng(seed)
            return [statistic(generator.permuted(u, axis=0)) for _ in range(_SAMPLES)]
        places = model_columns(model_of(self.model), self.sample, [0, 1])
        keys = jax.random.split(jax.random.key(seed), _SAMPLES)
        draws = (draws_of(key, self.model, len(u))[:, places] for key in keys)
        return [statistic(with_margins(own, u)) for own in draws]

    def limits(self, values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        """The lower limit, the median and the upper limit of simulated values."""
        return np.quantile(values, [(1 - self.level) / 2, 0.5, (1 + self.level) / 2], axis=0)

    def draw(self, ax: Axes, x: np.ndarray, limits: np.ndarray, **legend: Any) -> Axes:
        label = f"{'independence' if self.model is None else 'model'}, {100 * self.level:g}%"
        ax.fill_between(x, limits[0], limits[2], color=MODEL, alpha=0.3, linewidth=0, label=label)
        ax.plot(x, limits[1], color=MODEL, linewidth=1)
        ax.legend(fontsize="small", frameon=False, **legend)
        if self.sample.names:
            ax.set_title(" and ".join(self.sample.names), size="medium", **PLAIN)
        return ax


@placed
def lambda_plot(
    data: UserData,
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
    band, v = _Band(data, model, level, missing), np.linspace(0, 1, 201)[1:]

    def curve(u: np.ndarray) -> np.ndarray:
        return v - share_up_to(kendall_transform(u), v)

    limits = band.limits(band.simulated(curve, seed))
    ax = single_axes(ax)
    ax.axhline(0, color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(v, xlogy(v, v), color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(v, curve(band.sample.values), color=DATA, label="data", zorder=3)
    lowest = min(ax.dataLim.y0, limits.min())
    ax.set(xlabel="v", ylabel="λ(v)", xlim=(0, 1), ylim=(1.05 * lowest, -0.16 * lowest))
    return band.draw(ax, v, limits, loc="upper center", ncols=2)


def k_plot(
    data: UserData,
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
    band = _Band(data, model, level, missing)
    order = np.unique(np.linspace(0, band.sample.count - 1, 500).round().astype(int))

    def curve(u: np.ndarray) -> np.ndarray:
        return np.sort(kendall_transform(u))[order]

    # The mean of each order statistic: -log(U1 U2) is Gamma(2), and its rank is Beta.
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    ranks = betaincinv(order + 1, band.sample.count - order, ndtr(nodes)[:, None])
    expected = weights @ np.exp(-gammainccinv(2, ranks)) / weights.sum()

    limits = band.limits(band.simulated(curve, seed))
    ax, w = single_axes(ax), np.linspace(0, 1, 201)
    for guide in (w, w - xlogy(w, w)):
        ax.plot(w, guide, color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(expected, curve(band.sample.values), label="data", zorder=3, **_DOTS)
    ax.set(xlabel="expected under independence", ylabel="observed", xlim=(0, 1), ylim=(0, 1))
    return band.draw(ax, expected, limits, loc="best")


def chi_plot(
    data: UserData,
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
    band = _Band(data, model, level, missing)
    distance, chi = np.concatenate(band.simulated(_chi, seed), 1)
    # The band has 40 bins of lambda, and a gap where the samples put fewer than 50 points in one.
    bins, centres = np.floor(20 * (distance + 1)), np.arange(40) / 20 - 0.975
    limits = np.full((3, 40), np.nan)
    for index in range(40):
        if len(inside := chi[bins == index]) >= 50:
            limits[:, index] = band.limits(inside)
    ax = single_axes(ax)
    ax.axhline(0, color=GUIDE, linestyle=":", linewidth=1)
    ax.axvline(0, color=GUIDE, linestyle=":", linewidth=1)
    ax.plot(
        *_chi(band.sample.values), label="data", zorder=3, alpha=0.5, markeredgewidth=0, **_DOTS
    )
    ax.set(xlabel="λ", ylabel="χ", xlim=(-1, 1), ylim=(-1, 1))
    return band.draw(ax, centres, limits, loc="best")


def _chi(u: np.ndarray) -> np.ndarray:
    others = len(u) - 1
    f, g, joint = ((count_below(x, x) - 1) / others for x in (u[:, :1], u[:, 1:], u))
    size = 4 * np.maximum((f - 0.5) ** 2, (g - 0.5) ** 2)
    kept = size < 4 * (1 / others - 0.5) ** 2 - 1e-12
    f, g, joint, size = (x[kept] for x in (f, g, joint, size))
    chi = (joint - f * g) / np.sqrt(f * (1 - f) * g * (1 - g))
    return np.stack([np.where((f - 0.5) * (g - 0.5) < 0, -size, size), chi])
