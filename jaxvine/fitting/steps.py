"""What a fitted copula keeps of discrete data: the steps on which its likelihood conditions."""

from typing import TypeVar, cast

from jaxvine.core.model import AbstractModel
from jaxvine.core.protocol import with_fields
from jaxvine.data.column import Data
from jaxvine.data.matching import column_label
from jaxvine.data.observations import Observations
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.model import VineCopula, continuous_vine

Model = TypeVar("Model", bound=AbstractModel)


def as_fitted_to(model: Model, data: Data) -> Model:
    """A vine, or a mixture of vines, with the steps of these data; any other model as it is."""
    if not isinstance(data, Observations):
        return model
    if isinstance(model, Mixture):
        components = tuple(as_fitted_to(own, data) for own in model.components)
        return with_fields(model, components=components)
    if not isinstance(model, VineCopula):
        return model
    if data.cells is None:
        return cast(Model, continuous_vine(model))
    # Those who fit only continuous copulas need not wait for the margins to be imported.
    from jaxvine.models.discrete_vine import steps_of, with_steps

    return cast(Model, with_steps(model, steps_of(data)))


def on_ties(data: Data) -> tuple[str, ...]:
    """A sentence on the columns that were recognised as discrete, if any were."""
    if not (isinstance(data, Observations) and data.tied):
        return ()
    columns = ", ".join(column_label(data.names, j) for j in data.tied)
    return (f"Heavily tied values stand for their whole step of the cdf, in {columns}.",)
