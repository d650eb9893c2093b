"""What all margins share: validation, the ends of the support and the public methods."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.core.density import Points
from jaxvine.core.estimable import Block, Outline
from jaxvine.core.module import internal
from jaxvine.core.parameters import join, require_broadcast, require_domains, show
from jaxvine.data.arrays import as_parameter, is_traced, shape_tuple, to_logits
from jaxvine.data.censoring import CensoredPoints, sides_of_variable, with_sides
from jaxvine.data.column import Column
from jaxvine.data.probabilities import logistic_noise, to_probability
from jaxvine.margins.censoring import censored_terms, require_no_past
from jaxvine.margins.evaluation import as_values, compiled, evaluate, on_numpy
from jaxvine.margins.scales import REAL
from jaxvine.model import AbstractModel
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import Numbers, host_or_jit, namespace
from jaxvine.numerics.masking import frozen

Values = Any
"""The type of a field that is given as numbers or lists, and reads back as an array."""


_censored_terms = host_or_jit(censored_terms)


def array_field(**options: Any) -> Any:
    """Declare a field that holds floating-point numbers, or `None` for an absent part."""
    return eqx.field(converter=lambda v: None if v is None else as_parameter(v), **options)


class AbstractMargin(AbstractModel):
    """The distribution of one variable: an immutable pytree. Parameters broadcast against `x`.

    Its hooks are private: for a margin of your own, use a NumPyro distribution.
    """

    discrete: ClassVar[bool] = False
    """Whether `log_prob` is the log of a probability instead of a density."""
    _domains: ClassVar[dict[str, Domain]] = {}
    _vectors: ClassVar[tuple[str, ...]] = ()
    """The parameters that are vectors."""
    _constants: ClassVar[tuple[str, ...]] = ()
    """The fields that broadcast as parameters do, but that no likelihood is maximised in."""
    _runs_in_numpy: ClassVar[bool] = False
    """Whether the formulas take NumPy arrays too, and so need no compiling for an eager call."""
    # Whether it is nothing but the frequencies of its levels, which are counted and not fitted.
    is_frequency_table: ClassVar[bool] = False
    allows_batches = True
    estimator_name = "margin"
    is_copula = False
    dim = 1
    names = None

    def __check_init__(self) -> None:
        scalars = {
            name: getattr(self, name) for name in self.parameter_fields if name not in self._vectors
        }
        constants = {name: getattr(self, name) for name in self._constants}
        require_broadcast(type(self).__name__, scalars | constants)
        require_domains(type(self).__name__, dict.fromkeys(constants, REAL), constants.values())

    def __repr__(self) -> str:
        names = *self.domains, *self._constants
        parts = [f"{name}={show(getattr(self, name), longest=5)}" for name in names]
        return f"{type(self).__name__}({', '.join(parts)})"

    # What a family states, for points inside its support and with probabilities as logits.

    @abstractmethod
    def _log_density(self, x: Array) -> Array:
        """`log f(x)`, or `log P(X = x)` at an atom."""

    @abstractmethod
    def _logit(self, x: Array) -> Array:
        """`log(F(x) / (1 - F(x)))`."""

    @abstractmethod
    def _value(self, t: Array) -> Array:
        """The quantile at the finite logit `t`."""

    @classmethod
    @internal
    def from_column(cls, column: Column) -> Self:
        """All that is not estimated by likelihood, and rough values for what is."""
        raise TypeError(f"{cls.__name__} cannot be estimated from data; pass an instance.")

    @classmethod
    @internal
    def require_estimable(cls, column: Column) -> None:
        """Raise if the column's censoring hides what this family needs; `_from_data` sees none."""

    @internal
    def starts(self, column: Column) -> list[Self]:
        """Where the search for this margin's parameters begins."""
        return [self.from_column(column)]

    @internal
    def rebuilt(self, column: Column) -> Self:
        """The same kind of margin for other data, before its parameters are estimated."""
        return self

    @internal
    def support_ends(self) -> tuple[Any, Any]:
        """The lower and the upper end of the support."""
        return -np.inf, np.inf

    def _contains(self, x: Array) -> Array:
        lower, upper = self.support_ends()
        return (x > lower) & (x < upper)

    def _typical(self) -> Any:
        """A point at which the formulas are safe, to stand in for those outside the support."""
        return 0.5

    def _field_units(self) -> dict[str, Any]:
        """The size of a large change in each parameter that is measured in the data's units."""
        return {}

    @internal
    def in_units(self, unit: float) -> Self | None:
        """The margin of `unit X`, if the family is closed under a change of units."""
        return None

    def _idle_parameters(self, column: Column) -> tuple[str, ...]:
        """Those on which the fit to these data has ceased to depend, so that they count as held."""
        return ()

    @internal
    def remarks(self, label: str) -> tuple[str, ...]:
        """What a reader of its estimates for the column `label` should know."""
        return ()

    @internal
    def exact_values(self) -> np.ndarray:
        """The values that must be met exactly, ascending: finite bounds, levels and atoms."""
        ends = np.concatenate([np.ravel(end) for end in self.support_ends()]).astype(np.float64)
        return np.unique(ends[np.isfinite(ends)])

    @property
    def _core(self) -> "AbstractMargin":
        """The margin whose fields hold the parameters."""
        return self

    @property
    def has_atoms(self) -> bool:
        """Whether some values have a positive probability."""
        return self.discrete

    # The same on the whole real line. `evaluate` calls these by name.

    def _log_prob(self, x: Array, /, *covariates: Array) -> Array:
        xp, inside = namespace(x), self._contains(x)
        return xp.where(inside, self._log_density(xp.where(inside, x, self._typical())), -np.inf)

    def _upper_logit(self, x: Array) -> Array:
        """The logit of `P(X <= x)`."""
        xp, (lower, upper) = namespace(x), self.support_ends()
        below, above = x < lower if self.has_atoms else x <= lower, x >= upper
        value = self._logit(xp.where(below | above, self._typical(), x))
        return xp.where(below, -np.inf, xp.where(above, np.inf, value))

    def _lower_logit(self, x: Array) -> Array:
        """The logit of `P(X < x)`."""
        return self._upper_logit(x)

    def _quantile(self, t: Array) -> Array:
        xp, (lower, upper) = namespace(t), self.support_ends()
        value = self._value(xp.where(xp.isfinite(t), t, 0))
        return xp.where(xp.isfinite(t), value, xp.where(t > 0, upper, xp.where(t < 0, lower, t)))

    # Machinery.

    @internal
    def formula_at(self, formula: str, x: Numbers, *covariates: Numbers) -> Numbers:
        """One of those formulas: for NumPy arrays in float64, and else in the precision of `x`."""
        return (on_numpy if namespace(x) is np else compiled)(self.given(*covariates), formula, x)

    @internal
    def given(self, *covariates: Numbers) -> "AbstractMargin":
        """The margin at validated covariates; one that takes none, as it is."""
        return self

    @internal
    def step_around(self, logits: Numbers) -> Numbers:
        """The upper and lower ends of the step that holds each logit, along a new first axis."""
        xp, x = namespace(logits), frozen(self.formula_at("_quantile", frozen(logits)))
        upper, lower = (self.formula_at(end, x) for end in ("_upper_logit", "_lower_logit"))
        return xp.where(upper == lower, logits, xp.stack([upper, lower]).astype(logits.dtype))

    @internal
    def idle_parameters(self, column: Column) -> np.ndarray:
        """A mask of the parameters on which the fit to these data has ceased to depend."""
        idle = self._idle_parameters(column)
        return np.array([name in idle for name, _ in self._slots], bool)

    @property
    @internal
    def is_tabulated(self) -> bool:
        """Whether it has estimated parts beside its parameters that move a copula as ranks do."""
        return self.nonparametric_df() > 0

    @property
    @internal
    def scale_of_data(self) -> float:
        """Its scale or rate, which has the units of the data; 1 if it has neither."""
        return float(np.ravel(getattr(self._core, "scale", getattr(self._core, "rate", 1)))[0])

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def margin_parts(self) -> tuple[Self]:
        return (self,)

    def field_shape(self, field: str) -> tuple[int, ...]:
        return getattr(self, field).shape[-1:] if field in self._vectors else ()

    @property
    def _slots(self) -> list[tuple[str, str]]:
        """The field and the label of each flat parameter."""
        return [
            (name, f"{name}{index[0] + 1}" if index else name)
            for name in self.domains
            for index in np.ndindex(self._core.field_shape(name))
        ]

    def parameter_units(self, *covariates: Any) -> Any:
        units = self._field_units()
        return join([units.get(name, np.ones(()))[..., None] for name, _ in self._slots])

    def summary_outline(self) -> Outline:
        block = Block((self.family_label,), self.parameter_names, self)
        return Outline("Marginal distribution", ("family",), [block])

    def read_points(self, data: Any, argument: str) -> Any:
        return as_values(data, argument)

    def log_prob_at(self, points: Points, /, *covariates: Array) -> Array:
        if not isinstance(points, CensoredPoints):
            return self._log_prob(points, *covariates)
        require_no_past(self, "x")
        margin, formulas = self.given(*covariates), ("_log_prob", "_upper_logit", "_lower_logit")
        return _censored_terms(
            *(evaluate(margin, name, points.x) for name in formulas), points.sides
        )

    # The public methods.

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`, which follow the order of `domains`."""
        return tuple(label for _, label in self._slots)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape against which `x` broadcasts: the leading axes of `parameters`."""
        constants = (np.shape(getattr(self, name)) for name in self._constants)
        return jnp.broadcast_shapes(super().batch_shape, *constants)

    @property
    def domains(self) -> dict[str, Domain]:  # type: ignore[override]
        """Each parameter's domain, by the name of its field."""
        return {k: domain for k, domain in self._domains.items() if getattr(self, k) is not None}

    def log_prob(self, x: ArrayLike, *, censored: Any = None) -> Float[Array, "*batch"]:
        """The log density, or log probability; `-inf` outside the support.

        Args:
            x: The values.
            censored: A flag for each. With 1 or True the result is `log P(X >= x)`, and with -1
                it is `log P(X <= x)`.

        Returns:
            One value for each `x`, broadcast against the parameters.
        """
        values = as_values(x, "x")
        if (sides := sides_of_variable(censored, x, values.shape)) is None:
            return evaluate(self, "_log_prob", values)
        return self.log_prob_at(with_sides(values, sides, 1))

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch"]:
        """`P(X <= x)`.

        Args:
            x: The values, of any shape.

        Returns:
            Probabilities, with the shape of `x` broadcast against the parameters.
        """
        return to_probability(evaluate(self, "_upper_logit", as_values(x, "x")))

    def quantile(self, p: ArrayLike) -> Float[Array, "*batch"]:
        """The smallest `x` with `cdf(x) >= p`.

        Args:
            p: Probabilities in [0, 1], of any shape.

        Returns:
            Values, with the shape of `p` broadcast against the parameters.
        """
        values = as_values(p, "p")
        if not is_traced(values) and not ((values >= 0) & (values <= 1)).all():
            raise ValueError(f"p must lie in [0, 1]; got {values.min():g} to {values.max():g}.")
        return evaluate(self, "_quantile", to_logits(values[..., None], 1, argument="p")[..., 0])

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws by inversion of the cdf; continuous ones are differentiable in the parameters.

        Args:
            key: A JAX random key.
            sample_shape: The number of draws, or their shape. For a series, the last axis is time.

        Returns:
            An array `(*sample_shape, *batch_shape)`.
        """
        shape = *shape_tuple(sample_shape), *self.batch_shape
        return evaluate(self, "_quantile", logistic_noise(key, shape, self.float_type))
