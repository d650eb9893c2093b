"""The probability of any box under an Archimedean copula, as a mean over its frailty.

Given the frailty `V`, the variables are independent with the cdf `exp(-V phi(u))`. So

    P(lower < U <= upper) = E[exp(-V a) prod_j (1 - exp(-V d_j))],

with `a = sum_j phi(upper_j)` and `d_j = phi(lower_j) - phi(upper_j)`. Unlike the sum over the
`2^dim` corners, it has no negative terms. Each given value adds a factor `V`.

The formulas serve NumPy arrays and traced ones, and `y` is the logarithm of the frailty.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxvine.engine.factors import TOLERANCE, inner_tolerance
from jaxvine.numerics import xp
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.masking import frozen, frozen_arrays
from jaxvine.numerics.masses import log_add, log_sum, log_tails
from jaxvine.numerics.trapezoid import Integrand, Rule, Which, bracket, grid, refine

_TERMS = 200
_COMBS, _NESTED_COMBS = 512, 32
"""Of the rules whose nodes stand for the frailty's law, when it is drawn."""
_HANDOVER, _HANDOVER_WIDTH = math.log(60), 0.15
"""Around this `y`, a normal cdf of this width turns the sum over a discrete frailty to an integral.

By Poisson's summation formula the two agree to rounding, as the terms vary slowly there.
"""
_LEAST_IN_TAIL = math.log(10)


class Mean(NamedTuple):
    """The log of the mean chance of each box, and a bound on the error of that.

    For one box on the host, `terms` gives fine nodes `y` and the logs of their terms in the mean.
    That is the law of the frailty given the box, up to a factor.
    """

    value: Numbers
    error: Numbers
    terms: Callable[[], tuple[np.ndarray, np.ndarray]]


class Boxes(NamedTuple):
    """The logs of `a`, `(boxes,)`, and of the `d_j`, `(sides, boxes)`; and the number of values."""

    log_a: Numbers
    log_d: Numbers
    given: int

    def log_chance(self, which: slice | Numbers, y: Numbers) -> Numbers:
        """The log probability of `which` boxes, given frailties `(nodes, those boxes)`."""
        z = y + self.log_d[:, None, which]
        sides = xp.where(z < -30, z, xp.log(-xp.expm1(-xp.exp(xp.clip(z, -30, 5)))))
        return self.given * y - _growth(y + self.log_a[which]) + sides.sum(0)

    @property
    def order(self) -> int:
        """The power of `V` with which the chance begins to rise, at most."""
        return max(1, len(self.log_d) + self.given)

    @property
    def turn(self) -> Numbers:
        """About where the chance ceases to rise."""
        least = frozen(self.log_d).min(0, initial=0)
        return -log_add(least, frozen(self.log_a) - math.log(self.order))


def _growth(z: Numbers) -> Numbers:
    """`exp(z)`, continued by its tangent where it would overflow, so that it goes on rising."""
    return xp.exp(xp.minimum(z, 40)) * (1 + xp.maximum(z - 40, 0))


def _special(x: Numbers) -> ModuleType:
    return jax.scipy.special if isinstance(x, jax.Array) else scipy.special


def _positive(x: Numbers) -> Numbers:
    """Independence as the nearest parameter that has a frailty of the family's kind."""
    return xp.maximum(x, float(jnp.finfo(x.dtype).tiny) * 1e3)


def _stirling(z: Numbers) -> Numbers:
    """`log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2`, for `z >= 9`."""
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z


def _over_line(f: Integrand) -> Integrand:
    """The integrand on (0, 1) whose integral is that of `exp(f)` over all logits."""
    return lambda which, t: f(which, t) - sum(log_tails(t))


def _bracket(f: Callable[..., Numbers], reach: Numbers, *arguments: object) -> Rule:
    still = frozen_arrays(arguments)
    return bracket(_over_line(lambda which, t: f(which, t, *still)), frozen(reach))


def _refined(
    f: Callable[..., Numbers], rule: Rule, tolerance: Numbers | float, *arguments: object
) -> Rule:
    return refine(_over_line(lambda which, t: f(which, t, *arguments)), rule, tolerance)


def _terms(
    f: Callable[..., Numbers], rule: Rule, combs: int, *arguments: object
) -> tuple[np.ndarray, np.ndarray]:
    t, log_weights = grid(rule, combs)
    return t, log_weights + f(slice(None), t, *arguments) - sum(log_tails(t))


def gamma(theta: Numbers, boxes: Boxes) -> Mean:
    """Clayton's frailty has the mean 1 and the variance `theta`."""
    shape = 1 / xp.maximum(theta, float(jnp.finfo(theta.dtype).eps) ** 0.75)
    small, large = xp.minimum(shape, 10), xp.maximum(shape, 10)
    constant = xp.where(
        shape < 10,
        small * (xp.log(small) - 1) - _special(theta).gammaln(small),
        xp.log(large / (2 * np.pi)) / 2 - _stirling(large),
    )
    mode = frozen(xp.log(shape + boxes.order) - log_add(xp.log(shape), boxes.log_a))

    def f(which: Numbers, t: Numbers, shape: Numbers, boxes: Boxes) -> Numbers:
        y = mode[which] + t
        excess = xp.where(y < 1, xp.expm1(xp.minimum(y, 1)), _growth(y) - 1)
        return shape * (y - excess) + boxes.log_chance(which, y)

    rule = _bracket(f, xp.zeros_like(mode), shape, boxes)
    rule = _refined(f, rule, TOLERANCE[theta.dtype.name], shape, boxes)

    def terms() -> tuple[np.ndarray, np.ndarray]:
        t, logs = _terms(f, rule, _COMBS, shape, boxes)
        return mode + t, logs

    return Mean(rule.value + constant, rule.error, terms)


def _kanter(theta: Numbers, t: Numbers) -> Numbers:
    """`y` at `E = 1` in Kanter's representation, for the logit `t` of its uniform variable."""
    log_u, log_rest = log_tails(t)
    log_alpha, log_beta = -xp.log(theta), xp.log(_positive(theta - 1) / theta)

    def log_sine(log_x: Numbers, log_complement: Numbers) -> Numbers:
        nearer = xp.minimum(log_x, log_complement)
        return nearer + xp.log(xp.sinc(xp.exp(xp.maximum(nearer, -20))))

    return (
        log_sine(log_alpha + log_u, log_add(log_beta, log_alpha + log_rest))
        - theta * log_sine(log_u, log_rest)
        + (theta - 1) * log_sine(log_beta + log_u, log_add(log_alpha, log_beta + log_rest))
    )


def stable(theta: Numbers, boxes: Boxes) -> Mean:
    """Gumbel's frailty has no density in closed form, but is a function of two simple variables.

    With a uniform `U` and an exponential `E`, `y = _kanter(U) - (theta - 1) log E`.
    """
    tolerance, turn = TOLERANCE[theta.dtype.name], boxes.turn
    scale, rate = frozen(xp.maximum(theta - 1, 1)), frozen(xp.maximum(theta - 1, 1e-3))

    def given_uniform(which: slice | Numbers, t: Numbers, theta: Numbers) -> Sequence[Numbers]:
        """For each node of `U`: its box, `y` at `E = 1`, and the `log E` of the densest nodes."""
        level, owner = (
            _kanter(theta, t).ravel(),
            xp.tile(xp.arange(len(turn), like=theta)[which], len(t)),
        )
        # Only a steep edge, at which the chance turns, is worth them.
        edge = xp.clip(frozen(level - turn[owner]) / rate, -700, 2)
        return owner, level, xp.where(rate > 0.5, edge, 0)

    def inner(
        own: Numbers, t: Numbers, theta: Numbers, boxes: Boxes, nodes: Sequence[Numbers]
    ) -> Numbers:
        owner, level, centre = (x[own] for x in nodes)
        s = centre + t / scale
        return s - _growth(s) - xp.log(scale) + boxes.log_chance(owner, level - (theta - 1) * s)

    def outer(which: Which, t: Numbers, theta: Numbers, boxes: Boxes, is_fine: bool) -> Numbers:
        nodes = given_uniform(which, t, theta)
        rule = _bracket(inner, scale * (xp.abs(nodes[2]) + 3), theta, boxes, nodes)
        if not is_fine:
            return rule.value.reshape(t.shape)
        rough = rule.value.reshape(t.shape) - xp.abs(t)
        allowed = inner_tolerance(tolerance, (rough - rough.max(0)).ravel() + 3)
        rule = _refined(inner, rule, allowed, theta, boxes, nodes)
        is_unsettled = (allowed <= 1) & (rule.error > xp.maximum(allowed, 1e-3))
        return xp.where(is_unsettled, np.nan, rule.value).reshape(t.shape)

    still = frozen(theta), boxes._replace(log_a=frozen(boxes.log_a), log_d=frozen(boxes.log_d))
    reach = xp.maximum(turn, 0) / still[0] + xp.clip(-xp.log(_positive(still[0] - 1)), 0, 40)
    rule = bracket(lambda which, t: outer(which, t, *still, False), reach)
    rule = refine(lambda which, t: outer(which, t, theta, boxes, True), rule, tolerance)

    def terms() -> tuple[np.ndarray, np.ndarray]:
        t, log_weights = grid(rule, _NESTED_COMBS)
        _, level, centre = nodes = given_uniform(slice(None), t, theta)
        rules = _bracket(inner, scale * (xp.abs(centre) + 3), theta, boxes, nodes)
        t, logs = _terms(inner, rules, _NESTED_COMBS, theta, boxes, nodes)
        return level - (theta - 1) * (centre + t / scale), logs + log_weights.ravel()

    return Mean(rule.value, rule.error, terms)


def _counted(
    log_mass: Callable[[Numbers, Numbers], Numbers], theta: Numbers, boxes: Boxes, last: Numbers
) -> Mean:
    """The mean over a frailty with the probabilities `exp(log_mass(theta, y))` at 1, 2, ...

    Beyond `y = last` they fall quickly.
    """
    log_ndtr = _special(theta).log_ndtr
    y = xp.log(xp.arange(1, _TERMS + 1, dtype=theta.dtype, like=theta))[:, None]
    weights = log_mass(theta, y) + log_ndtr((_HANDOVER - y) / _HANDOVER_WIDTH)
    first = weights + boxes.log_chance(slice(None), y)
    head = log_sum(first)
    centre = frozen(xp.maximum(xp.minimum(boxes.turn, last), _HANDOVER))

    def f(which: Numbers, t: Numbers, theta: Numbers, boxes: Boxes) -> Numbers:
        y = centre[which] + t
        share, y = log_ndtr((y - _HANDOVER) / _HANDOVER_WIDTH), xp.maximum(y, _LEAST_IN_TAIL)
        return share + y + log_mass(theta, y) + boxes.log_chance(which, y)

    rule = _bracket(f, centre, theta, boxes)
    share = xp.minimum(rule.value - frozen(head) + 3, 0)
    rule = _refined(f, rule, inner_tolerance(TOLERANCE[theta.dtype.name], share), theta, boxes)
    total = log_add(head, rule.value)

    def terms() -> tuple[np.ndarray, np.ndarray]:
        t, logs = _terms(f, rule, _COMBS, theta, boxes)
        return np.vstack([y, centre + t]), np.vstack([first, logs])

    return Mean(total, frozen(xp.minimum(rule.error, 10) * xp.exp(rule.value - total)), terms)


def _log_power(y: Numbers, logit: Numbers) -> Numbers:
    """`log q^(n - 1)` at `n = exp(y)`, where `q` has this logit."""
    depth = -log_tails(logit)[0]
    log_depth = xp.where(logit > 30, -logit, xp.log(xp.where(logit > 30, 1, depth)))
    return depth - _growth(y + log_depth)


def logarithmic(theta: Numbers, boxes: Boxes) -> Mean:
    """Frank's frailty: `P(n) = q^n / (n theta)`, with `q = 1 - exp(-theta)`."""
    theta = _positive(theta)

    def log_mass(theta: Numbers, y: Numbers) -> Numbers:
        q = -xp.expm1(-theta)
        return _log_power(y, xp.log(q) + theta) + xp.log(q / theta) - y

    return _counted(log_mass, theta, boxes, theta)


def geometric(theta: Numbers, boxes: Boxes) -> Mean:
    """Ali-Mikhail-Haq's frailty: `w n`, with `P(n) = w theta^(n - 1)` and `w = 1 - theta`."""

    def log_rest(theta: Numbers) -> Numbers:
        return xp.log(xp.maximum(1 - theta, float(jnp.finfo(theta.dtype).eps) ** 2))

    def log_mass(theta: Numbers, y: Numbers) -> Numbers:
        return log_rest(theta) + _log_power(y, xp.log(_positive(theta)) - log_rest(theta))

    log_w = log_rest(theta)
    scaled = Boxes(boxes.log_a + log_w, boxes.log_d + log_w, boxes.given)
    mean = _counted(log_mass, theta, scaled, -log_w)

    def terms() -> tuple[np.ndarray, np.ndarray]:
        y, logs = mean.terms()
        return y + log_w, logs

    return Mean(mean.value + boxes.given * log_w, mean.error, terms)


def sibuya(theta: Numbers, boxes: Boxes) -> Mean:
    """Joe's frailty: `P(n) = a Gamma(n - a) / (Gamma(1 - a) n!)`, with `a = 1 / theta`."""
    gammaln = _special(theta).gammaln

    def log_mass(theta: Numbers, y: Numbers) -> Numbers:
        a, rest, capped = 1 / theta, _positive(theta - 1) / theta, xp.minimum(y, 35)
        few, many = xp.round(xp.exp(xp.minimum(y, 3))), xp.maximum(xp.exp(capped), 10)
        # For a large n, the two log gamma functions would cancel.
        ratio = (many - a - 0.5) * xp.log1p(-(1 + a) / (many + 1)) + _stirling(many - a)
        ratio += (1 + a) * (1 - xp.log1p(many) - (y - capped)) - _stirling(many + 1)
        ratio = xp.where(y < math.log(9.5), gammaln(few - 1 + rest) - gammaln(few + 1), ratio)
        return ratio - gammaln(rest) + xp.log(a)

    return _counted(log_mass, theta, boxes, xp.full_like(theta, np.inf))
