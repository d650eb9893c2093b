"""Which models can be mixed, and treating pairs as vines and margins as joint distributions."""

from collections.abc import Sequence

import numpy as np

from jaxvine.data.arrays import is_readable
from jaxvine.data.matching import Names, column_label
from jaxvine.model import AbstractModel, require_model
from jaxvine.models.vine.copulas import pair_as_vine
from jaxvine.models.vine.model import VineCopula
from jaxvine.structure.structure import VineStructure


def in_full(component: AbstractModel, names: Names) -> AbstractModel:
    """A pair as a vine, and a margin as a joint distribution of one variable, with these names."""
    if not component.event_shape:
        # Those who mix only copulas need not wait for the margins to be imported.
        from jaxvine.models.joint.model import JointDistribution

        component = JointDistribution(VineCopula(VineStructure.dvine([0]), []), [component])
    component = pair_as_vine(component)
    return component if component.names == names else component.with_names(names)


def checked_components(components: object) -> tuple[AbstractModel, ...]:
    """The argument `components`, if their densities can be added."""
    if not isinstance(components, Sequence) or not components:
        raise TypeError(
            "components must be a list of models, such as [Clayton(2.0), Gumbel(2.0)]; got "
            f"{components if isinstance(components, Sequence) else type(components).__name__}."
        )
    for k, component in enumerate(components):
        require_model(component, argument := f"components[{k}]")
        if component.serial or component.required_covariates:
            raise TypeError(
                f"{argument} depends on earlier rows or on covariates, and a Mixture takes neither."
                " Pass its forecast(x) or at(x); for regimes, see dynamics.RegimeSwitchingVine."
            )
        if component.batch_shape:
            raise ValueError(
                f"{argument} must have one set of parameters; got a batch {component.batch_shape}."
            )
        _require_alike(components[0], component, argument)
    return tuple(components)


def shared_names(components: Sequence[AbstractModel]) -> Names:
    """The names of those components that have any."""
    found = list(dict.fromkeys(own.names for own in components if own.names is not None))
    if found[1:]:
        raise ValueError(
            "All components must have the same variables in the same order; got "
            f"{list(found[0])} and {list(found[1])}."
        )
    return found[0] if found else None


def _require_alike(first: AbstractModel, other: AbstractModel, argument: str) -> None:
    if other.is_copula != first.is_copula:
        raise TypeError(
            "components must all be copulas, or all be on the scale of the data; components[0] is "
            f"a {first.family_label} and {argument} a {other.family_label}. JointDistribution "
            "gives a copula margins."
        )
    if other.dim != first.dim:
        raise ValueError(
            f"components must have one dimension; components[0] has {first.dim} variables and "
            f"{argument} has {other.dim}."
        )
    if first.is_copula:
        return
    first, other = in_full(first, first.names), in_full(other, other.names)
    for j in range(first.dim):
        if (own := _measure(other, j)) != (expected := _measure(first, j)):
            raise ValueError(
                f"{column_label(first.names, j)} is {expected} in components[0], but {own} in "
                f"{argument}. Their densities cannot be added; give both the same kind of margin."
            )


def _measure(component: AbstractModel, j: int) -> str:
    """Say what the density of one variable is taken with respect to."""
    if not (margins := component.margin_parts):
        return "continuous"
    if levels := component.table_schema[j].levels:
        return f"one of the labels {list(levels)}"
    if margins[j].discrete:
        return "discrete"
    if not margins[j].has_atoms:
        return "continuous"
    atoms = getattr(margins[j], "atoms", None)
    is_known = atoms is not None and is_readable(atoms)
    return "continuous with atoms" + (f" at {np.asarray(atoms).tolist()}" if is_known else "")
