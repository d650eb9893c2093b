"""B-splines on [0, 1] whose breakpoints are evenly spaced on the normal scale."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxvine.numerics.host import Numbers
from jaxvine.numerics.logits import probability
from jaxvine.numerics.lookup import read
from jaxvine.numerics.quadrature import gauss_legendre

_REACH = 3.25
"""The normal score of the last breakpoint: vinecopulib's, so that its grids are held exactly."""


class Window(NamedTuple):
    """The splines that do not vanish at a point: indices and values, on a new first axis."""

    place: Array
    value: Array


class Basis(NamedTuple):
    """Splines that sum to 1. Their integrals are splines of the next degree.

    Attributes:
        degree: The degree of the polynomial pieces.
        breaks: The breakpoints, which are symmetric about 1/2.
        masses: The integral of each spline.
        means: The mean of each, as a density.
        below: Maps coefficients to those of the integral from 0, `(size, size + 1)`.
        above: The same for the integral up to 1.
    """

    degree: int
    breaks: np.ndarray
    masses: np.ndarray
    means: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @property
    def knots(self) -> np.ndarray:
        """The breakpoints, with each end repeated `degree` more times."""
        return np.pad(self.breaks, self.degree, "edge")

    def at(self, table: Numbers, t: Array) -> tuple[Window, Window]:
        """The splines of this degree and of the next, at the point with logit `t`.

        The `table` begins with the `knots`.
        """
        # Near 1, distances to the knots would be lost to rounding; the mirror image has them.
        mirrored, order = t > 0, self.degree + 1
        x, breaks = probability(jnp.where(mirrored, -t, t)), self.breaks.astype(t.dtype)
        piece = sum((x >= end).astype(np.int32) for end in breaks[1:-1][breaks[1:-1] <= 0.5])
        piece = piece + jnp.zeros_like(x, np.int32)
        near = [read(table, piece + k) for k in range(2 * order)]
        values, windows = [jnp.ones_like(x)], []
        for degree in range(1, order + 1):  # the Cox-de Boor recursion
            raised = [jnp.zeros_like(x)]
            for k, value in enumerate(values):
                left, right = near[order + k - degree], near[order + k]
                share = value / (right - left)
                raised[k:] = raised[k] + (right - x) * share, (x - left) * share
            values = raised
            index = piece[None] + np.arange(degree + 1, dtype=np.int32).reshape(-1, *(1,) * x.ndim)
            last = len(breaks) + degree - 2
            windows.append(Window(jnp.where(mirrored, last - index, index), jnp.stack(values)))
        return windows[-2], windows[-1]

    def overlaps(self) -> np.ndarray:
        """`M[i, k]`, the integral of spline `i` times the antiderivative of spline `k`."""
        from scipy.interpolate import BSpline

        nodes, weights = gauss_legendre(self.degree + 1)
        widths = np.diff(self.breaks)[:, None]
        x = (self.breaks[:-1, None] + widths * nodes).ravel()
        splines = BSpline(self.knots, np.eye(len(self.masses)), self.degree)
        return (splines(x).T * (widths * weights).ravel()) @ splines.antiderivative()(x)


@cache
def spline_basis(size: int, degree: int) -> Basis:
    """The basis of `size` splines of a degree of 1 or more."""
    breaks = ndtr(np.linspace(-_REACH, _REACH, size - degree + 1))
    breaks[[0, -1]] = 0, 1
    supports = np.lib.stride_tricks.sliding_window_view(np.pad(breaks, degree, "edge"), degree + 2)
    masses = (supports[:, -1] - supports[:, 0]) / (degree + 1)
    earlier = np.arange(size)[:, None] < np.arange(size + 1)
    below, above = masses[:, None] * earlier, masses[:, None] * ~earlier
    return Basis(degree, breaks, masses, supports.mean(1), below, above)


def tensor_product(table: Numbers, start: int, width: int, first: Window, second: Window) -> Array:
    """The surface `sum_ij c[i, j] B_i(x) B_j(y)`, with `c[i, j]` at `start + i width + j`."""
    local = read(table, (start + width * first.place)[:, None] + second.place[None])
    return jnp.sum(first.value * jnp.sum(local * second.value[None], 1), 0)
