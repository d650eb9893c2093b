"""The ready NumPyro model."""

import numpy as np
import numpyro

from jaxvine.bayes.distribution import as_distribution
from jaxvine.bayes.priors import Priors, parameter_prior
from jaxvine.core.density import Points
from jaxvine.data.arrays import is_traced, require_unit_interval
from jaxvine.data.cells import Cells
from jaxvine.data.censoring import (
    Censored,
    CensoredPoints,
    censor,
    read_sides,
    sides_of_variable,
    with_sides,
)
from jaxvine.data.frames import UserData
from jaxvine.data.tables import read_table
from jaxvine.data.ties import DECLARE_DISCRETE, NEEDS_POINTS, require_light_ties
from jaxvine.model import AbstractModel, require_model
from jaxvine.models.joint.codes import read_coded
from jaxvine.models.vine.copulas import pair_as_vine


def vine_model(
    model: AbstractModel,
    u: UserData = None,
    *,
    priors: Priors = None,
    n_obs: int | None = None,
    censored: Censored = None,
) -> None:
    """A NumPyro model of rows from a vine, or any other model, with unknown parameters.

    It has two sites: `"parameters"`, one vector in the order of `model.parameters`, and
    `"u"`, under the plate `"rows"`. Use it where you want NumPyro's own tools. The
    likelihood is the plain one, which takes the margins of copula data as known;
    `sample_posterior` allows for ranks, and is far faster.

    Args:
        model: The structure and the families.
        u: The data, or `None` to simulate.
        priors: See `parameter_prior`.
        n_obs: The number of rows to simulate if `u` is `None`.
        censored: Which values of `u` are only bounds; see `fit`.

    Examples:
        >>> import jax
        >>> from numpyro.infer import Predictive
        >>> from jaxvine import Clayton
        >>> simulate = Predictive(vine_model, num_samples=3)
        >>> simulate(jax.random.key(0), Clayton(1.0), n_obs=10)["u"].shape
        (3, 10, 2)
    """
    require_model(model)
    model = pair_as_vine(model)
    if (u is None) == (n_obs is None):
        raise ValueError("Give either u, to condition on it, or n_obs, to simulate rows.")
    if model.required_covariates:
        raise TypeError(
            "model has covariates. In a NumPyro model of your own, draw its parameters from "
            "parameter_prior(model), and observe as_distribution(model.at(x))."
        )
    if u is not None:
        model, values = _read(model, u, minds_ties=censored is None)
        u = values if censored is None else _censored(model, u, values, censored)
    prior = parameter_prior(model, priors)
    if prior.part_index:
        model = model.with_flat(numpyro.sample("parameters", prior))
    with numpyro.plate("rows", n_obs if u is None else len(u)):
        if isinstance(u, Cells):
            numpyro.factor("u", model.log_prob_at(model.read_points(u, "u")))
        elif isinstance(u, CensoredPoints):
            numpyro.factor("u", model.log_prob_at(u))
        else:
            numpyro.sample("u", as_distribution(model), obs=u)


def _censored(model: AbstractModel, u: UserData, values: Points, censored: Censored) -> Points:
    """The `values` of `u` with their bounds."""
    if model.takes_cells:
        return censor(u, censored, model.names, model.dim, "u")
    if not model.event_shape:
        values = model.read_points(values.ravel(), "u")
        return with_sides(values, sides_of_variable(censored, u, values.shape), 1)
    if not model.margin_parts:
        raise TypeError("censored needs a vine, a factor copula, a margin or a JointDistribution.")
    sides = read_sides(censored, u, values.shape, model.names)
    return with_sides(model.read_points(values, "u"), sides, model.dim)


def _read(model: AbstractModel, u: UserData, *, minds_ties: bool) -> tuple[AbstractModel, Points]:
    """The model with the names of the columns, and their values, which may be traced."""
    if isinstance(u, Cells):
        u = u.matched(model.names, "u")
        names = u.names
    elif model.reads_labels:
        u, names = read_coded(model, u, "u")
    else:
        u, names = read_table(u, "u", wanted=model.names)
    if not u.shape or u.shape[1:] not in ((model.dim,), model.event_shape):
        raise ValueError(f"u must have shape (rows, {model.dim}); got {u.shape}.")
    if model.is_copula and not (isinstance(u, Cells) or is_traced(u)):
        require_unit_interval(np.asarray(u), names, "u")
        if minds_ties:  # bounds at one limit tie, but become cells
            advice = DECLARE_DISCRETE if model.takes_cells else NEEDS_POINTS
            require_light_ties(np.asarray(u), names, "u", advice)
    return model.with_names(names), u
