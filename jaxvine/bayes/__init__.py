"""Bayesian vines with NumPyro, on the same likelihood as maximum likelihood."""

from jaxvine.bayes.distribution import as_distribution
from jaxvine.bayes.family_posterior import FamilyPosterior
from jaxvine.bayes.model import vine_model
from jaxvine.bayes.posterior import Posterior
from jaxvine.bayes.priors import lkj_priors, min_czado_priors, parameter_prior
from jaxvine.bayes.sampling import sample_posterior
from jaxvine.bayes.selection import sample_families
from jaxvine.bayes.structure_posterior import StructurePosterior
from jaxvine.bayes.structures import sample_structures

__all__ = [
    "FamilyPosterior",
    "Posterior",
    "StructurePosterior",
    "as_distribution",
    "lkj_priors",
    "min_czado_priors",
    "parameter_prior",
    "sample_families",
    "sample_posterior",
    "sample_structures",
    "vine_model",
]
