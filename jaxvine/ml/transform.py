"""The vine as a NumPyro transform."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from jaxvine.bayes.stacking import StackableTree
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
        self._layer = StackableTree(VineBijection(vine, scale=scale))

    @property
    def bijection(self) -> VineBijection:
        """The map itself."""
        return self._layer.tree

    @property
    def domain(self) -> constraints.Constraint:  # type: ignore[override]
        """The unit cube, or all of `R^dim` on the normal scale."""
        if self.bijection.scale == "normal":
            return constraints.real_vector
        return constraints.independent(constraints.unit_interval, 1)

    codomain = domain  # type: ignore[assignment]

    def __call__(self, x: ArrayLike) -> Array:
        return self.bijection.transform(x)

    def _inverse(self, y: ArrayLike) -> Array:
        return self.bijection.inverse(y)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: object = None
    ) -> Array:
        """`log |det dy/dx|`; see `VineBijection` for the formula.

        Args:
            x: Independent noise, `(..., dim)`.
            y: Its image under the transform, which is not checked.
            intermediates: Ignored; NumPyro passes it.

        Returns:
            One value for each row.
        """
        return self.bijection._log_det(x, y)

    def forward_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of an image under the transform, or under its inverse.

        Args:
            shape: The shape of the points that are mapped.

        Returns:
            That shape, broadcast against the vine's `(*batch_shape, dim)`.
        """
        vine = self.bijection.vine
        return jnp.broadcast_shapes(tuple(shape), (*vine.batch_shape, vine.dim))

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[object, object]:
        return (self._layer,), (("_layer",), {})

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        """NumPyro's test of equality.

        Args:
            other: Any object.
            static: Whether to compare by identity, which needs no values and so works under `jit`.

        Returns:
            Whether `other` is a `VineTransform` with the same vine and scale.
        """
        if not isinstance(other, VineTransform):
            return False
        return self.bijection is other.bijection if static else self.bijection == other.bijection
