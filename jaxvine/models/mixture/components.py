"""Which models can be mixed, and treating pairs as vines and margins as joint distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvine.core.model import AbstractModel
from jaxvine.core.protocol import covariates_of, label_of, named, require_model, row_schema
from jaxvine.data.arrays import is_readable
from jaxvine.data.matching import Names, column_label
from jaxvine.models.vine.copulas import pair_as_vine
from jaxvine.models.vine.model import VineCopula
from jaxvine.structure.structure import VineStructure


def in_full(component: AbstractModel, names: Names) -> Any:
    """A pair as a vine, and a margin as a joint distribution of one variable, with these names."""
    if not component.is_copula:
        # Those who mix only copulas need not wait for the margins to be imported.
        from jaxvine.models.joint.model import JointDistribution
        from jaxvine.models.margins.base import AbstractMargin

        if isinstance(component, AbstractMargin):
            component = JointDistribution(VineCopula(VineStructure.dvine([0]), []), [component])
    component = pair_as_vine(component)
    return component if component.names == names else named(component, names)


def is_joint(component: Any) -> bool:
    """Whether it is a `JointDistribution`."""
    if component.is_copula:
        return False
    from jaxvine.models.joint.model import JointDistribution

    return isinstance(component, JointDistribution)


def with_method(
    components: Sequence[Any], method: str, purpose: str | None = None
) -> Sequence[Any]:
    """The components, if all have this method."""
    for k, component in enumerate(components):
        if not hasattr(component, method):
            raise TypeError(
                f"{purpose or method} needs components that are vines, pair copulas, margins or "
                f"joint distributions, but component {k} is a {label_of(component)}."
            )
    return components


def checked_components(components: Any) -> tuple[AbstractModel, ...]:
    """The argument `components`, if their densities can be added."""
    if not isinstance(components, Sequence) or not components:
        raise TypeError(
            "components must be a list of models, such as [Clayton(2.0), Gumbel(2.0)]; got "
            f"{components if isinstance(components, Sequence) else type(components).__name__}."
        )
    for k, component in enumerate(components):
        require_model(component, argument := f"components[{k}]")
        if component.serial or covariates_of(component):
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
            f"components must all be copulas, or all be on the scale of the data; components[0] is "
            f"a {label_of(first)} and {argument} a {label_of(other)}. JointDistribution gives a "
            "copula margins."
        )
    if other.dim != first.dim:
        raise ValueError(
            f"components must have one dimension; components[0] has {first.dim} variables and "
            f"{argument} has {other.dim}."
        )
    if first.is_copula:
        return
    for j, (own, expected) in enumerate(zip(_kinds(other), _kinds(first), strict=True)):
        if own != expected:
            raise ValueError(
                f"{column_label(first.names, j)} is {expected} in components[0], but {own} in "
                f"{argument}. Their densities cannot be added; give both the same kind of margin."
            )


def _kinds(component: AbstractModel) -> list[str]:
    """For each variable, what its density is taken with respect to."""
    full = in_full(component, component.names)
    if not is_joint(full):
        return ["continuous"] * component.dim

    def kind(margin: Any, levels: Any) -> str:
        if levels:
            return f"one of the labels {list(levels)}"
        if margin.discrete:
            return "discrete"
        if not margin.has_atoms:
            return "continuous"
        atoms = getattr(margin, "atoms", None)
        is_known = atoms is not None and is_readable(atoms)
        return "continuous with atoms" + (f" at {np.asarray(atoms).tolist()}" if is_known else "")

    return [kind(margin, row_schema(full)[j].levels) for j, margin in enumerate(full.margins)]
