"""A copula with margins."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.data.arrays import as_parameter, float_dtype, is_readable, is_traced, shape_tuple
from jaxvine.data.codings import Schema
from jaxvine.data.labelled import read_labelled, unknown_labels, write_labelled
from jaxvine.data.module import HashableModule
from jaxvine.data.options import require_count, require_key
from jaxvine.data.probabilities import logistic_noise
from jaxvine.data.tables import Names, column_label, in_order, positions, schema_of
from jaxvine.joint import columnwise, conditional, density, simulation
from jaxvine.joint.rounding import as_rows
from jaxvine.margins.base import AbstractMargin
from jaxvine.margins.evaluation import join, require_finite_past
from jaxvine.margins.from_numpyro import as_margin
from jaxvine.margins.ordinal import Ordinal
from jaxvine.numerics.domains import Domain
from jaxvine.pairs.base import AbstractPairCopula
from jaxvine.reporting import warn
from jaxvine.vine.copulas import as_vine
from jaxvine.vine.model import VineCopula


class JointDistribution(HashableModule):
    """A distribution on the scale of the data, `F(x) = C(F1(x1), ..., Fd(xd))` (Sklar, 1959).

    It is an immutable pytree. Points have shape `(..., dim)`, and tables are matched by name.
    If a margin is an `ArmaGarch`, the rows (the second-last axis) are consecutive times.

    Args:
        copula: A vine or a pair copula; the attribute is always a vine.
        margins: One for each variable, from `jaxvine.margins` or from NumPyro, as a list or as a
            dict by name.
        names: A name for each variable; by default the copula's, or the keys of `margins`.
        levels: For variables that have labels, those of the values 0, 1, 2, ... Tables and
            conditions then hold labels, and arrays their codes.

    Examples:
        >>> from jaxvine import Clayton, margins
        >>> joint = JointDistribution(Clayton(2.0), [margins.Normal(0, 1), margins.LogNormal(1, 1)])
        >>> x = joint.sample(jax.random.key(0), (100,))
        >>> joint.log_prob(x).shape
        (100,)
    """

    margins: tuple[AbstractMargin, ...]
    copula: VineCopula
    _schema: Schema = eqx.field(static=True, default=Schema())

    def __init__(
        self,
        copula: VineCopula | AbstractPairCopula,
        margins: Sequence[Any] | Mapping[str, Any],
        names: Sequence[str] | None = None,
        *,
        levels: Mapping[int | str, Sequence[Any]] | None = None,
    ) -> None:
        if not isinstance(copula, VineCopula | AbstractPairCopula):
            raise TypeError(f"copula must be a VineCopula or a pair copula; got {copula!r}.")
        vine = as_vine(copula)
        if not isinstance(margins, Sequence | Mapping) or len(margins) != vine.dim:
            raise ValueError(f"margins must be a list or dict of {vine.dim}; got {margins!r}.")
        if names is None and vine.names is None and isinstance(margins, Mapping):
            names = list(margins) if all(isinstance(key, str) for key in margins) else None
        if names is not None and tuple(names) != vine.names:
            vine = VineCopula(vine.structure, vine.pairs, names)
        if isinstance(margins, Mapping):
            named = vine.names is not None and any(isinstance(key, str) for key in margins)
            wanted: Any = vine.names if named else range(vine.dim)
            listed = list(margins.values())
            margins = [listed[k] for k in positions(list(margins), wanted, "margins")]
        self.copula = vine
        self.margins = tuple(as_margin(m, f"margins[{j}]") for j, m in enumerate(margins))
        self._schema = schema_of(levels or {}, vine.dim, vine.names)
        self._require_labels()

    def _require_labels(self) -> None:
        for j, (margin, coding) in enumerate(zip(self.margins, self._schema.codings, strict=False)):
            if coding.levels and not is_traced(*jax.tree.leaves(margin)):
                codes = range(len(coding.levels))
                if not (isinstance(margin, Ordinal) and set(margin._marks()) <= set(codes)):
                    raise ValueError(
                        f"{column_label(self.names, j)} has {len(codes)} labels, so its margin "
                        f"must be an Ordinal with levels from 0 to {codes[-1]}; got {margin!r}."
                    )

    def _like(self, schema: Schema) -> "JointDistribution":
        """The same distribution, for tables of this kind."""
        model = copy.copy(self)
        object.__setattr__(model, "_schema", schema)
        model._require_labels()
        return model

    @property
    def levels(self) -> dict[int | str, tuple[Any, ...]]:
        """For each variable that has labels, that of the codes 0, 1, 2, ..."""
        return self._schema.levels(self.names or range(self.dim))

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.copula.dim

    @property
    def names(self) -> Names:
        """The names of the variables, if they have any."""
        return self.copula.names

    @property
    def discrete(self) -> tuple[bool, ...]:
        """Which variables take some values with positive probability."""
        return tuple(margin._has_atoms for margin in self.margins)

    @property
    def parameters(self) -> Float[Array, "*batch parameters"]:
        """The parameters of each margin in turn, and then those of the copula."""
        return join([*(margin.parameters for margin in self.margins), self.copula.parameters])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each of the `parameters`, such as `scale[USD]` or `rho[USD,JPY]`."""
        columns = zip(self.names or range(self.dim), self.margins, strict=True)
        own = (f"{label}[{name}]" for name, margin in columns for _, label in margin._slots)
        return (*own, *self.copula.parameter_names)

    @property
    def _domains(self) -> tuple[Domain, ...]:
        own = (margin.domains[field] for margin in self.margins for field, _ in margin._slots)
        return (*own, *self.copula._layout.domains)

    @property
    def _spans(self) -> list[slice]:
        """Where the parameters of each margin, and last of the copula, stand among all."""
        sizes = [*(len(margin._slots) for margin in self.margins), self.copula.parameters.shape[-1]]
        ends = np.cumsum(sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]

    @property
    def _serial(self) -> bool:
        return any(margin._serial for margin in self.margins)

    def _support(self) -> Any:
        from jaxvine.joint.support import Support

        return Support(self.margins)

    def with_parameters(self, flat: ArrayLike) -> "JointDistribution":
        """The same kind of model with other `parameters`; concrete values are validated."""
        values, (*spans, last) = (
            as_parameter(in_order(flat, lambda: self.parameter_names)),
            self._spans,
        )
        if values.shape[-1:] != (last.stop,):
            raise ValueError(
                f"flat must hold {last.stop} values on its last axis; got shape {values.shape}."
            )
        margins = []
        for j, (margin, span) in enumerate(zip(self.margins, spans, strict=True)):
            try:
                margins.append(margin.with_parameters(values[..., span]))
            except ValueError as error:
                raise ValueError(f"In {column_label(self.names, j)}, {error}") from None
        copula = self.copula.with_parameters(values[..., last])
        return JointDistribution(copula, margins)._like(self._schema)

    def _points(self, x: Any) -> Any:
        values, names, _ = read_labelled(x, "x", self.names, self.dim, self._schema)
        if values.shape[-1:] != (self.dim,):
            raise ValueError(f"x must have shape (..., {self.dim}); got {values.shape}.")
        if is_readable(values):
            rows = np.asarray(values)
            for row, column in np.argwhere(np.isnan(rows).reshape(-1, self.dim))[:1]:
                raise ValueError(
                    f"x is missing in row {row} of {column_label(names, column)}. Drop or fill "
                    "incomplete rows first."
                )
            for j, margin in enumerate(self.margins):
                coding = self._schema[j]
                if coding.levels and (count := unknown_labels(rows[..., j], coding).sum()):
                    warn(
                        f"In {count} row(s), {column_label(self.names, j)} of x has a label that "
                        f"is not among the model's, {list(coding.levels)}, and so "
                        "has no probability. A categorical type can list it in the fit."
                    )
                if margin._serial and values.ndim > 1:
                    require_finite_past(rows[..., j], f"In x, {column_label(self.names, j)}")
        return as_parameter(values) if isinstance(values, Array) else values

    def log_prob(self, x: ArrayLike) -> Float[Array, "*batch"]:
        """The log density of each row; in discrete columns, its log probability."""
        return density.log_prob(self, self._points(x))

    def to_copula(self, x: ArrayLike) -> Any:
        """Each column's cdf, in the form that the copula's `log_prob`, `select` and `fit` take."""
        return density.to_copula(self, self._points(x))

    def from_copula(self, u: ArrayLike) -> Float[Array, "*batch dim"]:
        """Each column's quantile: for continuous columns, the inverse of `to_copula`."""
        return columnwise.apply(self, "_quantile", self.copula._logits(u))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        shapes = (margin._batch_shape for margin in self.margins)
        return np.broadcast_shapes(self.copula.parameters.shape[:-1], *shapes)

    def sample(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        sharding: jax.NamedSharding | None = None,
    ) -> Float[Array, "... dim"]:
        """Draws of shape `(*sample_shape, *batch, dim)`; continuous columns are differentiable.

        They follow `log_prob`: each variable is drawn given the whole steps of the discrete ones
        before it. Labels appear as their codes; `sample_table` gives them as they are.
        With `ArmaGarch` margins, the last axis of `sample_shape` is the length of a path.
        """
        return columnwise.apply(self, "_quantile", self._draw_logits(key, sample_shape, sharding))

    def _draw_logits(self, key: Array, sample_shape: Any, sharding: Any = None) -> Array:
        """Draws on the scale of the copula, before discrete ones are rounded."""
        shape = (*shape_tuple(sample_shape), *self._batch_shape, self.dim)
        noise = logistic_noise(key, shape, float_dtype(*jax.tree.leaves(self)), sharding)
        return simulation.draw(self.copula, self.margins, noise)

    def sample_table(self, key: Array, rows: int, given: Any = None, *, within: Any = None) -> Any:
        """Draws as a table like the one that was fitted: its names, labels, integers and decimals.

        It keeps float64 digits whatever JAX's precision, and cannot be traced.

        Args:
            key: A JAX random key.
            rows: The number of draws. Arrays in `given` get this many for each of their entries.
            given: Values or labels of some variables, as for `sample_conditional`.
            within: Ranges of others.

        Examples:
            >>> from jaxvine import Gaussian, margins
            >>> own = {"sex": margins.Ordinal([0, 1], [0.5, 0.5]), "mass": margins.Normal(4, 1)}
            >>> model = JointDistribution(Gaussian(0.5), own, levels={"sex": ["f", "m"]})
            >>> list(model.sample_table(jax.random.key(0), 2, {"sex": "m"})["sex"])
            ['m', 'm']
        """
        return write_labelled(self._draw_rows(key, rows, given, within), self.names, self._schema)

    def _draw_rows(
        self, key: Array, rows: int, given: Any = None, within: Any = None
    ) -> np.ndarray:
        """The numbers and codes of `sample_table`."""
        require_key(key)
        require_count(rows, "rows", 0)
        known = None
        if given is None and within is None:
            logits = columnwise.columns_of(self._draw_logits(key, rows))
            columns = columnwise.each(self, "_quantile", logits)
        else:
            known = conditional.read_condition(self, {} if given is None else given, within)
            columns = conditional.sample(self, key, known, (rows,))
        return as_rows(self, columns, known)

    def sample_conditional(
        self,
        key: Array,
        given: Any,
        sample_shape: int | Sequence[int] = (),
        *,
        within: Any = None,
    ) -> Float[Array, "... dim"]:
        """Draws of all variables, given some; see `VineCopula.sample_conditional` for the method.

        Args:
            key: A JAX random key.
            given: A dict from variables to their values or labels, or a table. Arrays broadcast
                to `batch`.
            sample_shape: The result has shape `(*sample_shape, *batch, dim)`.
            within: A dict of inclusive ranges `(low, high)`, with `None` for no limit.
        """
        require_key(key)
        known = conditional.read_condition(self, given, within)
        columns = conditional.sample(self, key, known, shape_tuple(sample_shape))
        return columnwise.as_points(self, columns, known.event.low.dtype)

    def conditional_cdf(
        self,
        variable: int | str,
        value: ArrayLike,
        given: Any,
        *,
        within: Any = None,
        key: Array | None = None,
        draws: int = 20_000,
    ) -> Float[Array, "*batch"]:
        """`P(variable <= value | given)`; see `VineCopula.conditional_cdf`."""
        known = conditional.read_condition(self, given, within)
        return conditional.marginal(self, variable, value, known, key, draws, inverse=False)

    def conditional_quantile(
        self,
        variable: int | str,
        level: ArrayLike,
        given: Any,
        *,
        within: Any = None,
        key: Array | None = None,
        draws: int = 20_000,
    ) -> Float[Array, "*batch"]:
        """The inverse of `conditional_cdf`."""
        known = conditional.read_condition(self, given, within)
        return conditional.marginal(self, variable, level, known, key, draws, inverse=True)

    def _require_static(self) -> None:
        if self._serial:
            raise ValueError(
                "The model has ArmaGarch margins, so its distribution depends on the past; "
                "use model.forecast(x) for the row that follows x."
            )

    def _over_series(self, x: Any, method: Callable[[Any, Any], Any]) -> "JointDistribution":
        points = self._points(x)
        if points.ndim != 2:
            raise ValueError(f"x must have shape (times, {self.dim}); got {points.shape}.")
        pairs = zip(self.margins, columnwise.columns_of(points), strict=True)
        margins = [method(m, c) if m._serial else m for m, c in pairs]
        return JointDistribution(self.copula, margins)._like(self._schema)

    def filter(self, x: ArrayLike) -> "JointDistribution":
        """The distribution of each row of `x` given the earlier ones, as one batched model."""
        return self._over_series(x, lambda margin, series: margin.filter(series))

    def forecast(self, x: ArrayLike) -> "JointDistribution":
        """The distribution of the row that follows `x`, for a model with `ArmaGarch` margins."""
        return self._over_series(x, lambda margin, series: margin.forecast(series))

    def after(self, x: ArrayLike) -> "JointDistribution":
        """The same model, started where `x` ends, so that the paths it samples continue `x`."""
        return self._over_series(x, lambda margin, series: margin.after(series))

    def _fit(self, data: Any, **options: Any) -> Any:
        from jaxvine.joint.fitting import fit_given

        return fit_given(self, data, **options)

    def __repr__(self) -> str:
        labels = [str(name) for name in self.names or range(self.dim)]
        width = max(map(len, labels))
        lines = [f"  {k:{width}}  {m!r}" for k, m in zip(labels, self.margins, strict=True)]
        shown = lines if len(lines) <= 30 else [*lines[:30], f"  ... and {len(lines) - 30} more"]
        return "\n".join([f"JointDistribution(dim={self.dim})", *shown, repr(self.copula)])
