"""A margin whose location and scale depend on covariates."""

from collections.abc import Mapping, Sequence
from typing import NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxvine.core.covariates import (
    aligned_covariates,
    checked_covariates,
    covariate_labels,
    covariate_values,
    require_finite,
)
from jaxvine.core.parameters import join, require_domains, show, tagged
from jaxvine.data.arrays import as_parameter, is_readable, is_traced
from jaxvine.data.column import Column
from jaxvine.data.frames import Native, UserData
from jaxvine.data.matching import checked_names
from jaxvine.margins.base import REAL, AbstractMargin, Values
from jaxvine.margins.evaluation import arguments_of, as_values
from jaxvine.margins.formulas import Ends, FormulaName
from jaxvine.margins.least_squares import require_independent, resistant_slopes
from jaxvine.margins.normal import AbstractLocationScale
from jaxvine.numerics import xp
from jaxvine.numerics.domains import Domain
from jaxvine.numerics.host import Numbers, broadcasting
from jaxvine.numerics.jets import Jet


class Regression(AbstractMargin, listed_as="regression"):
    """The distribution `base`, with a location and a log scale that are linear in covariates `c`.

        loc(c) = base.loc + loc_slopes . (c - center)
        scale(c) = base.scale exp(scale_slopes . (c - center))

    Its other parameters, such as `df` or `shape`, are constant. A normal base gives linear
    regression, a log-normal one that of `log X`, and an extreme value one trends in maxima,
    such as floods. A copula then joins what the covariates leave unexplained. Estimate it
    with `jaxvine.fit(margin, (x, covariates))`, or in `fit_joint`.

    Args:
        base: A margin with the parameters `loc` and `scale`; it applies at the `center`.
        covariates: Their number, or their names, by which tables are then matched.
        loc_on: The names or positions of those that move the location; by default all.
        scale_on: Those that move the scale; by default none.
        loc_slopes: One for each of `loc_on`; by default zero.
        scale_slopes: One for each of `scale_on`; by default zero.
        center: A value of each covariate. With slopes other than zero, the default is 0.
            Otherwise the first fit takes the covariates' means, which suits calendar years.

    Examples:
        >>> from jaxvine.margins import Normal
        >>> level = Regression(Normal(10.0, 2.0), ["year"], loc_slopes=[0.1], center=[2000])
        >>> level.at([2030.0])
        Normal(loc=13, scale=2)
    """

    base: AbstractLocationScale
    loc_slopes: Values
    scale_slopes: Values
    center: Values
    covariates: int | tuple[str, ...] = eqx.field(static=True)
    loc_on: tuple[str, ...] = eqx.field(static=True)
    scale_on: tuple[str, ...] = eqx.field(static=True)

    _domains = {"loc_slopes": REAL, "scale_slopes": REAL}
    _vectors = ("loc_slopes", "scale_slopes")

    def __init__(
        self,
        base: AbstractMargin,
        covariates: int | Sequence[str],
        *,
        loc_on: Sequence[int | str] | None = None,
        scale_on: Sequence[int | str] = (),
        loc_slopes: ArrayLike | Sequence[float] | None = None,
        scale_slopes: ArrayLike | Sequence[float] | None = None,
        center: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        if not isinstance(base, AbstractLocationScale):
            raise TypeError(
                "Regression: base must be a margin with the parameters loc and scale, such as "
                f"Normal(0, 1), LogNormal(0, 1) or GeneralizedExtremeValue(0, 1, 0); got {base!r}."
            )
        self.base, self.covariates = base, checked_covariates(covariates)
        labels = covariate_labels(self.covariates)
        self.loc_on = labels if loc_on is None else _chosen(labels, loc_on, "loc_on")
        self.scale_on = _chosen(labels, scale_on, "scale_on")
        if not (self.loc_on or self.scale_on):
            raise ValueError("Regression: loc_on and scale_on are both empty; use the base itself.")
        self.loc_slopes = _checked_slopes(loc_slopes, self.loc_on, "loc")
        self.scale_slopes = _checked_slopes(scale_slopes, self.scale_on, "scale")
        slopes = jax.tree.leaves((self.loc_slopes, self.scale_slopes))
        if center is None and any(not is_readable(own) or np.any(own) for own in slopes):
            center = 0.0
        self.center = None if center is None else _checked_center(center, len(labels))

    def __repr__(self) -> str:
        names = [name for name in (*self._domains, "center") if getattr(self, name) is not None]
        parts = ", ".join(f"{name}={show(getattr(self, name), longest=5)}" for name in names)
        return f"Regression({self.base!r}, {list(covariate_labels(self.covariates))}, {parts})"

    # The public methods.

    def at(self, covariates: ArrayLike) -> AbstractMargin:
        """The plain margin given `covariates`.

        Args:
            covariates: An array `(..., covariates)`, or a table that is matched by name.

        Returns:
            A margin of the base's family, whose `loc` and `scale` have an entry for each row.
        """
        values, names = covariate_values(self.covariates, covariates, "covariates")
        if is_readable(values):
            require_finite(np.asarray(values), names, "covariates")
        with np.errstate(over="ignore"):
            margin = self.given(values)
        if is_readable(margin.scale) and not np.all((margin.scale > 0) & (margin.scale < np.inf)):
            raise ValueError(
                "covariates lie so far from the center that no float can hold the scale; check "
                f"their units, and the center of {self!r}."
            )
        return margin

    def log_prob(  # type: ignore[override]
        self, x: ArrayLike, covariates: UserData = None, *, censored: UserData = None
    ) -> Float[Array, "*batch"]:
        """The log density of each `x`, given the same row of `covariates`.

        Args:
            x: The values.
            covariates: An array `(..., covariates)`, or a table that is matched by name.
            censored: A flag for each value, as for `AbstractMargin.log_prob`.

        Returns:
            One value for each row.
        """
        return self._for_points(x, "x", covariates).log_prob(x, censored=censored)

    def cdf(self, x: ArrayLike, covariates: UserData = None) -> Float[Array, "*batch"]:  # type: ignore[override]
        """`P(X <= x | covariates)`.

        Args:
            x: The values.
            covariates: An array `(..., covariates)`, or a table that is matched by name.

        Returns:
            A probability for each row.
        """
        return self._for_points(x, "x", covariates).cdf(x)

    def quantile(self, p: ArrayLike, covariates: UserData = None) -> Float[Array, "*batch"]:
        """The inverse of `cdf`.

        Args:
            p: Probabilities in [0, 1].
            covariates: An array `(..., covariates)`, or a table that is matched by name.

        Returns:
            A value for each row.
        """
        return self._for_points(p, "p", covariates).quantile(p)

    def simulate(self, key: Array, rows: int, *covariates: Native) -> Array:
        """One draw for each row of the covariates.

        Args:
            key: A JAX random key.
            rows: Not used, since the covariates decide the number of draws.
            *covariates: One array `(rows, covariates)`, or a table.

        Returns:
            An array `(rows,)`.
        """
        return self.at(*covariates).sample(key) if covariates else self._refuse()

    def _for_points(self, points: UserData, argument: str, covariates: UserData) -> AbstractMargin:
        covariates = aligned_covariates(self.covariates, covariates, points, 1, "covariates")
        margin = self._refuse() if covariates is None else self.at(covariates)
        shape = jnp.shape(as_values(points, argument))
        sizes = zip(shape[::-1], margin.batch_shape[::-1], strict=False)
        if any(own != given and 1 not in (own, given) for own, given in sizes):
            raise ValueError(
                f"{argument} and covariates must have the same rows; got the shapes {shape} and "
                f"{(*margin.batch_shape, len(covariate_labels(self.covariates)))}."
            )
        return margin

    # The margin of each row.

    def _offsets(self, covariates: Numbers) -> tuple[Numbers, Numbers]:
        """`c - center` for the covariates of the location, and for those of the scale."""
        labels = covariate_labels(self.covariates)
        offsets = covariates if self.center is None else covariates - self.center
        for_loc, for_scale = (
            offsets[..., np.array([labels.index(name) for name in names], int)]
            for names in (self.loc_on, self.scale_on)
        )
        return for_loc, for_scale

    def _in_one_kind_of_array(self, covariates: Numbers) -> tuple[Self, Numbers]:
        """This margin and the covariates in NumPy's float64, unless something is traced."""
        if is_traced(covariates, *jax.tree.leaves(self)):
            return jax.tree.map(as_parameter, (self, covariates))
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (self, covariates))

    @broadcasting
    def given(self, *covariates: Numbers) -> AbstractLocationScale:

        if not covariates:
            self._refuse()
        own, values = self._in_one_kind_of_array(covariates[0])
        loc_shift, log_factor = (
            xp.sum(offsets if slopes is None else offsets * slopes, -1)
            for offsets, slopes in zip(
                own._offsets(values), (own.loc_slopes, own.scale_slopes), strict=True
            )
        )
        return own.base.with_fields(
            loc=xp.asarray(own.base.loc + loc_shift),
            scale=xp.asarray(own.base.scale * xp.exp(log_factor)),
        )

    def _jet(self, formula: FormulaName, x: np.ndarray, *covariates: Numbers) -> Jet:
        """The chain rule, through the `loc` and the `scale` of each row."""
        outer = self.given(*covariates).formula_at(formula, x, mode="jet")
        own = (getattr(self, name) for name in self.parameter_fields)
        flat = np.hstack([*arguments_of(self.base), *own], dtype=np.float64)
        moving = (Jet.variable(np.array([value]), k, len(flat)) for k, value in enumerate(flat))
        loc, scale, *others = (next(moving) for _ in self.base._domains)
        for_loc, for_scale = self._offsets(covariates[0])
        loc_shift = sum(next(moving) * offset for offset in for_loc.T)
        log_factor = sum(next(moving) * offset for offset in for_scale.T)
        return outer.of([loc + loc_shift, scale * np.exp(log_factor), *others])

    def _refuse(self, *_points: object) -> NoReturn:
        raise TypeError(
            "A Regression has no distribution without covariates, "
            f"{list(covariate_labels(self.covariates))}. Pass them, as in "
            "log_prob(x, covariates), or use at(covariates)."
        )

    _log_density = _logit = _value = _refuse  # type: ignore[assignment]

    def support_ends(self) -> Ends:
        """The ends that hold the support at all covariates."""
        return self.base._support

    # The parameters: the base's, and then the slopes.

    @property
    def required_covariates(self) -> int | tuple[str, ...]:
        return self.covariates

    @property
    def family_label(self) -> str:
        return f"Regression {self.base.family_label}"

    @property
    def parameter_fields(self) -> Mapping[str, Domain]:
        return super().domains

    @property
    def domains(self) -> dict[str, Domain]:  # type: ignore[override]
        """Each parameter's domain, by the name of its field here or in the base."""
        return {**getattr(self.base, "domains", {}), **self.parameter_fields}

    @property
    def _slots(self) -> list[tuple[str, str]]:
        return [
            *self.base._slots,
            *(("loc_slopes", tagged("loc_slope", name)) for name in self.loc_on),
            *(("scale_slopes", tagged("scale_slope", name)) for name in self.scale_on),
        ]

    def with_flat(self, flat: Numbers) -> Self:
        # Every Newton step comes here, and the general walk through the pytree would dominate it.
        names = self.base._domains
        first, second = len(names), len(names) + len(self.loc_on)
        return self.with_fields(
            base=self.base.with_fields(**{name: flat[..., k] for k, name in enumerate(names)}),
            loc_slopes=flat[..., first:second] if self.loc_on else None,
            scale_slopes=flat[..., second:] if self.scale_on else None,
        )

    def parameter_units(self, *covariates: Numbers) -> Numbers:
        """A large slope moves the margin by its scale, over one deviation of the covariate."""
        if not covariates:
            ones = np.ones(len(self.loc_on)), np.ones(len(self.scale_on))
            return join(
                [self.base.parameter_units(), self.base.scale[..., None] * ones[0], ones[1]]
            )
        own, values = self._in_one_kind_of_array(covariates[0])
        for_loc, for_scale = own._offsets(values)
        scale = self.given(values.mean(0)).scale
        # At a distant center, the location is an extrapolation, and moves with the slopes.
        leverage = xp.sqrt(1 + xp.sum((for_loc.mean(0) / for_loc.std(0)) ** 2))
        base = self.base.with_fields(scale=xp.asarray(scale * leverage))
        return join([base.parameter_units(), scale / for_loc.std(0), 1 / for_scale.std(0)])

    def in_units(self, unit: float) -> Self:
        is_linear = self.loc_on and not self.base._is_logarithmic
        slopes = unit * self.loc_slopes if is_linear else self.loc_slopes
        return self.with_fields(base=self.base.in_units(unit), loc_slopes=slopes)

    # Estimation.

    def rebuilt(self, column: Column) -> Self:
        if not column.covariates:
            raise TypeError(
                f"The margin of {column.label} is a Regression, so the data must be a tuple "
                "(x, covariates)."
            )
        if self.center is not None:
            return self
        return self.with_fields(center=np.average(column.covariates[0], 0, column.weights))

    def starts(self, column: Column) -> list[Self]:
        """The base's starts for the residuals of a line, and one for slopes frozen at 0."""
        margin, is_log = self.rebuilt(column), self.base._is_logarithmic
        for_loc, for_scale = map(np.asarray, margin._offsets(column.covariates[0]))
        require_independent(for_loc, self.loc_on, "loc_on", column.label)
        require_independent(for_scale, self.scale_on, "scale_on", column.label)
        level = self.base.starts(column)[-1], np.zeros(len(self.loc_on))
        values = np.log(column.x) if is_log else column.x
        slopes = resistant_slopes(for_loc, column._replace(x=values))
        # About the means, since at a distant center the exponential might overflow.
        middle = for_loc.mean(0)
        residuals = values - (for_loc - middle) @ slopes
        bases = self.base.starts(column._replace(x=np.exp(residuals) if is_log else residuals))
        sloped = [(base.with_fields(loc=base.loc - middle @ slopes), slopes) for base in bases]
        return [
            margin.with_flat(np.r_[base.parameters, own, np.zeros(len(self.scale_on))])
            for base, own in (*sloped, level)
        ]

    def idle_parameters(self, column: Column) -> tuple[str, ...]:
        return self.given(*column.covariates).idle_parameters(column)

    def remarks(self, label: str) -> tuple[str, ...]:
        if self.center is None or not np.any(self.center):
            return self.base.remarks(label)
        pairs = zip(covariate_labels(self.covariates), np.asarray(self.center), strict=True)
        place = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        return f"The loc and scale of {label} are those at {place}.", *self.base.remarks(label)


def _chosen(labels: tuple[str, ...], chosen: Native, argument: str) -> tuple[str, ...]:
    """The labels of the covariates that an argument gives by name or by position."""
    known: dict[object, str] = dict(enumerate(labels)) | {label: label for label in labels}
    items = [chosen] if np.ndim(chosen) == 0 else list(chosen)
    if unknown := [item for item in items if isinstance(item, bool) or item not in known]:
        raise ValueError(
            f"Regression: {argument} has {unknown[0]!r}, which is neither the name nor the "
            f"position of one of the covariates, {list(labels)}."
        )
    return checked_names([known[item] for item in items], len(items), argument)


def _checked_slopes(slopes: object, labels: tuple[str, ...], parameter: str) -> Numbers | None:
    """One for each label, or `None` if there are no labels."""
    values = as_parameter(np.zeros(len(labels)) if slopes is None else slopes)
    if values.shape[-1:] != (len(labels),):
        raise ValueError(
            f"Regression: {parameter}_slopes must hold one value for each of {parameter}_on, "
            f"{list(labels)}; got shape {values.shape}."
        )
    return values if labels else None


def _checked_center(center: object, count: int) -> Numbers:
    values = as_parameter(center)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"Regression: center must hold one value for each of the {count} covariates; got "
            f"shape {values.shape}."
        )
    require_domains("Regression", {"center": REAL}, [values])
    return join([values[None]] * count) if values.shape == () else values
