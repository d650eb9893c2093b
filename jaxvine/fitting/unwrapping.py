"""Finding the model in whatever a user passes: itself, a fit's result or a posterior."""

from typing import Any, Protocol

from jaxvine.core.model import AbstractModel
from jaxvine.core.protocol import in_float64, label_of, parts_of, require_single
from jaxvine.fitting.result import FitResult, inference_of
from jaxvine.models.dynamics.serial import SerialVine
from jaxvine.models.joint.model import without_margins
from jaxvine.models.margins.base import AbstractMargin
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.copulas import as_vine, is_vine_or_pair, pair_as_vine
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
    model: Any = (
        subject if isinstance(subject, AbstractModel) else getattr(subject, "model", subject)
    )
    if not isinstance(model, AbstractModel):
        raise TypeError(
            "model must be a vine, a pair copula or another AbstractModel, or a result that holds "
            f"one; got {type(model).__name__}."
        )
    require_single(model)
    return in_float64(pair_as_vine(model))


def copula_of(subject: Subject) -> Any:
    """The model of the dependence: a joint distribution's copula, or any other model itself."""
    model = model_of(subject)
    if isinstance(model, AbstractMargin):
        raise TypeError(
            f"model must be one of several variables; a {label_of(model)} margin has no dependence."
        )
    return without_margins(model)


def vine_of(subject: Subject) -> VineCopula:
    """The vine, or the one that the model is built on; for a `SerialVine`, its `window`."""
    copula = copula_of(subject)
    if isinstance(copula, SerialVine):
        return copula.window
    if isinstance(copula, Mixture) and copula.components[1:]:
        raise TypeError(
            "model must be built on one vine, which has the trees and edges, but this is a Mixture "
            f"of {len(copula.components)}. Pass one of its components."
        )
    if isinstance(copula, Mixture):
        return vine_of(copula.components[0])
    vines = [copula] if is_vine_or_pair(copula) else list(filter(is_vine_or_pair, parts_of(copula)))
    if len(vines) != 1:
        raise TypeError(
            f"model must be built on one vine, which has the trees and edges, but a "
            f"{label_of(copula)} holds {len(vines)}." + " Pass one of them." * bool(vines)
        )
    return as_vine(vines[0])
