"""Opening a model file for `jaxvine show`, `jaxvine sample` and `jaxvine impute`."""

import os

from jaxvine.cli import limits
from jaxvine.data.labels import Label
from jaxvine.files import load
from jaxvine.model import AbstractModel, HasComponents
from jaxvine.models.vine.copulas import pair_as_vine


def open_model(path: str) -> AbstractModel:
    """Load a joint distribution, a copula or a mixture; a pair becomes a vine of two variables."""
    limits.require_bytes(os.path.getsize(path), limits.MAX_MODEL_BYTES, f"{path} is larger")
    model = pair_as_vine(load(path))
    _require_supported(model, path)
    if model.parameters.ndim > 1:
        raise ValueError(f"{path} holds a batch of models; open it with jaxvine.load.")
    return model


def names_of(model: AbstractModel) -> tuple[str, ...]:
    """For each variable its name, or else its index."""
    return model.names or tuple(map(str, range(model.dim)))


def levels_of(model: AbstractModel) -> list[tuple[Label, ...]]:
    """For each variable the labels of its codes, or none for numbers. Booleans count as labels."""
    codings = (model.table_schema[j] for j in range(model.dim))
    return [own.levels or (False, True) * (own.storage == "boolean") for own in codings]


def _require_supported(found: object, path: str) -> None:
    copula = found.copula_part if isinstance(found, AbstractModel) else None
    if isinstance(copula, HasComponents):
        for component in copula.full_components:
            _require_supported(component, path)
    elif copula is None or not copula.is_copula or copula.serial or copula.required_covariates:
        raise ValueError(
            f"{path} holds a {type(copula or found).__name__}, not a copula that is free of time "
            "and covariates, with or without margins, or a mixture of those; open it with "
            "jaxvine.load."
        )
