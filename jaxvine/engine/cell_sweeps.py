"""Passes over a vine whose state holds both ends of each cell, for one block of rows.

A pass is a table of steps. Each step applies one of a few *operations* to two rows of the state,
and gives a term of the log density and two new rows. On the host that is a loop; in traced code,
one `lax.scan` with a `lax.switch`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvine.engine.layout import Steps
from jaxvine.engine.mixed import MixedKind, OnePair, cell_terms, solve_given_cell
from jaxvine.engine.sweeps import Tables
from jaxvine.numerics.host import Numbers, namespace
from jaxvine.pairs.formulas import Arrays
from jaxvine.pairs.independence import INDEPENDENCE
from jaxvine.pairs.kinds import Kind


class Operands(NamedTuple):
    """What an operation gets: two cells `(2, rows)`, its parameters and its tables' place."""

    first: Numbers
    second: Numbers
    theta: Numbers
    place: Numbers


Outputs = tuple[Numbers, ...]
"""A term of the log density, and the two cells that a step writes."""
Operation = Callable[[Operands], Outputs]


def _pair(kind: Kind, tables: Sequence[Numbers], step: Operands) -> tuple[OnePair, Numbers]:
    plain = kind.plain if isinstance(kind, MixedKind) else kind
    theta, own = [step.theta[k] for k in range(kind.size)], [t[step.place] for t in tables]
    owner = namespace(step.first).arange(step.first.shape[1], dtype=np.int32)
    return OnePair(plain, theta, tuple(own)), owner


def as_cell(point: Numbers) -> Numbers:
    """A cell whose ends coincide."""
    return namespace(point).stack([point, point])


def without_term(first: Numbers, second: Numbers) -> Outputs:
    """The outputs of a step that writes two cells, and adds nothing to the log density."""
    return namespace(second).zeros_like(second[0]), first, second


def edge_terms(kind: Kind, tables: Sequence[Numbers], step: Operands) -> Outputs:
    """The operation of the density: the log density, and each argument given the other."""
    if kind == INDEPENDENCE:
        return without_term(step.first, step.second)
    pair, owner = _pair(kind, tables, step)
    if isinstance(kind, MixedKind):
        return cell_terms(pair, step.first, step.second, owner)
    log_density, *conditionals = pair.terms(step.first[0], step.second[0], owner)
    return log_density, *map(as_cell, conditionals)


def edge_inverse(kind: Kind, tables: Sequence[Numbers], for_a: bool, step: Operands) -> Outputs:
    """From a conditional probability and what is given, to the argument that has it."""
    (pair, owner), p, given = _pair(kind, tables, step), step.first[0], step.second
    if isinstance(kind, MixedKind):
        found = solve_given_cell(pair, for_a, given, p, owner)
    else:
        found = pair.solve(for_a, given[0], p, owner)
    return without_term(as_cell(found), given)


def run(
    operations: Sequence[Operation], steps: Steps, theta: Numbers, state: Numbers
) -> Sequence[Numbers]:
    """The sum of the steps' terms, and the final state `(slots, 2, rows)`."""
    if isinstance(state, np.ndarray):
        return _loop(operations, steps, theta.astype(np.float64), state.astype(np.float64))

    def advance(carry: Arrays, step: tuple[Steps, Array]) -> tuple[Arrays, None]:
        (total, state), (wiring, values) = carry, step
        signs = wiring.signs.astype(state.dtype)
        first, second = (signs[k] * state[wiring.reads[k]] for k in range(2))
        arguments = Operands(first, second, values, wiring.table)
        term, *found = lax.switch(wiring.branch, operations, arguments)
        for k in range(2):
            state = state.at[wiring.writes[k]].set(signs[k] * found[k])
        return (total + term, state), None

    start: Arrays = jnp.zeros_like(state[0, 0]), state
    return lax.scan(jax.checkpoint(advance), start, (steps, theta))[0]


def _loop(
    operations: Sequence[Operation], steps: Steps, theta: Numbers, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    total = np.zeros(state.shape[-1])
    with jax.enable_x64():
        for branch, place, reads, writes, signs, values in zip(*steps[:5], theta, strict=True):
            first, second = signs[:, None, None] * state[reads]
            term, *found = operations[branch](Operands(first, second, values, place))
            total += term
            state[writes] = signs[:, None, None] * np.stack(found)
    return total, state


def transform(
    kinds: Sequence[Kind], tables: Tables, steps: Steps, theta: Numbers, ends: Numbers
) -> tuple[Numbers, Numbers]:
    """The log of the mean density over cells `(dim, 2, rows)`, and their Rosenblatt transform."""
    xp = namespace(ends)
    operations = [partial(edge_terms, *own) for own in zip(kinds, tables, strict=True)]
    total, state = run(operations, steps, theta, xp.concatenate([ends, xp.zeros_like(ends)]))
    return total.astype(ends.dtype), state[: len(ends)].astype(ends.dtype)
