"""The passes over a vine's edges in `jax.numpy`, for one block of rows.

Each is a single `lax.scan` over a table of steps, with a `lax.switch` on the family, so
compile time depends on the set of families and not on the structure. Logits have shape
`(dim, rows)`; `theta` has shape `(edges, width)`, or `(edges, width, rows)`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvine.engine.layout import Steps, inverse_branches
from jaxvine.engine.rows import Tree
from jaxvine.numerics.derivatives import partials
from jaxvine.pairs.family import AbstractFamily, Terms
from jaxvine.pairs.formulas import Arrays
from jaxvine.pairs.kinds import Kind

Kinds = tuple[Kind, ...]
Tables = tuple[tuple[Array, ...], ...]
"""For each kind, its tables, stacked over the edges of that kind."""


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _pair(
    kind: Kind, tables: tuple[Array, ...], place: Array, theta: Array | Arrays
) -> AbstractFamily:
    return kind.build(theta, [_row(jnp.asarray(table), place) for table in tables])


def _like(x: Array, results: Tree) -> Tree:
    """Cast results to the dtype of `x`; a NumPy constant in a user's formula may widen them."""
    return jax.tree.map(lambda result: result.astype(x.dtype), results)


def _tied(steps: Tree, logits: Array) -> Tree:
    """The steps, made to look as if they depended on the rows.

    When JAX differentiates a loop over blocks, it moves whatever is the same for all blocks out
    of the loop. That would tear a sweep in two, and make gradients many times slower.
    """
    return lax.optimization_barrier((steps, lax.stop_gradient(logits)))[0]


Evaluate = Callable[..., Terms]
"""An edge's terms at `(a, b, *theta)`. The keyword `replace` may change its pair first."""
Visit = Callable[[Evaluate, tuple[Array, ...], Any], tuple[Terms, Any]]
"""From `Evaluate`, an edge's `(a, b, *theta)` and its extra input, to its terms and an output."""


def scan_edges(
    kinds: Kinds,
    steps: Steps,
    logits: Array,
    theta: Array,
    tables: Tables,
    visit: Visit = lambda evaluate, arguments, _: (evaluate(*arguments), None),
    extras: object = None,
) -> tuple[Array, Array, Any]:
    """The forward pass: every edge, tree by tree, from the h-functions of the edges before it.

    `a` and `b` are the logits that enter an edge's unrotated formulas, and `extras` is a pytree
    with the edges on its first axis. The results are the log density, the logits of the Rosenblatt
    transform, and the outputs of `visit`.
    """

    def advance(carry: Arrays, edge: tuple[Steps, Array, object]) -> tuple[Arrays, object]:
        (state, total), (step, values, extra) = carry, edge
        signs = step.signs.astype(state.dtype)
        arguments = (*(signs[k] * _row(state, step.reads[k]) for k in range(2)), *values)

        def evaluate(
            *arguments: Array, replace: Callable[..., AbstractFamily] = lambda x: x
        ) -> Terms:
            def branch(index: int, a: Array, b: Array, *values: Array) -> Terms:
                pair = replace(_pair(kinds[index], tables[index], step.table, values))
                return _like(a, pair.unrotated_terms(a, b))

            branches = [partial(branch, k) for k in range(len(kinds))]
            return lax.switch(step.branch, branches, *arguments)

        terms, output = visit(evaluate, arguments, extra)
        state = _with_row(state, step.writes[0], signs[0] * terms.a_given_b)
        state = _with_row(state, step.writes[1], signs[1] * terms.b_given_a)
        return (state, total + terms.log_density), output

    start = jnp.concatenate([logits, jnp.zeros_like(logits)]), jnp.zeros_like(logits[0])
    edges = _tied(steps, logits), theta, extras
    (state, total), outputs = lax.scan(jax.checkpoint(advance), start, edges)
    return total, state[: len(logits)], outputs


def scores(
    kinds: Kinds, steps: Steps, logits: Array, theta: Array, tables: Tables
) -> tuple[Array, Array, Array]:
    """The log density and, row by row, its derivatives in the logits and in `theta`.

    The forward pass keeps each edge's local Jacobian, so that the backward pass is nothing
    but multiplications. Autodiff of the scan would copy the whole state at every edge.
    """

    def visit(evaluate: Evaluate, arguments: Arrays, _: None) -> tuple[Terms, Terms]:
        return partials(evaluate, *arguments)

    total, _, jacobians = scan_edges(kinds, steps, logits, theta, tables, visit)

    def retreat(adjoint: Array, edge: tuple[Steps, Array]) -> tuple[Array, Array]:
        step, index = edge

        def pulled(adjoint: Array) -> tuple[Array, Array, Array, Array]:
            local = jax.tree.map(lambda stack: _row(stack, index), jacobians)
            signs = step.signs.astype(adjoint.dtype)
            first, second = (signs[k] * _row(adjoint, step.writes[k])[None] for k in range(2))
            result = local.log_density + first * local.a_given_b + second * local.b_given_a
            # A row that this edge overwrote had no later use; any other may have had one.
            kept = [(step.reads[k] != step.writes).all() for k in range(2)]
            a, b = (
                signs[k] * result[k] + jnp.where(kept[k], _row(adjoint, step.reads[k]), 0)
                for k in range(2)
            )
            return jnp.zeros_like(a), a, b, result[2:]

        # The condition always holds. It keeps the reads apart from the writes below, which
        # XLA would otherwise protect with a copy of the whole array.
        unused = jax.tree.map(jnp.ones_like, (*[adjoint[0]] * 3, jacobians.log_density[0, 2:]))
        zero, a, b, own = lax.cond(index >= 0, pulled, lambda _: unused, adjoint)
        for slot, row in zip((*step.writes, *step.reads), (zero, zero, a, b), strict=True):
            adjoint = _with_row(adjoint, slot, row)
        return adjoint, own

    start = jnp.zeros_like(jnp.concatenate([logits, logits]))
    edges = _tied((steps, jnp.arange(len(steps.table))), logits)
    adjoint, own = lax.scan(retreat, start, edges, reverse=True)
    return total, adjoint[: len(logits)], own


def inverse_transform(
    kinds: Kinds, steps: Steps, final: Array, logits: Array, theta: Array, tables: Tables
) -> Array:
    """Invert the Rosenblatt transform. `theta` follows the order of `steps`."""

    def solve(k: int, for_a: bool, given: Array, p: Array, values: Array, place: Array) -> Array:
        pair = _pair(kinds[k], tables[k], place, values)
        return _like(p, (pair.solve_a if for_a else pair.solve_b)(given, p))

    def mirror(k: int, for_a: bool, given: Array, x: Array, values: Array, place: Array) -> Array:
        pair = _pair(kinds[k], tables[k], place, values)
        terms = pair.unrotated_terms(*((x, given) if for_a else (given, x)))
        return _like(x, terms.b_given_a if for_a else terms.a_given_b)

    solvers, mirrors = ([partial(f, *b) for b in inverse_branches(kinds)] for f in (solve, mirror))

    def advance(state: Array, edge: tuple[Steps, Array]) -> tuple[Array, None]:
        step, values = edge
        signs = step.signs.astype(state.dtype)
        given, p = (signs[k] * _row(state, step.reads[k]) for k in range(2))
        solved = lax.switch(step.branch[0], solvers, given, p, values, step.table)
        mirrored = lax.switch(step.branch[1], mirrors, given, solved, values, step.table)
        state = _with_row(state, step.writes[0], signs[1] * solved)
        return _with_row(state, step.writes[1], signs[0] * mirrored), None

    dim = len(logits)
    empty = jnp.zeros_like(logits, shape=(dim + 2 * len(theta), logits.shape[1]))
    start = empty.at[final].set(logits, unique_indices=True)
    return lax.scan(jax.checkpoint(advance), start, (_tied(steps, logits), theta))[0][:dim]
