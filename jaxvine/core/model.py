"""The base class of everything that has parameters and a density."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.core.module import HashableModule, derived
from jaxvine.core.parameters import (
    join,
    require_domains,
    require_fields,
    require_inside,
    show,
    tagged,
)
from jaxvine.data.arrays import (
    as_columns,
    as_parameter,
    float_dtype,
    shape_tuple,
    to_logits,
    to_values,
)
from jaxvine.data.cells import continuous
from jaxvine.data.censoring import CensoredPoints
from jaxvine.data.codings import Schema
from jaxvine.data.frames import is_series
from jaxvine.data.limits import Box
from jaxvine.data.matching import Names, column_label, in_order
from jaxvine.data.options import require_key
from jaxvine.numerics.domains import Domain, group_by_domain
from jaxvine.numerics.host import on_host
from jaxvine.numerics.logits import finite, interior_probability
from jaxvine.numerics.single import KEPT_MASS, are_crowded, with_distinct_rows

Sides = tuple[tuple[int, ...], tuple[int, ...]]
"""The variables that may have a lower limit, and those that may have an upper one."""


class Block(NamedTuple):
    """Consecutive parameters that a summary shows together.

    Attributes:
        place: What a summary's first columns show in their first row, such as a tree and an edge.
        labels: Their names within the block.
        owner: The pair copula or margin that they belong to, if any.
        trees: For each of their rows, the tree of its edge, or None. Empty if none is on an edge.
    """

    place: tuple[str, ...]
    labels: tuple[str, ...]
    owner: "AbstractModel | None" = None
    trees: tuple[int | None, ...] = ()

    def tree_of(self, row: int) -> int | None:
        """The tree of one of its rows, if that is on an edge of a vine."""
        return self.trees[row] if row < len(self.trees) else None


class Outline(NamedTuple):
    """How a summary arranges a model's parameters; `header` names the entries of a `place`."""

    title: str
    header: tuple[str, ...]
    blocks: Sequence[Block]


class AbstractModel(HashableModule):
    """An immutable pytree with parameters and a density. Subclass it for a model of your own.

    Declare the parameters as fields, give each a `Domain` in `domains`, and write `log_density`
    and `simulate`. Fields may also hold other models, whose parameters then come first. Any other
    array is a constant, and any other field must be static.

    Attributes:
        domains: The domain of each field that is a parameter. It may hold an array of them.
        dim: The number of variables; by default that of the first model inside.
        names: Their names, by which tables are matched. `fit` fills in a field of this name.
        serial: Whether rows are in the order of time, each conditional on those before it.
        is_copula: Whether rows lie in the unit cube. If not, they may be any real numbers.

    Examples:
        >>> from jaxvine import Domain
        >>> class Morgenstern(AbstractModel):
        ...     theta: jax.Array
        ...     domains = {"theta": Domain(-1, 1, search=(-1, 1), closed="both")}
        ...     dim = 3
        ...
        ...     def log_density(self, u):
        ...         return jnp.log1p(self.theta * jnp.prod(1 - 2 * u, 1))
        >>> Morgenstern(0.5).with_parameters([0.25])
        Morgenstern(theta=0.25)
    """

    domains: ClassVar[dict[str, Domain]] = {}
    serial: ClassVar[bool] = False
    is_copula: ClassVar[bool] = True

    _broadcasts: ClassVar[bool] = False
    """Whether parameters may have leading axes, which broadcast against the rows."""
    _takes_cells: ClassVar[bool] = False
    """Whether it is a copula that takes discrete values, by `_cell_log_prob`."""
    _has_measure: ClassVar[bool] = False
    """Whether it is a copula that integrates its own density, by `_log_measure`."""
    _is_container: ClassVar[bool] = False
    """Whether `unconstrain` passes through it, as through a user's module."""

    def __check_init__(self) -> None:
        family = type(self)
        if family.log_density is AbstractModel.log_density:
            if (family.log_prob, family._log_prob) == (
                AbstractModel.log_prob,
                AbstractModel._log_prob,
            ):
                raise TypeError(f"{family.__name__} must define log_density.")
        else:
            require_fields(self, self.domains)
        for name in self._own:
            if not eqx.is_inexact_array(value := getattr(self, name)):
                object.__setattr__(self, name, as_parameter(value))
        require_domains(family.__name__, self._own, (getattr(self, name) for name in self._own))

    # What a new model states.

    def log_density(self, u: Float[Array, "rows dim"]) -> Float[Array, " rows"]:
        """The formula behind `log_prob`, in `jax.numpy`, which a model of your own defines.

        To evaluate a model, call `log_prob`, which validates its argument.

        Args:
            u: Valid rows, `(rows, dim)`. Those of a copula lie strictly inside the unit cube.

        Returns:
            The log density of each row, `(rows,)`; for a series, given the rows before it.
        """
        return self.log_prob(u)

    def simulate(self, key: Array, rows: int) -> Float[Array, "rows dim"]:
        """The algorithm behind `sample`: independent rows or, for a series, one path.

        Args:
            key: A JAX random key.
            rows: The number of rows, or of steps.

        Returns:
            Draws of shape `(rows, dim)`.
        """
        if type(self).sample is AbstractModel.sample:
            raise TypeError(f"{type(self).__name__} cannot be simulated: it defines no simulate.")
        return self.sample(key, rows)

    # What follows from that.

    @derived
    def dim(self) -> int:
        """The number of variables."""
        if not self._parts:
            raise TypeError(f"{type(self).__name__} must state dim, its number of variables.")
        return self._parts[0].dim

    @derived
    def names(self) -> Names:
        """The names of the variables, if they have any."""
        return next((part.names for part in self._parts if part.dim == self.dim), None)

    @derived
    def parameters(self) -> Float[Array, "*batch parameters"]:
        """All parameters on their natural scale, in the order of `parameter_names`."""
        own = (
            getattr(self, name).reshape(*self._batch_of(name), math.prod(self._shape_of(name)))
            for name in self._own
        )
        return join([*(part.parameters for part in self._parts), *own])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`."""
        parts = self._placed_parts
        inner = (
            name if len(parts) == 1 else tagged(name, place)
            for place, part in parts
            for name in part.parameter_names
        )
        own = (
            tagged(name, ",".join(map(str, index))) if index else name
            for name in self._own
            for index in np.ndindex(self._shape_of(name))
        )
        return (*inner, *own)

    @property
    def n_parameters(self) -> float:
        """What information criteria charge for: also the effective number of a kernel estimate."""
        return int(np.sum(~self._unused())) + self._effective_parameters()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of `parameters`."""
        inner = (part.batch_shape for part in self._parts)
        return jnp.broadcast_shapes(*inner, *map(self._batch_of, self._own))

    def with_parameters(self, flat: ArrayLike) -> Self:
        """The same model with other `parameters`; concrete values are validated.

        Args:
            flat: Values on their natural scale, in the order of `parameter_names`, or a pandas
                series with those labels. A model that takes batches takes leading axes too.

        Returns:
            A copy of the model.

        Raises:
            ValueError: If a value lies outside its domain, or their number is wrong.
        """
        if is_series(flat):
            flat = in_order(flat, self.parameter_names, None, "The parameters")
        values = as_parameter(flat)
        count = len(self._flat_domains)
        if values.shape[-1:] != (count,) or (values.ndim > 1 and not self._broadcasts):
            raise ValueError(
                f"flat must hold {count} values{' on its last axis' * self._broadcasts} for "
                f"{type(self).__name__}; got shape {values.shape}."
            )
        require_inside(self._domain_groups, values, lambda k: self.parameter_names[k])
        model = self._with_flat(values)
        model._require_consistent()
        return model

    def log_prob(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of each row.

        For a series it is that of each row given the rows before it. So the sum is the
        log-likelihood, and entries after the fitted rows score one-step forecasts.

        Args:
            u: Rows `(..., dim)`, or a series `(..., steps, dim)`; for a copula, in [0, 1]. The
                columns of a table are matched to the model's `names`.

        Returns:
            A value for each row, of shape `u.shape[:-1]`.
        """
        return log_prob_of_points(self, self._read(u, "u"))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Float[Array, "... dim"]:
        """Random draws from the model.

        Args:
            key: A JAX random key.
            sample_shape: The number of draws, or their shape. For a series, its last entry
                counts the steps, and any others count independent paths.

        Returns:
            Draws of shape `(*sample_shape, dim)`.
        """
        require_key(key)
        shape = path_shape(sample_shape) if self.serial else shape_tuple(sample_shape)
        draws = _sample(self, key, shape)
        if self.is_copula or draws.dtype != np.float32:
            return draws
        if not on_host(draws):
            return with_distinct_rows(draws, [column_label(self.names, j) for j in range(self.dim)])
        if not are_crowded(np.asarray(draws), KEPT_MASS).any():
            return draws
        with jax.enable_x64():
            return cast(Array, np.asarray(_sample(self._cast(np.float64), key, shape)))

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, tuple):
                return f"[{', '.join(map(shown, value))}]"
            return show(value, longest=5).partition("\n")[0]

        fields = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        entries = [f"{k}={shown(v)}" for k in fields if (v := getattr(self, k)) is not None]
        return f"{type(self).__name__}({', '.join(entries)})"

    # Hooks of the built-in models. Other folders reach them through `core.protocol`.

    @property
    def _own(self) -> Mapping[str, Domain]:
        """The fields that hold parameters themselves."""
        return self.domains

    def _shape_of(self, field: str) -> tuple[int, ...]:
        """The shape of one of those fields, without any batch."""
        return np.shape(getattr(self, field))

    def _batch_of(self, field: str) -> tuple[int, ...]:
        """The leading axes of one of those fields."""
        shape = np.shape(getattr(self, field))
        return shape[: len(shape) - len(self._shape_of(field))]

    def _is_module(self, node: Any) -> bool:
        return node is not self and isinstance(node, eqx.Module)

    @property
    def _placed_parts(self) -> list[tuple[str, "AbstractModel"]]:
        """The models in its fields, each with the way to it, such as `vines 0`."""
        return [
            (jax.tree_util.keystr(path, simple=True, separator=" "), node)
            for path, node in jax.tree.leaves_with_path(self, is_leaf=self._is_module)
            if isinstance(node, AbstractModel)
        ]

    @property
    def _parts(self) -> list["AbstractModel"]:
        """The models in its fields, in the order of their parameters."""
        nodes = jax.tree.leaves(self, is_leaf=self._is_module)
        return [node for node in nodes if isinstance(node, AbstractModel)]

    def _map_parts(self, function: Callable[["AbstractModel"], "AbstractModel"]) -> Self:
        return jax.tree.map(
            lambda node: function(node) if isinstance(node, AbstractModel) else node,
            self,
            is_leaf=self._is_module,
        )

    def _with_fields(self, **fields: Any) -> Self:
        """A copy, made without the constructor and its checks."""
        model = object.__new__(type(self))
        for name in self.__dataclass_fields__.keys() & vars(self).keys():
            object.__setattr__(model, name, fields.get(name, getattr(self, name)))
        return model

    def _with_flat(self, flat: Any) -> Self:
        """`with_parameters`, unchecked."""
        start = 0

        def take(shape: tuple[int, ...]) -> Any:
            nonlocal start
            start += (size := math.prod(shape))
            return flat[..., start - size : start].reshape((*flat.shape[:-1], *shape))

        model = self._map_parts(lambda part: part._with_flat(take((len(part._flat_domains),))))
        return model._with_fields(**{name: take(self._shape_of(name)) for name in self._own})

    @property
    def _flat_domains(self) -> tuple[Domain, ...]:
        """The domain of each of the `parameters`."""
        inner = (domain for part in self._parts for domain in part._flat_domains)
        own = (d for name, d in self._own.items() for _ in range(math.prod(self._shape_of(name))))
        return (*inner, *own)

    @property
    def _domain_groups(self) -> Mapping[Domain, np.ndarray]:
        """For each distinct domain, the places of the `parameters` that have it."""
        return group_by_domain(self._flat_domains)

    def _require_consistent(self) -> None:
        """Raise if parameters, each in its domain, do not go together."""
        for part in self._parts:
            part._require_consistent()

    def _effective_parameters(self) -> float:
        """The degrees of freedom spent on anything but the `parameters`, such as a grid."""
        return sum(part._effective_parameters() for part in self._parts)

    def _unused(self) -> np.ndarray:
        """The parameters that the likelihood never depends on."""
        inner = [part._unused() for part in self._parts]
        return join([*inner, np.zeros(len(self._flat_domains) - sum(map(len, inner)), bool)])

    def _units(self, *covariates: Any) -> Any:
        """The size of a large change in each parameter; 1 unless it has the units of some data."""
        inner = [part._units(*covariates) for part in self._parts]
        return join([*inner, np.ones(len(self._flat_domains) - sum(map(len, inner)))])

    def _start(self) -> np.ndarray:
        """The parameters from which an optimiser sets out."""
        return np.asarray(self.parameters)

    def _restarts(self, estimate: np.ndarray) -> list[np.ndarray]:
        """Further starts to try, where `estimate` may be only a local maximum."""
        return []

    def _named(self, names: Names) -> Self:
        """The same model, for variables with these names."""
        model = self._map_parts(lambda part: part._named(names) if part.dim == self.dim else part)
        return model._with_fields(names=names)

    @property
    def _has_differentiable_draws(self) -> bool:
        """Whether draws of continuous variables have the right derivative in every parameter."""
        return all(part._has_differentiable_draws for part in self._parts)

    @property
    def _covariates(self) -> int | tuple[str, ...]:
        """The number or the names of the columns that it is conditional on."""
        return 0

    @property
    def _table_schema(self) -> Schema:
        """What the numbers of its rows stand for."""
        return Schema()

    @property
    def _label(self) -> str:
        """The family, for a table."""
        return type(self).__name__

    def _outline(self) -> Outline:
        """How a summary arranges its parameters."""
        title = f"{self._label} of dimension {self.dim}"
        inner = (block for part in self._parts for block in part._outline().blocks)
        trees = tuple(block.tree_of(k) for block in inner for k in range(len(block.labels)))
        return Outline(title, (), [Block((), self.parameter_names, trees=trees)])

    def _read(self, data: Any, argument: str) -> Any:
        """Validate points, and give them as `_log_prob` takes them: those of a copula as logits."""
        data = as_columns(data) if self.dim == 1 and self.serial else data
        read = to_logits if self.is_copula else _unrounded_values
        points = read(continuous(data, self._label), self.dim, self.names, argument)
        if self.serial and (points.ndim < 2 or points.shape[-2] == 0):
            raise ValueError(f"{argument} must have shape (steps, {self.dim}); got {points.shape}.")
        return points

    def _log_prob(self, points: Any, /, *covariates: Array) -> Array:
        """The log density of the rows of one data set. Logits keep both tails of a copula."""
        values = self.log_density(interior_probability(points) if self.is_copula else points)
        if jnp.shape(values) != points.shape[:1]:
            raise ValueError(
                f"log_density of {self._label} must give one value for each row, shape "
                f"{points.shape[:1]}; got {jnp.shape(values)}."
            )
        return values

    def _log_prob_of_points(self, points: Array) -> Array:
        """`_log_prob` for points with any leading axes, of which some may lie outside the cube."""
        if self._broadcasts:
            return self._log_prob(points)
        if self.is_copula or float_dtype(points) != np.float32:
            return _log_prob(self, points)
        labels = [column_label(self.names, j) for j in range(self.dim)]
        if isinstance(points, Array) or not on_host(self):
            return _log_prob(self, with_distinct_rows(jnp.asarray(points), labels))
        with jax.enable_x64():
            found = np.asarray(_log_prob(self, points.astype(np.float64)))
        return jax.device_put(found.astype(np.float32))

    def _cell_log_prob(self, ends: Any, discrete: Sequence[bool]) -> Array:
        """The log of the mean density over cells, at the logits `(..., dim, 2)` of their ends."""
        raise TypeError(f"A {self._label} needs continuous data here, not discrete cells.")

    def _log_measure(
        self, low: Array, high: Array, given: tuple[int, ...], sides: Sides
    ) -> tuple[Array, Array]:
        """The log probability of boxes, and a bound on its error.

        The corners are `bounded` logits `(boxes, dim)`, and only `sides` may have limits. The
        variables `given` have equal ends. In those it is a density, up to a factor that depends on
        nothing but their values.
        """
        raise NotImplementedError

    def _draws_in_box(
        self, key: Array, low: np.ndarray, high: np.ndarray, given: tuple[int, ...], count: int
    ) -> np.ndarray | None:
        """The logits of independent draws given one box of `_log_measure`, if it can make them."""
        return None

    def _box_probability(self, box: Box, key: Array, draws: int) -> tuple[Array, Array] | None:
        """That of a box of logits and its error, if a copula has a way of its own to them."""
        return None

    def _censored_log_prob(self, points: CensoredPoints, /, *covariates: Array) -> Array:
        """`_log_prob` on the scale of the data, where some values are only bounds."""
        raise TypeError(f"A {self._label} cannot take censored values.")

    def _cast(self, dtype: Any) -> Self:
        """The same model with its floating-point leaves as JAX arrays of this precision."""
        return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, self)

    @property
    def _dtype(self) -> np.dtype:
        """The precision in which JAX computes with its leaves."""
        return float_dtype(*(x for x in jax.tree.leaves(self) if eqx.is_array(x) and x.size))


def _unrounded_values(x: ArrayLike, width: int, names: Names, argument: str) -> Array | np.ndarray:
    """`to_values`, but data from the host stay there, with all their digits."""
    if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(x)) or not on_host():
        return to_values(x, width, names, argument)
    with jax.enable_x64():
        return np.asarray(to_values(x, width, names, argument))


def path_shape(sample_shape: int | Sequence[int]) -> tuple[int, ...]:
    """The `sample_shape` of a series."""
    if not (shape := shape_tuple(sample_shape)):
        raise ValueError("sample_shape must end with the number of steps; got ().")
    return shape


def over_paths(path: Callable[[Array], Any], key: Array, shape: tuple[int, ...]) -> Any:
    """`path(key)` for each of `shape[:-1]` keys; one path gets `key` itself."""
    if len(shape) == 1:
        return path(key)
    paths = jax.vmap(path)(jax.random.split(key, math.prod(shape[:-1])))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[2:]), paths)


def log_prob_of_points(model: AbstractModel, points: Any) -> Array:
    """`log_prob` after validation: at the logits of a copula's points, with any leading axes."""
    return model._log_prob_of_points(points)


@eqx.filter_jit
def _log_prob(model: AbstractModel, points: Array) -> Array:
    """A NaN marks a point outside the support, whose log density is minus infinity."""
    model, outside = model._cast(points.dtype), jnp.isnan(points)
    points = jnp.where(outside, 0, points)
    points = finite(points) if model.is_copula else points
    if model.serial:
        values = jnp.vectorize(model._log_prob, signature="(t,d)->(t)")(points)
    else:
        values = model._log_prob(points.reshape(-1, model.dim)).reshape(points.shape[:-1])
    return jnp.where(outside.any(-1), -jnp.inf, values)


@eqx.filter_jit
def _sample(model: AbstractModel, key: Array, shape: tuple[int, ...]) -> Array:
    model, rows = model._cast(model._dtype), shape[-1] if model.serial else math.prod(shape)

    def simulate(key: Array) -> Array:
        if (draws := model.simulate(key, rows)).shape != (rows, model.dim):
            raise ValueError(
                f"simulate of {model._label} must give shape {rows, model.dim}; got {draws.shape}."
            )
        if not model.is_copula:
            return draws
        limits = jnp.finfo(draws.dtype)  # only rounding gives the ends of the interval
        return jnp.where(draws == 0, limits.tiny, jnp.where(draws == 1, 1 - limits.epsneg, draws))

    if model.serial:
        return over_paths(simulate, key, shape)
    return simulate(key).reshape(*shape, model.dim)
