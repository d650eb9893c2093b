"""The joint likelihood to second order. Call everything here under `jax.enable_x64()`.

To the chain rule, a margin is one more edge: it reads nothing, and writes its variable's
logit. So the vine's sparse Hessian and scores serve the whole model. A row with gaps has the
terms of those margins and edges whose variables it has.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jaxvine.core.covariates import own_covariates
from jaxvine.data.cells import Cells
from jaxvine.data.column import Column
from jaxvine.data.observations import Observations
from jaxvine.data.ranks import rank_ends
from jaxvine.data.ties import HEAVY_TIES, tied_share
from jaxvine.engine import curvature
from jaxvine.engine.curvature import Blocks
from jaxvine.engine.expansion import Expansion, Local, row_blocks
from jaxvine.fitting.autodiff import AutodiffLikelihood
from jaxvine.fitting.likelihood import Equations, SparseLikelihood, input_slopes
from jaxvine.fitting.margins.coarseness import are_intervals, coarse_tie, describe_tie, varies
from jaxvine.fitting.margins.terms import cell_ends, log_terms, on_column
from jaxvine.fitting.sandwich import slots
from jaxvine.margins.base import AbstractMargin
from jaxvine.model import AbstractModel
from jaxvine.models.joint.model import JointDistribution
from jaxvine.models.vine.copulas import as_vine
from jaxvine.numerics.host import Numbers
from jaxvine.numerics.jets import Jet
from jaxvine.numerics.logits import negligible

Margins = Sequence[AbstractMargin]

_NO_SLOT = -1


def rank_logits(column: Column, atoms: np.ndarray | None) -> np.ndarray:
    """`ranks.rank_ends` as logits, with 0 at a gap. `None` makes every value an atom."""
    is_atom = atoms is None or np.isin(column.x, atoms)
    ends = rank_ends(column.x, column.weights, is_atom, column.sides)
    return np.where(np.isnan(ends), 0, logit(ends))


def heavy_ties(column: Column, atoms: np.ndarray) -> np.ndarray:
    """The values beside the `atoms` that several rows share, if such ties are heavy."""
    exact = column.present().exact().x
    others = exact[~np.isin(exact, atoms)]
    if tied_share(others) * len(others) <= HEAVY_TIES * len(exact) and not coarse_tie(column):
        return np.zeros(0)
    levels, counts = np.unique(others, return_counts=True)
    return levels[counts > 1]


def _rank_logits(margin: AbstractMargin, column: Column, *, cells: bool) -> tuple[np.ndarray, bool]:
    """The ranks, and whether some are cells. With `cells`, heavy ties are, whatever the margin."""
    if margin.discrete:
        return rank_logits(column, None), True
    if varies(margin):
        residuals = on_column(margin, "_upper_logit", column)
        column = column._replace(x=np.where(np.isnan(column.x), np.nan, residuals))
    atoms = margin.exact_values() if margin.has_atoms else np.zeros(0)
    tied = heavy_ties(column, atoms) if cells else np.zeros(0)
    return rank_logits(column, np.union1d(atoms, tied)), margin.has_atoms or bool(tied.size)


def _cdf_logits(margin: AbstractMargin, column: Column) -> np.ndarray:
    """`cell_ends`, with a value on the very end of the support moved just inside it."""
    ends = np.array(cell_ends(margin, column))
    return np.where(np.isinf(ends) & (ends[0] == ends[1]), np.sign(ends) * negligible(ends), ends)


def copula_data(
    margins: Margins, sample: Observations, *, ranks: bool, copula: AbstractModel | None = None
) -> Observations:
    """The margins' cdfs or else ranks (of residuals), with any covariates of the `copula`.

    Residuals that are intervals have no ranks, so their cells always come from the margin's cdf. So
    do those of a table of frequencies, which may have levels that the rows lack.
    """
    cells = copula is None or copula.takes_cells

    def of_column(margin: AbstractMargin, column: Column) -> tuple[np.ndarray, bool]:
        if copula is not None and not cells and (tie := coarse_tie(column, margin)):
            raise ValueError(
                f"{describe_tie(column, tie)}, but a {copula.family_label} gives densities and no "
                "probabilities. Use a VineCopula or a FactorCopula."
            )
        is_coarse = are_intervals(margin, column)
        if ranks and not (is_coarse or margin.is_frequency_table):
            logits, has_cells = _rank_logits(margin, column, cells=cells)
        else:
            logits, has_cells = _cdf_logits(margin, column), margin.has_atoms or is_coarse
        return logits, has_cells or column.sides is not None

    columns, has_cells = zip(*map(of_column, margins, sample.columns), strict=True)
    given = own_covariates(copula, sample.covariate_names, sample.covariates)
    return dataclasses.replace(observations(np.array(columns), has_cells, sample), covariates=given)


def observations(
    logits: np.ndarray, discrete: tuple[bool, ...], sample: Observations
) -> Observations:
    """Copula data from the logits `(dim, 2, rows)` of upper and lower ends."""
    ends = expit(logits).transpose(1, 2, 0)
    upper, lower = ends if sample.gaps is None else np.where(sample.gaps[None], np.nan, ends)
    u = np.clip((upper + lower) / 2, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
    cells = Cells(upper, lower, discrete, sample.names, sample.sides) if any(discrete) else None
    known = logits if any(discrete) else np.ascontiguousarray(logits[:, 0])
    return Observations(
        u, sample.weights, sample.names, False, cells, known, origins=sample.origins
    )


def _by_block(
    function: Callable[..., Any], margin: AbstractMargin, column: Column, blocks: Sequence[slice]
) -> Iterator[Any]:
    """The jets that a function of `margins.terms` gives.

    A series cannot be cut beforehand, and nor can a column whose ties decide how it is read.
    """
    if not varies(margin):
        return (function(margin, column.take(block), jets=True) for block in blocks)
    whole = function(margin, column, jets=True)
    if isinstance(whole, Jet):
        return (whole[block] for block in blocks)
    return ([end[block] for end in whole] for block in blocks)


def _margin_edge(
    span: slice, own: Jet, outputs: dict[int, Jet], adjoints: dict[int, np.ndarray]
) -> Local:
    """A margin as an edge with one idle input, for the parameters in `span`.

    `own` is its log density, `outputs` are its logits by slot, and `adjoints` the slopes of the
    copula's log density in those. The derivatives are those of `own + sum adjoint output`.
    """
    gradient, hessian = own.gradient, own.hessian
    jacobian = np.zeros((len(outputs), 1 + len(gradient), len(own.value)))
    for k, (slot, output) in enumerate(outputs.items()):
        jacobian[k, 1:], adjoint = output.gradient, adjoints[slot]
        gradient, hessian = gradient + adjoint * output.gradient, hessian + adjoint * output.hessian
    port, rows = (1, 0), (0, 0)
    gradient, hessian = np.pad(gradient, (port, rows)), np.pad(hessian, (port, port, rows))
    return Local([_NO_SLOT], list(outputs), span, jacobian, gradient, hessian)


class JointLikelihood(SparseLikelihood[JointDistribution]):
    """The likelihood of margins and a vine."""

    def expansions(self, model: JointDistribution, stepwise: bool) -> Blocks:
        *spans, last = model.submodel_spans
        vine, data = (
            as_vine(model.copula).arrays,
            copula_data(model.margins, self.data, ranks=False),
        )
        blocks = list(row_blocks(vine, len(data.values)))
        pairs = list(zip(model.margins, self.data.columns, strict=True))
        densities = [_by_block(log_terms, *pair, blocks) for pair in pairs]
        logits = [_by_block(cell_ends, *pair, blocks) for pair in pairs]
        inputs = {slot for j in range(model.dim) for slot in slots(data, j)}
        for block, copula in curvature.expansions(vine, data.logits, data.gaps):
            total, adjoints, edges = copula.log_density, input_slopes(copula, inputs), []
            for j, span in enumerate(spans):
                own = next(densities[j])
                total = total + own.value
                if len(own.gradient):
                    ends = dict(zip(slots(data, j), next(logits[j]), strict=False))
                    edges.append(_margin_edge(span, own, ends, adjoints))
            for edge in copula.edges:
                span = slice(edge.span.start + last.start, edge.span.stop + last.start)
                edges.append(edge._replace(span=span))
            yield block, Expansion(total, edges)


class JointAutodiffLikelihood(AutodiffLikelihood[JointDistribution]):
    """The likelihood of margins and a copula that is no vine."""

    def equations(self, **options: Any) -> Equations:
        found = super().equations(**options)

        def slopes(j: int) -> tuple[np.ndarray, np.ndarray]:
            """Only a margin without parameters is asked about: `d logit / dx = f / (F (1 - F))`."""
            margin, column = self.model.margins[j], self.data.columns[j]
            logits, log_density = cell_ends(margin, column)[0], log_terms(margin, column)
            affected, by_value = found.slopes(j)
            return affected, by_value * np.exp(-log_density) * expit(logits) * expit(-logits)

        return found._replace(slopes=slopes)


def stagewise(
    model: JointDistribution, raw: Observations, data: Observations, copula: Equations, ranks: bool
) -> Equations:
    """Each margin's own equations, and then those of the `copula` on `data`.

    This is inference for margins; for its sandwich, see Min (2018, lecture III).
    Unless those data are `ranks`, the latter depend on the margins' parameters through them.

    The bread is block triangular: each margin's observed information and the copula's bread on
    the diagonal, and below it minus the slopes of the copula's equations in the margins'
    parameters.
    """
    *spans, last = model.submodel_spans
    bread, scores = np.zeros((last.stop, last.stop)), np.empty((last.stop, raw.count))
    bread[last, last], scores[last] = copula.bread, np.hstack(list(copula.scores))

    def slopes(slot: int) -> tuple[np.ndarray, Numbers]:
        affected, by_logit = copula.slopes(slot)
        return affected + last.start, by_logit

    for j, (margin, column, span) in enumerate(zip(model.margins, raw.columns, spans, strict=True)):
        if span.start == span.stop:
            continue
        own = log_terms(margin, column, jets=True)
        bread[span, span], scores[span] = -own.hessian @ raw.weights, own.gradient
        if ranks and not are_intervals(margin, column):
            continue
        for slot, end in zip(slots(data, j), cell_ends(margin, column, jets=True), strict=False):
            affected, by_logit = slopes(slot)
            bread[affected, span] -= by_logit @ end.gradient.T
    return Equations(bread, [scores], slopes)
