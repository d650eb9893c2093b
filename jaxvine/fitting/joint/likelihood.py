"""The joint likelihood to second order. Call everything here under `jax.enable_x64()`.

To the chain rule, a margin is one more edge: it reads nothing, and writes its variable's
logit. So the vine's sparse Hessian and scores serve the whole model.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jaxvine.core.protocol import spans_of
from jaxvine.data.cells import Cells
from jaxvine.data.column import Column, Sample
from jaxvine.data.observations import Observations
from jaxvine.engine.curvature import Blocks
from jaxvine.engine.expansion import Expansion, Local, expand, forward, row_blocks
from jaxvine.fitting.autodiff import AutodiffLikelihood
from jaxvine.fitting.likelihood import Equations, SparseLikelihood
from jaxvine.fitting.sandwich import slots
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.margins.access import formula_at, jet, marks_of
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.vine.model import VineCopula, arrays_of
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.logits import negligible

_NO_SLOT = -1


def _formulas(margin: AbstractMargin) -> tuple[str, ...]:
    return ("_upper_logit", "_lower_logit") if margin.has_atoms else ("_upper_logit",)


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
    if margin.serial:
        column = column._replace(x=formula_at(margin, "_upper_logit", column.x))
    atoms = marks_of(margin) if margin.has_atoms else np.zeros(0)
    return rank_logits(column, None if margin.discrete else atoms)


def _cdf_logits(margin: AbstractMargin, column: Column) -> np.ndarray:
    ends = np.array([formula_at(margin, formula, column.x) for formula in _formulas(margin)])[
        [0, -1]
    ]
    return np.where(np.isinf(ends) & (ends[0] == ends[1]), np.sign(ends) * negligible(ends), ends)


def copula_data(margins: Sequence[AbstractMargin], sample: Sample, *, ranks: bool) -> Observations:
    """What the copula is fitted to: the margins' cdfs, or else ranks (of a series' residuals)."""
    logits = np.array(list(map(_rank_logits if ranks else _cdf_logits, margins, sample.columns)))
    return observations(logits, tuple(margin.has_atoms for margin in margins), sample)


def observations(logits: np.ndarray, discrete: tuple[bool, ...], sample: Sample) -> Observations:
    """Copula data from the logits `(dim, 2, rows)` of upper and lower ends."""
    upper, lower = expit(logits).transpose(1, 2, 0)
    u = np.clip((upper + lower) / 2, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
    cells = Cells(upper, lower, discrete, sample.names) if any(discrete) else None
    known = logits if any(discrete) else np.ascontiguousarray(logits[:, 0])
    return Observations(u, sample.weights, sample.names, False, cells, known, sample.covariates)


def log_likelihood(model: JointDistribution, sample: Sample) -> float:
    """On the scale of the data."""
    pairs = zip(model.margins, sample.columns, strict=True)
    own = sum(formula_at(margin, "_log_prob", column.x) for margin, column in pairs)
    data = copula_data(model.margins, sample, ranks=False)
    if isinstance(model.copula, VineCopula):
        vine = arrays_of(model.copula)
        blocks = row_blocks(vine, len(data.u))
        copula = np.concatenate([forward(vine, data.logits[..., block])[0] for block in blocks])
    else:
        flat = np.asarray(model.copula.parameters)
        copula = np.asarray(
            AutodiffLikelihood(model.copula, data, np.ones(len(flat), bool)).at(flat).rows
        )
    return float((own + copula) @ sample.weights)


def _jets(
    margin: AbstractMargin, formula: str, x: np.ndarray, blocks: Sequence[slice]
) -> Iterator[Jet]:
    whole = jet(margin, formula, x) if margin.serial else None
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


class JointLikelihood(SparseLikelihood):
    """That of margins and a vine."""

    def expansions(self, model: JointDistribution, stepwise: bool) -> Blocks:
        *spans, last = spans_of(model)
        vine, data = arrays_of(model.copula), copula_data(model.margins, self.data, ranks=False)
        blocks = list(row_blocks(vine, len(data.u)))
        pairs = list(zip(model.margins, self.data.columns, strict=True))
        densities = [_jets(margin, "_log_prob", column.x, blocks) for margin, column in pairs]
        logits = [[_jets(m, formula, c.x, blocks) for formula in _formulas(m)] for m, c in pairs]
        inputs = {slot for j in range(model.dim) for slot in slots(data, j)}
        for block in blocks:
            copula = expand(vine, data.logits[..., block])
            total, adjoints, edges = copula.log_density, dict[int, np.ndarray](), []
            for edge in copula.edges:
                for slot, slope in zip(edge.reads, edge.gradient, strict=False):
                    if slot in inputs:
                        adjoints[slot] = adjoints.get(slot, 0.0) + slope
            for j, span in enumerate(spans):
                own = next(densities[j])
                total = total + own.value
                if len(own.gradient):
                    ends = zip(slots(data, j), logits[j], strict=True)
                    edges.append(
                        _margin_edge(span, own, {k: next(end) for k, end in ends}, adjoints)
                    )
            for edge in copula.edges:
                span = slice(edge.span.start + last.start, edge.span.stop + last.start)
                edges.append(edge._replace(span=span))
            yield block, Expansion(total, edges)


class JointAutodiffLikelihood(AutodiffLikelihood):
    """That of margins and any other copula."""

    def equations(self, **options: Any) -> Equations:
        found = super().equations(**options)

        def slopes(j: int) -> tuple[np.ndarray, np.ndarray]:
            """Only a margin without parameters is asked about: `d logit / dx = f / (F (1 - F))`."""
            margin, x = self.model.margins[j], self.data.columns[j].x
            logits, log_density = (formula_at(margin, f, x) for f in ("_upper_logit", "_log_prob"))
            affected, by_value = found.slopes(j)
            return affected, by_value * np.exp(-log_density) * expit(logits) * expit(-logits)

        return found._replace(slopes=slopes)


def stagewise(
    model: JointDistribution, sample: Sample, data: Observations, copula: Equations, *, ranks: bool
) -> Equations:
    """Each margin's own equations, and then those of the `copula` on `data` (Joe, 2005).

    Unless those data are `ranks`, the latter depend on the margins' parameters through them.
    """
    *spans, last = spans_of(model)
    bread, scores = np.zeros((last.stop, last.stop)), np.empty((last.stop, sample.count))
    bread[last, last], scores[last] = copula.bread, np.hstack(list(copula.scores))

    def slopes(slot: int) -> tuple[np.ndarray, np.ndarray]:
        affected, by_logit = copula.slopes(slot)
        return affected + last.start, by_logit

    for j, (margin, column, span) in enumerate(
        zip(model.margins, sample.columns, spans, strict=True)
    ):
        if not margin.domains:
            continue
        own = jet(margin, "_log_prob", column.x)
        bread[span, span], scores[span] = -own.hessian @ sample.weights, own.gradient
        for slot, formula in () if ranks else zip(slots(data, j), _formulas(margin), strict=True):
            affected, by_logit = slopes(slot)
            bread[affected, span] -= by_logit @ jet(margin, formula, column.x).gradient.T
    return Equations(bread, [scores], slopes)
