"""Bayesian selection of a vine's structure."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvine.bayes.adjustment import Magnitudes, magnitudes_of
from jaxvine.bayes.chains import require_lengths
from jaxvine.bayes.convergence import (
    MIN_PROBABILITY,
    indicator_doubts,
    warn_of,
)
from jaxvine.bayes.family_choices import Option, families_among, options_and_prior
from jaxvine.bayes.structure_chains import Chain, run_structure_chains
from jaxvine.bayes.structure_posterior import (
    StructurePosterior,
    StructureSource,
    structure_posterior_of,
)
from jaxvine.data.frames import UserData
from jaxvine.data.observations import Observations
from jaxvine.data.options import host_generator
from jaxvine.data.validation import Missing, require_missing
from jaxvine.fitting.imputation.censoring import integral_needed
from jaxvine.fitting.trees import edge_taus
from jaxvine.kernels.placement import placed
from jaxvine.models.vine.discrete import steps_of
from jaxvine.reporting import progress_bar
from jaxvine.selection.constraints import EdgeList
from jaxvine.selection.families import Families
from jaxvine.selection.pair_selection import fit_candidates
from jaxvine.selection.search.climbing import Climb, default_budget
from jaxvine.selection.search.edge_store import EdgeStore, Verdict
from jaxvine.selection.select import with_defaults
from jaxvine.selection.task import SelectionTask
from jaxvine.selection.tree_selection import TreeSearch
from jaxvine.structure.edges import Edge
from jaxvine.structure.structure import depth
from jaxvine.structure.trees import Trees, canonical

_STARTS = 4
"""The number of starts of each chain's search."""
_NEGLIGIBLE = 1e-12
"""A structure that is less probable, and was never drawn, is left out of the result."""


@placed
def sample_structures(
    key: Array,
    u: UserData,
    *,
    families: Families = "classic",
    rotations: bool = True,
    prior_independence: float = 0.5,
    truncation: int | None = None,
    required: EdgeList = (),
    forbidden: EdgeList = (),
    roots: Sequence[int | str] = (),
    adjust: bool = True,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    weights: UserData = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> StructurePosterior:
    """The posterior probability of each structure, edge and family, after Gruber and Czado (2015).

    Under the prior, all structures that meet the constraints are equally likely, and each edge
    takes family `f` with the probability `p(f)` that it has in `sample_families`. The likelihood
    is integrated over the parameters edge by edge, with Schwarz's approximation:

        P(structure | u) ~ prod_edges sum_f p(f) exp(loglik_f - k_f log(n) / 2),

    for the `k_f` parameters of `f` at their estimates. So these have a unit-information prior, and
    their uncertainty is not carried further. An edge's arguments come from the likeliest family on
    each edge below it, and rotations against the sign of its tau have no probability.

    On ranks, or with uneven weights, `n` is the effective number of rows, and `loglik` gets the
    magnitude adjustment of Ribatet et al. (2012), from the sandwich of Dissmann's vine. Ranks do
    not weaken the evidence against independence, which is adjusted for weights only.

    Args:
        key: A JAX random key.
        u: Copula data in (0, 1), one row per observation.
        families: The parametric candidates, as for `select`. Independence is always one.
        rotations: Whether rotated families are candidates too.
        prior_independence: Each edge's prior probability of independence. The families share
            the rest equally, and so do the rotations of a family.
        truncation: The number of trees, by default all.
        required: Edges that the vine must have, as for `select`.
        forbidden: Edges that it must not have.
        roots: Tree `t` is the star around `roots[t]`; later trees are free.
        adjust: `False` keeps the plain likelihood for any data, which on ranks or with uneven
            weights overstates the evidence.
        chains: The number of chains. Each searches for the modes on its own, so that they
            disagree if one is missed.
        draws: The transitions of each chain, each of which fits one neighbouring vine.
        warmup: The `budget` of each chain's `search`. By default that covers all vines of up to
            five variables; probabilities then have no Monte Carlo error.
        weights: A weight for each row's log density. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        The posterior, with a warning if the chains disagree.

    Examples:
        >>> from jaxvine import Clayton, VineCopula, VineStructure
        >>> chain = VineCopula(VineStructure.dvine([0, 1, 2]), [[Clayton(2.0), Clayton(2.0)]])
        >>> u = chain.sample(jax.random.key(0), (500,))
        >>> round(sample_structures(jax.random.key(1), u).edge_probability(0, 2, given=[1]), 2)
        1.0
    """
    require_lengths(key, chains, draws, 0 if warmup is None else warmup, least_warmup=0)
    generator = host_generator(key)
    require_missing(missing)
    depth(1, truncation)  # which refuses the rules by which `select` can stop
    options, log_prior = options_and_prior(families, rotations, prior_independence)
    given = {
        "families": families_among(options),
        "rotations": rotations,
        "criterion": "bic",
        "truncation": truncation,
        "required": required,
        "forbidden": forbidden,
        "roots": roots,
        "weights": weights,
        "missing": missing,
        "progress": progress,
    }
    task = SelectionTask.of(u, **with_defaults(given, "sample_structures"))
    if task.imputes:
        raise integral_needed(task.data, "sample_structures")
    search = TreeSearch("rvine", task.data.values.shape[1], task.constraints)
    with jax.enable_x64():
        first = task.greedy(task.data, task.fresh_rules()).model.structure
        magnitudes = magnitudes_of(task.data, first, options, rotations, adjust)
    store = _evidence(task.data, options, log_prior, rotations, magnitudes)
    greedy, scores = canonical(first.trees), dict[Trees, float]()

    def log_posterior(vines: Sequence[Trees]) -> list[float]:
        new = [trees for trees in dict.fromkeys(vines) if trees not in scores]
        new = list(filter(search.admits, new))
        for trees, numbers in zip(new, store.fitted(new), strict=True):
            scores[trees] = sum(store.verdicts[k].score for k in numbers)
        return [scores.get(trees, -math.inf) for trees in vines]

    with jax.enable_x64():
        budget, known = default_budget(greedy) if warmup is None else warmup, []
        for chain in range(chains):
            with progress_bar(f"Searching, chain {chain}", budget, "edge", progress) as bar:
                climb = Climb(generator, [store], search, bar)
                start = climb.random_start(len(greedy)) if chain else None
                climb.run(start or greedy, _STARTS, budget)
            known.append(climb.scores)
            scores.update(climb.scores)
        with progress_bar("Sampling structures", chains * draws, "draw", progress) as bar:
            found = run_structure_chains(generator, log_posterior, known, draws, bar)
        source, failures = _collect(generator, store, options, scores, found)
    warn_of(notes := _doubts(found, source) + failures)
    return structure_posterior_of(source, notes, magnitudes.kind)


class _EdgePosterior(NamedTuple):
    """On one edge, each option's probability and estimates, and whether its fit has converged."""

    shares: np.ndarray
    theta: np.ndarray
    converged: np.ndarray


def _evidence(
    data: Observations,
    options: Sequence[Option],
    log_prior: np.ndarray,
    rotations: bool,
    magnitudes: Magnitudes,
) -> EdgeStore:
    """An edge scores the log of its likelihood, summed over families."""
    classes, sizes = families_among(options), np.array([option.kind.size for option in options])
    offsets = log_prior - sizes * math.log(magnitudes.independence * data.count) / 2
    place = options.index

    def judge(edges: Sequence[Edge], slots: np.ndarray, state: np.ndarray) -> list[Verdict]:
        tau, verdicts = edge_taus(edges, slots, state, data), []
        for fits in fit_candidates(classes, slots, tau, state, data.weights, rotations=rotations):
            usable = {place(Option(*fit[:2])): fit for fit in fits if np.isfinite(fit.loglik)}
            logs, theta = np.full(len(options), -np.inf), np.zeros((len(options), sizes.max()))
            converged = np.ones(len(options), bool)
            for k, fit in usable.items():
                logs[k], theta[k, : sizes[k]] = magnitudes.vine * fit.loglik + offsets[k], fit.theta
                converged[k] = fit.converged
            # Independence falls short of the best fit by a ratio that has a factor of its own.
            best = max(fit.loglik for fit in usable.values())
            logs[0] -= (magnitudes.independence - magnitudes.vine) * best
            total = float(np.logaddexp.reduce(logs))
            detail = _EdgePosterior(np.exp(logs - total), theta, converged)
            verdicts.append(Verdict(usable[int(logs.argmax())], total, detail))
        return verdicts

    return EdgeStore(data, judge)


def _collect(
    generator: np.random.Generator,
    store: EdgeStore,
    options: Sequence[Option],
    scores: Mapping[Trees, float],
    chains: Sequence[Chain],
) -> tuple[StructureSource, tuple[str, ...]]:
    """The structures that matter, with a draw of families for each visit; and failed fits."""
    total = sum((chain.probabilities for chain in chains), Counter())
    drawn = {trees for chain in chains for trees in chain.draws}
    best, *others = sorted(scores, key=lambda trees: -scores[trees])
    vines = [best, *(t for t in others if t in drawn or total[t] > _NEGLIGIBLE * len(chains))]
    used, numbers = np.unique(np.array(store.fitted(vines), int), return_inverse=True)
    numbers = numbers.reshape(len(vines), sum(map(len, best)))
    index = {trees: k for k, trees in enumerate(vines)}
    details, width = [store.verdicts[k].detail for k in used], max(o.kind.size for o in options)
    shares = np.reshape([own.shares for own in details], (len(used), len(options)))
    theta = np.reshape([own.theta for own in details], (*shares.shape, width))
    visits = np.array([[index[trees] for trees in chain.draws] for chain in chains])
    # Each edge of each draw gets an option, by inverting the cdf of its shares.
    limits = np.cumsum(shares, 1)
    limits /= limits[:, -1:]
    choices = np.array(
        [
            [np.sum(limits[fits] <= generator.random((len(fits), 1)), 1) for fits in numbers[own]]
            for own in visits
        ]
    )
    weights = np.array([total[trees] / len(chains) for trees in vines])
    names, edges = store.data.names, tuple(map(store.edge, used))
    failures = dict.fromkeys(
        f"The fit of {options[k].label} on edge {edges[fit].label(names)} did not converge."
        for fit in np.unique(numbers[visits]).tolist()
        for k in np.flatnonzero(~details[fit].converged & (shares[fit] > MIN_PROBABILITY)).tolist()
    )
    parts = tuple(options), edges, shares, theta, numbers, weights, visits, choices
    source = StructureSource(store.data.values.shape[1], names, *parts, steps_of(store.data))
    return source, tuple(failures)[:3]


def _doubts(chains: Sequence[Chain], source: StructureSource) -> tuple[str, ...]:
    """The diagnostics of the edges that are neither sure nor ruled out."""
    edges = dict.fromkeys(e for own in chains for t in own.draws for e in itertools.chain(*t))
    present = [{source.edges[fit] for fit in fits} for fits in source.vines]
    has_edge = np.array([[edge in own for edge in edges] for own in present])
    labels = [f"edge {edge.label(source.names)}" for edge in edges]
    return indicator_doubts(has_edge[source.visits], labels)
