"""What a family of pair copulas states: its formulas, unrotated, with probabilities as logits.

In every family, `a` and `b` are the logits of `u1` and `u2`, and `h` is `P(U2 <= u2 | U1 = u1)`.
So `softplus(-a)` is `-log u1`, `softplus(a)` is `-log(1 - u1)`, and `from_log_minus_log` takes
`log(-log h)` to the logit of `h`.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvine.core.module import internal
from jaxvine.core.parameters import require_broadcast, show
from jaxvine.model import AbstractModel
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.logits import probability
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.numerics.roots import solve_increasing

ROTATIONS = (0, 90, 180, 270)


class Terms(NamedTuple):
    """All that a vine needs from an edge, at the logits `a` and `b` of its arguments.

    Attributes:
        log_density: `log c(u1, u2)`.
        a_given_b: The logit of `P(U1 <= u1 | U2 = u2)`.
        b_given_a: The logit of `P(U2 <= u2 | U1 = u1)`.
    """

    log_density: Array
    a_given_b: Array
    b_given_a: Array


class AbstractFamily(AbstractModel):
    """The formulas of a pair copula, from which `AbstractPairCopula` derives its public methods."""

    rotation: int = eqx.field(static=True, default=0, kw_only=True)

    domains: ClassVar[dict[str, Domain]] = {}
    """Each parameter's domain, in the order of the fields."""
    exchangeable: ClassVar[bool] = True
    """Whether the unrotated copula satisfies `C(u1, u2) = C(u2, u1)`."""
    rotations: ClassVar[tuple[int, ...]] = ROTATIONS
    """The rotations that give new copulas, and that selection therefore tries."""
    # Whether only a rotation can give the family a negative tau.
    is_positive: ClassVar[bool] = False
    # Whether the likelihood is known to have no ridges or spikes, which hide how high it goes.
    is_regular: ClassVar[bool] = False
    is_independence: ClassVar[bool] = False
    allows_batches = True
    dim = 2
    names = None

    def __check_init__(self) -> None:
        family = type(self).__name__
        if self.rotation not in ROTATIONS:
            raise ValueError(f"{family}: rotation must be one of {ROTATIONS}; got {self.rotation}.")
        require_broadcast(family, dict(zip(self.domains, self._values, strict=True)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._shown(*self.domains))})"

    @property
    def family_label(self) -> str:
        """The family and any rotation, for a table."""
        return type(self).__name__ + (f" {self.rotation}" if self.rotation else "")

    def _shown(self, *names: str) -> list[str]:
        parts = [f"{name}={show(getattr(self, name))}" for name in names]
        return parts + ([f"rotation={self.rotation}"] if self.rotation else [])

    @abstractmethod
    @internal
    def unrotated_terms(self, a: Array, b: Array) -> Terms:
        """The log density and both h-functions, together because they share most of the work."""

    @abstractmethod
    @internal
    def unrotated_cdf(self, a: Array, b: Array) -> Array:
        """`C(u1, u2)`, as a probability."""

    def _tails(self) -> tuple[ArrayLike, ArrayLike]:
        """The tail coefficients of the corners (0, 0) and (1, 1)."""
        return 0.0, 0.0

    def _quick_cdf(self, a: Array, b: Array) -> Array:
        """The cdf, of which the error need only be small beside `min(u1, u2)`."""
        return self.unrotated_cdf(a, b)

    @internal
    def solve_b(self, a: Array, p: Array) -> Array:
        """The `b` at which `b_given_a` is `p`."""
        return self._invert(lambda b: self.unrotated_terms(a, b).b_given_a, a, p)

    @internal
    def solve_a(self, b: Array, p: Array) -> Array:
        """The `a` at which `a_given_b` is `p`."""
        if self.exchangeable:
            return self.solve_b(b, p)
        return self._invert(lambda a: self.unrotated_terms(a, b).a_given_b, b, p)

    @internal
    def unrotated_tau(self) -> Array:
        """`4 E[C(U1, U2)] - 1`."""
        return 4 * self._expectation(self.unrotated_cdf) - 1

    def _spearman_rho(self) -> Array:
        """`12 E[U1 U2] - 3`."""
        return 12 * self._expectation(lambda a, b: probability(a) * probability(b)) - 3

    def _cross_tails(self) -> tuple[ArrayLike, ArrayLike]:
        """The tail coefficients of the corners (0, 1) and (1, 0)."""
        return 0.0, 0.0

    @classmethod
    @internal
    def variants(cls) -> list[Self]:
        """A member of each kind that selection tries; the first is the default."""
        return [cls._example()]

    @classmethod
    @internal
    def rough_parameters(cls, tau: np.ndarray) -> Sequence[ArrayLike]:
        """Rough parameters for a given tau, in NumPy, to start an optimiser."""

        def beside_zero(lower: float, upper: float) -> float:
            if upper > 0:
                return max(lower, 0) + min(1.0, (upper - max(lower, 0)) / 2)
            return upper - min(1.0, (upper - lower) / 2)

        return [beside_zero(*domain.search) for domain in cls.domains.values()]

    @classmethod
    @internal
    def invert_tau(cls, tau: Array, others: dict[str, Array]) -> Array:
        """The parameter that is not in `others`, for a family whose tau increases with it."""
        (name,) = cls.domains.keys() - others.keys()
        lower, upper = cls.domains[name].search
        start = jnp.full_like(tau, lower + min(1.0, (upper - lower) / 2))

        def excess(value: Array) -> Array:
            return cls._tau_at(**others, **{name: value}) - tau

        return solve_increasing(excess, start, lower, upper)

    @classmethod
    @internal
    def tau_defaults(cls) -> dict[str, float]:
        """Values for the parameters that tau does not determine."""
        return {}

    @classmethod
    @internal
    def has_tau_formula(cls) -> bool:
        """Whether tau is anything cheaper than a double integral."""
        return cls.unrotated_tau is not AbstractFamily.unrotated_tau

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        """A member with these fields, made without the constructor and its checks."""
        pair = object.__new__(cls)
        for name, value in {"rotation": 0, **fields}.items():
            object.__setattr__(pair, name, value)
        return pair

    @classmethod
    def _tau_at(cls, **parameters: Array) -> Array:
        return cls._unchecked(**parameters).unrotated_tau()

    @classmethod
    def _example(cls) -> Self:
        """A member with weak positive dependence, if the family can guess one."""
        guess = zip(cls.domains, cls.rough_parameters(np.array(0.1)), strict=True)
        return cls(**dict(guess))  # type: ignore[arg-type]

    @property
    def _values(self) -> tuple[Array, ...]:
        return tuple(getattr(self, name) for name in self.domains)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(np.shape(value) for value in self._values))

    @internal
    def flipped(self) -> Self:
        """The copula of the same two variables in the other order."""
        if not self.exchangeable:
            raise ValueError(f"The arguments of {type(self).__name__} cannot be exchanged.")
        return self.with_fields(rotation=-self.rotation % 360)

    def _over_square(self, function: Callable[[Array, Array], Array]) -> Array:
        """The integral over the unit square of a function of two logits."""
        nodes, weights = (jnp.asarray(x, self.float_type) for x in tanh_sinh(129))
        ones = (1,) * len(self.batch_shape)
        values = function(nodes.reshape(-1, 1, *ones), nodes.reshape(1, -1, *ones))
        return jnp.einsum("i,j,ij...->...", weights, weights, values, precision="highest")

    def _expectation(self, function: Callable[[Array, Array], Array]) -> Array:
        """`E[function(a, b)]`, integrated over the Rosenblatt transform, where it is smooth."""
        return self._over_square(lambda a, p: function(a, self.solve_b(a, p)))

    def _invert(self, conditional: Callable[[Array], Array], given: Array, p: Array) -> Array:
        """The logit at which `conditional`, an increasing h-function, has the logit `p`."""
        start = jnp.broadcast_to(p, jnp.broadcast_shapes(given.shape, p.shape, self.batch_shape))
        reach = 4 * (jnp.abs(given) + jnp.abs(p)) + 40
        return solve_increasing(lambda x: conditional(x) - p, start, -reach, reach)

    @property
    def field_shapes(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(self.parameter_fields, ())
