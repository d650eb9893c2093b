"""Many integrals of `exp(f)` over (0, 1) at once, each on nodes of its own.

The variable is `x`, where the logit of the point is `t = 4 sinh(x)`; the ends of the interval then
vanish doubly exponentially. `bracket` closes in on where the mass lies, however narrow that is.
There, `refine` halves the step of the trapezoidal rule until two sums agree. For an analytic
integrand, each halving at least squares the error (Trefethen and Weideman, 2014).

The nodes come in *combs* of 16, and each further comb falls between the teeth of those before it.
With NumPy arrays, only the integrals that are unfinished go on. Traced ones all wait for the last.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.numerics.host import Numbers, namespace
from jaxvine.numerics.masking import frozen, if_any
from jaxvine.numerics.masses import FAR, log_add, log_tails

Which = np.ndarray | slice
State = TypeVar("State")
Integrand = Callable[[Which, Any], Numbers]
"""`f(which, t)`, for an index of some of the integrals, and logits `(TEETH, those integrals)`."""

TEETH = 16
_SINH_SCALE = 4.0
DEPTH = 25.0
"""A bracket leaves out what is this far below the top, on the scale of logarithms."""
_MOST_PASSES = 24
_MOST_COMBS = 1024

_SHIFTS = np.array([int(f"{k:010b}"[::-1], 2) / 1024 for k in range(_MOST_COMBS)])
"""Each comb's offset in steps, 0, 1/2, 1/4, 3/4, ..., so that any `2^k` are evenly spaced."""


class Rule(NamedTuple):
    """A trapezoidal rule and its result; each field has one entry for each integral.

    Attributes:
        low: The first node, as an `x`.
        step: The distance between the teeth of a comb.
        combs: The number of combs, a power of 2.
        value: The log of the integral.
        change: Its difference from that of the rule with half as many nodes.
        error: A generous estimate of its error; infinite if there is no telling.
        fewest: The combs that it takes to see each peak that the bracket has found.
    """

    low: Numbers
    step: Numbers
    combs: Numbers
    value: Numbers
    change: Numbers
    error: Numbers
    fewest: Numbers


def _nodes(x: Numbers) -> tuple[Any, Any]:
    """The logit of the point `v` that `x` stands for, and `log(dv / dx)`."""
    xp = namespace(x)
    growth = xp.exp(x)
    t, slope = (_SINH_SCALE / 2 * (growth + sign / growth) for sign in (-1, 1))
    return t, sum(log_tails(t)) + xp.log(slope)


def _comb(f: Integrand, which: Which, rule: Rule, shift: Numbers | float) -> Numbers:
    """The log of the integrand in `x` at the teeth."""
    teeth = namespace(rule.low).arange(TEETH, dtype=rule.low.dtype)[:, None]
    t, log_slope = _nodes(rule.low + (teeth + shift) * rule.step)
    return f(which, t) + log_slope


def _summed(logs: Numbers) -> tuple[Numbers, Numbers]:
    """The log of a comb's sum, and its relative difference from that of every other tooth."""
    xp, top = namespace(logs), frozen(logs).max(0)
    even, odd = xp.exp(logs - top).reshape(TEETH // 2, 2, -1).sum(0)
    return top + xp.log(even + odd), frozen(abs(even - odd) / (even + odd))


def _on_unfinished(advance: Callable[[Which, State], State], state: State, mask: Numbers) -> State:
    """`advance(which, state)` for the integrals in `mask`; the others keep their state."""
    if isinstance(mask, np.ndarray):
        which = np.flatnonzero(mask)
        found = advance(which, jax.tree.map(lambda x: x[which], state))
        for old, new in zip(jax.tree.leaves(state), jax.tree.leaves(found), strict=True):
            old[which] = new
        return state
    found = advance(slice(None), state)
    return jax.tree.map(partial(jnp.where, mask), found, state)


class _Search(NamedTuple):
    rule: Rule
    top: Numbers
    is_open: Numbers


def _closer(f: Integrand, which: Which, search: _Search) -> _Search:
    """One comb, and the next bracket: up to the neighbours of the teeth that may be near mass."""
    rule, xp = search.rule, namespace(search.top)
    logs, width = _comb(f, which, rule, 0.0), (TEETH - 1) * rule.step
    best = logs.max(0)
    top, left, inner, right = xp.maximum(search.top, best), logs[:-2], logs[1:-1], logs[2:]
    # A peak between two teeth may be far higher than they are. Their second difference bounds that.
    bend = xp.where((inner >= left) & (inner >= right), 2 * inner - left - right, 0)
    bend = xp.pad(bend, ((1, 1), (0, 0)))
    counts = (logs + bend > top - DEPTH) | (logs == best)
    spare = [xp.argmax(side, 0).astype(logs.dtype) for side in (counts, counts[::-1])]
    below, above = (xp.where(k > 0, (k - 1) * rule.step, -xp.minimum(width, 2)) for k in spare)
    is_open = (xp.minimum(below, above) < 0) | (below + above > 0.3 * width)
    total, change = _summed(logs)
    # A normal peak has `bend = (step / sd)^2`, so `sqrt(bend)` combs put a node in each sd.
    rule = rule._replace(
        change=change,
        low=rule.low + is_open * below,
        step=rule.step - is_open * (below + above) / (TEETH - 1),
        value=total + xp.log(rule.step),
        fewest=xp.sqrt(xp.where(counts, bend, 0).max(0)),
    )
    return _Search(rule, top, is_open & ~xp.isnan(best))


def bracket(f: Integrand, reach: Numbers) -> Rule:
    """A rule of one comb around the mass. It has no derivative, and `f` must have none.

    Args:
        f: The log of the integrands.
        reach: For each, the logit up to which peaks are sought on both sides. One that is seen to
            rise beyond that is followed.
    """
    xp, zeros = namespace(reach), namespace(reach).zeros_like
    half = xp.arcsinh((reach + DEPTH + 7) / _SINH_SCALE)
    rule = Rule(-half, 2 * half / (TEETH - 1), zeros(half) + 1, *(zeros(half) for _ in range(4)))
    search = _Search(rule, zeros(half) - FAR, zeros(half) == 0)

    def advance(counted: tuple[int, _Search]) -> tuple[int, _Search]:
        passes, search = counted
        return passes + 1, _on_unfinished(partial(_closer, f), search, search.is_open)

    def goes_on(counted: tuple[int, _Search]) -> Array | np.bool:
        return (counted[0] < _MOST_PASSES) & counted[1].is_open.any()

    counted = (0, search) if xp is np else lax.while_loop(goes_on, advance, (0, search))
    while xp is np and goes_on(counted):
        counted = advance(counted)
    rule, _, is_open = counted[1]
    return rule._replace(error=zeros(half) + np.inf, fewest=xp.where(is_open, FAR, rule.fewest))


class _Sum(NamedTuple):
    rule: Rule
    total: Numbers
    is_unfinished: Numbers


def refine(f: Integrand, rule: Rule, tolerance: Numbers | float, *, is_same: bool = False) -> Rule:
    """Add combs until the `error` is below the tolerance, or their number is at its limit.

    The `value` is differentiable in whatever `f` closes over.

    Args:
        f: The log of the integrands.
        rule: The result of `bracket`.
        tolerance: One for all, or for each. With more than 1, the bracket's value will do.
        is_same: Whether `f` has the values that the bracket saw, so that its comb can be kept.
    """
    xp = namespace(rule.low)
    tolerance, first = xp.zeros_like(rule.low) + tolerance, int(is_same and xp is np)
    total = rule.value - xp.log(rule.step) if first else xp.full_like(rule.low, -FAR)
    state = _Sum(jax.tree.map(xp.array, rule), total, tolerance <= 1)

    def add(index: Array | int, which: Which, state: _Sum) -> _Sum:
        rule, combs = state.rule, xp.asarray(index + 1, state.total.dtype)
        shift = xp.asarray(_SHIFTS, combs.dtype)[index]
        own, change = _summed(_comb(f, which, Rule(*map(frozen, rule)), shift))
        total = log_add(state.total, own)
        value = total + xp.log(frozen(rule.step) / combs)
        change = xp.where(index > 0, abs(frozen(value - rule.value)), change)
        # Two sums may agree by chance, but a halving does no better than the fourth power.
        error = xp.maximum(change, rule.change**4)
        error = xp.where((index > 0) & (combs >= rule.fewest), error, np.inf)
        found = Rule(rule.low, rule.step, combs, value, change, error, rule.fewest)
        is_even = (index & (index + 1)) == 0  # only 2^k combs are evenly spaced
        rule = Rule(*(xp.where(is_even, new, old) for new, old in zip(found, rule, strict=True)))
        return _Sum(rule, total, (rule.error > tolerance[which]) & ~xp.isnan(total))

    def add_where_needed(state: _Sum, index: Array | int) -> _Sum:
        return _on_unfinished(partial(add, index), state, state.is_unfinished)

    if xp is np:
        for index in range(first, _MOST_COMBS):
            if not state.is_unfinished.any():
                break
            state = add_where_needed(state, index)
        return state.rule
    runs = np.arange(_MOST_COMBS, dtype=np.int32).reshape(32, -1)
    return _until_finished(partial(_until_finished, add_where_needed), state, runs).rule


def _until_finished(advance: Callable[[_Sum, Array], _Sum], state: _Sum, items: Numbers) -> _Sum:
    """Scan over `items`, skipping those that come too late; a `while` has no reverse derivative."""

    def step(state: _Sum, item: Array) -> tuple[_Sum, None]:
        return if_any(state.is_unfinished, partial(advance, state, item), state), None

    return lax.scan(jax.checkpoint(step), state, items)[0]


def all_nodes(rule: Rule, tolerance: Numbers | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of all integrals in one list: whose each is, its logit, and its log weight.

    Where the last two sums agreed within the `tolerance`, they are those of the coarser.
    """
    combs = np.maximum(rule.combs // (1 + (rule.error < tolerance)), 1).astype(int)
    counts, step = TEETH * combs, rule.step / combs
    owner = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    t, log_slope = _nodes(rule.low[owner] + place * step[owner])
    return owner, t, log_slope + np.log(step)[owner]


def grid(rule: Rule, combs: int) -> tuple[np.ndarray, np.ndarray]:
    """The logits and log weights `(nodes, integrals)` of rules with so many combs, on the host."""
    step = rule.step / combs
    t, log_slope = _nodes(rule.low + np.arange(TEETH * combs)[:, None] * step)
    return t, log_slope + np.log(step)


def drawn_nodes(logs: np.ndarray, owner: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For logistic `noise`, a node of each `owner`, with chances proportional to `exp(logs)`."""
    totals = np.cumsum(np.exp(logs - logs.max(0)), 0)
    marks = (totals / totals[-1] + 2 * np.arange(logs.shape[1])).T.ravel()
    places = np.searchsorted(marks, 2 * owner + np.exp(log_tails(noise)[0]))
    return np.minimum(places - owner * len(logs), len(logs) - 1)
