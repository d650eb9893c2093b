"""Models as NumPyro distributions."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxvine.bayes.stacking import Stackable
from jaxvine.bayes.support import Support
from jaxvine.data.frames import UserData
from jaxvine.data.tables import read_table
from jaxvine.model import AbstractModel, require_model
from jaxvine.models.joint.codes import read_coded
from jaxvine.pairs.base import AbstractPairCopula

_CUBE = constraints.independent(constraints.unit_interval, 1)


class ModelDistribution(Stackable):
    """A model as a NumPyro distribution; see `as_distribution`."""

    pytree_data_fields = ("model",)

    def __init__(self, model: AbstractModel) -> None:
        self.model = model
        super().__init__(model.batch_shape, model.event_shape)

    @property
    def support(self) -> constraints.Constraint:
        if self.model.margin_parts:
            return Support(self.model.margin_parts, len(self.event_shape))
        return _CUBE if self.model.is_copula else constraints.real_vector

    @property
    def has_rsample(self) -> bool:
        """Whether draws are differentiable in all parameters, which a mixture's are not."""
        return self.model.has_differentiable_draws and not self.support.is_discrete

    def sample(self, key: Array, sample_shape: Sequence[int] = ()) -> Array:
        return self.model.sample(key, sample_shape)

    def log_prob(self, value: UserData, intermediates: object = None) -> Array:
        model, names = self.model, self.model.names
        if model.reads_labels:
            points = read_coded(model, value, "value")[0]
        else:
            is_named = model.event_shape and not isinstance(model, AbstractPairCopula)
            points = read_table(value, "value", names, model.dim if is_named else None)[0]
        if self.event_shape and points.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {model.dim}); got {points.shape}.")
        inside = self._validate_sample(points) if self._validate_args else self.support(points)
        if model.is_copula:
            # Host data stay on the host, where values near 1 keep their float64 digits.
            if isinstance(points, np.ndarray):
                points = np.where((points >= 0) & (points <= 1), points, 0.5)
            else:
                points = jnp.where(jnp.expand_dims(inside, -1), points, 0.5)
        values = model.log_prob(points)
        return jnp.where(jnp.broadcast_to(inside, values.shape), values, -jnp.inf)


def as_distribution(model: AbstractModel) -> Distribution:
    """Any model as a NumPyro distribution.

    An event is one row. Leading axes of the parameters become the batch shape, samples are
    reparameterised, and points outside the support have a log density of `-inf`. The
    distribution may be observed or latent, and its parameters may be traced.

    The rows of a series are not independent, and it takes them all at once: observe it under one
    plate over the steps, which must be the last, and which cannot be subsampled.

    Args:
        model: The model, which the result holds as its attribute `model`.

    Returns:
        A distribution with the event shape `(dim,)`, or `()` for a margin.

    Examples:
        >>> from jaxvine import Clayton
        >>> distribution = as_distribution(Clayton(np.array([1.0, 2.0, 3.0])))
        >>> distribution.batch_shape, distribution.event_shape
        ((3,), (2,))
    """
    require_model(model)
    if model.required_covariates:
        raise TypeError("model has no distribution without covariates; pass model.at(x).")
    return ModelDistribution(model)
