"""Whether the copula of an edge is the same for all values of its conditioning variables."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from scipy.special import chdtrc

from jaxvine.data.frames import UserData
from jaxvine.data.gaps import Gaps
from jaxvine.data.matching import Names
from jaxvine.diagnostics.results import EdgeTest, SimplifyingTest
from jaxvine.engine.curvature import require_dense
from jaxvine.fitting.argument_errors import ArgumentErrors
from jaxvine.fitting.conditional_correlation import (
    SMALLEST_HALF,
    EdgeStatistic,
    Group,
    compare_correlations,
    has_cells,
)
from jaxvine.fitting.fit import fit
from jaxvine.fitting.imputation.censoring import require_closed_form
from jaxvine.fitting.imputation.stochastic_em import StochasticEM
from jaxvine.fitting.inference import Inference, StoredInference
from jaxvine.fitting.joint.estimator import second_stage
from jaxvine.fitting.result import FitResult, fit_result, inference_of
from jaxvine.fitting.unwrapping import Subject, copula_of, model_of
from jaxvine.fitting.vine import VineEstimator
from jaxvine.kernels.placement import placed
from jaxvine.numerics.chi_squares import chi_squares_tail
from jaxvine.reporting import warn
from jaxvine.structure.edges import Edge

_NAME = "Constant conditional correlation"
_NULL = "no pair copula varies with its conditioning values"


@placed
def simplifying_test(
    model: Subject, data: UserData = None, *, weights: UserData = None, missing: Gaps = "raise"
) -> SimplifyingTest:
    """Test the simplifying assumption on each edge and in the whole vine (Kurz and Spanhel, 2022).

    Under it, the arguments of an edge `a,b | D` have one correlation for all values of `u_D`.
    With `T` Wald's statistic for equal correlations in groups of rows, an edge's statistic is

        max(T(two halves by the mean of u_D), T(up to four leaves of a decision tree) - sqrt(n)),

    which is chi-squared with one degree of freedom. `T` allows for the estimated parameters and,
    if the data are ranks, for those. The vine's statistic is the sum over the edges, and its
    p-value allows for their correlation. A wrong family in an earlier tree can also make it reject.

    Args:
        model: The result of `select`, `fit` or `fit_joint` for a vine; or, with `data`, a vine.
        data: Copula data, to which the parameters are then fitted tree by tree. By default,
            the data and the estimate of the result.
        weights: A weight for each row of `data`. Only their ratios matter; 0 drops a row.
        missing: Incomplete rows of `data` are an error, unless this is `"drop"` or `"pairwise"`.

    Returns:
        The `statistic` and `p_value` of the vine, and the tests of its `edges` beyond the first
        tree. Those with a discrete or censored argument, or under 40 rows, are left out and
        named in the `notes`.

    Examples:
        >>> import jaxvine as jv
        >>> pairs = [[jv.Frank(3.0)] * 2, [jv.Frank(1.0)]]
        >>> vine = jv.VineCopula(jv.VineStructure.dvine([0, 1, 2]), pairs)
        >>> u = jv.ml.NonSimplifiedVine(vine, slopes=[2.0]).sample(jax.random.key(0), (1000,))
        >>> simplifying_test(vine, u).edges["0,2 | 1"].p_value < 0.001
        True
    """
    inference, notes = _fitted(model, data, weights, missing)
    vine, rows = inference.model, inference.data
    require_dense(len(inference.free), "The simplifying test")
    found: dict[Edge, EdgeStatistic] = {}
    discrete, starved = list[Edge](), list[Edge]()
    with jax.enable_x64(), np.errstate(all="ignore"):
        errors = ArgumentErrors(inference, weighted_ranks=not model_of(model).is_copula)
        for index, edge in enumerate(vine.edges[vine.dim - 1 :], vine.dim - 1):
            arguments, correction = errors.arguments(index), partial(errors.corrected, index)
            if has_cells(edge, rows):
                discrete.append(edge)
            elif (outcome := compare_correlations(edge, arguments, rows, correction)) is None:
                starved.append(edge)
            elif np.isfinite(outcome.statistic):
                found[edge] = outcome
            else:
                label = edge.label(vine.names)
                raise FloatingPointError(f"The statistic of edge {label} is not finite.")
    reasons = {
        "a discrete or censored argument makes correlations vary under any copula": discrete,
        f"each half of the rows must have {SMALLEST_HALF} or more, which vary": starved,
    }
    omissions = tuple(
        f"Not tested, as {reason}: {_listed(edges, vine.names)}."
        for reason, edges in reasons.items()
        if edges
    )
    if not found:
        raise ValueError(" ".join(["No edge of the vine can be tested.", *omissions]))
    statistic = sum(outcome.statistic for outcome in found.values())
    spectrum = _spectrum(np.array([outcome.influence for outcome in found.values()]))
    return SimplifyingTest(
        _NAME,
        _NULL,
        statistic,
        chi_squares_tail(statistic, spectrum),
        notes=notes + omissions + _doubts(inference, list(found)),
        edges={e.label(vine.names): _edge_test(e, own, vine.names) for e, own in found.items()},
    )


def _fitted(
    model: Subject, data: object, weights: object, missing: Gaps
) -> tuple[Inference, tuple[str, ...]]:
    """An estimate that solves likelihood equations, and a note if it is not the caller's own."""
    vine = copula_of(model)
    if vine.estimator_name != "vine":
        advice = " For one vine, give fit_joint structure='rvine'." * bool(vine.label_variables)
        raise TypeError(
            f"model must be a VineCopula or a fit of one; got a {vine.family_label}.{advice}"
        )
    if vine.structure.truncation_level < 2:
        raise ValueError(
            "model has no edge with conditioning variables, so it assumes nothing to test. That "
            "needs three or more variables, and two or more trees."
        )
    is_joint = not model_of(model).is_copula
    if data is not None:
        if is_joint:
            raise TypeError("With data, model must be a vine; pass its copula, and copula data.")
        if missing not in ("raise", "drop", "pairwise"):
            raise ValueError(f"missing must be 'raise', 'drop' or 'pairwise'; got {missing!r}.")
        own = inference_of(fit(vine, data, method="sequential", weights=weights, missing=missing))
        require_closed_form(own.model, own.data, "simplifying_test")
        return own, ("The parameters were fitted to the data, tree by tree.",)
    if not isinstance(model, FitResult) or isinstance(inference_of(model), StoredInference):
        raise ValueError(
            "data is needed, as model does not hold any; only a new fit's result does."
        )
    if weights is not None or missing != "raise":
        raise ValueError("weights and missing belong to data; a result has those of its fit.")
    inference = inference_of(model)
    require_closed_form(inference.model, inference.data, "simplifying_test")
    if isinstance(inference.estimator, StochasticEM):
        raise ValueError(
            "model was fitted with missing='impute', for which the test cannot allow. If values "
            "are missing completely at random, pass the vine, copula data and missing='pairwise'."
        )
    if inference.data.distributed:
        raise ValueError("model has rows in other processes, but the test needs all in one.")
    if not is_joint and model.method in ("mle", "sequential"):
        return inference, ()
    inference = second_stage(inference) if is_joint else inference
    estimator = VineEstimator("sequential")
    with jax.enable_x64():
        estimate = estimator(inference.model, inference.data, inference.fixed)
    note = f"The parameters were fitted again{' to ranks' * is_joint}, by likelihood, tree by tree."
    return inference_of(fit_result(estimator, estimate, inference.data)), (note,)


def _spectrum(influence: np.ndarray) -> np.ndarray:
    """The eigenvalues of the correlation matrix of the edges' differences.

    Noise spreads them, the more so the more edges there are. So they are drawn towards 1, until
    the squared correlations have lost the part that each row's product with itself adds.
    """
    values, squares = np.linalg.eigvalsh(influence @ influence.T), influence**2
    spread, noise = np.sum((values - 1) ** 2), np.sum(squares.sum(0) ** 2) - np.sum(squares**2)
    shrinkage = np.sqrt(1 - noise / spread) if spread > noise > 0 else 0.0
    return np.maximum(1 + shrinkage * (values - 1), 0)


def _edge_test(edge: Edge, outcome: EdgeStatistic, names: Names) -> EdgeTest:
    return EdgeTest(
        edge.label(names),
        "this pair copula does not vary with its conditioning values",
        outcome.statistic,
        float(chdtrc(1, outcome.statistic)),
        groups=tuple(_described(group, names) for group in outcome.groups),
        counts=tuple(int(group.members.sum()) for group in outcome.groups),
        correlations=tuple(outcome.correlations.tolist()),
    )


def _described(group: Group, names: Names) -> str:
    """The conditions of a group, such as `0.25 < USD <= 0.5`, or `JPY > 0.5, mean <= 0.31`."""
    limits: dict[int | None, dict[bool, str]] = {}
    for variable, is_above, limit in group.conditions:
        limits.setdefault(variable, {})[is_above] = f"{limit:.3g}"
    parts = []
    for variable, own in limits.items():
        name = "mean" if variable is None else names[variable] if names else f"u{variable}"
        if len(own) == 2:
            parts.append(f"{own[True]} < {name} <= {own[False]}")
        else:
            parts.append(f"{name} > {own[True]}" if True in own else f"{name} <= {own[False]}")
    return ", ".join(parts)


def _listed(edges: Sequence[Edge], names: Names) -> str:
    more = f" and {len(edges) - 5} more" if edges[5:] else ""
    return "; ".join(edge.label(names) for edge in edges[:5]) + more


def _doubts(inference: Inference, tested: Sequence[Edge]) -> tuple[str, ...]:
    vine, notes = inference.model, []
    kinds = zip(vine.edges, vine.layout.edge_kinds, strict=True)
    gridded = [edge.variables for edge, kind in kinds if kind.tables]
    if after := [edge for edge in tested if any(own < edge.variables for own in gridded)]:
        notes.append(
            "The error of a nonparametric pair is not allowed for, so these p-values are rough: "
            f"{_listed(after, vine.names)}."
        )
    if inference.estimate.failures:
        notes.append("The fit did not converge, so the p-values are not reliable.")
    if notes:
        warn(" ".join(notes))
    if count := int(inference.on_bound.sum()):
        notes.append(f"{count} parameter(s) on a bound are taken as known.")
    if (trees := vine.structure.truncation_level) < vine.dim - 1:
        notes.append(f"The vine is truncated after {trees} trees; later ones are not tested.")
    return tuple(notes)
