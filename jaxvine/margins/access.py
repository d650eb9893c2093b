"""A margin's formulas, their derivatives and its starting values, for other folders.

A `formula` is `"_log_prob"`, `"_upper_logit"`, `"_lower_logit"` or `"_quantile"`. The functions are
described at the hooks of `AbstractMargin` that they call.
"""

import dataclasses
import inspect
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxvine.kernels.calls import batch
from jaxvine.kernels.kernel import Kernel
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.derived import AbstractDerived
from jaxvine.margins.evaluation import arguments_of, kernel_of, padded_series
from jaxvine.margins.regression import Regression
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.runs import runs

_RUN = 2048


def options_of(family: type[AbstractMargin]) -> set[str]:
    """The further arguments of `from_data`."""
    return set(inspect.signature(family.from_column).parameters) - {"column"}


@jax.jit(static_argnums=1)
def _jet_kernel(margin: AbstractMargin, formula: str, x: Array) -> tuple[Array, Array, Array]:
    """A formula's values, gradients and Hessians in the parameters, by forward mode twice."""

    def value(flat: Array) -> tuple[Array, Array]:
        result = getattr(margin.with_flat(flat), formula)(x)
        return result, result

    def gradient(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, result = jax.jacfwd(value, has_aux=True)(flat)
        return slopes, (result, slopes)

    curvature, (result, slopes) = jax.jacfwd(gradient, has_aux=True)(margin.parameters)
    return result, slopes.T, curvature.T


class _BaseWithJets:
    """Stands in for the base of a derived margin, and gives jets in the place of values."""

    def __init__(self, margin: AbstractMargin) -> None:
        self.margin = margin

    def __getattr__(self, name: str) -> Any:
        return getattr(self.margin, name)

    def formula_at(self, formula: str, x: np.ndarray) -> Jet:
        return jet(self.margin, formula, x)


def _regression_jet(margin: Regression, formula: str, x: np.ndarray, *covariates: Any) -> Jet:
    """The chain rule over the base's kernel, in which `loc` and `scale` differ by row."""
    loc, scale, *others = arguments_of(margin.given(*covariates))
    size, kernel = 2 + len(others), cast(Kernel, kernel_of(margin.base, formula))
    by_row = dataclasses.replace(kernel, varying=3, uniform=len(others))
    second = by_row.derivatives(2, range(1, 1 + size), optimised=False)
    parts = batch(second, np.stack([x, loc, scale]), np.arange(3)[None], np.array([others], float))
    return Jet(parts[0], size).of(margin._parameter_jets(*covariates))


def jet(margin: AbstractMargin, formula: str, x: np.ndarray, *covariates: np.ndarray) -> Jet:
    """One of the margin's formulas for each row, with derivatives in the margin's parameters."""
    if isinstance(margin, Regression):
        with np.errstate(all="ignore"):
            return _regression_jet(margin, formula, x, *covariates)
    if not margin.domains:
        return Jet.constant(margin.formula_at(formula, x), 0)
    if isinstance(margin, AbstractDerived):
        with np.errstate(all="ignore"):
            return getattr(margin.with_fields(base=_BaseWithJets(margin.base)), formula)(x)
    if (kernel := kernel_of(margin, formula)) is not None:
        size, theta = len(margin.domains), np.array(arguments_of(margin), np.float64)
        second = kernel.derivatives(2, range(1, 1 + size), optimised=False)
        return Jet(batch(second, x[None], np.zeros((1, 1), int), theta[None])[0], size)
    parts = [padded_series(x)] if margin.serial else runs(x, _RUN)
    outputs = [_jet_kernel(margin, formula, part) for part in parts]
    return Jet.assembled(
        *(np.concatenate(pieces, -1)[..., : len(x)] for pieces in zip(*outputs, strict=True))
    )
