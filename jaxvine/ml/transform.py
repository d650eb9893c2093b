"""The vine as a NumPyro transform."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, TransformedDistribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.transforms import Transform

from jaxvine.bayes.stacking import Stacked
from jaxvine.ml.bijection import Scale, VineBijection
from jaxvine.models.vine.model import VineCopula
from jaxvine.pairs.base import AbstractPairCopula


class VineTransform(Transform):
    """`VineBijection` for `TransformedDistribution`: a flow layer, or the core of a guide.

    Args:
        vine: A vine or a pair copula, which may be built from `numpyro.param` values.
        scale: `"uniform"` maps the unit cube onto itself, `"normal"` all of `R^dim`.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxvine import Gaussian
        >>> noise = dist.Normal().expand([2]).to_event(1)
        >>> flow = dist.TransformedDistribution(noise, VineTransform(Gaussian(0.6), scale="normal"))
        >>> flow.event_shape
        (2,)
    """

    def __init__(self, vine: VineCopula | AbstractPairCopula, *, scale: Scale = "uniform") -> None:
        self.bijection = VineBijection(vine, scale=scale)
        self.rank = self.bijection.vine.parameters.ndim

    @property
    def domain(self) -> constraints.Constraint:  # type: ignore[override]
        if self.bijection.scale == "normal":
            return constraints.real_vector
        return constraints.independent(constraints.unit_interval, 1)

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return self.domain

    def __call__(self, x: Any) -> Array:
        return self.bijection.transform(x)

    def _inverse(self, y: Any) -> Array:
        return self.bijection.inverse(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self.bijection._log_det(x, y)

    def forward_shape(self, shape: Any) -> tuple[int, ...]:
        vine = self.bijection.vine
        return np.broadcast_shapes(tuple(shape), (*vine.parameters.shape[:-1], vine.dim))

    def inverse_shape(self, shape: Any) -> tuple[int, ...]:
        return self.forward_shape(shape)

    def tree_flatten(self) -> Any:
        return (self.bijection,), (("bijection",), {"rank": self.rank})

    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, VineTransform):
            return False
        return self.bijection is other.bijection if static else self.bijection == other.bijection


_promote_any_other = promote_batch_shape.dispatch(TransformedDistribution)


@promote_batch_shape.register
def _promote(distribution: TransformedDistribution) -> Distribution:
    """NumPyro overlooks that `scan` has stacked a transform's arrays; see `bayes.stacking`."""
    for transform in distribution.transforms:
        layer: Any = transform if isinstance(transform, VineTransform) else transform.inv
        if isinstance(layer, VineTransform):
            axes = layer.bijection.vine.parameters.ndim - layer.rank
            return Stacked(distribution, np.ndim(jax.tree.leaves(distribution)[0]) - axes)
    return _promote_any_other(distribution)
