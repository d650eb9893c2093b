"""Other families for the first trees of a mixture, judged by the mixture's own likelihood.

Memberships favour the families that they were computed from, so EM keeps a poor first choice.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.joint.likelihood import copula_data
from jaxvine.models.mixture.model import Mixture
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.selection.families import families_by_tree
from jaxvine.selection.select import select


class Swap(NamedTuple):
    """Another pair for an edge of a component's first tree."""

    component: int
    edge: int
    pair: AbstractPairCopula


def proposals(
    model: Mixture, data: Any, weights: np.ndarray, options: Mapping[str, Any]
) -> Iterator[Swap]:
    """Each family that `select`'s `options` allow, fitted with its component's row of `weights`."""
    families = families_by_tree(options.get("families", "classic"))[0]
    kept: Any = {name: options[name] for name in ("rotations", "max_df") if name in options}
    kept |= {"truncation": 1, "criterion": "loglik", "progress": False}
    for k, (component, own) in enumerate(zip(model.components, weights, strict=True)):
        if not (vine := component.copula_part).edges:
            continue
        rows = data if vine is component else copula_data(component.margins, data, ranks=False)
        rows = dataclasses.replace(rows, weights=own)
        for family in (family for family in families if family.domains):
            found = select(rows, families=family, structure=vine.structure, **kept)
            rivals = dict(zip(found.model.edges, found.model.pairs[0], strict=True))
            for index, (edge, pair) in enumerate(zip(vine.edges, vine.pairs[0], strict=False)):
                if (
                    pair.domains
                    and rivals[edge].domains
                    and rivals[edge].family_label != pair.family_label
                ):
                    yield Swap(k, index, rivals[edge])


def swapped(estimate: Estimate, swap: Swap) -> Estimate:
    """The estimate with that pair, whose `loglik` is not known."""
    components = list(estimate.model.components)
    old = (component := components[swap.component]).copula_part
    pairs = list(map(list, old.pairs))
    pairs[0][swap.edge] = swap.pair
    new = VineCopula(old.structure, pairs, old.names)
    components[swap.component] = new if old is component else component.with_fields(copula=new)
    # A component's parameters end with its vine's, and none of those is held.
    end = estimate.model.submodel_spans[swap.component].stop
    before, after = estimate.fixed[: end - len(old.flat_domains)], estimate.fixed[end:]
    fixed = np.concatenate([before, np.zeros(len(new.flat_domains), bool), after])
    return Estimate(estimate.model.with_fields(components=tuple(components)), np.nan, (), fixed)
