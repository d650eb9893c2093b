"""Selecting the copula of a table that has labels."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxvine.data.matching import Names, variable_indices, variable_key
from jaxvine.data.observations import Observations
from jaxvine.fitting.ascent import Estimate
from jaxvine.fitting.grouped.estimator import (
    GroupedEstimator,
    labelled_rows,
    residual_data,
    rows_of_vines,
)
from jaxvine.fitting.grouped.shifts import fit_shifts
from jaxvine.models.grouped.effects import Effects
from jaxvine.models.grouped.labels import Label
from jaxvine.models.grouped.model import GroupedVine
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.independence import Independence
from jaxvine.selection.constraints import Options
from jaxvine.selection.grouped.split import best_split
from jaxvine.selection.grouped.terms import label_chain, shift_terms
from jaxvine.selection.select import selected_vine
from jaxvine.structure.structure import VineStructure, partners_of

_OF_ONE_VINE = "structure", "required", "forbidden", "independent", "roots"


def allows_groups(options: Options) -> bool:
    """Whether these options of `select` leave room for groups. Those on edges mean one vine."""
    return not (options.keys() & _OF_ONE_VINE or options.get("truncation") == 0)


def selected_groups(
    data: Observations, shares: Mapping[int, np.ndarray], options: Options, *, finds_bends: bool
) -> Estimate:
    """The grouped vine of copula data, whose labels have levels with these `shares`.

    A label on which nothing depends is no group, but an independent variable. If there are no
    other labels, the result is a vine.
    """
    blank = [Label(j, own, Effects(np.log(own))) for j, own in shares.items()]
    rows, dim = labelled_rows(blank, data), data.values.shape[1]
    others = [j for j in range(dim) if j not in shares and j not in data.constants]
    chain = label_chain(rows)
    related = {j for fit in chain for own in fit.terms for j in (fit.variable, *own.term)}
    loc, log_scale = shift_terms(rows, data, others, related)
    groups = related.union(*loc, *log_scale)
    labels = tuple(fit.label for fit in chain if fit.variable in groups)
    shifted = others if loc or log_scale else []
    shifts, size = fit_shifts(labels, rows, data, shifted, loc, log_scale)
    residuals = residual_data(shifts, rows, data)[0]
    split = best_split(rows, residuals, others)
    first = variable_indices(options.get("conditioning", ()), dim, data.names, "conditioning")
    vines = [
        _vine_of(residuals.take(own), others, {**options, "conditioning": first}, finds_bends)
        for own in rows_of_vines(*split, rows)
    ]
    groups = groups.union(first, [] if split.label is None else [split.label])
    if not (labels := tuple(fit.label for fit in chain if fit.variable in groups)):
        return vines[0]
    size += sum(fit.degrees_of_freedom for fit in chain)
    model = GroupedVine(tuple(own.model for own in vines), labels, shifts, *split, np.array(size))
    return GroupedEstimator().joined(model, vines, data)


def _vine_of(
    data: Observations, variables: Sequence[int], options: Options, finds_bends: bool
) -> Estimate[VineCopula]:
    """The vine that `select` chooses for some variables, with the others independent."""
    dim = data.values.shape[1]
    if len(variables) < 2:
        return Estimate(_independent(dim, data.names), 0.0, (), np.zeros(0, bool))
    own = data.of_variables(variables)
    first = [
        variable_key(own.names, variables.index(j))
        for j in options["conditioning"]
        if j in variables
    ]
    found = selected_vine(own, {**options, "conditioning": first}, finds_bends=finds_bends)
    return found._replace(model=_among_all(found.model.without_steps(), variables, dim, data.names))


def _independent(dim: int, names: Names) -> VineCopula:
    structure = VineStructure.dvine(range(dim), truncation=1)
    return VineCopula(structure, [[Independence()] * len(tree) for tree in structure.trees], names)


def _among_all(vine: VineCopula, variables: Sequence[int], dim: int, names: Names) -> VineCopula:
    """A vine of some `variables`, with each of the others as a new leaf that is independent."""
    if not vine.edges:
        return _independent(dim, names)
    order = [variables[j] for j in vine.structure.order]
    array = np.take(variables, partners_of(vine.structure))
    for leaf in sorted(set(range(dim)) - set(variables), reverse=True):
        # Its partners are the variable that was the last to be drawn, and then that one's own.
        order, array = [leaf, *order], np.column_stack([[order[0], *array[:-1, 0]], array])
    pairs = [[Independence()] * (dim - vine.dim) + list(tree) for tree in vine.pairs]
    return VineCopula(VineStructure(order, array), pairs, names)
