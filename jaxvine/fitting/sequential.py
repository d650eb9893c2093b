"""Tree-by-tree estimation of a given vine (Aas et al., 2009; Czado, 2010, section 3)."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

from jaxvine.data.gaps import FEWEST_ROWS
from jaxvine.data.observations import Observations
from jaxvine.engine import edgewise
from jaxvine.engine.device import DeviceState
from jaxvine.engine.edgewise import State
from jaxvine.engine.expansion import groups
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.pairwise import PairFits, fit_pairs, initial_guess, smoothed
from jaxvine.fitting.trees import TreeData, edge_counts, edge_rhos, edge_taus
from jaxvine.models.vine.model import VineCopula
from jaxvine.numerics.threads import in_parallel
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.pairs.rho_inversion import solve_rho
from jaxvine.pairs.tau_inversion import solve_tau
from jaxvine.reporting import progress_bar

INVERSIONS = ("itau", "irho")
"""The methods that match a rank correlation, and so solve no likelihood equations."""
_TURNS = 20
"""The limit on alternations between the inversion of rho and the fit of the other parameters."""

_Group = tuple[np.ndarray, edgewise.Edges, TreeData]
"""Edges of one family with the same rows: their numbers, a copy for each sample, and the rows."""


def _by_likelihood(
    edges: edgewise.Edges, tau: np.ndarray, fixed: np.ndarray, state: State, weights: np.ndarray
) -> PairFits:
    """The better of two runs: from a guess based on tau, and from the model's own values."""
    count = len(tau)
    guess = np.where(fixed, edges.theta, initial_guess(edges.kind.family, tau))
    twice = np.tile(np.arange(count), 2)
    both = edges.subset(twice, np.concatenate([guess, edges.theta]))
    fits = fit_pairs(both, state, weights, fixed[twice])
    # Of two runs that end equally high, one that converged wins, and otherwise the first.
    first, second = np.nan_to_num(fits.loglik + 1e-6 * fits.converged, nan=-np.inf).reshape(2, -1)
    best = np.arange(count) + count * (second > first + 1e-8)
    return PairFits(*(column[best] for column in fits))


def _by_tau(
    edges: edgewise.Edges, tau: np.ndarray, fixed: np.ndarray, state: State, weights: np.ndarray
) -> PairFits:
    """Invert tau for the first parameter; a t's degrees of freedom then maximise the likelihood."""
    family, theta = edges.kind.family, edges.theta.copy()
    if edges.kind.size:
        others = _further_parameters(edges, "itau")
        scale = WorkingScale(list(family.domains.values()))
        reachable = np.clip(tau, 0 if family.is_positive else -1 + 1e-9, 1 - 1e-9)
        arrays = {name: np.float64(value) for name, value in others.items()}
        solved = np.array([solve_tau(family, target, arrays)[0] for target in reachable])
        low, high = scale.low[0], scale.high[0]
        solved = np.where(solved < low + 1e-7, low, np.minimum(solved, high))
        theta[:, 0] = np.where(fixed[:, 0], theta[:, 0], solved)
    held = fixed | (np.arange(edges.kind.size) == 0)
    return fit_pairs(edges._replace(theta=theta), state, weights, held)


def _by_rho(
    edges: edgewise.Edges, rho: np.ndarray, fixed: np.ndarray, state: State, weights: np.ndarray
) -> PairFits:
    """Invert Spearman's rho for the first parameter.

    Unlike tau, a t's rho depends a little on its degrees of freedom. These maximise the
    likelihood, so the two steps take turns until the first parameter has settled.
    """
    family, theta = edges.kind.family, edges.theta.copy()
    held = fixed | (np.arange(edges.kind.size) == 0)
    if not edges.kind.size:
        return fit_pairs(edges, state, weights, held)
    _further_parameters(edges, "irho")
    scale = WorkingScale(list(family.domains.values()))
    # Start at the tau of a Gaussian pair with this rho, whose correlation is 2 sin(pi rho / 6).
    gaussian_tau = 2 / np.pi * np.arcsin(np.clip(2 * np.sin(np.pi / 6 * rho), -1, 1))
    moving = ~fixed[:, 0]
    theta[moving, 0] = initial_guess(family, gaussian_tau)[moving, 0]
    for turn in range(_TURNS):
        before = theta[:, 0].copy()
        for k in np.flatnonzero(moving):
            theta[k, 0] = solve_rho(edges.kind, rho[k], theta[k], (scale.low[0], scale.high[0]))
        fits = fit_pairs(edges._replace(theta=theta), state, weights, held)
        moving &= ~held.all(1) & ((np.abs(theta[:, 0] - before) > 1e-7) | (turn == 0))
        theta = fits.theta.copy()
        if not moving.any():
            break
    return fits._replace(converged=fits.converged & ~moving)


def _further_parameters(edges: edgewise.Edges, method: str) -> dict[str, float]:
    """Defaults for the parameters beyond the first, or an error if the family has none."""
    family = edges.kind.family
    if edges.kind.size > 1 + len(others := family.tau_defaults()):
        raise ValueError(
            f"method={method!r} cannot identify the parameters of {family.__name__}; use "
            "'sequential' or 'mle'."
        )
    return others


def starved_parameters(model: VineCopula, data: Observations) -> np.ndarray:
    """Which parameters belong to edges that gaps leave with too few rows."""
    return np.repeat(~data.suffice(edge_counts(model.edges, data)), model.layout.sizes)


def _require_rows(model: VineCopula, data: Observations, fixed: np.ndarray) -> None:
    if (faults := np.flatnonzero(starved_parameters(model, data) & ~fixed)).size:
        edge = model.edges[np.searchsorted(model.layout.offsets, faults[0], "right") - 1]
        truncation = f"model.truncate({edge.tree}) or " if edge.tree else ""
        raise ValueError(
            f"Only {edge_counts([edge], data)[0]} row(s) have all variables of edge "
            f"{edge.label(data.names)} in tree {edge.tree}, and missing='pairwise' needs "
            f"{FEWEST_ROWS}. Use {truncation}missing='impute', or freeze its parameters."
        )


def fit_sequentially(
    model: VineCopula,
    samples: Sequence[Observations],
    fixed: np.ndarray,
    method: str = "sequential",
    device: jax.Device | None = None,
    progress: bool | None = False,
) -> list[Estimate[VineCopula]]:
    """Estimate each tree from the h-functions of the one before, on this process's rows.

    Args:
        model: The vine.
        samples: The data for each estimate. If there are several, they are points without gaps
            that have the same weights, and the vine has no grids. Their edges form one batch.
        fixed: The parameters that keep their values.
        method: One of the `INVERSIONS`; with any other, each edge maximises its likelihood.
        device: A GPU on which to keep the h-functions.
    """
    fit_edges = {"itau": _by_tau, "irho": _by_rho}.get(method, _by_likelihood)
    vine = jax.tree.map(lambda leaf: np.array(leaf, np.float64), model.arrays)
    layout, steps, data, count = vine.layout, vine.layout.forward, samples[0], len(samples)
    if data.gaps is not None:
        _require_rows(model, data, fixed)
    parameters, logliks = np.tile(vine.parameters, (count, 1)), np.zeros(count)
    failures: list[list[str]] = [[] for _ in samples]
    # Each sample has the `2 dim` slots of the forward sweep, which each tree overwrites.
    logits = [own.logits for own in samples]
    if device is None:
        state: State = np.concatenate([x for own in logits for x in (own, np.zeros_like(own))])
    else:
        state = DeviceState.of(np.stack(logits), data.weights, layout.kinds, device)

    def in_each_sample(slots: np.ndarray) -> np.ndarray:
        return (slots + 2 * model.dim * np.arange(count)[:, None, None]).reshape(-1, 2)

    def groups_of(tree: np.ndarray) -> Iterator[_Group]:
        whole = TreeData([model.edges[index] for index in tree], steps.reads[tree], state, data)
        for places, cases in whole.complete_cases():
            for members, edges in groups(vine, tree[places]):
                reads = in_each_sample(cases.slots[np.searchsorted(tree[places], members)])
                repeated = np.tile(np.arange(len(members)), count)
                edges = edges.subset(repeated, edges.theta[repeated])._replace(reads=reads)
                yield members, edges, cases

    def fit_group(
        correlations: np.ndarray, first: int, group: _Group
    ) -> tuple[PairFits, edgewise.Edges, np.ndarray | None]:
        members, edges, (_, _, source, own) = group
        if own is data or data.suffice(own.count):
            edges = smoothed(edges, source, own.weights, data.origins is not None)
        stacks = vine.tables[layout.kind_index[members[0]]]
        for stack, table in zip(stacks, edges.tables, strict=True):
            stack[layout.table_index[members]] = table
        held = np.tile(fixed[layout.parameter_index[members, : edges.kind.size]], (count, 1))
        unrotated = correlations[:, members - first].ravel() * edges.signs.prod(1)
        fits = PairFits(edges.theta, np.zeros(len(held)), np.ones(len(held), bool))
        if len(own.weights):
            fits = fit_edges(edges, unrotated, held, source, own.weights)
        edges = edges._replace(reads=in_each_sample(steps.reads[members]), theta=fits.theta)
        outputs = edgewise.terms(edges, state)[1] if isinstance(state, np.ndarray) else None
        return fits, edges, outputs

    def record(members: np.ndarray, fits: PairFits, family: str) -> None:
        for k in np.flatnonzero(~fits.converged).tolist():
            sample, place = divmod(k, len(members))
            where = f"{family} on edge {model.edges[members[place]].label(data.names)}"
            if np.isnan(fits.loglik[k]):
                raise FloatingPointError(f"The likelihood of {where} is not finite.")
            failures[sample].append(f"The fit of {where} did not converge.")
        places = layout.parameter_index[members, : fits.theta.shape[1]]
        parameters[:, places] = fits.theta.reshape(count, *places.shape)
        logliks[:] += fits.loglik.reshape(count, -1).sum(1)

    with progress_bar("Fitting trees", len(model.edges), "edge", progress) as bar:
        for tree, labels in zip(layout.plan.trees, vine.structure.trees, strict=True):
            every = TreeData(labels * count, in_each_sample(steps.reads[tree]), state, data)
            correlations = edge_taus(*every)
            if method == "irho":  # tau has served to refuse columns that are the same
                correlations = every.measured(edge_rhos)
            work, fitted = list(groups_of(tree)), []
            correlations = correlations.reshape(count, -1)
            results = in_parallel(partial(fit_group, correlations, tree[0]), work)
            for (members, *_), (fits, edges, outputs) in zip(work, results, strict=True):
                record(members, fits, edges.kind.family.__name__)
                fitted.append((edges, writes := in_each_sample(steps.writes[members])))
                if isinstance(state, np.ndarray):
                    state[writes] = outputs
            if isinstance(state, DeviceState):
                state = edgewise.advanced(state, fitted)
            bar.update(len(tree))
    return [
        Estimate(model.with_arrays(vine.with_parameters(flat)), loglik, tuple(own), fixed)
        for flat, loglik, own in zip(parameters, logliks.tolist(), failures, strict=True)
    ]
