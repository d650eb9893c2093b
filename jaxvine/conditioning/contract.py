"""What conditioning needs to know of a copula and of its margins, beyond a density and draws."""

from collections.abc import Sequence
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.numerics.host import Numbers

BoxEstimate = tuple[Array, Array]
"""A probability for each box, and its error."""
Probability = Any
"""A probability or, if the caller asked for its error too, a `BoxEstimate`."""
Sides = tuple[tuple[int, ...], tuple[int, ...]]
"""The variables that may have a lower limit, and those that may have an upper one."""


class Margin(Protocol):
    """A margin, whose cdf may have steps."""

    @property
    def has_atoms(self) -> bool: ...

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def parameters(self) -> Numbers: ...

    def with_flat(self, flat: Numbers) -> Self: ...

    def step_around(self, logits: Numbers) -> Numbers:
        """The upper and lower ends of the step that holds each logit, along a new first axis."""


Margins = Sequence[Margin]


class Conditional(Protocol):
    """A distribution given values of some variables and ranges of others."""

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of all variables."""

    def marginal(
        self, variable: int | str, point: ArrayLike, key: Array | None, draws: int, inverse: bool
    ) -> Array:
        """The cdf of one variable at `point` or, if `inverse`, its quantile."""


@runtime_checkable
class HasIntegrals(Protocol):
    """A copula that integrates its own density, by a closed form or a quadrature."""

    def log_measure(
        self, low: Array, high: Array, given: tuple[int, ...], sides: Sides
    ) -> tuple[Numbers, Numbers]:
        """The log probability of boxes, and a bound on its error.

        The corners are `bounded` logits `(boxes, dim)`, and only `sides` may have limits. The
        variables `given` have equal ends. In those it is a density, up to a factor that depends on
        nothing but their values.
        """


@runtime_checkable
class DrawsInBoxes(Protocol):
    """A copula that has an exact way to conditional draws, on the host."""

    def draws_in_box(
        self, key: Array, low: np.ndarray, high: np.ndarray, given: tuple[int, ...], count: int
    ) -> np.ndarray:
        """The logits of independent draws given one box of `log_measure`."""


@runtime_checkable
class SimulatesFromNoise(Protocol):
    """A copula that turns logistic noise into draws and back, given the steps of any margins."""

    def from_noise(self, noise: Array, margins: Margins = (), is_inverse: bool = False) -> Array:
        """The logits of draws; if `is_inverse`, of those whose `to_noise` is this noise."""

    def to_noise(self, upper: Array, lower: Array | None, key: Array, margins: Margins) -> Array:
        """The logits of the Rosenblatt transform; with `lower` ends, at random within each step."""

    def without_steps(self) -> Self:
        """The same copula, without any steps of its own."""
