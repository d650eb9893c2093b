"""Simulating a vine with discrete variables from its likelihood (Panagiotelis et al., 2011).

Variables are drawn one after another. A discrete one is rounded to its cell as soon as it is
drawn, and later ones are conditioned on that whole cell, as the likelihood is. Rounding the draws
of the continuous vine gives another distribution, if it is conditional on a discrete variable.
"""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxvine.engine import cell_sweeps, evaluation
from jaxvine.engine.cell_sweeps import Operands, Outputs, as_cell, without_term
from jaxvine.engine.layout import Layout, Steps
from jaxvine.engine.mixed import MixedKind
from jaxvine.engine.sweeps import Tables
from jaxvine.engine.tapes import Program
from jaxvine.numerics.host import Numbers, namespace
from jaxvine.numerics.logits import finite_points
from jaxvine.numerics.masses import between, bounded, log_mass
from jaxvine.pairs.rotation import ARGUMENTS
from jaxvine.structure.edges import conditioned_on

_Operation = tuple[Any, ...]


class Roles(NamedTuple):
    """What is known of the variables. Given ones start the sampling order; a range comes next.

    Attributes:
        discrete: Which variables have cells.
        given: Those whose cells are known.
        ranges: Those that are drawn between two limits.
        wanted: Those that are needed; by default all.
        is_weighted: Whether the log probability of the ranges, each given the variables before
            it, is wanted too.
    """

    discrete: tuple[bool, ...]
    given: frozenset[int] = frozenset()
    ranges: frozenset[int] = frozenset()
    wanted: frozenset[int] | None = None
    is_weighted: bool = False


def conditions_on_cells(
    layout: Layout, discrete: Sequence[bool], among: Collection[int] | None = None
) -> bool:
    """Whether the vine `among` these variables is conditional on a discrete one."""
    edges = layout.dependent_edges
    if among is not None:
        inside = frozenset(among)
        edges = tuple(edge for edge in edges if edge.variables <= inside)
    # Each variable takes a pass over the edges, so the first that is found ends the search.
    return any(conditioned_on(edges, [v]) for v in np.flatnonzero(discrete).tolist())


class _Step(NamedTuple):
    """One step of a simulation, whose `operation` is one of these.

    - `("terms", kind, on cells)`: an edge's h-functions; those of kind 0 only copy.
    - `("inverse", kind, given a cell, for a)`: the inverse of one.
    - `("between",)`: the noise, moved between the conditional probabilities of a range's limits.
    - `("round", variable)`: a draw, widened to its cell.
    """

    operation: _Operation
    reads: Sequence[int]
    writes: Sequence[int]
    signs: Sequence[int] = (1, 1)
    edge: int = 0


def _column(layout: Layout, roles: Roles, column: int) -> list[_Step]:
    """One variable's steps. Its noise comes down through the trees, and its cell goes back up."""
    plan, variable = layout.plan, layout.structure.order[column]
    edges, spare = np.flatnonzero(plan.columns == column).tolist(), plan.slot_count + plan.dim
    noise, kinds = plan.slot_count + variable, layout.kind_index.tolist()
    beside_cell = {e: roles.discrete[layout.structure.edges[e].conditioned[1]] for e in edges}

    def upwards(is_cell: bool) -> list[_Step]:
        operations = (("terms", kinds[e], is_cell or beside_cell[e]) for e in edges)
        wiring = layout.reads[edges], layout.writes[edges], layout.signs[edges], edges
        return list(map(_Step, operations, *wiring))

    if variable in roles.given:
        return upwards(roles.discrete[variable])
    steps = []
    if variable in roles.ranges:
        steps = [*upwards(True), _Step(("between",), (plan.final[variable], noise), (noise, spare))]
    for e in (e for e in reversed(edges) if kinds[e]):
        is_a = ARGUMENTS[layout.rotations[e]][0] == 0
        for_a = is_a or layout.edge_kinds[e].family.exchangeable
        operation, signs = ("inverse", kinds[e], beside_cell[e], for_a), layout.signs[e]
        wiring = (noise, plan.inputs[e, 1]), (noise, spare), signs if is_a else signs[::-1]
        steps.append(_Step(operation, *wiring, e))
    rounding = ("round", variable) if roles.discrete[variable] else ("terms", 0, False)
    steps.append(_Step(rounding, (noise, noise), (variable, spare)))
    return steps + upwards(roles.discrete[variable])


@lru_cache(maxsize=32)
def _table(layout: Layout, roles: Roles) -> tuple[list[_Operation], Steps, np.ndarray]:
    """The distinct operations, the steps on which the wanted draws depend, and their edges."""
    plan, kept = layout.plan, []
    wanted = range(plan.dim) if roles.wanted is None else roles.wanted
    needed = {plan.slot_count + variable for variable in wanted}
    for column in range(plan.dim):
        for step in reversed(_column(layout, roles, column)):
            if needed & set(step.writes):
                needed = (needed - set(step.writes)) | set(step.reads)
                is_plain = step.operation[:2] == ("terms", 0)
                kept.append(step._replace(operation=("terms", 0, False)) if is_plain else step)
    kept.reverse()
    operations = list(dict.fromkeys(step.operation for step in kept))
    edges = np.array([step.edge for step in kept], int)
    columns = (
        [operations.index(step.operation) for step in kept],
        np.append(layout.table_index, 0)[edges],
        *([step[field] for step in kept] for field in (1, 2, 3)),
    )
    return operations, Steps(*(np.array(column, np.int32) for column in columns)), edges


def simulate(
    layout: Layout,
    program: Program,
    roles: Roles,
    rounding: Callable[..., Numbers],
    columns: Numbers,
) -> Any:
    """The logits of draws before they are rounded; those of given variables mean nothing.

    The last axis of `columns` holds logistic noise for each variable, the logits of upper limits,
    those of lower ones, and any further columns. `rounding(variable, logits, further)` gives the
    ends `(2, rows)` of cells. If `roles.is_weighted`, the result has a last column for the log
    probability of the ranges.
    """
    (keys, steps, edges), dim = _table(layout, roles), layout.plan.dim

    def apply(tables: Tables, further: Numbers, operation: _Operation, step: Operands) -> Outputs:
        """Only the probabilities of ranges are summed."""
        name, *details = operation
        if name == "between":
            (high, low), noise = bounded(step.first), step.second[0]
            return log_mass(high, low), as_cell(between(low, high, noise)), step.second
        if name == "round":
            return without_term(rounding(details[0], step.first[0], further), step.second)
        index, is_mixed, *side = details
        kind = MixedKind.around(layout.kinds[index]) if is_mixed else layout.kinds[index]
        own = tables[index] if index else ()
        if name == "inverse":
            return cell_sweeps.edge_inverse(kind, own, side[0], step)
        return without_term(*cell_sweeps.edge_terms(kind, own, step)[1:])

    def sweep(x: Numbers, program: Program) -> Numbers:
        xp, noise = namespace(x), x[:dim]
        if not keys:
            return noise
        limits = finite_points(xp.stack([x[dim : 2 * dim], x[2 * dim : 3 * dim]], 1))
        empty = xp.zeros_like(limits, shape=(layout.plan.slot_count - dim, *limits.shape[1:]))
        state = xp.concatenate([limits, empty, xp.stack([noise, noise], 1), limits[:1]])
        operations = [partial(apply, program.tables, x[3 * dim :], key) for key in keys]
        theta = program.theta[edges] if len(program.theta) else xp.zeros((len(edges), 0), x.dtype)
        log_weight, state = cell_sweeps.run(operations, steps, theta, state)
        draws = state[-1 - dim : -1, 0]
        found = xp.concatenate([draws, log_weight[None]]) if roles.is_weighted else draws
        return found.astype(x.dtype)

    return evaluation.over_points(sweep, program, columns)
