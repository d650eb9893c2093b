"""The joint likelihood to second order. Call everything here under `jax.enable_x64()`.

To the chain rule, a margin is one more edge: it reads nothing, and writes its variable's
logit. So the vine's sparse Hessian and scores serve the whole model.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxvine.data.cells import Cells
from jaxvine.data.observations import Observations
from jaxvine.data.tables import Names
from jaxvine.joint.model import JointDistribution
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.column import Column
from jaxvine.margins.likelihood import jet
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.logits import negligible
from jaxvine.vine.chain_rule import add_hessian
from jaxvine.vine.curvature import score_rows
from jaxvine.vine.expansion import Expansion, Local, expand, forward, row_blocks

_NO_SLOT = -1


class Sample(NamedTuple):
    """The validated columns of a table."""

    columns: Sequence[Column]
    names: Names

    @property
    def weights(self) -> np.ndarray:
        return self.columns[0].weights


def _formulas(margin: AbstractMargin) -> tuple[str, ...]:
    return ("_upper_logit", "_lower_logit") if margin._has_atoms else ("_upper_logit",)


def rank_logits(column: Column, atoms: np.ndarray | None) -> np.ndarray:
    """Two rows: weighted average ranks over `n + 1`, or the ends of an atom's step.

    `None` makes every value an atom.
    """
    (levels, weights, group), count = column.frequencies(), len(column.x)
    totals = np.cumsum(np.r_[0, weights])
    steps = np.stack([totals[1:], totals[:-1]]) / totals[-1]
    is_atom = atoms is None or np.isin(levels, atoms)
    return logit(np.where(is_atom, steps, (totals[1:] - (weights - 1) / 2) / (count + 1)))[:, group]


def _rank_logits(margin: AbstractMargin, column: Column) -> np.ndarray:
    if margin._serial:
        column = column._replace(x=margin._at("_upper_logit", column.x))
    atoms = margin._marks() if margin._has_atoms else np.zeros(0)
    return rank_logits(column, None if margin.discrete else atoms)


def _cdf_logits(margin: AbstractMargin, column: Column) -> np.ndarray:
    ends = np.array([margin._at(formula, column.x) for formula in _formulas(margin)])[[0, -1]]
    return np.where(np.isinf(ends) & (ends[0] == ends[1]), np.sign(ends) * negligible(ends), ends)


def copula_data(margins: Sequence[AbstractMargin], sample: Sample, *, ranks: bool) -> Observations:
    """What the copula is fitted to: the margins' cdfs, or else ranks (of a series' residuals)."""
    logits = np.array(list(map(_rank_logits if ranks else _cdf_logits, margins, sample.columns)))
    return observations(logits, tuple(margin._has_atoms for margin in margins), sample)


def observations(logits: np.ndarray, discrete: tuple[bool, ...], sample: Sample) -> Observations:
    """Copula data from the logits `(dim, 2, rows)` of upper and lower ends."""
    upper, lower = expit(logits).transpose(1, 2, 0)
    u = np.clip((upper + lower) / 2, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
    cells = Cells(upper, lower, discrete, sample.names) if any(discrete) else None
    known = logits if any(discrete) else np.ascontiguousarray(logits[:, 0])
    return Observations(u, sample.weights, sample.names, cells=cells, known_logits=known)


def slots(data: Observations, variable: int) -> list[int]:
    """Where the vine's expansion reads a variable: its logit, or the two ends of its cell."""
    if data.cells is None:
        return [variable]
    return [2 * variable, 2 * variable + 1][: 1 + data.cells.discrete[variable]]


def log_likelihood(model: JointDistribution, sample: Sample) -> float:
    """On the scale of the data."""
    pairs = zip(model.margins, sample.columns, strict=True)
    own = sum(margin._at("_log_prob", column.x) for margin, column in pairs)
    data = copula_data(model.margins, sample, ranks=False)
    blocks = row_blocks(model.copula, len(data.u))
    copula = np.concatenate([forward(model.copula, data.logits[..., block])[0] for block in blocks])
    return float((own + copula) @ sample.weights)


def _jets(
    margin: AbstractMargin, formula: str, x: np.ndarray, blocks: Sequence[slice]
) -> Iterator[Jet]:
    whole = jet(margin, formula, x) if margin._serial else None
    for block in blocks:
        yield jet(margin, formula, x[block]) if whole is None else whole[block]


def _margin_edge(
    span: slice, own: Jet, outputs: dict[int, Jet], adjoints: dict[int, np.ndarray]
) -> Local:
    gradient, hessian = own.gradient, own.hessian
    jacobian = np.zeros((len(outputs), 1 + len(gradient), len(own.value)))
    for k, (slot, output) in enumerate(outputs.items()):
        jacobian[k, 1:], adjoint = output.gradient, adjoints.get(slot, 0.0)
        gradient, hessian = gradient + adjoint * output.gradient, hessian + adjoint * output.hessian
    port, rows = (1, 0), (0, 0)
    gradient, hessian = np.pad(gradient, (port, rows)), np.pad(hessian, (port, port, rows))
    return Local([_NO_SLOT], list(outputs), span, jacobian, gradient, hessian)


def expansions(
    model: JointDistribution, sample: Sample, data: Observations, method: str
) -> Iterator[tuple[slice, Expansion]]:
    """For each block of rows, the expansion whose scores are the equations of `method`."""
    *spans, last = model._spans
    blocks = list(row_blocks(model.copula, len(data.u)))
    pairs = list(zip(model.margins, sample.columns, strict=True))
    densities = [_jets(margin, "_log_prob", column.x, blocks) for margin, column in pairs]
    logits = [[_jets(m, formula, c.x, blocks) for formula in _formulas(m)] for m, c in pairs]
    inputs = {slot for j in range(model.dim) for slot in slots(data, j)}
    for block in blocks:
        copula = expand(model.copula, data.logits[..., block], stepwise=method != "mle")
        total, adjoints, edges = copula.log_density, dict[int, np.ndarray](), []
        for edge in copula.edges if method == "mle" else ():
            for slot, slope in zip(edge.reads, edge.gradient, strict=False):
                if slot in inputs:
                    adjoints[slot] = adjoints.get(slot, 0.0) + slope
        for j, span in enumerate(spans):
            own = next(densities[j])
            total = total + own.value
            if len(own.gradient):
                ends = zip(slots(data, j), logits[j], strict=True)
                outputs = {} if method == "ranks" else {slot: next(end) for slot, end in ends}
                edges.append(_margin_edge(span, own, outputs, adjoints))
        for edge in copula.edges:
            span = slice(edge.span.start + last.start, edge.span.stop + last.start)
            edges.append(edge._replace(span=span))
        yield block, Expansion(total, edges)


def derivatives(model: JointDistribution, sample: Sample) -> tuple[float, np.ndarray, np.ndarray]:
    """The joint log-likelihood, its gradient and its Hessian."""
    count, data = model._spans[-1].stop, copula_data(model.margins, sample, ranks=False)
    value, gradient, hessian = 0.0, np.zeros(count), np.zeros((count, count))
    for block, expansion in expansions(model, sample, data, "mle"):
        weights = sample.weights[block]
        value += expansion.log_density @ weights
        gradient += score_rows(expansion, count) @ weights
        add_hessian(hessian, expansion, weights)
    return value, gradient, (hessian + hessian.T) / 2
