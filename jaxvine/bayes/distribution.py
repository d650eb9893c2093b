"""Copulas and joint distributions as NumPyro distributions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxvine.data.labelled import read_labelled
from jaxvine.data.tables import read_table
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.vine.copulas import is_copula
from jaxvine.vine.model import VineCopula

_CUBE = constraints.independent(constraints.unit_interval, 1)


class ModelDistribution(Distribution):
    """See `as_distribution`."""

    pytree_data_fields = ("model",)

    def __init__(self, model: Any, *, validate_args: bool | None = None) -> None:
        self.model = model
        if isinstance(model, AbstractPairCopula):
            batch, dim = model._batch_shape, 2
        elif isinstance(model, VineCopula):
            batch, dim = model.parameters.shape[:-1], model.dim
        else:
            point = jax.ShapeDtypeStruct((model.dim,), jnp.result_type(float))
            batch, dim = jax.eval_shape(lambda x: model.log_prob(x), point).shape, model.dim
        super().__init__(batch, (dim,), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return _CUBE if is_copula(self.model) else self.model._support()

    @property
    def has_rsample(self) -> bool:
        return not self.support.is_discrete

    def sample(self, key: Any, sample_shape: Sequence[int] = ()) -> Array:
        return self.model.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        names, schema = (getattr(self.model, name, None) for name in ("names", "_schema"))
        dim = None if isinstance(self.model, AbstractPairCopula) else self.model.dim
        if schema is None:
            points = read_table(value, "value", names, dim)[0]
        else:
            points = read_labelled(value, "value", names, dim, schema)[0]
        if points.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.event_shape[0]}); got {points.shape}."
            )
        inside = self._validate_sample(points) if self._validate_args else self.support(points)
        if is_copula(self.model):
            # Host data stay on the host, where values near 1 keep their float64 digits.
            if isinstance(points, np.ndarray):
                points = np.where((points >= 0) & (points <= 1), points, 0.5)
            else:
                points = jnp.where(jnp.expand_dims(inside, -1), points, 0.5)
        return jnp.where(inside, self.model.log_prob(points), -jnp.inf)


def as_distribution(model: Any) -> Distribution:
    """A pair copula, a vine or a `JointDistribution` as a NumPyro distribution.

    An event is one row. Leading axes of the parameters become the batch shape, samples are
    reparameterised, and points outside the support have a log density of `-inf`. The
    distribution may be observed or latent, and its parameters may be traced.

    Args:
        model: The model, which the result holds as its attribute `model`.

    Examples:
        >>> from jaxvine import Clayton
        >>> distribution = as_distribution(Clayton(np.array([1.0, 2.0, 3.0])))
        >>> distribution.batch_shape, distribution.event_shape
        ((3,), (2,))
    """
    is_joint = all(hasattr(model, name) for name in ("log_prob", "sample", "dim", "_support"))
    if isinstance(model, type) or not (is_copula(model) or is_joint):
        raise TypeError(
            "model must be a pair copula, a VineCopula or a JointDistribution, such as "
            f"Clayton(1.0) or a result's `model`; got "
            f"{model if isinstance(model, type) else type(model)}."
        )
    return ModelDistribution(model)
