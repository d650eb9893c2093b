"""Bayesian selection of each edge's family."""

import itertools

import jax
import numpy as np
from jax import Array

from jaxvine.bayes.adjustment import magnitudes_of
from jaxvine.bayes.chains import Chains, require_lengths
from jaxvine.bayes.convergence import warn_of
from jaxvine.bayes.family_choices import FamilyChoices, Option, options_and_prior
from jaxvine.bayes.family_posterior import FamilyPosterior, FamilySource, family_posterior_of
from jaxvine.bayes.jumps import ModelSpace, run_jumps
from jaxvine.bayes.priors import Priors, build_prior, parameters_of
from jaxvine.bayes.proposals import pilot
from jaxvine.data.frames import UserData
from jaxvine.data.validation import Missing, observe
from jaxvine.fitting.imputation.censoring import integral_needed
from jaxvine.kernels.placement import placed
from jaxvine.models.vine.discrete import steps_of
from jaxvine.models.vine.model import VineCopula
from jaxvine.reporting import progress_bar
from jaxvine.selection.families import Families
from jaxvine.structure.edges import conditioned_on
from jaxvine.structure.structure import VineStructure


def _places(options: list[Option], edges: int) -> np.ndarray:
    """Number the parameters by option, edge and place; unused entries get the next number."""
    sizes = np.array([option.kind.size for option in options])
    used = np.arange(sizes.max()) < np.repeat(sizes[:, None, None], edges, 1)
    return np.where(used, np.cumsum(used).reshape(used.shape) - 1, used.sum())


@placed
def sample_families(
    key: Array,
    structure: VineStructure | VineCopula,
    u: UserData,
    *,
    families: Families = "classic",
    rotations: bool = True,
    prior_independence: float = 0.5,
    priors: Priors = None,
    adjust: bool = True,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 200,
    weights: UserData = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> FamilyPosterior:
    """The posterior probability of independence, and of each family, on every edge of a vine.

    A reversible-jump sampler (Hastie and Green, 2011) moves through the families and the
    parameters of all edges on the joint likelihood, so that later trees inform earlier ones; for
    vines, see Czado (2010, section 4). One draw costs up to two likelihoods for each edge.

    On ranks, or with uneven weights, the log-likelihood gets the magnitude adjustment of
    Ribatet et al. (2012), with a factor for each edge from the sandwich of the best vine.

    Args:
        key: A JAX random key.
        structure: The trees, which stay fixed, or a vine from which to take them.
        u: Copula data in (0, 1), one row per observation.
        families: The parametric candidates, as for `select`. Independence is always one.
        rotations: Whether rotated families are candidates too.
        prior_independence: Each edge's prior probability of independence. The families share
            the rest equally, and so do the rotations of a family.
        priors: Of the parameters; see `parameter_prior`. Unlike estimates, probabilities of
            families depend on these however many rows there are.
        adjust: `False` keeps the plain likelihood for any data, which on ranks or with uneven
            weights overstates the evidence.
        chains: The number of chains, which run on all cores.
        draws: The sweeps over all edges that each chain keeps.
        warmup: The sweeps of each chain that tune the proposals.
        weights: A weight for each row's log density. Only their ratios matter; 0 drops a row.
        missing: `"drop"` leaves out incomplete rows, which are otherwise an error.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        The draws, and each candidate's probability on each edge.

    Examples:
        >>> from jaxvine import Clayton
        >>> u = Clayton(2.0, rotation=180).sample(jax.random.key(0), (300,))
        >>> edge = VineStructure.dvine([0, 1])
        >>> posterior = sample_families(jax.random.key(1), edge, u, families=["clayton"])
        >>> posterior.candidates[posterior.probabilities[0].argmax()]
        'Clayton 180'
    """
    require_lengths(key, chains, draws, warmup)
    names, structure = getattr(structure, "names", None), getattr(structure, "structure", structure)
    if not isinstance(structure, VineStructure):
        raise TypeError(
            f"structure must be a VineStructure or a VineCopula; got {type(structure).__name__}."
        )
    options, log_prior = options_and_prior(families, rotations, prior_independence)
    data = observe(u, "u", dim=structure.dim, names=names, weights=weights, missing=missing)
    edges = structure.edges
    if conditioned_on(edges, data.censored_columns):
        raise integral_needed(data, "sample_families")
    places = _places(options, len(edges))
    choice, theta = np.zeros((chains, draws, 0), int), np.zeros((chains, draws, 0, places.shape[2]))
    with jax.enable_x64():
        magnitudes = magnitudes_of(data, structure, options, rotations, adjust)
        placements = itertools.product(options, edges)
        parameters = [own for option, edge in placements for own in parameters_of(option, edge)]
        prior = build_prior(parameters, priors, edges, data.names)
        if edges:
            vine = FamilyChoices(structure, options, data.cells)
            proposals, peaks = pilot(
                vine, options, structure, prior.domains, places, log_prior, data, magnitudes.edges
            )
            space = ModelSpace(
                vine,
                prior,
                places,
                log_prior[:, None] + (magnitudes.edges - magnitudes.vine) * peaks,
                np.moveaxis(data.logits, -1, 0),
                magnitudes.vine * data.weights,
                proposals.centre,
                np.sqrt(magnitudes.edges / magnitudes.vine),
            )
            total = chains * (warmup + draws)
            with progress_bar("Sampling families", total, "sweep", progress) as bar:
                choice, theta = run_jumps(Chains(key, chains, draws, warmup, bar), space, proposals)
    source = FamilySource(options, theta, steps_of(data))
    posterior = family_posterior_of(structure, data.names, choice, source, magnitudes.kind)
    warn_of(posterior.notes)
    return posterior
