"""What all pair copulas share: rotation, broadcasting, validation and default methods."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.data.arrays import as_parameter, float_dtype, shape_tuple, to_logits
from jaxvine.data.module import HashableModule
from jaxvine.data.parameters import require_broadcast, require_domains, show
from jaxvine.data.probabilities import logistic_noise, to_interior_probability
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import host_or_jit, namespace
from jaxvine.numerics.logits import finite, probability
from jaxvine.numerics.quadrature import tanh_sinh
from jaxvine.numerics.roots import solve_increasing
from jaxvine.pairs import rotation as rotations
from jaxvine.pairs.rotation import ARGUMENTS, ROTATIONS, Oriented, oriented


class Terms(NamedTuple):
    """All that a vine needs from an edge, at the logits `a` and `b` of its arguments."""

    log_density: Array
    a_given_b: Array
    b_given_a: Array


def parameter() -> Any:
    """Declare a field that holds a parameter."""
    return eqx.field(converter=as_parameter)


class AbstractPairCopula(HashableModule):
    """A bivariate copula: an immutable pytree whose leaves are its parameters.

    Points `u` have shape `(..., 2)` and parameters broadcast against `u[..., 0]`.
    `rotation` is counter-clockwise, in degrees, and leaves parameters as they are.
    """

    rotation: int = eqx.field(static=True, default=0, kw_only=True)

    domains: ClassVar[dict[str, Domain]] = {}
    """Each parameter's domain, in the order of the fields."""
    exchangeable: ClassVar[bool] = True
    """Whether the unrotated copula satisfies `C(u1, u2) = C(u2, u1)`."""
    rotations: ClassVar[tuple[int, ...]] = ROTATIONS
    """The rotations that give new copulas, and that selection therefore tries."""
    _positive: ClassVar[bool] = False
    """Whether only a rotation can give the family a negative tau."""
    _regular: ClassVar[bool] = False
    """Whether the likelihood is known to have no ridges or spikes, which hide how high it goes."""

    def __check_init__(self) -> None:
        family = type(self).__name__
        if self.rotation not in ROTATIONS:
            raise ValueError(f"{family}: rotation must be one of {ROTATIONS}; got {self.rotation}.")
        require_domains(family, self.domains, self._values)
        require_broadcast(family, dict(zip(self.domains, self._values, strict=True)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._shown(*self.domains))})"

    @property
    def _label(self) -> str:
        """The family and any rotation, for a table."""
        return type(self).__name__ + (f" {self.rotation}" if self.rotation else "")

    def _shown(self, *names: str) -> list[str]:
        parts = [f"{name}={show(getattr(self, name))}" for name in names]
        return parts + ([f"rotation={self.rotation}"] if self.rotation else [])

    # What a family states: unrotated, with probabilities as logits.

    @abstractmethod
    def _terms(self, a: Array, b: Array) -> Terms: ...

    @abstractmethod
    def _cdf(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def _tails(self) -> tuple[ArrayLike, ArrayLike]: ...

    def _quick_cdf(self, a: Array, b: Array) -> Array:
        """The cdf, of which the error need only be small beside `min(u1, u2)`."""
        return self._cdf(a, b)

    def _solve_b(self, a: Array, p: Array) -> Array:
        """The `b` at which `b_given_a` is `p`."""
        return _invert(lambda b: self._terms(a, b).b_given_a, a, p, self)

    def _solve_a(self, b: Array, p: Array) -> Array:
        """The `a` at which `a_given_b` is `p`."""
        if self.exchangeable:
            return self._solve_b(b, p)
        return _invert(lambda a: self._terms(a, b).a_given_b, b, p, self)

    def _tau(self) -> Array:
        return 4 * self._expectation(lambda a, b: self._cdf(a, b)) - 1

    def _spearman_rho(self) -> Array:
        return 12 * self._expectation(lambda a, b: probability(a) * probability(b)) - 3

    def _cross_tails(self) -> tuple[ArrayLike, ArrayLike]:
        """The tail coefficients of the corners (0, 1) and (1, 0)."""
        return 0.0, 0.0

    def _effective_parameters(self) -> float:
        """The degrees of freedom spent on anything but the `parameters`, such as a grid."""
        return 0

    @classmethod
    def _variants(cls) -> list[Self]:
        """A member of each kind that selection tries; the first is the default."""
        return [cls._example()]

    @classmethod
    def _guess(cls, tau: np.ndarray) -> Sequence[ArrayLike]:
        """Rough parameters for a given tau, in NumPy, to start an optimiser."""

        def beside_zero(lower: float, upper: float) -> float:
            if upper > 0:
                return max(lower, 0) + min(1.0, (upper - max(lower, 0)) / 2)
            return upper - min(1.0, (upper - lower) / 2)

        return [beside_zero(*domain.search) for domain in cls.domains.values()]

    @classmethod
    def _invert_tau(cls, tau: Array, others: dict[str, Array]) -> Array:
        """The parameter that is not in `others`, for a family whose tau increases with it."""
        (name,) = cls.domains.keys() - others.keys()
        lower, upper = cls.domains[name].search
        return solve_increasing(
            lambda value: cls._unchecked(**others, **{name: value})._tau() - tau,
            jnp.full_like(tau, lower + min(1.0, (upper - lower) / 2)),
            lower,
            upper,
        )

    @classmethod
    def _tau_defaults(cls) -> dict[str, float]:
        """Values for the parameters that tau does not determine."""
        return {}

    # Machinery.

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        pair = object.__new__(cls)
        for name, value in {"rotation": 0, **fields}.items():
            object.__setattr__(pair, name, value)
        return pair

    @classmethod
    def _example(cls) -> Self:
        guess = zip(cls.domains, cls._guess(np.array(0.1)), strict=True)
        return cls(**dict(guess))  # type: ignore[arg-type]

    def _replace(self, **fields: Any) -> Self:
        current = {
            name: getattr(self, name) for name in self.__dataclass_fields__ if name in vars(self)
        }
        return self._unchecked(**{**current, **fields})

    @property
    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self.domains)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(value) for value in self._values))

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(*jax.tree.leaves(self))

    def _cast(self, dtype: Any) -> Self:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def _flipped(self) -> Self:
        """The copula of the same two variables in the other order."""
        if not self.exchangeable:
            raise ValueError(f"The arguments of {type(self).__name__} cannot be exchanged.")
        return self._replace(rotation=-self.rotation % 360)

    def _expectation(self, function: Any) -> Array:
        """`E[function(a, b)]`, integrated over the Rosenblatt transform, where it is smooth."""
        nodes, weights = (jnp.asarray(x, self._dtype) for x in tanh_sinh(129))
        ones = (1,) * len(self._batch_shape)
        a, p = nodes.reshape(-1, 1, *ones), nodes.reshape(1, -1, *ones)
        values = function(a, self._solve_b(a, p))
        return jnp.einsum("i,j,ij...->...", weights, weights, values, precision="highest")

    def _points(self, u: ArrayLike) -> Array:
        logits = to_logits(u, width=2, by_label=False)
        try:
            jnp.broadcast_shapes(logits.shape[:-1], self._batch_shape)
        except ValueError:
            raise ValueError(
                f"Parameters of shape {self._batch_shape} do not broadcast against "
                f"u of shape {logits.shape}."
            ) from None
        return logits

    # The public methods.

    @property
    def parameters(self) -> Float[Array, "*batch parameters"]:
        """The parameters along the last axis, in the order of the constructor."""
        xp: Any = jnp if any(isinstance(value, Array) for value in self._values) else np
        return xp.stack(xp.broadcast_arrays(*self._values), -1) if self.domains else xp.zeros(0)

    def with_parameters(self, flat: ArrayLike) -> Self:
        """The same family and rotation with other `parameters`."""
        values = as_parameter(flat)
        if values.shape[-1:] != (len(self.domains),):
            raise ValueError(
                f"flat must hold {len(self.domains)} values on its last axis for "
                f"{type(self).__name__}; got shape {values.shape}."
            )
        pair = self._replace(**{name: values[..., k] for k, name in enumerate(self.domains)})
        AbstractPairCopula.__check_init__(pair)
        return pair

    def log_prob(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The log density."""
        return _log_prob(oriented(self, ARGUMENTS[self.rotation][1]), self._points(u))

    def cdf(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """`P(U1 <= u1, U2 <= u2)`."""
        return rotations.cdf(self, self._points(u))

    def hfunc1(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """`P(U2 <= u2 | U1 = u1)`."""
        return _conditional(False, oriented(self, 1), self._points(u))

    def hfunc2(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """`P(U1 <= u1 | U2 = u2)`."""
        return _conditional(False, oriented(self, 0), self._points(u))

    def hinv1(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The `u2` with `hfunc1(u1, u2) = p`, at points `(u1, p)`."""
        return _conditional(True, oriented(self, 1), self._points(u))

    def hinv2(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The `u1` with `hfunc2(u1, u2) = p`, at points `(p, u2)`."""
        return _conditional(True, oriented(self, 0), self._points(u))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Float[Array, "... 2"]:
        """Draws of shape `(*sample_shape, *batch, 2)`, differentiable in the parameters."""
        shape = *shape_tuple(sample_shape), *self._batch_shape, 2
        return _draws(oriented(self, 1), logistic_noise(key, shape, self._dtype))

    def tau(self) -> Float[Array, "*batch"]:
        """Kendall's tau."""
        return _concordance(self, "_tau")

    def spearman_rho(self) -> Float[Array, "*batch"]:
        """Spearman's rho."""
        return _concordance(self, "_spearman_rho")

    def blomqvist_beta(self) -> Float[Array, "*batch"]:
        """Blomqvist's beta, `4 C(1/2, 1/2) - 1`."""
        return 4 * rotations.cdf(self, jnp.zeros(2, self._dtype)) - 1

    def tail_dependence(self) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """The tail dependence coefficients at (0, 0) and at (1, 1)."""
        return _tail_dependence(self)

    @classmethod
    def from_tau(cls, tau: ArrayLike, *, rotation: int | None = None, **fixed: ArrayLike) -> Self:
        """The member of the family with Kendall's tau `tau`.

        Args:
            tau: The target.
            rotation: By default 0, or 90 where only a rotation reaches a negative `tau`.
            **fixed: The other parameters of a family with several, such as `df=5`.
        """
        from jaxvine.pairs.tau_inversion import from_tau

        return from_tau(cls, tau, rotation, fixed)


def _invert(conditional: Any, given: Array, p: Array, pair: AbstractPairCopula) -> Array:
    shape = np.broadcast_shapes(given.shape, p.shape, pair._batch_shape)
    reach = 4 * (jnp.abs(given) + jnp.abs(p)) + 40
    start = jnp.broadcast_to(p, shape)
    return solve_increasing(lambda x: conditional(x) - p, start, -reach, reach)


@host_or_jit
def _log_prob(pair: Oriented, logits: Array) -> Array:
    xp = namespace(logits)
    outside = xp.isnan(logits)
    value = pair.log_density(finite(xp.where(outside, 0, logits)))
    return xp.where(outside[..., 0] | outside[..., 1], -np.inf, value)


@partial(host_or_jit, static=1)
def _conditional(inverse: bool, pair: Oriented, logits: Array) -> Array:
    xp, inside, free = namespace(logits), finite(logits), pair.arguments(logits)[1]
    value = pair.solve(inside, as_probability=True) if inverse else pair.conditional(inside)
    return xp.where(xp.isinf(free), free > 0, value)


@host_or_jit
def _draws(pair: Oriented, logits: Array) -> Array:
    return to_interior_probability(
        namespace(logits).stack([logits[..., 0], pair.solve(logits)], -1)
    )


@jax.jit(static_argnums=1)
def _concordance(pair: AbstractPairCopula, formula: str) -> Array:
    value = getattr(pair._cast(pair._dtype), formula)()
    return jnp.broadcast_to(-value if pair.rotation in (90, 270) else value, pair._batch_shape)


@jax.jit
def _tail_dependence(pair: AbstractPairCopula) -> tuple[Array, Array]:
    pair = pair._cast(pair._dtype)
    lower, upper = pair._cross_tails() if pair.rotation in (90, 270) else pair._tails()
    if pair.rotation in (180, 270):
        lower, upper = upper, lower
    zeros = jnp.zeros(pair._batch_shape, pair._dtype)
    return zeros + lower, zeros + upper
