"""A finite mixture of models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.core.model import AbstractModel, Block, Outline, log_prob_of_points
from jaxvine.core.parameters import show, tagged
from jaxvine.core.protocol import (
    broadcasts,
    label_of,
    log_prob_at,
    named,
    outline_of,
    points_of,
    row_schema,
)
from jaxvine.data.arrays import as_columns, as_parameter, is_readable, shape_tuple
from jaxvine.data.cells import Cells, continuous
from jaxvine.data.censoring import CensoredPoints
from jaxvine.data.codings import Schema
from jaxvine.data.labelled import write_labelled
from jaxvine.data.limits import Box, reported
from jaxvine.data.matching import Names, checked_names
from jaxvine.data.options import require_count, require_key
from jaxvine.models import probability
from jaxvine.models.mixture import conditional, simulation, transform
from jaxvine.models.mixture.components import (
    checked_components,
    in_full,
    is_joint,
    shared_names,
    with_method,
)
from jaxvine.models.mixture.weights import (
    SHARE,
    averaged,
    posterior,
    share_names,
    to_shares,
    to_weights,
)
from jaxvine.models.vine.boxes import ADVICE, below
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import on_host

Censored = Mapping[int | str, Any] | None
Missing = Literal["raise", "marginalize"]


class Mixture(AbstractModel):
    """Each row comes from one of several models: `f(x) = sum_k w_k f_k(x)`.

    A mixture of copulas is a copula. It can average over structures (Vatter and Nagler, 2025), or
    stand for clusters (Sahin and Czado, 2021), which `select_mixture` finds.

    The `parameters` are those of each component in turn, and then `weight[0]`,
    `weight[1 | not 0]`, ...: the probability of each component but the last, given none before it.

    Args:
        components: Models of the same variables: all copulas, or all on the scale of the data.
            Structures and families may differ. Margins give a model of rows `(..., 1)`, which also
            takes a vector of values.
        weights: The probability of each component; by default all are equal.
        names: A name for each variable; by default those of the components.

    Examples:
        >>> from jaxvine import Frank
        >>> mixture = Mixture([Frank(9.0), Frank(-9.0)], [0.7, 0.3])
        >>> mixture.membership([[0.1, 0.1], [0.1, 0.9]]).argmax(1).tolist()
        [0, 1]
    """

    components: tuple[Any, ...]
    _shares: Array
    names: Names = eqx.field(static=True)

    domains: ClassVar[dict[str, Domain]] = {"_shares": SHARE}
    _has_differentiable_draws = False

    def __init__(
        self,
        components: Sequence[AbstractModel],
        weights: ArrayLike | Sequence[float] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        parts = checked_components(components)
        self.names = shared_names(parts)
        if names is not None:
            self.names = checked_names(names, parts[0].dim, "names")
        self.components = tuple(named(part, self.names) for part in parts)
        self._shares = to_shares(weights, len(parts))

    @property
    def weights(self) -> Float[Array, "*batch components"]:
        """The probability of each component."""
        return to_weights(self._shares)

    @property
    def is_copula(self) -> bool:  # type: ignore[override]
        """Whether the components are copulas."""
        return self.components[0].is_copula

    @property
    def levels(self) -> dict[int | str, tuple[Any, ...]]:
        """For each variable that has labels, that of the codes 0, 1, 2, ..."""
        return self._table_schema.levels(self.names or range(self.dim))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Those of each component in turn, and then those of the weights."""
        inner = (
            tagged(name, f"component {k}")
            for k, component in enumerate(self.components)
            for name in component.parameter_names
        )
        return *inner, *share_names(len(self.components))

    def log_prob(
        self, x: ArrayLike | Cells, *, censored: Censored = None, missing: Missing = "raise"
    ) -> Float[Array, "*batch"]:
        """The log density of each row.

        Args:
            x: The rows, in any form that the components take, such as discrete cells.
            censored: Which values are only bounds; see `VineCopula.log_prob`.
            missing: `"marginalize"` gives an incomplete row the density of the values that it has.

        Returns:
            `log sum_k w_k f_k(x)`, one value for each row.
        """
        return posterior(self._shares, self._log_densities(x, censored, missing))[0]

    def membership(
        self, x: ArrayLike | Cells, *, censored: Censored = None, missing: Missing = "raise"
    ) -> Float[Array, "*batch components"]:
        """The probability that each row came from each component, `w_k f_k(x) / f(x)`.

        A row that no component can give is an error, or NaN if it is traced.

        Args:
            x: The rows, in any form that the components take, such as discrete cells.
            censored: Which values are only bounds; see `VineCopula.log_prob`.
            missing: `"marginalize"` judges an incomplete row by the values that it has.

        Returns:
            An array `(rows, components)`, whose rows sum to 1.
        """
        found = posterior(self._shares, self._log_densities(x, censored, missing))[1]
        if is_readable(found) and (is_lost := np.isnan(np.asarray(found)).any(-1)).any():
            raise ValueError(
                f"Row {np.flatnonzero(is_lost)[0]} lies outside the support of every component, "
                "so it belongs to none. Leave out the rows whose log_prob is -inf."
            )
        return found

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Float[Array, "... dim"]:
        """Draws, each from a component that is drawn first. They have no derivative in the weights.

        Args:
            key: A JAX random key.
            sample_shape: The number of draws, or their shape.

        Returns:
            An array `(*sample_shape, *batch, dim)`.
        """
        require_key(key)
        shape = shape_tuple(sample_shape)
        return simulation.sample(
            key, self._full, self.weights, shape, self.batch_shape, self._dtype
        )

    def sample_table(self, key: Array, rows: int, given: Any = None, *, within: Any = None) -> Any:
        """Draws as a table with names and labels; see `JointDistribution.sample_table`.

        Args:
            key: A JAX random key.
            rows: The number of draws. Arrays in `given` get this many for each of their entries.
            given: Values or labels of some variables, as for `sample_conditional`.
            within: Ranges of others, which must be continuous.

        Returns:
            The kind of table that was fitted, by default a pandas frame if pandas is installed.
        """
        if self.is_copula:
            raise TypeError("sample_table is for a Mixture on the scale of the data; use sample.")
        first = with_method(self._full, "sample_table")[0]
        return write_labelled(
            draw_rows(self, key, rows, given, within), self.names, row_schema(first)
        )

    def probability(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Any:
        """`P(lower < X <= upper)`, the weighted mean of the components' probabilities.

        Args:
            lower: The lower limits, in any form of `VineCopula.probability`.
            upper: The upper limits, likewise.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them, for each component.
            return_error: Whether to return the standard error too. Otherwise one above 5% gives a
                warning.

        Returns:
            The probability of each box or, with `return_error`, `(probability, standard error)`.
        """
        if self.is_copula:
            return probability.probability(self, lower, upper, return_error, key, draws)
        options = {"key": key, "draws": draws, "return_error": True}
        parts = with_method(self._full, "probability")
        found = [own.probability(lower, upper, **options) for own in parts]
        return reported(*self._averaged(found), return_error, ADVICE)

    def cdf(
        self,
        x: ArrayLike,
        *,
        key: Array | None = None,
        draws: int = 4096,
        return_error: bool = False,
    ) -> Any:
        """`P(X <= x)` for each row, the weighted mean of the components' cdfs.

        Args:
            x: The points, `(..., dim)`.
            key: Randomises the quasi-random points; by default they are always the same.
            draws: How many of them, for each component.
            return_error: Whether to return the standard error too.

        Returns:
            One probability for each row or, with `return_error`, `(cdf, standard error)`.
        """
        options, rows = {"key": key, "draws": draws, "return_error": True}, self._as_rows(x)
        if self.is_copula:
            box = below(super()._read(rows, "x"), self)
            found = probability.integrate(self, box, key, draws)
        else:
            parts = with_method(self._full, "cdf")
            found = self._averaged([own.cdf(rows, **options) for own in parts])
        return reported(*found, return_error, ADVICE)

    def _averaged(self, found: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        """The components share their random points, so their errors are added as they are."""
        values, errors = zip(*found, strict=True)
        if on_host(self._shares, found) and any(isinstance(x, np.ndarray) for x in values):
            with jax.enable_x64():  # a component's probability is too small for float32
                wide = ([np.asarray(x, np.float64) for x in own] for own in (values, errors))
                return tuple(np.asarray(averaged(self._shares, own)) for own in wide)  # type: ignore[return-value]
        return averaged(self._shares, values), averaged(self._shares, errors)

    def _box_probability(self, box: Box, key: Array, draws: int) -> tuple[Array, Array]:
        return probability.of_mixture(self.components, self.weights, box, key, draws)

    @property
    def rosenblatt(self) -> Callable[[ArrayLike], Float[Array, "*batch dim"]]:
        """The method that maps draws to independent uniforms; see `VineCopula.rosenblatt`.

        Only a mixture of continuous vines that can be simulated in one order has it, as any of two
        variables does. It follows the order of the first component that all others can follow.
        It takes rows `(..., dim)`, and gives for each variable

            F(x_j | earlier) = sum_k w_k f_k F_k(x_j | earlier) / sum_k w_k f_k,

        where `f_k` is the density of the earlier variables under component `k`.
        """
        parts = self._full
        if (order := transform.common_order(parts)) is None:
            raise AttributeError(
                "This Mixture has no rosenblatt, which needs continuous vines that can all be "
                "simulated in one order. Select them with the same structure."
            )

        def rosenblatt(x: ArrayLike) -> Array:
            points = self._read(continuous(x, "Mixture"), "x")
            return transform.rosenblatt(parts, self._shares, order, points)

        return rosenblatt

    def sample_conditional(
        self, key: Array, given: Any, sample_shape: int | Sequence[int] = (), *, within: Any = None
    ) -> Float[Array, "... dim"]:
        """Draws of all variables given some; see `VineCopula.sample_conditional`.

        Each component is weighted by how likely it makes the conditions. It cannot be traced.

        Args:
            key: A JAX random key.
            given: Variables, by name or number, and their values on the components' scale. Arrays
                of values broadcast to `batch`.
            sample_shape: The number of draws, or their shape.
            within: Continuous variables and ranges `(low, high)` that they lie in; `None` is no
                limit.

        Returns:
            An array `(*sample_shape, *batch, dim)`, with the given values in their own columns.
        """
        require_key(key)
        parts, shape = with_method(self._full, "sample_conditional"), shape_tuple(sample_shape)
        return conditional.sample(parts, self._shares, key, given, shape, within)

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
        """`P(variable <= value | given)`. It cannot be traced.

        It is the mean of the components' conditional cdfs, each weighted by the probability of its
        component given the conditions.

        Args:
            variable: Its name or number.
            value: Where to evaluate the cdf.
            given: Variables, by name or number, and their values on the components' scale. Arrays
                of values broadcast to `batch`.
            within: Continuous variables and ranges `(low, high)` that they lie in; `None` is no
                limit.
            key: A JAX random key, where a component needs draws; see `VineCopula.conditional_cdf`.
            draws: The number of those draws.

        Returns:
            Probabilities, in the shape to which `value` and the conditions broadcast.
        """
        parts = with_method(self._full, "conditional_cdf")
        options = {"within": within, "key": key, "draws": draws}
        return conditional.cdf(parts, self._shares, variable, value, given, **options)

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
        """The least value at which `conditional_cdf` reaches `level`. It cannot be traced.

        Args:
            variable: Its name or number.
            level: The probability below the quantile, in [0, 1].
            given: Variables, by name or number, and their values on the components' scale. Arrays
                of values broadcast to `batch`.
            within: Continuous variables and ranges `(low, high)` that they lie in; `None` is no
                limit.
            key: A JAX random key, where `conditional_cdf` needs draws; by default always the same.
            draws: The number of those draws.

        Returns:
            Values of the variable, in the shape to which `level` and the conditions broadcast.
        """
        parts = with_method(self._full, "conditional_quantile")
        options = {"within": within, "key": key, "draws": draws}
        return conditional.quantile(parts, self._shares, variable, level, given, **options)

    def impute(
        self,
        key: Array,
        x: Any,
        sample_shape: int | Sequence[int] = (),
        *,
        censored: Censored = None,
    ) -> Any:
        """Fill each gap with a draw given the rest of its row; see `JointDistribution.impute`.

        A component is drawn from the row's `membership`, and then fills all its gaps.

        Args:
            key: A JAX random key.
            x: A table, a matrix or one row, with NaN for a gap.
            sample_shape: The number of independent completions, or their shape.
            censored: Which values of raw data are only bounds; see `VineCopula.log_prob`.

        Returns:
            For a table and no `sample_shape`, the same kind of table. Otherwise numbers and codes,
            or cells if `x` has them, of shape `(*sample_shape, rows, dim)`.
        """
        require_key(key)
        parts, options = with_method(self._full, "impute"), {"censored": censored}
        if self.is_copula:
            if censored is not None:
                raise TypeError("censored is for raw data; pass it to pseudo_observations.")
            options = {}
        memberships = self.membership(x, censored=censored, missing="marginalize")
        return conditional.impute(parts, memberships, key, x, shape_tuple(sample_shape), **options)

    def __repr__(self) -> str:
        head = f"Mixture(dim={self.dim}, components={len(self.components)})"
        if not isinstance(self._shares, Array | np.ndarray):
            return head
        weights = self.weights if is_readable(self._shares) else None
        lines = [
            f"  {'' if weights is None else show(weights[..., k]):9} {component!r}".split("\n")[0]
            for k, component in enumerate(self.components)
        ]
        return "\n".join([head, *lines])

    @property
    def _full(self) -> list[Any]:
        return [in_full(component, self.names) for component in self.components]

    @property
    def _table_schema(self) -> Schema:
        return row_schema(self.components[0])

    @property
    def _broadcasts(self) -> bool:  # type: ignore[override]
        return all(map(broadcasts, self.components))

    def _shape_of(self, field: str) -> tuple[int, ...]:
        return (len(self.components) - 1,)

    def _as_rows(self, data: Any) -> Any:
        """For one variable, a number is a row, and a vector is a column."""
        if self.dim > 1 or isinstance(data, Cells | Mapping) or np.shape(data) == (1,):
            return data
        return as_columns(data) if np.ndim(data) else as_parameter(data)[None]

    def _read(self, data: Any, argument: str) -> Any:
        full = self._full
        if isinstance(data, Cells):
            return points_of(with_method(full, "impute", "Discrete data")[0], data, argument)
        if not self.is_copula and (reader := next(filter(is_joint, full), None)) is not None:
            return points_of(reader, self._as_rows(data), argument)
        return super()._read(self._as_rows(data), argument)

    def _log_densities(self, x: Any, censored: Any, missing: Missing) -> list[Array]:
        """Those of each component, by its own quickest path."""
        if censored is None and missing == "raise":
            return self._at(self._read(x, "x"))
        if self.dim == 1 and not (censored is None or isinstance(censored, Mapping)):
            censored = {0: censored}
        parts = with_method(self._full, "impute", "missing" if censored is None else "censored")
        return [own.log_prob(self._as_rows(x), censored=censored, missing=missing) for own in parts]

    def _at(self, points: Any) -> list[Array]:
        if isinstance(points, Cells | CensoredPoints):
            parts = with_method(self._full, "impute", "Discrete or censored data")
            return [log_prob_at(part, points) for part in parts]
        parts = self.components if self.is_copula else self._full
        return [log_prob_of_points(part, points) for part in parts]

    def _log_prob(self, points: Any, /, *covariates: Array) -> Array:
        return posterior(self._shares, self._at(points))[0]

    def _log_prob_of_points(self, points: Array) -> Array:
        return self._log_prob(points)

    def _censored_log_prob(self, points: CensoredPoints, /, *covariates: Array) -> Array:
        return self._log_prob(points)

    def _outline(self) -> Outline:
        outlines = [outline_of(part) for part in self._full]
        header = max((outline.header for outline in outlines), key=len)
        header = header if len(header) >= 3 else ("tree", "edge", "family")

        def placed(first: str, place: tuple[str, ...]) -> tuple[str, ...]:
            return first, *[""] * (len(header) - len(place)), *place

        blocks = [
            block._replace(place=placed(str(k), block.place or (label_of(part),)))
            for k, (part, outline) in enumerate(zip(self.components, outlines, strict=True))
            for block in outline.blocks
        ]
        if names := share_names(len(outlines)):
            blocks.append(Block(placed("", ("Mixture",)), names))
        title = f"Mixture of {len(outlines)} component(s), of dimension {self.dim}"
        return Outline(title, ("component", *header), blocks)


def full_components(mixture: Mixture) -> list[Any]:
    """The components, with pairs as vines and margins as joint distributions."""
    return mixture._full


def draw_rows(
    mixture: Mixture, key: Array, rows: int, given: Any = None, within: Any = None
) -> np.ndarray:
    """The numbers and codes of `sample_table`."""
    require_key(key)
    require_count(rows, "rows", 0)
    return conditional.draw_rows(mixture._full, mixture._shares, key, rows, given, within)


def shares_of(mixture: Mixture) -> Any:
    """The last of its parameters, from which the weights follow."""
    return mixture._shares
