"""What a fit says of the groups that it has found."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxvine.data.matching import variable_key
from jaxvine.models.grouped.effects import Term
from jaxvine.models.grouped.model import GroupedVine
from jaxvine.models.joint.model import JointDistribution


def notes_on_groups(model: JointDistribution) -> Iterator[str]:
    """A sentence on each way in which the labels act."""
    if not isinstance(copula := model.copula, GroupedVine):
        return

    def listed(terms: Iterable[Term]) -> str:
        return ", ".join(" x ".join(repr(variable_key(model.names, j)) for j in t) for t in terms)

    for label in copula.labels:
        if label.effects.terms:
            yield f"Groups: {listed([(label.variable,)])} depends on {listed(label.effects.terms)}."
    for what, effects in ("locations", copula.shifts.loc), ("spreads", copula.shifts.log_scale):
        if effects.terms:
            yield f"Groups: the {what} of the other columns depend on {listed(effects.terms)}."
    if copula.split is not None:
        codes = model.margins[copula.split].exact_values()
        levels = model.table_schema[copula.split].entries(codes)
        own = (levels[np.equal(copula.vine_of, k)].tolist() for k in range(len(copula.vines)))
        vines = "; ".join(
            f"vine {k} for {x if len(x) < 4 else 'the rest'}" for k, x in enumerate(own)
        )
        yield f"Groups: their dependence differs by {listed([(copula.split,)])}: {vines}."
