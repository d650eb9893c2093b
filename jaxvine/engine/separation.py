"""The separation of variables of Genz (1992), as one inverse sweep over a vine.

Each variable is simulated between its two limits, given the earlier ones. With `L` and `H` the
conditional probabilities of those limits and `w` uniform noise, its own conditional probability is

    L + w (H - L) = 1 - (1 - L) (1 - w R),        R = (H - L) / (1 - L).

The product over the variables of `H - L = R (1 - L)` then has the probability of the box as its
mean. A step of a sweep takes two arguments, which is why the share `R` is formed first.
"""

from collections.abc import Hashable, Iterable
from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvine.conditioning.stepwise import up_to_last
from jaxvine.engine import evaluation
from jaxvine.engine.arrays import VineArrays
from jaxvine.engine.layout import Layout, Steps, inverse_branches
from jaxvine.engine.sweeps import Kinds
from jaxvine.engine.tapes import Program
from jaxvine.numerics.host import Numbers, namespace
from jaxvine.numerics.logits import at_least, log_add_exp, softplus, tiny
from jaxvine.numerics.masses import between, is_border, log_mass, log_tails
from jaxvine.pairs.independence import Independence
from jaxvine.pairs.kinds import Kind

Limited = tuple[frozenset[int], frozenset[int]]
"""The variables that may have a lower limit, and those that may have an upper one."""
_Two = Iterable[Hashable]

# These four are not copulas, but arithmetic on logits that poses as the inverse of an edge.


class _Product(Independence):
    """The product of two probabilities, whose odds against are `e^-a + e^-p + e^-(a + p)`."""

    def solve_b(self, a: Array, p: Array) -> Array:
        return -log_add_exp(log_add_exp(-a, -p), -a - p)


class _Share(Independence):
    """`R`, from `L` and `H`. Limits that rounding has made equal get a tiny gap.

    Its odds are `(H - L) / (1 - H)`, with the difference formed as in `log_mass`.
    """

    def solve_b(self, a: Array, p: Array) -> Array:
        return p - softplus(a) + jnp.log(-jnp.expm1(-at_least(p - a, tiny(a) ** 0.25)))


class _Inside(Independence):
    """A limit, or a harmless stand-in if it is 0 or 1, where no h-function can be evaluated."""

    def solve_b(self, a: Array, p: Array) -> Array:
        return jnp.where(is_border(p), 0, p)


class _Border(Independence):
    """A limit of 0 or 1 as it was, and the conditional probability of any other."""

    def solve_b(self, a: Array, p: Array) -> Array:
        return jnp.where(is_border(a), a, p)


_ARITHMETIC = _Product, _Share, _Inside, _Border


@lru_cache(maxsize=64)
def _steps(layout: Layout, order: tuple[int, ...], limited: Limited) -> tuple[Steps, np.ndarray]:
    """The inverse sweep, with each column preceded by its limits' way up through the trees.

    The first slots hold the lower limits, the upper limits and the noise of the variables of
    `order`, and end as `L`, `R` and the draws. Also gives each step's edge.
    """
    branches, inverse = inverse_branches(layout.kinds), layout.inverse
    edges, rows = layout.simulation_order, []
    inputs = [*((side, v) for side in ("low", "high") for v in order), *order]
    slots: dict[Hashable, int] = {name: slot for slot, name in enumerate(inputs)}

    def add(branch: _Two, reads: _Two, writes: _Two, signs: _Two, k: int | None = None) -> None:
        wiring = ([slots.setdefault(name, len(slots)) for name in own] for own in (reads, writes))
        table, edge = (0, 0) if k is None else (inverse.table[k], edges[k])
        rows.append((branch, table, *wiring, signs, edge))

    def compute(operation: type, a: Hashable, p: Hashable, result: Hashable, sign: int = 1) -> None:
        branch = len(branches) + _ARITHMETIC.index(operation), 0
        add(branch, (a, p), (result, "unused"), (sign, sign))

    def condition(limit: Hashable, own: list[int]) -> None:
        compute(_Inside, limit, limit, "work")
        for k in own[::-1]:
            index, for_a = branches[inverse.branch[k, 0]]
            mirror = branches.index((index, not (for_a or layout.kinds[index].family.exchangeable)))
            reads = "work", inverse.reads[k, 0]
            add((0, mirror), reads, ("unused", "work"), inverse.signs[k, ::-1], k)
        compute(_Border, limit, "work", limit)

    for variable in order:
        column = layout.structure.order.index(variable)
        own = np.flatnonzero(layout.plan.columns[edges] == column).tolist()
        low, high = ("low", variable), ("high", variable)
        for limit, variables in zip((low, high), limited, strict=True):
            if variable in variables:
                condition(limit, own)
        compute(_Share, low, high, high)
        compute(_Product, high, variable, "work")
        compute(_Product, low, "work", layout.plan.final[variable], sign=-1)
        for k in own:
            add(inverse.branch[k], inverse.reads[k], inverse.writes[k], inverse.signs[k], k)
    *steps, edge = (np.array(column, np.int32) for column in zip(*rows, strict=True))
    return Steps(*steps), edge


def leading_variables(layout: Layout, limited: Limited) -> tuple[int, ...]:
    """The sampling order, as far as its last variable with a limit. The rest integrate to 1."""
    return up_to_last(layout.structure.order[::-1], limited[0] | limited[1])


class Separation(eqx.Module):
    """The integrand of a box's probability under a vine whose variables are continuous."""

    program: Program | None
    kinds: Kinds = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, vine: VineArrays, limited: Limited) -> None:
        layout = vine.layout
        self.order = leading_variables(layout, limited)
        self.kinds = (*layout.kinds, *map(Kind, _ARITHMETIC))
        if len(layout.kinds) == 1:
            self.program = None
            return
        steps, edges = _steps(layout, self.order, limited)
        tables = (*vine.tables, *[()] * len(_ARITHMETIC))
        final = np.arange(3 * len(self.order), dtype=np.int32)
        self.program = Program(steps, vine.theta(edges), tables, final)

    @property
    def active(self) -> int:
        """The number of variables whose noise matters, which is all but the last."""
        return len(self.order) - 1

    def __call__(self, low: Numbers, high: Numbers, noise: Numbers) -> tuple[Numbers, Numbers]:
        xp, order = namespace(noise), np.array(self.order)
        low, high, noise = xp.broadcast_arrays(low[..., order], high[..., order], noise)
        if self.program is None:
            return log_mass(high, low).sum(-1), between(low, high, noise)
        columns = xp.concatenate([low, high, noise], -1)
        found = evaluation.inverse_rosenblatt_logits(self.kinds, self.program, columns)
        below, share, draws = xp.split(xp.asarray(found), 3, -1)
        return (log_tails(share)[0] + log_tails(below)[1]).sum(-1), draws
