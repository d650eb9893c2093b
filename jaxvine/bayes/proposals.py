"""Where a jump to another family should land: each option's fit to each edge, tree by tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxvine.bayes.adjustment import flat_precision
from jaxvine.bayes.family_choices import FamilyChoices, Option
from jaxvine.data.observations import Observations
from jaxvine.engine import edgewise
from jaxvine.fitting.pairwise import fit_pairs, initial_guess
from jaxvine.fitting.trees import edge_taus
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.working_scale import WorkingScale
from jaxvine.structure.structure import VineStructure, plan_of

_ENOUGH_VISITS = 30
"""The warm-up draws of an option on an edge, from which their mean replaces its estimate."""


class Proposals(NamedTuple):
    """The distribution of jumps, on the working scale, with leading axes `(options, edges)`.

    Attributes:
        weights: The probability of proposing each option.
        centre: Where its parameters are proposed; unused entries hold 0.
        root: A square root of their covariance; unused entries are those of the identity.
    """

    weights: np.ndarray
    centre: np.ndarray
    root: np.ndarray


def _fit(
    edges: edgewise.Edges,
    domains: Sequence[Domain],
    state: np.ndarray,
    weights: np.ndarray,
    magnitudes: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Natural and working estimates, roots of their covariances, log evidences and likelihoods."""
    count, size = edges.theta.shape
    scale = WorkingScale(domains)
    working = scale.working(fit_pairs(edges, state, weights).theta.ravel())
    natural = scale.natural(working)
    theta = natural.reshape(count, size)
    derivatives = edgewise.likelihood([edges], state, weights)
    loglik, gradient, hessian = derivatives(np.arange(count), theta)
    gradient, hessian = magnitudes[:, None] * gradient, magnitudes[:, None, None] * hessian
    slope = scale.slope(natural).reshape(count, size)
    precision = np.nan_to_num(-hessian * slope[:, :, None] * slope[:, None], posinf=0, neginf=0)
    # Against a bound, the width is the reciprocal of the slope.
    floor = flat_precision(scale).reshape(count, size) + np.nan_to_num(gradient * slope) ** 2
    sizes, axes = np.linalg.eigh(precision + floor[:, None] * np.eye(size))
    sizes = np.maximum(np.abs(sizes), flat_precision(scale).min())
    # Laplace's loglik - log det(precision) / 2, with 1/2 a parameter for the prior and constants.
    evidence = np.nan_to_num(magnitudes * loglik, nan=-np.inf) + np.sum(1 - np.log(sizes), 1) / 2
    root, peak = axes / np.sqrt(sizes[:, None]), np.where(np.isfinite(loglik), loglik, 0)
    return theta, working.reshape(count, size), root, evidence, peak


def pilot(
    vine: FamilyChoices,
    options: Sequence[Option],
    structure: VineStructure,
    domains: Sequence[Domain],
    places: np.ndarray,
    log_prior: np.ndarray,
    data: Observations,
    magnitudes: np.ndarray,
) -> tuple[Proposals, np.ndarray]:
    """Laplace approximations for each edge alone, given the best options of the trees before.

    `places[option, edge]` holds the positions of the parameters in `domains`, and `magnitudes` a
    factor for each edge's log-likelihood. The second result is the maximum of each option's
    log-likelihood on each edge, without that factor.
    """
    steps, weights = vine.steps, data.weights
    state = np.concatenate([data.logits, np.zeros_like(data.logits)])
    theta, centre = np.zeros(places.shape), np.zeros(places.shape)
    root = np.tile(np.eye(places.shape[2]), (*places.shape[:2], 1, 1))
    evidence, peaks = np.zeros((2, *places.shape[:2]))

    def edges_of(option: int, members: np.ndarray) -> edgewise.Edges:
        kind, at = options[option].kind, (option, members)
        return edgewise.Edges(kind, steps.reads[at], steps.signs[at], theta[at][:, : kind.size])

    for tree, labels in zip(plan_of(structure).trees, structure.trees, strict=True):
        tau = edge_taus(labels, steps.reads[0, tree], state, data)
        for option, (kind, _) in list(enumerate(options))[1:]:
            edges, own = edges_of(option, tree), slice(kind.size)
            start = initial_guess(kind.family, tau * edges.signs.prod(1))
            boxes = [domains[k] for k in places[option, tree, own].ravel()]
            with np.errstate(all="ignore"):
                found = _fit(edges._replace(theta=start), boxes, state, weights, magnitudes[tree])
            theta[option, tree, own], centre[option, tree, own] = found[:2]
            root[option, tree, own, own], evidence[option, tree], peaks[option, tree] = found[2:]
        best, before = (evidence[:, tree] + log_prior[:, None]).argmax(0), state.copy()
        for option in np.unique(best):
            members = tree[best == option]
            outputs = edgewise.terms(edges_of(option, members), before)[1]
            state[steps.writes[option, members]] = outputs
    score = evidence + log_prior[:, None]
    # Later trees can overturn an edge's own verdict, so every option keeps a chance.
    mixture = 0.75 * softmax(score, 0) + 0.2 * softmax(score / 5, 0) + 0.05 / len(options)
    return Proposals(mixture, centre, root), peaks


def learn(first: Proposals, choice: np.ndarray, working: np.ndarray) -> Proposals:
    """Move the pilot's proposals towards warm-up draws, of leading shape `(draws, edges)`."""
    visits, totals = np.zeros(first.weights.shape), np.zeros(first.centre.shape)
    at = choice, np.arange(choice.shape[1])
    np.add.at(visits, at, 1)
    np.add.at(totals, at, working)
    often = (visits >= _ENOUGH_VISITS)[..., None]
    centre = np.where(often, totals / np.maximum(visits, 1)[..., None], first.centre)
    return Proposals(0.4 * first.weights + 0.6 * visits / len(choice), centre, first.root)
