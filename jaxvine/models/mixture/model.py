"""A finite mixture of models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.conditioning.boxes import below, integrate, of_mixture
from jaxvine.conditioning.contract import BoxEstimate, Margins
from jaxvine.core.density import Points
from jaxvine.core.estimable import Block, Outline
from jaxvine.core.module import internal
from jaxvine.core.parameters import show, tagged
from jaxvine.data.arrays import as_columns, as_parameter, is_readable, shape_tuple
from jaxvine.data.cells import Cells, continuous
from jaxvine.data.censoring import Censored, CensoredPoints
from jaxvine.data.codings import Schema
from jaxvine.data.frames import Native, UserData
from jaxvine.data.limits import Box
from jaxvine.data.matching import Names, checked_names
from jaxvine.data.options import require_key
from jaxvine.data.probabilities import logistic_noise, to_interior_probability
from jaxvine.model import AbstractModel, GapRule
from jaxvine.models.distribution import AbstractDistribution
from jaxvine.models.mixture import conditional, transform
from jaxvine.models.mixture.components import checked_components, in_full, shared_names
from jaxvine.models.mixture.weights import (
    SHARE,
    draw_labels,
    picked,
    posterior,
    share_names,
    to_shares,
    to_weights,
    weighted_mean,
)
from jaxvine.models.vine.copulas import as_vine, is_continuous_vine
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import host_or_jit, on_host, without_rounding

_pick = host_or_jit(picked)


class Mixture(AbstractDistribution):
    """Each row comes from one of several models: `f(x) = sum_k w_k f_k(x)`.

    A mixture of copulas is a copula. It can average over structures (Vatter and Nagler, 2025), or
    stand for clusters (Sahin and Czado, 2021), which `select_mixture` finds.

    The `parameters` are those of each component in turn, and then `weight[0]`,
    `weight[1 | not 0]`, ...: the probability of each component but the last, given none before it.

    Given some variables, each component is weighted by how likely it makes them. That cannot be
    traced.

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
    shares: Array
    names: Names = eqx.field(static=True)

    domains: ClassVar[dict[str, Domain]] = {"shares": SHARE}
    has_differentiable_draws = False  # not in the weights, since the component is drawn first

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
        self.components = tuple(part.with_names(self.names) for part in parts)
        self.shares = to_shares(weights, len(parts))

    @property
    def weights(self) -> Float[Array, "*batch components"]:
        """The probability of each component."""
        return to_weights(self.shares)

    @property
    def is_copula(self) -> bool:  # type: ignore[override]
        """Whether the components are copulas."""
        return self.components[0].is_copula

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
        self, x: ArrayLike | Cells, *, censored: Censored = None, missing: GapRule = "raise"
    ) -> Float[Array, "*batch"]:
        """The log density of each row.

        Args:
            x: The rows, in any form that the components take, such as discrete cells.
            censored: Which values are only bounds; see `AbstractModel.log_prob`.
            missing: `"marginalize"` gives an incomplete row the density of the values that it has.

        Returns:
            `log sum_k w_k f_k(x)`, one value for each row.
        """
        return posterior(self.shares, self._log_densities(x, censored, missing))[0]

    def membership(
        self, x: ArrayLike | Cells, *, censored: Censored = None, missing: GapRule = "raise"
    ) -> Float[Array, "*batch components"]:
        """The probability that each row came from each component, `w_k f_k(x) / f(x)`.

        A row that no component can give is an error, or NaN if it is traced.

        Args:
            x: The rows, in any form that the components take, such as discrete cells.
            censored: Which values are only bounds; see `AbstractModel.log_prob`.
            missing: `"marginalize"` judges an incomplete row by the values that it has.

        Returns:
            An array `(rows, components)`, whose rows sum to 1.
        """
        found = posterior(self.shares, self._log_densities(x, censored, missing))[1]
        if is_readable(found) and (is_lost := np.isnan(np.asarray(found)).any(-1)).any():
            raise ValueError(
                f"Row {np.flatnonzero(is_lost)[0]} lies outside the support of every component, "
                "so it belongs to none. Leave out the rows whose log_prob is -inf."
            )
        return found

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Float[Array, "... dim"]:
        # The draws are the same whether or not the call is traced.
        require_key(key)
        shape, batch = shape_tuple(sample_shape), self.batch_shape
        parts, (label_key, key) = self.full_components, jax.random.split(key)
        labels = draw_labels(label_key, self.weights, (*shape, *batch), self.float_type)
        if not all(map(is_continuous_vine, parts)):
            # Each row keeps the draw of one component only, so they can all have the same key.
            sizes = ((*shape, *batch[: len(batch) - len(own.batch_shape)]) for own in parts)
            draws = [own.sample(key, size) for own, size in zip(parts, sizes, strict=True)]
            if not on_host(labels, draws):
                return _pick(labels, draws)
            return without_rounding(np.asarray(picked(np.asarray(labels), draws)))
        vines = [as_vine(own).arrays for own in parts]
        noise = logistic_noise(key, (*labels.shape, self.dim), self.float_type)
        if batch or not on_host(labels, vines):
            draws = [vine.inverse_rosenblatt(noise) for vine in vines]
            return to_interior_probability(_pick(labels, draws))
        logits = np.array(noise)
        for k, vine in enumerate(vines):
            if (rows := np.asarray(labels) == k).any():
                logits[rows] = vine.inverse_rosenblatt(logits[rows])
        return to_interior_probability(logits)

    def sample_table(
        self, key: Array, rows: int, given: UserData = None, *, within: UserData = None
    ) -> Native:
        if self.is_copula:
            raise TypeError("sample_table is for a Mixture on the scale of the data; use sample.")
        for k, part in enumerate(self.components):
            if not part.margin_parts:
                raise TypeError(
                    "sample_table needs components that are margins or joint distributions, but "
                    f"component {k} is a {part.family_label}."
                )
        return super().sample_table(key, rows, given, within=within)

    def _rows(self, key: Array, rows: int, given: UserData, within: UserData) -> np.ndarray:
        return self.conditioned(given, within).draw_rows(key, rows)

    def between_limits(
        self, lower: UserData, upper: UserData, key: Array | None, draws: int
    ) -> BoxEstimate:
        if self.is_copula:
            return super().between_limits(lower, upper, key, draws)
        parts = self.full_components
        return self._averaged([own.between_limits(lower, upper, key, draws) for own in parts])

    def _below(self, x: ArrayLike, key: Array | None, draws: int) -> BoxEstimate:
        rows, parts = self._as_rows(x), self.full_components
        if self.is_copula:
            return integrate(self, below(super().read_points(rows, "x"), self), key, draws)
        found = [own.cdf(rows, key=key, draws=draws, return_error=True) for own in parts]
        return self._averaged(found)

    def _averaged(self, found: Sequence[BoxEstimate]) -> BoxEstimate:
        """The components share their random points, so their errors are added as they are."""
        values, errors = zip(*found, strict=True)
        if on_host(self.shares, found) and any(isinstance(x, np.ndarray) for x in values):
            with jax.enable_x64():  # a component's probability is too small for float32
                wide = ([np.asarray(x, np.float64) for x in own] for own in (values, errors))
                return tuple(np.asarray(weighted_mean(self.shares, own)) for own in wide)  # type: ignore[return-value]
        return weighted_mean(self.shares, values), weighted_mean(self.shares, errors)

    def box_probability(
        self, box: Box, key: Array, draws: int, margins: Margins = ()
    ) -> BoxEstimate:
        return of_mixture(self.components, self.weights, box, key, draws)

    @property
    def rosenblatt(self) -> Callable[[ArrayLike], Float[Array, "*batch dim"]]:
        """The method that maps draws to independent uniforms; see `VineCopula.rosenblatt`.

        Only a mixture of continuous vines that can be simulated in one order has it, as any of two
        variables does. It follows the order of the first component that all others can follow.
        It takes rows `(..., dim)`, and gives for each variable

            F(x_j | earlier) = sum_k w_k f_k F_k(x_j | earlier) / sum_k w_k f_k,

        where `f_k` is the density of the earlier variables under component `k`.
        """
        parts = self.full_components
        if (order := transform.common_order(parts)) is None:
            raise AttributeError(
                "This Mixture has no rosenblatt, which needs continuous vines that can all be "
                "simulated in one order. Select them with the same structure."
            )

        def rosenblatt(x: ArrayLike) -> Array:
            points = self.read_points(continuous(x, "Mixture"), "x")
            return transform.rosenblatt(parts, self.shares, order, points)

        return rosenblatt

    def conditioned(self, given: UserData, within: UserData) -> conditional.Reweighted:
        return conditional.Reweighted(self.full_components, self.shares, given, within)

    def _imputed(
        self,
        key: Array,
        x: Native,
        shape: tuple[int, ...],
        censored: Censored,
        progress: bool | None,
    ) -> Native:
        if self.is_copula and censored is not None:
            raise TypeError("censored is for raw data; pass it to pseudo_observations.")
        memberships = np.asarray(self.membership(x, censored=censored, missing="marginalize"))
        options: dict[str, Native] = {} if self.is_copula else {"censored": censored}
        options["progress"] = progress
        return conditional.impute(self.full_components, memberships, key, x, shape, **options)

    def __repr__(self) -> str:
        head = f"Mixture(dim={self.dim}, components={len(self.components)})"
        if not isinstance(self.shares, Array | np.ndarray):
            return head
        weights = self.weights if is_readable(self.shares) else None
        lines = [
            f"  {'' if weights is None else show(weights[..., k]):9} {component!r}".split("\n")[0]
            for k, component in enumerate(self.components)
        ]
        return "\n".join([head, *lines])

    @property
    @internal
    def full_components(self) -> list[AbstractModel]:
        """The components, with pairs as vines and margins as joint distributions."""
        return [in_full(component, self.names) for component in self.components]

    @property
    def estimator_name(self) -> str:  # type: ignore[override]
        return "mixture" if self.is_copula else "table_mixture"

    def conditioned_on(self, variables: Sequence[int]) -> list[int]:
        return sorted({j for part in self.full_components for j in part.conditioned_on(variables)})

    @property
    def table_schema(self) -> Schema:
        return self.components[0].table_schema

    @property
    def allows_batches(self) -> bool:  # type: ignore[override]
        return all(part.allows_batches for part in self.components)

    @property
    def field_shapes(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(self.parameter_fields, (len(self.components) - 1,))

    def _as_rows(self, data: Native) -> Native:
        """For one variable, a number is a row, and a vector is a column."""
        if self.dim > 1 or isinstance(data, Cells | Mapping) or np.shape(data) == (1,):
            return data
        return as_columns(data) if np.ndim(data) else as_parameter(data)[None]

    def read_points(self, data: UserData, argument: str) -> Points:
        if isinstance(data, Cells):
            return data.matched(self.names, argument, self.dim)
        readers = (own.read_points for own in self.full_components if own.margin_parts)
        return next(readers, super().read_points)(self._as_rows(data), argument)

    def _log_densities(self, x: UserData, censored: Censored, missing: GapRule) -> list[Array]:
        """The log densities of each component, by its own quickest path."""
        if censored is None and missing == "raise":
            return self._at(self.read_points(x, "x"))
        if self.dim == 1 and not (censored is None or isinstance(censored, Mapping)):
            censored = {0: censored}
        parts = self.full_components
        return [own.log_prob(self._as_rows(x), censored=censored, missing=missing) for own in parts]

    def _at(self, points: Points) -> list[Array]:
        if isinstance(points, Cells):
            return [part.log_prob(points) for part in self.full_components]
        if isinstance(points, CensoredPoints):
            return [part.log_prob_at(points) for part in self.full_components]
        parts = self.components if self.is_copula else self.full_components
        return [part.batched_log_prob(points) for part in parts]

    def log_prob_at(self, points: Points, /, *covariates: Array) -> Array:
        return posterior(self.shares, self._at(points))[0]

    def batched_log_prob(self, points: Array) -> Array:
        return self.log_prob_at(points)

    def summary_outline(self) -> Outline:
        outlines = [part.summary_outline() for part in self.full_components]
        header = max((outline.header for outline in outlines), key=len)
        header = header if len(header) >= 3 else ("tree", "edge", "family")

        def placed(first: str, place: tuple[str, ...]) -> tuple[str, ...]:
            return first, *[""] * (len(header) - len(place)), *place

        blocks = [
            block._replace(place=placed(str(k), block.place or (part.family_label,)))
            for k, (part, outline) in enumerate(zip(self.components, outlines, strict=True))
            for block in outline.blocks
        ]
        if names := share_names(len(outlines)):
            blocks.append(Block(placed("", ("Mixture",)), names))
        title = f"Mixture of {len(outlines)} component(s), of dimension {self.dim}"
        return Outline(title, ("component", *header), blocks)
