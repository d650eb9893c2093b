"""What the rest of the package may ask of any model, beyond its public methods.

These are functions because the name of a method is promised to users for good. Each is described
at the hook of `AbstractModel` that it calls.
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxvine.core.model import AbstractModel, Outline, Sides
from jaxvine.data.arrays import is_traced
from jaxvine.data.censoring import CensoredPoints
from jaxvine.data.codings import Schema
from jaxvine.data.limits import Box
from jaxvine.data.matching import Names
from jaxvine.numerics.domains import Domain

Model = TypeVar("Model", bound=AbstractModel)


def require_model(model: Any, argument: str = "model") -> None:
    """Raise unless `model` is one."""
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"{argument} must be a pair copula, a VineCopula or another AbstractModel, such as "
            f"Clayton(1.0) or a result's `model`; got "
            f"{model if isinstance(model, type) else type(model)}."
        )


def require_single(model: AbstractModel) -> None:
    """Raise unless the model has one concrete set of parameters."""
    if is_traced(*jax.tree.leaves(model)):
        raise TypeError(
            "The model is traced, but this function needs concrete values. For maximum likelihood "
            "under jit or vmap, use jaxvine.ml.maximize."
        )
    if model.batch_shape:
        shape = model.parameters.shape
        raise ValueError(f"The model must have one set of parameters; got shape {shape}.")


def in_float64(model: Model) -> Model:
    """The model with NumPy leaves in double precision."""
    return jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, model)


def with_flat(model: Model, flat: Any) -> Model:
    return model._with_flat(flat)


def with_fields(model: Model, **fields: Any) -> Model:
    return model._with_fields(**fields)


def named(model: Model, names: Names) -> Model:
    return model._named(names)


def parts_of(model: AbstractModel) -> list[AbstractModel]:
    return model._parts


def spans_of(model: AbstractModel) -> list[slice]:
    """Where the parameters of each of its parts stand among all."""
    ends = np.cumsum([0, *(len(part._flat_domains) for part in model._parts)]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def domains_of(model: AbstractModel) -> tuple[Domain, ...]:
    return model._flat_domains


def units_of(model: AbstractModel, *covariates: Any) -> Any:
    return model._units(*covariates)


def unused_of(model: AbstractModel) -> np.ndarray:
    return model._unused()


def start_of(model: AbstractModel) -> np.ndarray:
    return model._start()


def restarts_of(model: AbstractModel, estimate: np.ndarray) -> list[np.ndarray]:
    return model._restarts(estimate)


def effective_parameters(model: AbstractModel) -> float:
    return model._effective_parameters()


def covariates_of(model: AbstractModel) -> int | tuple[str, ...]:
    return model._covariates


def row_schema(model: AbstractModel) -> Schema:
    """What the numbers of a model's rows stand for; without a table behind it, for themselves."""
    return model._table_schema


def label_of(model: AbstractModel) -> str:
    return model._label


def outline_of(model: AbstractModel) -> Outline:
    return model._outline()


def broadcasts(model: AbstractModel) -> bool:
    return model._broadcasts


def points_of(model: AbstractModel, data: Any, argument: str) -> Any:
    return model._read(data, argument)


def log_prob_at(model: AbstractModel, points: Any, *covariates: Any) -> Array:
    if isinstance(points, CensoredPoints):
        return model._censored_log_prob(points, *covariates)
    return model._log_prob(points, *covariates)


def has_differentiable_draws(model: AbstractModel) -> bool:
    return model._has_differentiable_draws


def takes_cells(model: AbstractModel) -> bool:
    return model._takes_cells


def cell_log_prob(model: AbstractModel, ends: Any, discrete: Sequence[bool]) -> Array:
    return model._cell_log_prob(ends, discrete)


def has_measure(model: AbstractModel) -> bool:
    return model._has_measure


def log_measure(
    model: AbstractModel, low: Array, high: Array, given: tuple[int, ...], sides: Sides
) -> tuple[Array, Array]:
    return model._log_measure(low, high, given, sides)


def draws_in_box(
    model: AbstractModel,
    key: Array,
    low: np.ndarray,
    high: np.ndarray,
    given: tuple[int, ...],
    count: int,
) -> np.ndarray | None:
    return model._draws_in_box(key, low, high, given, count)


def box_probability(
    model: AbstractModel, box: Box, key: Array, draws: int
) -> tuple[Array, Array] | None:
    return model._box_probability(box, key, draws)


def can_simulate(model: AbstractModel) -> bool:
    """Whether its class defines a way to draws."""
    own = type(model)
    return (own.sample, own.simulate) != (AbstractModel.sample, AbstractModel.simulate)


def in_precision(model: Model, dtype: Any) -> Model:
    return model._cast(dtype)


def require_consistent(model: AbstractModel) -> None:
    model._require_consistent()


def dtype_of(model: AbstractModel) -> np.dtype:
    return model._dtype
