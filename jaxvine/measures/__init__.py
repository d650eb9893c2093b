"""Measures of dependence, for data and for models."""

from jaxvine.measures.empirical import empirical_copula
from jaxvine.measures.kendall_function import lambda_function
from jaxvine.measures.pairwise import (
    blomqvist_beta,
    chatterjee_xi,
    hoeffding_d,
    kendall_tau,
    spearman_rho,
)
from jaxvine.measures.simulation import implied, mutual_information
from jaxvine.measures.tails import exceedance_tau, tail_dependence

__all__ = [
    "blomqvist_beta",
    "chatterjee_xi",
    "empirical_copula",
    "exceedance_tau",
    "hoeffding_d",
    "implied",
    "kendall_tau",
    "lambda_function",
    "mutual_information",
    "spearman_rho",
    "tail_dependence",
]
