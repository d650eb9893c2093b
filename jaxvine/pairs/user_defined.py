"""Families that a user defines by one formula, in probabilities. Autodiff supplies the rest."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.data.arrays import as_parameter
from jaxvine.numerics.logits import at_least, at_most, negligible, probabilities, probability, tiny
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.numerics.roots import solve_increasing
from jaxvine.pairs.archimedean import archimedean_tau
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.pairs.family import Terms
from jaxvine.pairs.kinds import Kind

Value = TypeVar("Value")

_PROBES = np.array([[0.3, 1 - 1e-7], [1 - 1e-7, 0.6], [1e-7, 0.5], [0.3, 0.6], [0.6, 0.3]])
"""Three points on the border, where `C = min(u1, u2)`, and a pair of mirror images."""


def _with_slope(function: Callable[[Array], Value], x: Array) -> tuple[Value, Value]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _inside(t: Array) -> Array:
    """The nearest logit whose probability, and its complement, are a few roundings from 0."""
    return at_most(at_least(t, 3 - negligible(t)), negligible(t) - 3)


def _floored(x: Array, floor: float) -> Array:
    """What rounding has pushed below `floor` is raised to it; what is plainly negative is NaN."""
    return at_least(x, floor) * jnp.where(x < -(float(jnp.finfo(x.dtype).eps) ** 0.5), jnp.nan, 1)


@cache
def _triangles() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on the square, cut along both diagonals, where strong dependence lies."""
    (x, outer), (y, inner) = tanh_sinh(49), tanh_sinh(97)
    radius = 0.5 / (1 + np.exp(-x[:, None]))
    across, along = np.broadcast_arrays(radius, radius * np.tanh(y / 2))
    u1, u2 = np.ravel([across, -across, along, along]), np.ravel([along, along, across, -across])
    return 0.5 + u1, 0.5 + u2, np.tile((radius * np.outer(outer, inner)).ravel(), 4)


class AbstractCdfCopula(AbstractPairCopula):
    """The base of a family that is defined by its cdf alone.

    Declare the parameters as fields, give each a `Domain` in `domains`, and write
    `distribution_function` with `jax.numpy`. Set `exchangeable = True` if
    `C(u1, u2) = C(u2, u1)`, and `rotations = (0,)` if rotating gives nothing new: selection
    then has less to try.

    Args:
        transposed: Whether the formula takes its arguments in the other order.
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise.

    Examples:
        >>> from jaxvine import Domain
        >>> class Morgenstern(AbstractCdfCopula):
        ...     theta: jax.Array
        ...     domains = {"theta": Domain(-1, 1, search=(-1, 1), closed="both")}
        ...
        ...     def distribution_function(self, u1, u2):
        ...         return u1 * u2 * (1 + self.theta * (1 - u1) * (1 - u2))
        >>> round(float(Morgenstern(0.9).tau()), 4)
        0.2
    """

    transposed: bool = eqx.field(static=True, default=False, kw_only=True)

    exchangeable = False

    @abstractmethod
    def distribution_function(self, u1: Array, u2: Array) -> Array:
        """`C(u1, u2)`, unrotated, entry by entry, for arguments strictly inside (0, 1).

        Args:
            u1: The first arguments.
            u2: The second. The two broadcast with each other and with the parameters.

        Returns:
            The probabilities, in that broadcast shape.
        """

    def __post_init__(self) -> None:
        names = [f.name for f in dataclasses.fields(self) if not f.metadata.get("static")]
        if names != list(self.domains):
            raise TypeError(
                f"{type(self).__name__}: domains must have one entry for each field that is not "
                f"static, in their order, {names}; got {list(self.domains)}."
            )
        for name in names:
            object.__setattr__(self, name, as_parameter(getattr(self, name)))
        _require_copula(Kind.of(self))

    def _shown(self, *names: str) -> list[str]:
        return super()._shown(*names) + ["transposed=True"] * self.transposed

    def _formula(self, u1: Array, u2: Array) -> Array:
        return self.distribution_function(*((u2, u1) if self.transposed else (u1, u2)))

    def _derivatives(self, u1: Array, u2: Array) -> tuple[Array, Array, Array]:
        """The density, `hfunc2` and `hfunc1`."""
        (_, h1), (h2, density) = _with_slope(
            lambda u2: _with_slope(lambda u1: self._formula(u1, u2), u1), u2
        )
        return density, h2, h1

    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """`c = d^2 C / du1 du2` and `h = dC / du1`, by automatic differentiation."""

        def conditional(h: Array, t: Array) -> Array:
            # Beyond the formula's reach, h is taken as proportional to its argument.
            rest = _floored(1 - h, float(jnp.finfo(h.dtype).eps))
            return jnp.log(_floored(h, tiny(h))) - jnp.log(rest) + (t - _inside(t))

        density, h2, h1 = self._derivatives(*(probability(_inside(t)) for t in (a, b)))
        return Terms(jnp.log(_floored(density, tiny(a))), conditional(h2, a), conditional(h1, b))

    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        u1, u2 = (probability(_inside(t)) for t in (a, b))
        return self._formula(u1, u2) * (probability(a) / u1) * (probability(b) / u2)

    def unrotated_tau(self) -> Array:
        """`1 - 4 int hfunc1 hfunc2`, which needs no inverse: a posterior asks for every draw's."""
        shape = (-1, *(1,) * len(self.batch_shape))
        margin = float(jnp.finfo(self.float_type).eps) ** 0.5
        u1, u2, weights = (x.astype(self.float_type) for x in _triangles())
        points = (jnp.clip(u, margin, 1 - margin).reshape(shape) for u in (u1, u2))
        _, h2, h1 = self._derivatives(*points)
        return 1 - 4 * jnp.tensordot(weights, h1 * h2, 1, precision="highest")

    def _corner(self, first: int, second: int) -> Array:
        """The tail coefficient at a corner: by l'Hopital's rule, a sum of two h-functions.

        They are read at `eps^0.7` from the corner, 1e-11 in float64, and not in the limit.
        """
        edge = jnp.asarray(0.7 * math.log(float(jnp.finfo(self.float_type).eps)), self.float_type)
        points = probabilities(edge)
        _, h2, h1 = self._derivatives(points[first], points[second])
        return jnp.clip(jnp.abs(second - h1) + jnp.abs(first - h2), 0, 1)

    def _tails(self) -> tuple[Array, Array]:
        return self._corner(0, 0), self._corner(1, 1)

    def _cross_tails(self) -> tuple[Array, Array]:
        return self._corner(0, 1), self._corner(1, 0)

    def flipped(self) -> Self:
        transposed = not self.exchangeable and not self.transposed
        return self.with_fields(transposed=transposed, rotation=-self.rotation % 360)

    @classmethod
    def variants(cls) -> list[Self]:
        blank = cls._example()
        return [blank] if cls.exchangeable else [blank, blank.flipped()]


class AbstractArchimedeanCopula(AbstractCdfCopula):
    """The base of a family that is defined by its generator: `phi(C) = phi(u1) + phi(u2)`.

    Declare parameters as for `AbstractCdfCopula`, and write `generator`. Its inverse is found
    numerically, and `tau = 1 + 4 int phi / phi'` by quadrature.

    Args:
        rotation: 0, 90, 180 or 270 degrees, counter-clockwise.

    Examples:
        >>> from jaxvine import Domain
        >>> class PowerOdds(AbstractArchimedeanCopula):
        ...     theta: jax.Array
        ...     domains = {"theta": Domain(1, math.inf, search=(1, 10), closed="lower")}
        ...
        ...     def generator(self, u):
        ...         return (1 / u - 1) ** self.theta
        >>> round(float(PowerOdds(2.0).tau()), 4)
        0.6667
    """

    exchangeable = True

    @abstractmethod
    def generator(self, u: Array) -> Array:
        """`phi(u)`, entry by entry: convex, and falling from infinity at 0 to 0 at 1.

        Args:
            u: Probabilities strictly inside (0, 1), which broadcast with the parameters.

        Returns:
            The generator's values, in that broadcast shape.
        """

    def distribution_function(self, u1: Array, u2: Array) -> Array:
        # Solve phi(C) = phi(u1) + phi(u2) for log(-log C), which keeps its precision near 1.
        target = jnp.log(self.generator(u1) + self.generator(u2))
        upper = jnp.broadcast_to(jnp.log(jnp.minimum(u1, u2)), target.shape)
        lower = math.log(tiny(u1))
        root = solve_increasing(
            lambda m: jnp.log(self.generator(jnp.exp(-jnp.exp(m)))) - target,
            jnp.log(-upper),
            jnp.log(-upper) - 0.01,
            math.log(-lower),
        )
        return jnp.exp(-jnp.exp(root))

    def _derivatives(self, u1: Array, u2: Array) -> tuple[Array, Array, Array]:
        """`hfunc1 = phi'(u1) / phi'(C)`, and `c = -hfunc1 hfunc2 phi''(C) / phi'(C)`."""

        def slope(u: Array) -> Array:
            return _with_slope(self.generator, u)[1]

        first, second = _with_slope(slope, self.distribution_function(u1, u2))
        h1, h2 = slope(u1) / first, slope(u2) / first
        return -second / first * h1 * h2, h2, h1

    def unrotated_tau(self) -> Array:
        def log_generator(t: Array) -> Array:
            # Further out the integrand is below a rounding, and the generator may overflow.
            near = t + jax.lax.stop_gradient(_inside(2 * t) / 2 - t)
            return jnp.log(self.generator(probability(near)))

        return archimedean_tau(self, log_generator)


@cache
def _require_copula(kind: Kind) -> None:
    """Probe the formula once: with wrong margins, its likelihood would mean nothing."""
    name = kind.family.__name__
    values = np.array(kind.family.rough_parameters(np.array(0.1)))
    probe = jax.jit(lambda theta: kind.build(theta)._formula(*jnp.asarray(_PROBES.T)))
    with jax.enable_x64(), jax.core.eval_context():
        found = np.asarray(probe(values))
    for (u1, u2), value in zip(_PROBES[:3], found, strict=False):
        if abs(value - min(u1, u2)) > 1e-4:
            raise ValueError(
                f"{name} is not a copula: with parameters {values.tolist()}, "
                f"C({u1:.1f}, {u2:.1f}) is {value:.4g} and not {min(u1, u2):.1f}."
            )
    if kind.family.exchangeable and abs(found[3] - found[4]) > 1e-8:
        raise ValueError(f"{name} sets exchangeable = True, but C(0.3, 0.6) is not C(0.6, 0.3).")
