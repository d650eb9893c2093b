"""From a user's table to validated columns of numbers and codes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxvine.core.covariates import observe_covariates, own_covariates, shared_covariates
from jaxvine.data.censoring import read_sides
from jaxvine.data.codings import Schema
from jaxvine.data.labelled import read_labelled
from jaxvine.data.labels import UNKNOWN
from jaxvine.data.observations import Observations
from jaxvine.data.validation import read_columns
from jaxvine.fitting.estimator import FitInput
from jaxvine.fitting.margins import choice
from jaxvine.model import AbstractModel
from jaxvine.models.joint.codes import require_codes


class RawTable(NamedTuple):
    """A table on the scale of the data, the positions of the rows that were kept, and its kind."""

    data: Observations
    rows: np.ndarray
    schema: Schema


def read_raw(
    given: FitInput, model: AbstractModel | None, margins: object = None, takes_gaps: bool = False
) -> RawTable:
    """The columns that a joint distribution or a copula has; without a model, all of them.

    The option `margins` of `fit_joint` tells whether further covariates come with the table.
    """
    x, weights, missing, censored, argument = given
    dim, wanted = (None, None) if model is None else (model.dim, model.names)
    margins = list(margins.values()) if isinstance(margins, Mapping) else margins
    parts = [model, *(own for wanted in choice.listed(margins) for own in choice.listed(wanted))]
    known = None
    if model is not None and model.margin_parts:
        parts, known = [model.copula_part, *model.margin_parts], model.table_schema
    x, weights, covariates = observe_covariates(parts, x, weights, missing)
    values, names, schema = read_labelled(x, argument, wanted, dim, known)
    if values.ndim != 2 or not values.shape[1] or values.shape[1] != (dim or values.shape[1]):
        raise ValueError(f"{argument} must have shape (rows, {dim or 'dim'}); got {values.shape}.")
    sides = read_sides(censored, x, values.shape, names)
    constants = range(values.shape[1]) if model is None else model.may_be_constant()
    columns, rows = read_columns(values, names, weights, missing, sides, takes_gaps, constants)
    for j, column in enumerate(columns):
        require_codes(column.x, schema[j], f"{column.label} of {argument}")
        if schema[j].levels and UNKNOWN in column.x:
            raise ValueError(
                f"{column.label} of {argument} has a label that is not among the model's, "
                f"{list(schema[j].levels or ())}; use fit_joint."
            )
    shared, covariates = shared_covariates(parts), tuple(given[rows] for given in covariates)
    labels = shared if isinstance(shared, tuple) else None
    for j, margin in enumerate(model.margin_parts if model is not None else ()):
        columns[j] = columns[j]._replace(covariates=own_covariates(margin, labels, covariates))
    return RawTable(Observations.of_columns(columns, names, covariates, labels), rows, schema)
