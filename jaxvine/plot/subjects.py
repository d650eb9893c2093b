"""The data and models that plots take, and their labels."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxvine.data.codings import Coding
from jaxvine.data.frames import Native, UserData, is_frame
from jaxvine.data.labelled import read_labelled
from jaxvine.data.matching import Names, positions, variable_indices
from jaxvine.data.observations import Observations
from jaxvine.data.tables import Table, coded_table
from jaxvine.fitting.unwrapping import Subject
from jaxvine.model import AbstractModel
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula

Scale = Literal["normal", "uniform"]
Columns = Sequence[str | int] | None


def require_scale(scale: str) -> None:
    """Raise unless `scale` is a `Scale`."""
    if scale not in ("normal", "uniform"):
        raise ValueError(f"scale must be 'normal' or 'uniform'; got {scale!r}.")


def variable_labels(names: Names, dim: int) -> tuple[str, ...]:
    """The names of the variables, or else their numbers."""
    return names or tuple(map(str, range(dim)))


def shortened(text: str, length: int) -> str:
    """`text`, with its middle left out if it is too long: names tend to differ at their ends."""
    head = length // 2
    return text if len(text) <= length else f"{text[:head]}…{text[head + 1 - length :]}"


def pair_label(pair: AbstractPairCopula) -> str:
    """A pair's family and rotation."""
    return pair.family_label + ("°" if pair.rotation else "")


def chosen_columns(columns: Columns, names: Names, dim: int, most: int) -> list[int]:
    """The positions that a `columns` argument means."""
    found = range(dim) if columns is None else variable_indices(columns, dim, names, "columns")
    if not 0 < len(found) <= most:
        raise ValueError(f"Choose 1 to {most} variables with `columns`; got {len(found)}.")
    return list(found)


def chosen_levels(
    levels: Sequence[int] | None, vine: VineCopula, default: int, argument: str
) -> list[int]:
    """The trees that a `levels` argument means; by default the first few."""
    count = vine.structure.truncation_level
    wanted = list(range(min(count, default)) if levels is None else np.atleast_1d(levels).tolist())
    if not all(isinstance(level, int) and 0 <= level < max(count, 1) for level in wanted):
        raise ValueError(
            f"{argument} must be among the vine's {count} trees, counted from 0; got {levels!r}."
        )
    return wanted or [0]


def model_columns(model: AbstractModel, data: Observations, columns: Sequence[int]) -> list[int]:
    """Where these columns of the data stand in the model: by name if both have names."""
    if model.names is not None and data.names is not None:
        return positions(model.names, [data.names[k] for k in columns], "model")
    if model.dim != data.values.shape[1]:
        raise ValueError(
            f"model has {model.dim} variables and data {data.values.shape[1]}; without names on "
            "both, they cannot be matched."
        )
    return list(columns)


def coded(data: UserData, model: Subject | None = None) -> Native:
    """A table with codes for its labels: those of a joint distribution, where it has the column."""
    if not (is_frame(data) or isinstance(data, Table)):
        return data
    values, names, schema = read_labelled(data, "data")
    if names is None or not any(coding.levels for coding in schema.codings):
        return data
    joint, codings = getattr(model, "model", model), list(schema.codings)
    for j, name in enumerate(names):
        if levels := codings[j].levels and getattr(joint, "levels", {}).get(name):
            entries, codings[j] = codings[j].entries(values[:, j]), Coding("plain", levels)
            values[:, j] = codings[j].codes(entries)
    return coded_table(values, names, schema.having(codings))
