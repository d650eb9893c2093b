"""Finding the model in whatever a user passes: itself, a fit's result or a posterior."""

from typing import Any, Protocol

from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.model import AbstractModel, HasComponents, require_model
from jaxvine.models.vine.copulas import as_vine, pair_as_vine
from jaxvine.models.vine.model import VineCopula


class Fitted(Protocol):
    """A result or a posterior."""

    @property
    def model(self) -> Any: ...


Subject = AbstractModel | Fitted


def model_of(subject: Subject) -> Any:
    """The model with one set of parameters, in float64. A pair becomes a vine of two variables."""
    if isinstance(subject, FitResult):
        return inference_of(subject).model  # unlike a fitted pair, it has the names of the columns
    model: Any = subject if hasattr(subject, "vine_parts") else getattr(subject, "model", subject)
    require_model(model)
    model.require_single()
    return pair_as_vine(model).in_float64()


def copula_of(subject: Subject) -> Any:
    """The model of the dependence: a joint distribution's copula, or any other model itself."""
    model = model_of(subject)
    if not model.event_shape:
        raise TypeError(
            f"model must be one of several variables; a {model.family_label} margin has no "
            "dependence."
        )
    return model.copula_part


def vine_of(subject: Subject) -> VineCopula:
    """The vine, or the one that the model is built on; for a `SerialVine`, its `window`.

    Of groups that have several, it is that of most rows.
    """
    copula = copula_of(subject)
    if copula.label_variables:
        return copula.vines[0]
    is_mixture = isinstance(copula, HasComponents) and len(copula.weights) > 1
    if len(vines := copula.vine_parts()) != 1 or is_mixture:
        parts = "is none. Pass one of its components" if is_mixture else f"holds {len(vines)}"
        raise TypeError(
            f"model must be built on one vine, which has the trees and edges, but a "
            f"{copula.family_label} {parts}."
        )
    return as_vine(vines[0])
