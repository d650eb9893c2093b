"""All candidate families for one pair of variables, side by side."""

import math
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxvine.data.frames import UserData
from jaxvine.data.validation import Missing, observe
from jaxvine.fitting.summary import Summary, number, report
from jaxvine.fitting.trees import edge_taus
from jaxvine.kernels.placement import placed
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.reporting import warn
from jaxvine.selection.families import Families, resolve_families
from jaxvine.selection.pair_selection import Candidate, fit_candidates
from jaxvine.structure.edges import Edge


class RankedFamily(NamedTuple):
    """One family in one rotation, fitted by maximum likelihood.

    Attributes:
        model: The fitted pair copula.
        loglik: Its log-likelihood.
        n_parameters: The number `k` of its parameters; for a kernel estimate, the effective one.
        aic: `2 k - 2 loglik`.
        bic: `k log(rows) - 2 loglik`.
        converged: Whether the fit met its tolerance.
    """

    model: AbstractPairCopula
    loglik: float
    n_parameters: float
    aic: float
    bic: float
    converged: bool


class FamilyRanking(tuple[RankedFamily, ...]):
    """The fitted candidates, best first. It prints as a table."""

    _summary: Summary

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()


@placed
def rank_families(
    u: UserData,
    *,
    families: Families = "parametric",
    criterion: Literal["aic", "bic", "loglik"] = "aic",
    weights: UserData = None,
    rotations: bool = True,
    missing: Missing = "raise",
) -> FamilyRanking:
    """Fit each of `families` to one pair, in the rotations that suit its tau, and rank them.

    Args:
        u: Copula data in (0, 1), of shape `(rows, 2)`; see `pseudo_observations`.
        families: Classes, lower-case names such as `"bb1"`, or a group, as for `select`.
        criterion: What orders the candidates.
        weights: A weight for each row. Only their ratios matter; 0 drops a row.
        rotations: Whether to try rotated families.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.

    Returns:
        A tuple that prints as a table, best first. Each entry has `model`, `loglik`,
        `n_parameters`, `aic`, `bic` and `converged`.

    Examples:
        >>> from jaxvine import Clayton
        >>> u = Clayton(3.0).sample(jax.random.key(0), (1000,))
        >>> [type(row.model).__name__ for row in rank_families(u, families=["frank", "clayton"])]
        ['Clayton', 'Frank', 'Clayton']
    """
    classes = resolve_families(families)
    if criterion not in ("aic", "bic", "loglik"):
        raise ValueError(f"criterion must be 'aic', 'bic' or 'loglik'; got {criterion!r}.")
    data = observe(u, "u", dim=2, weights=weights, missing=missing)
    edge, slots, state = Edge(0, (0, 1), ()), np.array([[0, 1]]), data.logits
    with jax.enable_x64():
        tau = edge_taus([edge], slots, state, data)
        (fits,) = fit_candidates(classes, slots, tau, state, data.weights, rotations=rotations)
    rows = [_row(fit, data.count) for fit in fits if np.isfinite(fit.loglik)]
    failed = dict.fromkeys(f.kind.family.__name__ for f in fits if not np.isfinite(f.loglik))
    if not rows:
        raise FloatingPointError(f"None of {list(failed)} has a finite likelihood.")
    rows.sort(key=lambda row: -row.loglik if criterion == "loglik" else getattr(row, criterion))
    notes = [f"{name} was dropped: its likelihood is not finite." for name in failed]
    notes += [] if rows[0].converged else [f"The fit of {rows[0].model} did not converge."]
    if notes:
        warn(" ".join(notes))

    ranking = FamilyRanking(rows)
    ranking._summary = report(
        f"Families for {edge.label(data.names)}, by {criterion}",
        {"Observations": str(data.count), "Kendall's tau": number(tau[0])},
        ["model", "df", "loglik", "aic", "bic", "converged"],
        [_cells(row) for row in rows],
        notes,
    )
    return ranking


def _row(fit: Candidate, count: int) -> RankedFamily:
    loglik, size = float(fit.loglik), fit.n_parameters
    aic, bic = (penalty * size - 2 * loglik for penalty in (2, math.log(count)))
    return RankedFamily(fit.pair, loglik, size, aic, bic, bool(fit.converged))


def _cells(row: RankedFamily) -> list[str]:
    scores = (f"{value:.2f}" for value in (row.loglik, row.aic, row.bic))
    return [repr(row.model), f"{row.n_parameters:.3g}", *scores, "yes" if row.converged else "NO"]
